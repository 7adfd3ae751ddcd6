"""DeepXDE's `pytorch` backend. It is read into the same problem that TensorFlow's would give.

The user's functions are run on placeholders, and each call to PyTorch becomes one to TensorFlow.
Conditions, nets and variables get twins there. Only `compile` and `train` compute in PyTorch.
"""
