"""The order of everything that is learned, in one flat vector of values."""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..linalg.arrays import Array
from ..problem.formulation import SOLUTION, Unknowns


@dataclass(frozen=True, eq=False)
class Part:
    """A dense layer (kernel rows, then any bias as a last row), or any other values as a row."""

    owner: str
    shape: tuple[int, int]
    dense: bool = False
    biased: bool = False
    first: bool = False
    last: bool = False
    span: Any = None  # its slice of the flat vector
    piece: Any = None  # of an `Expansion`, if these are its weights
    fixed: bool = False  # whether it holds that term's constants, which no fit moves
    is_spline: bool = False  # whether these are a spline's coefficients

    def of(self, flat: Array) -> Array:
        """This part's entries of a flat vector, as a view in the shape of the part."""
        return flat[self.span].reshape(self.shape)


class Order:
    """The parts that a fit moves, then those that it holds."""

    def __init__(
        self, parts: list[Part], free: int, unknowns: Unknowns, real: Any, read: Callable[[], Array]
    ) -> None:
        """`real` is the user's float, and `read` gives what the user's variables hold now."""
        self.unknowns, self.real, self.read = unknowns, real, read
        ends = np.cumsum([0] + [np.prod(part.shape) for part in parts]).tolist()
        self.parts = [replace(p, span=slice(*ends[i : i + 2])) for i, p in enumerate(parts)]
        self.free = self.parts[:free]
        self.size: int = ends[-1]
        self.free_size: int = ends[free]
        self.coefficients = sum(part.shape[1] for part in parts if part.is_spline)  # in front
        self._ends = ends[1:]
        self._owned: dict[str, list[Part]] = {}
        for part in self.parts:
            self._owned.setdefault(part.owner, []).append(part)

    def owned(self, owner: str) -> list[Part]:
        return self._owned.get(owner, [])

    def part_at(self, index: int) -> Part:
        """The part that holds one entry of the flat vector."""
        return self.parts[bisect(self._ends, index)]

    def span(self, owner: str) -> slice:
        """The entries of one network or parameter."""
        parts = self.owned(owner)
        return slice(parts[0].span.start, parts[-1].span.stop) if parts else slice(0, 0)

    @cached_property
    def bounds(self) -> Array:
        """The lower and upper bound of each value."""
        bounds = np.tile([[-np.inf], [np.inf]], self.size)
        for constant in self.unknowns.constants:
            bounds[:, self.span(constant.name)] = [[constant.lower], [constant.upper]]
        return bounds

    def shaken(self) -> Array:
        """The present values, moved a little: a weight at zero would hide what it multiplies."""
        values = self.read()
        return values + 0.01 * (abs(values) + 0.01)

    def with_coefficients(self, count: int) -> "Order":
        """With a spline's coefficients in front."""

        def read() -> Array:
            return np.concatenate([np.zeros(count), self.read()])

        parts = [Part(SOLUTION, (1, count), is_spline=True), *self.parts]
        return Order(parts, 1 + len(self.free), self.unknowns, self.real, read)
