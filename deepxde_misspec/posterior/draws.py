"""The values of every variable in every draw, kept compactly."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..discretization.code import Predictor, Quantity
from ..linalg.arrays import Array


@dataclass(frozen=True)
class Draws:
    """Draw i has the values centre + moves[i] @ basis + offsets[i], with the offsets in rotation.

    With `linear`, the networks are linear in their weights about the centre. A network that is
    moved by a whole posterior width bends away from the data; its tangent does not.
    """

    centre: Array
    moves: Array
    basis: Array | None = None
    offsets: Array | None = None
    linear: bool = False

    def __len__(self) -> int:
        return len(self.moves)

    def values(self, rows: slice | Array) -> Array:
        """The values of some draws, one in each row."""
        values = self.centre + (
            self.moves[rows] if self.basis is None else self.moves[rows] @ self.basis
        )
        if self.offsets is not None:
            values += self.offsets[np.arange(len(self))[rows] % len(self.offsets)]
        return values

    def widened(self, factor: float) -> "Draws":
        """The draws, that many times as far from the centre."""
        offsets = None if self.offsets is None else factor * self.offsets
        return replace(self, moves=factor * self.moves, offsets=offsets)

    def moved(self, amounts: Array, directions: Array) -> "Draws":
        """The draws, each moved by its amounts of some more directions."""
        if self.basis is None:
            return replace(self, moves=self.moves + amounts @ directions)
        moves, basis = np.hstack([self.moves, amounts]), np.vstack([self.basis, directions])
        return replace(self, moves=moves, basis=basis)

    def of(self, indices: Array) -> "Draws":
        """The draws of some of the values."""
        parts = ("moves" if self.basis is None else "basis", "offsets", "centre")
        picked = {n: a[..., indices] for n in parts if (a := getattr(self, n)) is not None}
        return replace(self, **picked)

    def moves_of(self, span: slice | Array) -> Array:
        """How far some of the values are from the centre, in every draw."""
        return self.moves[:, span] if self.basis is None else self.moves @ self.basis[:, span]

    def with_moves(self, indices: Array, moves: Array) -> "Draws":
        """The draws, with other `moves_of` some of the values."""
        axes = np.zeros((len(indices), len(self.centre)))
        axes[np.arange(len(indices)), indices] = 1.0
        return self.moved(moves - self.moves_of(indices), axes)

    def entries(self, span: slice | Array) -> Array:
        """Some of the values, in every draw."""
        return self.centre[span] + self.moves_of(span)

    def evaluate(
        self, evaluator: Predictor, quantity: Quantity, x: Array, count: int | None = None
    ) -> Array:
        """A quantity in every draw, or in `count` of them; shape (draws, points, columns)."""
        chosen, result = spaced(len(self), count or len(self)), None
        for rows, chunk in evaluator.chunks(
            quantity, lambda r: self.values(chosen[r]), len(chosen), x
        ):
            result = np.empty((len(chosen), *chunk.shape[1:])) if result is None else result
            result[rows] = chunk
        assert result is not None
        return result


def joined(parts: list[Draws], order: Array) -> Draws:
    """The draws of several parts that have one centre and no offsets, in this order."""
    if all(part.basis is not None for part in parts):
        moves = linalg.block_diag(*(part.moves for part in parts))[order]
        return replace(parts[0], moves=moves, basis=np.vstack([part.basis for part in parts]))  # type: ignore[misc]
    moves = np.vstack([part.moves_of(slice(None)) for part in parts])
    return replace(parts[0], moves=moves[order], basis=None)


def spaced(total: int, count: int) -> Array:
    """At most `count` evenly spaced indices."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(int)
