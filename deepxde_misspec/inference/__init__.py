"""Posteriors: ensembles, Hamiltonian Monte Carlo and Laplace, their diagnostics and storage."""
