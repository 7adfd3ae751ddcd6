"""Evaluate expressions on NumPy arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._types import Operand
from ..linalg.arrays import Array
from ..linalg.sines import expansion, sines
from .graph import OPERATIONS, Node, constant, ordered

_SMALL_POWERS = tuple(map(constant, (2, 3, 4)))  # for these, products are far faster than pow


@dataclass(frozen=True)
class Leaves:
    """What the leaves are at N points. Leading axes of the jets and the values are draws."""

    points: Array  # (N, dimension)
    jets: Callable[[int, tuple[int, ...]], Array] | None = None  # by component and orders
    values: Any = None  # (size,), a row for each point, or (draws, 1, size)
    inputs: Any = None  # (N, columns)
    softness: float = 1e-3


_LEAVES: dict[str, Callable[[Any, Any], Any]] = {
    "coordinate": lambda axis, leaves: leaves.points[:, axis],
    "jet": lambda which, leaves: leaves.jets(*which),
    "input": lambda column, leaves: leaves.inputs[:, column],
    "value": lambda index, leaves: leaves.values[..., index],
    "row": lambda where, leaves: leaves.values[..., where[0] : where[0] + where[1]],
    "softness": lambda _, leaves: leaves.softness,
    "expansion": lambda start, leaves, *waves: expansion(leaves.values[..., start:], waves),
}


class Program:
    """The operations that give some nodes, in an order in which they can be carried out."""

    def __init__(self, roots: Sequence[Node]) -> None:
        nodes = ordered(roots)
        # The first register holds the leaves.
        places = {node: index + 1 for index, node in enumerate(nodes)}
        self._start: list[Any] = [None] * (len(nodes) + 1)
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        for node, place in places.items():
            args = [places[arg] for arg in node.args]
            if node.op == "constant":
                self._start[place] = np.float64(node.data)
            elif node.op in _LEAVES:
                self._steps.append((place, partial(_LEAVES[node.op], node.data), [0, *args]))
            elif node.op == "sines":
                self._steps.append((place, partial(sines, *node.data), args))
            elif node.op == "power" and node.args[1] in _SMALL_POWERS:
                self._steps.append((place, partial(_product, int(node.args[1].data)), args[:1]))
            else:
                self._steps.append((place, OPERATIONS[node.op], args))
        self._results = [places[root] for root in roots]
        # How many numbers it holds for each point.
        self.width = len(nodes) + sum(node.data[0] for node in nodes if node.op == "sines")

    def __call__(self, leaves: Leaves) -> list[Any]:
        """The value of each root: a number, or an array that broadcasts against the points."""
        registers = self._start.copy()
        registers[0] = leaves
        with np.errstate(all="ignore"):
            for place, function, args in self._steps:
                registers[place] = function(*[registers[arg] for arg in args])
        return [registers[place] for place in self._results]


@lru_cache(512)
def program(roots: tuple[Node, ...]) -> Program:
    """Runs and refits that have one equation get one program."""
    return Program(roots)


def _product(count: int, a: Operand) -> Operand:
    square = a * a
    return square if count == 2 else square * (a if count == 3 else square)
