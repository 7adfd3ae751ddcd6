"""Multifrontal QR of a sparse matrix on a grid, in George's nested-dissection order.

The grid is cut in two, again and again. Each piece triangularises its own rows, finishes the
unknowns that no other piece has, and hands the rest of its triangle to its parent (Davis 2011).
A long grid is cut across its length first, so the cost is linear in that length.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas, lapack

from .arrays import Array

_LEAF = 200  # unknowns, below which a piece is not cut: each front has its overhead in Python
_PANEL = 16  # reflections that LAPACK applies together


@dataclass
class _Front:
    """A triangle with a row for each of its `columns`, and further rows that are reflected into it.

    Every row that ever exists has one slot in a work array: first the matrix's own, and then
    those of each leaf's triangle. `upper` and `lower` are the slots of a front's two parts.
    """

    columns: Array  # in the order of elimination
    children: tuple["_Front", ...] = ()
    finished: slice = field(default_factory=lambda: slice(0))  # its leading columns
    upper: Array = field(default_factory=lambda: np.zeros(0, int))
    lower: Array = field(default_factory=lambda: np.zeros(0, int))
    # Of a leaf: which entries it has, and their flat places in its rows. Of a parent: where the
    # remaining columns of each child stand, and which of the second's the first has too.
    places: tuple[Array, ...] = ()

    @property
    def count(self) -> int:
        return self.finished.stop - self.finished.start


class Dissection:
    """The fronts for one pattern of entries. `cells` gives each row's place on the grid."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int], cells: Array) -> None:
        self.shape = shape
        pieces: list[Array] = []
        self.fronts: list[_Front] = []  # children before their parent
        self._cut(np.arange(shape[0]), cells, *_reach(rows, columns, shape[1], cells), pieces)
        leaves = [front for front in self.fronts if not front.children]
        leaf_of, local = np.zeros((2, shape[0]), np.int32)
        for index, own in enumerate(pieces):
            leaf_of[own], local[own] = index, np.arange(len(own))
        by_leaf = np.argsort(leaf_of[rows], kind="stable").astype(np.int32)
        entries = np.split(by_leaf, np.cumsum(np.bincount(leaf_of[rows], None, len(leaves)))[:-1])
        for leaf, own in zip(leaves, entries):
            leaf.columns = np.flatnonzero(np.bincount(columns[own]))
        unused = np.flatnonzero(np.bincount(columns, minlength=shape[1]) == 0)
        leaves[0].columns = np.union1d(leaves[0].columns, unused)
        holders = np.bincount(np.concatenate([leaf.columns for leaf in leaves]))
        self.order = self._ordered(holders)
        self.shares, ranks = 1 / holders[self.order], np.argsort(self.order)
        self.slots, self.pivots = shape[0], np.zeros(shape[1], int)
        position = np.zeros(shape[1], np.int32)
        for leaf, own, lower in zip(leaves, entries, pieces):
            leaf.columns = np.sort(ranks[leaf.columns])
            position[self.order[leaf.columns]] = np.arange(len(leaf.columns))
            leaf.places = own, position[columns[own]] * len(lower) + local[rows[own]]
            leaf.upper, leaf.lower = self.slots + np.arange(len(leaf.columns)), lower
            self.slots += len(leaf.columns)
        for front in self.fronts:
            if front.children:
                _merge(front)
            self.pivots[front.finished] = front.upper[: front.count]
        self.spare = np.concatenate([front.lower for front in self.fronts])  # all other slots

    def _cut(
        self, rows: Array, cells: Array, first: Array, last: Array, pieces: list[Array]
    ) -> _Front:
        """Halve along the axis on which the fewest unknowns straddle the cut."""
        placed, front = cells[rows], _Front(np.zeros(0, int))
        low, high = placed.min(axis=0), placed.max(axis=0)
        if len(first) <= _LEAF or np.all(low == high):
            pieces.append(rows)
        else:
            middle = (low + high + 1) // 2
            straddling = np.sum((first < middle) & (middle <= last), axis=0)
            axis = np.argmin(np.where(low < high, straddling, np.inf))
            before = placed[:, axis] < middle[axis]
            halves = (
                (before, first[:, axis] < middle[axis]),
                (~before, last[:, axis] >= middle[axis]),
            )
            front.children = tuple(
                self._cut(rows[half], cells, first[seen], last[seen], pieces)
                for half, seen in halves
            )
        self.fronts.append(front)
        return front

    def _ordered(self, holders: Array) -> Array:
        """A column is finished by the first front that has gathered all the leaves that hold it."""
        waiting: list[tuple[Array, Array]] = []
        order, done = [], 0
        for front in self.fronts:
            columns, counts = front.columns, np.ones_like(front.columns)
            if front.children:
                both, counts = map(np.concatenate, zip(waiting.pop(), waiting.pop()))
                columns, back = np.unique(both, return_inverse=True)
                counts = np.bincount(back, counts)
            whole = counts == holders[columns]
            order.append(columns[whole])
            waiting.append((columns[~whole], counts[~whole]))
            front.finished = slice(done, done := done + len(order[-1]))
        return np.concatenate(order)

    @property
    def bytes(self) -> int:
        kept = sum((len(f.lower) + f.count + _PANEL) * len(f.columns) for f in self.fronts)
        return 8 * (kept + 2 * max(len(front.columns) for front in self.fronts) ** 2)

    @property
    def operations(self) -> float:
        return sum(2.0 * len(front.lower) * len(front.columns) ** 2 for front in self.fronts)


