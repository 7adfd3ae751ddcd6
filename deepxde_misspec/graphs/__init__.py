"""The user's code as traced functions: residuals, predictions and their derivatives."""
