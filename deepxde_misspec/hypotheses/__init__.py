"""Edits of a problem, and the one comparison that weighs them."""
