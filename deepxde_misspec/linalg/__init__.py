"""Least squares on arrays: factorisations, Levenberg-Marquardt and bases."""
