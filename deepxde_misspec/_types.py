"""Names for the objects of libraries that have no type annotations, and for what users pass.

None of those libraries may be imported from here, so a checker takes each of their objects for any.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

Tensor: TypeAlias = Any  # TensorFlow's or PyTorch's
Operand: TypeAlias = Any  # a number, an array or a tensor
Namespace: TypeAlias = Any  # NumPy, or TensorFlow's functions under NumPy's names
SparseMatrix: TypeAlias = Any  # SciPy's

# DeepXDE's.
Condition: TypeAlias = Any  # a boundary or an initial condition, or a set of measurements
Geometry: TypeAlias = Any
Net: TypeAlias = Any
PDEData: TypeAlias = Any  # a `PDE` or a `TimePDE`

# A function of the points and the solution, or text for a model from text.
OperatorLike: TypeAlias = Callable[..., Any] | str | None
