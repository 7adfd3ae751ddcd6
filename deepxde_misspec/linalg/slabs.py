"""The augmented system where the constraints alone determine the sparse unknowns.

They are then a square system C, and the other rows need no factorisation. For an evolution
equation C is block triangular, with a block for each slab of time (Dulmage and Mendelsohn's form).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .arrays import Array
from .banded import Factor

# The degrees of freedom that the other rows may gain from the give in the constraints.
_NEGLIGIBLE = 1e-4
_HOLLOW = 50  # places of a slab's band for each entry, beyond which a sparse LU is used


class Slabs:
    """The blocks for one pattern of entries, of which the `held` rows are as many as the columns.

    `cells` gives the first cell in which each column acts. Its last axis is time.
    """

    def __init__(
        self, rows: Array, columns: Array, shape: tuple[int, int], held: Array, cells: Array
    ) -> None:
        self.shape, size, times = shape, shape[1], cells[:, -1]
        # Within a slab, the axis with the most cells runs slowest. That keeps its band narrow.
        self._order = np.lexsort([*cells.T[np.argsort(cells[:, :-1].max(axis=0))], times])
        columns = np.argsort(self._order).astype(np.int32)[columns]
        last = np.zeros(shape[0], np.int32)
        np.maximum.at(last, rows, columns)
        self._held = np.flatnonzero(held)[np.argsort(last[held], kind="stable")]
        self._others = np.flatnonzero(~held)
        rows = np.argsort(np.r_[self._held, self._others]).astype(np.int32)[rows]
        self._by_row = np.argsort(rows, kind="stable").astype(np.int32)
        rows, columns = rows[self._by_row], columns[self._by_row]
        starts = np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32)
        self._rest = columns[starts[size] :].copy(), starts[size:] - starts[size]
        # A block can end wherever the rows so far are as many as the columns so far.
        counts = np.unique(np.cumsum(np.bincount(times)))
        ends = [0, *counts[last[self._held[counts - 1]] < counts].tolist()]
        self._slabs = []
        for span in map(slice, ends, ends[1:]):
            part = slice(starts[span.start], starts[span.stop])
            self._slabs.append(
                _Slab(span, part, rows[part] - span.start, columns[part] - span.start)
            )
        self.bytes = sum(slab.bytes for slab in self._slabs)
        self.operations = sum(slab.operations for slab in self._slabs)

    def factorised(self, entries: Array, variances: Array, precision: float) -> Factor | None:
        """As for a `Band`. None if the constraints give way enough to matter, or are singular."""
        (count, size), held, others = self.shape, self._held, self._others
        entries, weights = entries[self._by_row], 1 / variances[others, None]
        own = entries[self._slabs[-1].entries.stop :].copy()
        rest = sparse.csr_array((own, *self._rest), (len(others), size))
        transposed, rng = rest.T, np.random.default_rng(0)
        pull = transposed @ (np.sqrt(weights) * rng.standard_normal((len(others), 1)))
        pull += np.sqrt(precision) * rng.standard_normal((size, 1))
        if np.median(variances[held]) * np.sum(pull**2) > _NEGLIGIBLE:  # each row has norm 1
            return None
        with np.errstate(all="ignore"):
            try:
                square = _BlockTriangular(self._slabs, entries)
            except RuntimeError:
                return None
            if not variances[held] @ square.solve_transposed(pull)[:, 0] ** 2 < _NEGLIGIBLE:
                return None

        def solve(right: Array) -> Array:
            solved, x = np.empty_like(right), square.solve(right[held])
            solved[others] = y = weights * (right[others] - rest @ x)
            force = right[count + self._order] + precision * x - transposed @ y
            solved[held], solved[count + self._order] = square.solve_transposed(force), x
            return solved

        return Factor(solve, 2 * square.log_determinant - float(np.log(variances[held]).sum()))


class _Slab:
    """One block of rows. `rows` and `columns` count from its start: earlier ones are negative."""

    def __init__(self, span: slice, entries: slice, rows: Array, columns: Array) -> None:
        self.span, self.entries, self._size = span, entries, span.stop - span.start
        self._own, first = columns >= 0, int(columns.min(initial=0))
        self.earlier = slice(span.start + first, span.start)
        starts = np.searchsorted(rows[~self._own], np.arange(self._size + 1)).astype(np.int32)
        self._coupling = columns[~self._own] - first, starts
        self._places = rows, columns = rows[self._own], columns[self._own]
        self._lower, self._upper = (int(d.max(initial=0)) for d in (rows - columns, columns - rows))
        self._depth = 2 * self._lower + self._upper + 1
        # A periodic condition makes a band that is nearly empty.
        self._stored = min(self._depth * self._size, _HOLLOW * len(rows))
        self.bytes, self.operations = 8 * self._stored, self._stored**2 / (2 * self._size)

    def coupling(self, entries: Array) -> Any:
        shape = self._size, self.earlier.stop - self.earlier.start
        return sparse.csr_array((entries[self.entries][~self._own], *self._coupling), shape)

    def factorised(self, entries: Array) -> tuple[Callable[[Array, bool], Array], Array]:
        """A solver, for the block or its transpose, and the pivots. RuntimeError if singular."""
        own, (rows, columns) = entries[self.entries][self._own], self._places
        lower, upper, depth = self._lower, self._upper, self._depth
        if depth * self._size > self._stored:
            lu = splu(sparse.csc_array((own, self._places), (self._size,) * 2))
            return lambda x, transposed: lu.solve(x, "NT"[transposed]), lu.U.diagonal()
        slots = columns.astype(int) * (depth - 1) + rows + lower + upper
        band = np.bincount(slots, own, self._size * depth).reshape(self._size, depth).T
        factor, pivots, singular = lapack.dgbtrf(band, lower, upper, overwrite_ab=True)
        if singular:
            raise RuntimeError("the slab is singular")

        def solve(x: Array, transposed: bool) -> Array:
            return lapack.dgbtrs(factor, lower, upper, x, pivots, transposed)[0]

        return solve, factor[lower + upper]


class _BlockTriangular:
    def __init__(self, slabs: list[_Slab], entries: Array) -> None:
        self._blocks, self.log_determinant = [], 0.0
        for slab in slabs:
            (solve, pivots), coupling = slab.factorised(entries), slab.coupling(entries)
            self._blocks.append((slab, solve, coupling, coupling.T))
            self.log_determinant += float(np.log(abs(pivots)).sum())

    def solve(self, x: Array) -> Array:
        """Forwards in time. Overwrites x."""
        for slab, solve, coupling, _ in self._blocks if x.any() else ():
            x[slab.span] = solve(x[slab.span] - coupling @ x[slab.earlier], False)
        return x

    def solve_transposed(self, x: Array) -> Array:
        """Backwards in time. Overwrites x."""
        for slab, solve, _, coupling in reversed(self._blocks):
            x[slab.span] = solve(x[slab.span], True)
            x[slab.earlier] -= coupling @ x[slab.span]
        return x
