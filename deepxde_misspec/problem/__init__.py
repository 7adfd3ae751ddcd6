"""What the user states: observations, unknowns, the PDE subclasses and the joint network."""
