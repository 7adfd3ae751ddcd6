"""Splines that meet their equations at as many points as they have coefficients."""
