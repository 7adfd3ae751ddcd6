"""What the user states: observations, unknowns, discrepancies and the PDE subclasses."""
