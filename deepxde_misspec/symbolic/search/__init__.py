"""The search for formulas that describe a curve."""
