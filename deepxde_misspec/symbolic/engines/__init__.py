"""The genetic programming libraries that propose formulas."""
