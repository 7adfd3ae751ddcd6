"""The first state of a fit, and the size of every unknown in the user's units."""
