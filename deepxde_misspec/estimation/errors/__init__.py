"""Errors that are not independent: correlated in a sensor, or a random force in the equation."""
