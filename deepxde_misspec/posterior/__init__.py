"""Draws about a fit, and their storage."""
