"""What a fit tells its user, and what not to trust."""
