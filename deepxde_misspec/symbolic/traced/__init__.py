"""Formulas in a problem that a spline or a net solves."""
