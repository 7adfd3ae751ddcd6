"""The residuals of networks and their Jacobians, as TensorFlow graphs."""
