"""The problem as least squares: residuals, Jacobian, scales and priors, Levenberg-Marquardt."""
