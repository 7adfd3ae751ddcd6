"""A spline's jets, its value and derivatives at each point, and what residuals take too."""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ...linalg.arrays import Array
from ..code import Code
from .refusal import NoSpline

HIGHEST_ORDER = 4  # of a derivative: that of a beam, or of Kuramoto-Sivashinsky


@cache
def derivatives(dimension: int, order: int) -> Array:
    """The orders in each coordinate of all derivatives up to a total order, lowest first."""
    every = itertools.product(range(order + 1), repeat=dimension)
    return np.array(sorted((orders for orders in every if sum(orders) <= order), key=sum))


@cache
def place_of(orders: tuple[int, ...]) -> int:
    """Where one derivative stands among the `derivatives`."""
    return derivatives(len(orders), sum(orders)).tolist().index(list(orders))


@dataclass(frozen=True)
class Slopes:
    """The derivatives of a batch's residuals, one entry for each of its sweeps."""

    by_jets: list[Array]  # (points, derivatives, outputs)
    factors: list[dict[int, tuple[Array, Array]]]  # by the index of the dense layer
    layer_inputs: dict[int, Array]
    # By the index of a value that is in no dense layer. Empty where differences must do.
    by_values: list[dict[int, Array]]


@dataclass(frozen=True)
class Inputs:
    """What residuals take besides the jets and the values."""

    softness: float
    points: Array  # in the problem's float
    auxiliary: Array | None

    @cached_property
    def exact(self) -> Array:
        return self.points.astype(np.float64)

    @cached_property
    def columns(self) -> Array:
        logged = self.points[:, :0] if self.auxiliary is None else self.auxiliary
        return logged.reshape(len(self.points), logged.size // len(self.points)).astype(np.float64)


def inputs_at(code: Code, points: Array, softness: float = 1e-3) -> Inputs:
    auxiliary = code.auxiliary(points)
    if auxiliary is not None and len(auxiliary) != len(points):
        raise NoSpline("`auxiliary_var_function` does not give one row for each point")
    return Inputs(softness, points, auxiliary)
