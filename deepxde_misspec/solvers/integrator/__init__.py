"""Initial value problems, by Runge-Kutta methods in Numba, with sensitivities and a filter."""
