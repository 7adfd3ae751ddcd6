"""A problem from a DeepXDE script, where that is an initial value problem."""
