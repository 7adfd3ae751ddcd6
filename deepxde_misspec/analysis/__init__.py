"""Conclusions: whether the equation is wrong, and what the corrected one predicts."""
