"""All of TensorFlow: tracing the user's code, and the networks' Jacobians."""
