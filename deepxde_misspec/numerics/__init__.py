"""Least squares on arrays. Nothing here knows of TensorFlow, DeepXDE or priors."""
