"""Posteriors from perturbed least squares: `laplace` and `ensemble`."""
