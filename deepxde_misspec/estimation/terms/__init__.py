"""Learned terms: the range of their inputs, their bases and priors, and where they belong."""
