"""A pointwise residual as a graph: its derivatives, its switches, its text and its values."""
