"""What only the fit of a network needs."""
