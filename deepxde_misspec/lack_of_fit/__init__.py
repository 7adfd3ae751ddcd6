"""`check`: whether the equation as written is wrong, and where."""