def _reach(rows: Array, columns: Array, count: int, cells: Array) -> tuple[Array, Array]:
    """For each column, the corners of the box that holds its rows."""
    first = np.full((cells.shape[1], count), cells.max(initial=0))
    last = np.zeros_like(first)
    for axis, along in enumerate(cells.T):
        np.minimum.at(first[axis], columns, positions := along[rows])
        np.maximum.at(last[axis], columns, positions)
    return first.T, last.T


def _merge(front: _Front) -> None:
    """Interleave the children's triangles. Only rows that both begin in one column cost work."""
    (one, slots), (other, more) = (
        (c.columns[c.count :], c.upper[c.count :]) for c in front.children
    )
    front.columns = np.union1d(one, other)
    first, second = np.searchsorted(front.columns, one), np.searchsorted(front.columns, other)
    shared = np.isin(other, one, assume_unique=True)
    front.places, front.lower = (first, second, shared), more[shared]
    front.upper = np.zeros(len(front.columns), int)
    front.upper[second], front.upper[first] = more, slots


class FrontalQR:
    """[A; √precision I] = Q R. Right-hand sides are the columns of C-ordered arrays."""

    def __init__(self, tree: Dissection, entries: Array, precision: float) -> None:
        self.tree = tree
        self._reflections: list[tuple[_Front, Array, Array]] = []
        self._rows: list[tuple[slice, Array, Array, Array]] = []  # of R, front by front
        waiting: list[Array] = []
        for front in tree.fronts:
            size, count = len(front.columns), front.count
            upper = np.zeros((size, size), order="F")
            if front.children:
                first, second, shared = front.places
                lower: Array = np.zeros((len(front.lower), size), order="F")
                other, one = waiting.pop(), waiting.pop()
                lower[:, second] = other[shared]
                upper.T[second[:, None], second[~shared]] = other[~shared].T
                upper.T[first[:, None], first] = one.T
            else:
                own, places = front.places
                lower = np.bincount(places, entries[own], size * len(front.lower))
                lower = lower.reshape(size, len(front.lower)).T
                np.fill_diagonal(upper, np.sqrt(precision * tree.shares[front.columns]))
            if lower.size:
                upper, vectors, factors, _ = lapack.dtpqrt(
                    0, min(_PANEL * (1 + size // 400), size), upper, lower, True, True
                )
                self._reflections.append((front, vectors, factors))
            if count:
                parts = upper[:count, :count].copy("F"), upper[:count, count:].copy("F")
                self._rows.append((front.finished, front.columns[count:], *parts))
            waiting.append(upper[count:, count:])
        self.log_determinant = float(  # of RᵀR
            2 * sum(np.log(abs(triangle.diagonal())).sum() for _, _, triangle, _ in self._rows)
        )

    def rotated(self, right: Array) -> Array:
        """Qᵀ [right; 0], by slots. Those in `tree.pivots` stand beside the rows of R."""
        work = np.zeros((self.tree.slots, right.shape[1]))
        work[: len(right)] = right
        for reflection in self._reflections if right.any() else ():
            _reflect(work, *reflection, "N")
        return work

    def rotated_back(self, work: Array) -> Array:
        """The rows of Q work that belong to A. Overwrites `work`."""
        for reflection in reversed(self._reflections):
            _reflect(work, *reflection, "T")
        return work[: self.tree.shape[0]]

    def solve(self, right: Array) -> Array:
        """R⁻¹ right, in the order of A's columns. Overwrites `right`."""
        for own, later, triangle, rest in reversed(self._rows):
            known = right[own] - rest @ right[later]
            right[own] = blas.dtrsm(1.0, triangle, known.T, side=1, trans_a=1, overwrite_b=1).T
        solved = np.empty_like(right)
        solved[self.tree.order] = right
        return solved

    def solve_transposed(self, right: Array) -> Array:
        """R⁻ᵀ right, for `right` in the order of A's columns."""
        right = right[self.tree.order]
        for own, later, triangle, rest in self._rows if right.any() else ():
            right[own] = blas.dtrsm(1.0, triangle, right[own].T, side=1).T
            right[later] -= rest.T @ right[own]
        return right


def _reflect(work: Array, front: _Front, vectors: Array, factors: Array, transposed: str) -> None:
    """LAPACK sees the transpose of `work`, and so multiplies from the right."""
    upper, lower, _ = lapack.dtpmqrt(
        0, vectors, factors, work[front.upper].T, work[front.lower].T, "R", transposed, True, True
    )
    work[front.upper], work[front.lower] = upper.T, lower.T
