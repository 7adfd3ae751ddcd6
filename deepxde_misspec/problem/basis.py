"""A learned term that is linear in its weights: a sum of Gaussian processes on fixed bases."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from ..expression.graph import ZERO, Node


class Piece(NamedTuple):
    """One process: of some inputs, for one output."""

    output: int
    inputs: tuple[int, ...]
    count: int  # type: ignore[assignment]  # of sines for each input; 0 for their plain product

    @property
    def size(self) -> int:
        return max(self.count, 1) ** len(self.inputs)

    def expansion(self, scaled: Sequence[Node], start: int) -> Node:
        """For inputs on [-1, 1], and weights that stand among the values from `start` on."""
        factors = [Node("sines", [scaled[i]], (self.count, 0)) for i in self.inputs]
        return Node("expansion", factors or [Node("sines", [ZERO], (-1, 0))], start)


def first_pieces(
    inputs: Sequence[int], outputs: int, of_coordinates: bool, coarse: bool = False
) -> list[Piece]:
    """A process for each input, each pair and, if they are few, each triple. The level is last."""
    many = len(inputs)
    crowded = coarse or many * outputs > 9  # a basis that proves too coarse is enlarged later
    counts = {
        1: 48 if of_coordinates and many == 1 else 12 if crowded else 24,
        2: 12
        if of_coordinates and many == 2
        else 3
        if crowded or many > 5
        else 8
        if many <= 3
        else 5,
        3: 0 if crowded else 5 if many == 3 else 3 if many == 4 else 0,
    }
    groups = [g for n, count in counts.items() if count for g in itertools.combinations(inputs, n)]
    sized = [(group, count) for group in groups for count in (counts[len(group)], 0)] + [((), 0)]
    return [Piece(output, *piece) for output in range(outputs) for piece in sized]
