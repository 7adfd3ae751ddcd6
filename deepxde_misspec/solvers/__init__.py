"""What turns a problem and the values of its unknowns into predictions and their Jacobian."""
