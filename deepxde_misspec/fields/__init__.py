"""The comparison of hypotheses for a PDE, whose edits are fitted by collocation."""
