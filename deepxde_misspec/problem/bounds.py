"""How an unknown function keeps its bounds: what is learned is a logarithm or a logit."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._types import Operand


class Bounded(Protocol):
    @property
    def lower(self) -> float: ...

    @property
    def upper(self) -> float: ...

    @property
    def initial(self) -> float | None: ...


def bound_count(function: Bounded) -> int:
    return int(np.isfinite([function.lower, function.upper]).sum())


def bounded(function: Bounded, raw: Operand, apply: Callable[[str, Any], Any]) -> Operand:
    """The function's values for a network's output. `apply(name, raw)` is exp or sigmoid."""
    lower, upper = function.lower, function.upper
    if bound_count(function) == 2:
        return lower + (upper - lower) * apply("sigmoid", raw)
    if bound_count(function) == 1:
        return lower + apply("exp", raw) if np.isfinite(lower) else upper - apply("exp", raw)
    return raw


def raw_start(function: Bounded) -> float:
    """The network's output at which the function has its initial value."""
    if function.initial is None:
        return 0.0
    above, below = function.initial - function.lower, function.upper - function.initial
    if bound_count(function) == 0:
        return function.initial
    return float(np.log(above / below if bound_count(function) == 2 else min(above, below)))
