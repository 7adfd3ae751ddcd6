"""The augmented system where the constraints alone determine the sparse unknowns.

They are then a square system C, and the other rows need no factorisation. For an evolution
equation C is block triangular, with a block for each slab of time (Dulmage and Mendelsohn's form).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .arrays import Array
from .banded import Factor

# The degrees of freedom that the other rows may gain from the give in the constraints.
_NEGLIGIBLE = 1e-4
_LEAST_BLOCK = 600  # unknowns: smaller slabs are taken together


class Slabs:
    """The blocks for one pattern of entries, of which the `held` rows are as many as the columns.

    `times` numbers the columns by the slab in which each first acts.
    """

    def __init__(
        self, rows: Array, columns: Array, shape: tuple[int, int], held: Array, times: Array
    ) -> None:
        self.shape, size = shape, shape[1]
        latest = np.zeros(shape[0], times.dtype)
        np.maximum.at(latest, rows, times[columns])
        self._held = np.flatnonzero(held)[np.argsort(latest[held], kind="stable")]
        self._others, self._order = np.flatnonzero(~held), np.argsort(times, kind="stable")
        # A block can end wherever the rows so far are as many as the columns so far.
        ends = np.cumsum(np.bincount(times))
        ends = ends[ends == np.cumsum(np.bincount(latest[held], minlength=len(ends)))]
        self._ends = [0]
        for end in ends.tolist():
            if end - self._ends[-1] >= _LEAST_BLOCK or end == size:
                self._ends.append(end)
        self._places = (
            np.argsort(np.r_[self._held, self._others]).astype(np.int32)[rows],
            np.argsort(self._order).astype(np.int32)[columns],
        )
        # The fill of a sparse LU in two dimensions grows about like this.
        sizes, width = np.diff(self._ends), len(rows) / shape[0]
        self.bytes = int(12 * width * np.sum(sizes**1.25))
        self.operations = float(4 * width**2 * np.sum(sizes**1.5))

    def factorised(self, entries: Array, variances: Array, precision: float) -> Factor | None:
        """As for a `Band`. None if the constraints give way enough to matter, or are singular."""
        (count, size), held, others = self.shape, self._held, self._others
        matrix = sparse.csr_array((entries, self._places), self.shape)
        rest, weights = matrix[size:], 1 / variances[others, None]
        rng = np.random.default_rng(0)
        pull = rest.T @ (np.sqrt(weights) * rng.standard_normal((len(others), 1)))
        pull += np.sqrt(precision) * rng.standard_normal((size, 1))
        if np.median(variances[held]) * np.sum(pull**2) > _NEGLIGIBLE:
            return None
        try:
            square = _BlockTriangular(matrix, self._ends)
        except RuntimeError:
            return None
        with np.errstate(all="ignore"):
            if not variances[held] @ square.solve_transposed(pull)[:, 0] ** 2 < _NEGLIGIBLE:
                return None

        def solve(right: Array) -> Array:
            solved, x = np.empty_like(right), square.solve(right[held])
            solved[others] = y = weights * (right[others] - rest @ x)
            force = right[count + self._order] + precision * x - rest.T @ y
            solved[held], solved[count + self._order] = square.solve_transposed(force), x
            return solved

        return Factor(solve, 2 * square.log_determinant - float(np.log(variances[held]).sum()))


class _BlockTriangular:
    """The leading square of a sparse matrix, whose diagonal blocks end at `ends`."""

    def __init__(self, matrix: Any, ends: list[int]) -> None:
        self._blocks = []
        for start, end in zip(ends, ends[1:]):
            rows = matrix[start:end]
            first = int(rows.indices.min(initial=start))
            own, before = rows[:, start:end].tocsc(), rows[:, first:start]
            own.eliminate_zeros()
            self._blocks.append((slice(start, end), splu(own), slice(first, start), before))

    @property
    def log_determinant(self) -> float:
        return float(sum(np.log(abs(lu.U.diagonal())).sum() for _, lu, _, _ in self._blocks))

    def solve(self, x: Array) -> Array:
        """Forwards in time. Overwrites x."""
        for own, lu, earlier, coupling in self._blocks if x.any() else ():
            x[own] = lu.solve(x[own] - coupling @ x[earlier])
        return x

    def solve_transposed(self, x: Array) -> Array:
        """Backwards in time. Overwrites x."""
        for own, lu, earlier, coupling in reversed(self._blocks):
            x[own] = lu.solve(x[own], "T")
            x[earlier] -= coupling.T @ x[own]
        return x
