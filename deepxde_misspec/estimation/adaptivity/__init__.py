"""Adaptive refinement of a spline's mesh."""
