"""The posteriors of a fit that the integrator made."""
