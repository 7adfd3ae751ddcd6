"""Whitening of errors that follow an Ornstein-Uhlenbeck process, at uneven times.

Given the one before it, each error is normal with mean ρ times that one and variance 1 - ρ², where
ρ = exp(-gap / τ). So the whitening matrix has two entries in each row.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .jacobian import Tile


def predecessors(points: Array, counted: Array) -> tuple[Array, Array]:
    """For each point, the one before it at its sensor and the time between; or itself and infinity.

    Time is the last column, and a sensor is a place. Repeated readings make separate series, and
    points that are not `counted` belong to none.
    """
    points = points.astype(np.float64)
    previous, gaps = np.arange(len(points)), np.full(len(points), np.inf)
    rows = np.flatnonzero(counted)
    rows = rows[np.lexsort(points[rows].T[::-1])]
    new = np.r_[True, np.any(np.diff(points[rows], axis=0) != 0, axis=1)][: len(rows)]
    repeat = np.arange(len(rows)) - np.flatnonzero(new)[np.cumsum(new) - 1]
    series = np.column_stack([repeat, points[rows, :-1]])
    order = np.lexsort([points[rows, -1], *series.T])
    rows, follows = rows[order], np.all(np.diff(series[order], axis=0) == 0, axis=1)
    previous[rows[1:][follows]] = rows[:-1][follows]
    gaps[rows[1:][follows]] = np.diff(points[rows, -1])[follows]
    return previous, gaps


@dataclass(frozen=True)
class Whitening:
    """For all rows of a problem. One whose error is independent has a decay of infinity.

    A row that is its own predecessor and has a finite decay starts from an error of zero.
    """

    previous: Array
    decay: Array  # gap / τ

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        """Of each row itself, and of the one before."""
        current = 1 / np.sqrt(-np.expm1(-2 * self.decay))
        return current, -current * np.exp(-self.decay) * self._linked

    @cached_property
    def _linked(self) -> Array:
        return np.isfinite(self.decay) & (self.previous != np.arange(len(self.decay)))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.weights[0]).sum())

    def __call__(self, rows: Array) -> Array:
        current, before = (weights.reshape(-1, *[1] * (rows.ndim - 1)) for weights in self.weights)
        return current * rows + before * rows[self.previous]

    def part(self, rows: slice) -> "Whitening":
        return Whitening(self.previous[rows] - rows.start, self.decay[rows])

    def tile(self, tile: Tile) -> Tile:
        """The whitened rows of a Jacobian's tile, which has twice the factors."""
        if np.isinf((part := self.part(tile.rows)).decay).all():
            return tile
        current, before = (weights[:, None, None] for weights in part.weights)
        return replace(
            tile,
            left=np.hstack([tile.left, tile.left[part.previous]]),
            right=np.hstack([current * tile.right, before * tile.right[part.previous]]),
        )

    def entries(self, rows: Array, entries: Array) -> tuple[Array, Array, Array]:
        """For a sparse matrix: its entries whitened, which of them recur, and in which rows.

        The entries that recur follow the others.
        """
        linked = np.flatnonzero(self._linked)
        following = np.full(len(self.decay), -1)
        following[self.previous[linked]] = linked
        recurring = np.flatnonzero(following[rows] >= 0)
        later, (current, before) = following[rows[recurring]], self.weights
        return np.r_[current[rows] * entries, before[later] * entries[recurring]], recurring, later
