"""The augmented system of a sparse least-squares problem, solved as a band matrix.

With rows A, their variances V and a precision e on the unknowns, it is [[V, A], [Aᵀ, -e I]].
Unlike the normal equations it does not square A's condition number, and a row whose variance
is zero is met exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .arrays import Array

_MANY = 40  # right-hand sides from which matrix products pay, and the rows of a panel
_WORTH = 1600  # the same for right-hand sides times diagonals


_HOLLOW = 200  # places of the band for each entry, beyond which a sparse LU is used
_SINGULAR = "the equations and conditions are singular"


@dataclass(frozen=True)
class Factor:
    solve: Callable[[Array], Array]  # the system, for the columns of a matrix
    log_determinant: float  # of e I + Aᵀ V⁻¹ A


class Band:
    """Where the entries of A stand, and an order of rows and unknowns that keeps them in a band.

    Many rows on few unknowns would widen the band. Those marked as `folded` are eliminated
    beforehand, as in the normal equations.
    """

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int], folded: Array) -> None:
        self.rows, self.columns, self.shape, self.folded = rows, columns, shape, folded
        self._kept, count = ~folded[rows], int(np.sum(~folded))
        self.size = count + shape[1]
        kept_rows, other = (np.cumsum(~folded) - 1)[rows[self._kept]], columns[self._kept] + count
        pattern = self._folded_rows(np.ones(len(rows)))
        gram = (pattern.T @ pattern).tocoo()
        ends = np.r_[kept_rows, other, gram.row + count], np.r_[other, kept_rows, gram.col + count]
        graph = sparse.csr_array((np.ones(len(ends[0]), bool), ends), (self.size,) * 2)
        self._order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        self._place = np.argsort(self._order)
        self.width = int(abs(self._place[ends[0]] - self._place[ends[1]]).max(initial=1))
        diagonal = np.arange(self.size)
        self._fixed = self._slots(
            np.r_[kept_rows, other, diagonal], np.r_[other, kept_rows, diagonal]
        )

    @property
    def bytes(self) -> int:
        return 8 * self.size * (3 * self.width + 1)

    @property
    def operations(self) -> float:
        return 4.0 * self.size * self.width**2

    def factorised(self, entries: Array, variances: Array, precision: float) -> "Factor":
        folded, kept, (rows, columns) = self.folded, entries[self._kept], self.shape
        count = self.size - columns
        slots = self._fixed
        values = np.r_[kept, kept, variances[~folded], np.full(columns, -precision)]
        if folded.any():
            matrix, weights = self._folded_rows(entries), 1 / variances[folded, None]
            gram = (matrix.T @ (matrix * weights)).tocoo()
            slots = np.r_[slots, self._slots(gram.row + count, gram.col + count)]
            values = np.r_[values, -gram.data]
        hollow = self.bytes // 8 > _HOLLOW * len(values)
        in_order, pivots_size = (self._sparse_lu if hollow else self._band_lu)(slots, values)

        def solve(right: Array) -> Array:
            return in_order(right[self._order])[self._place]

        def solve_folded(right: Array) -> Array:
            own, solved = right[:rows][folded], np.empty_like(right)
            found = solve(
                np.vstack([right[:rows][~folded], right[rows:] - matrix.T @ (weights * own)])
            )
            solved[:rows][~folded], solved[rows:] = found[:count], found[count:]
            solved[:rows][folded] = weights * (own - matrix @ found[count:])
            return solved

        determinant = pivots_size - float(np.log(variances[~folded]).sum())
        return Factor(solve_folded if folded.any() else solve, determinant)

    def _band_lu(self, slots: Array, values: Array) -> tuple[Callable[[Array], Array], float]:
        """A solver in the band's order, and the log of the determinant's size."""
        band = np.bincount(slots, values, self.bytes // 8).reshape(self.size, -1).T
        factor, pivots, singular = lapack.dgbtrf(band, self.width, self.width, overwrite_ab=True)
        if singular:
            raise FloatingPointError(_SINGULAR)
        blocks = cache(lambda: _Blocks(factor, pivots, self.width))

        def solve(right: Array) -> Array:
            if right.shape[1] >= max(_MANY, _WORTH / self.width):
                return blocks().solve(right)
            right = np.asfortranarray(right)
            return lapack.dgbtrs(factor, self.width, self.width, right, pivots, overwrite_b=True)[0]

        return solve, float(np.log(abs(factor[2 * self.width])).sum())

    def _sparse_lu(self, slots: Array, values: Array) -> tuple[Callable[[Array], Array], float]:
        """The same where few entries widen the band, as when errors link times many cells apart."""
        columns, depths = np.divmod(slots, 3 * self.width + 1)
        places = columns + depths - 2 * self.width, columns
        try:
            factor = splu(sparse.csc_array((values, places), (self.size,) * 2))
        except RuntimeError as error:
            raise FloatingPointError(_SINGULAR) from error
        return factor.solve, float(np.log(abs(factor.U.diagonal())).sum())

    def _folded_rows(self, entries: Array) -> Any:
        own = ~self._kept
        places = (np.cumsum(self.folded) - 1)[self.rows[own]], self.columns[own]
        return sparse.csr_array((entries[own], places), (int(self.folded.sum()), self.shape[1]))

    def _slots(self, rows: Array, columns: Array) -> Array:
        """Where entries go in LAPACK's band storage."""
        i, j = self._place[rows], self._place[columns]
        return j * (3 * self.width + 1) + 2 * self.width + i - j


class _Blocks:
    """A band's LU factors as dense panels. LAPACK's own solver takes one column at a time."""

    def __init__(self, factor: Array, pivots: Array, width: int) -> None:
        size, flat = factor.shape[1], factor.ravel("F")
        # Inside the band, this view is the matrix.
        full = np.lib.stride_tricks.as_strided(flat[2 * width :], (size, size), (8, 24 * width))
        self.panels = []
        for start in range(0, size, _MANY):
            chunk = slice(start, min(start + _MANY, size))
            lower = np.tril(np.triu(full[start : chunk.stop + width, chunk], -width), -1)
            upper = np.triu(np.tril(full[chunk, start : chunk.stop + 2 * width], 2 * width))
            order = np.arange(len(lower))
            # LAPACK swaps rows between eliminations. Done first, a swap also moves earlier columns.
            for row, other in enumerate((pivots[chunk] - start).tolist()):
                if row != other:
                    lower[row, :row], lower[other, :row] = (
                        lower[other, :row],
                        lower[row, :row].copy(),
                    )
                    order[row], order[other] = order[other], order[row]
            self.panels.append((start, order, lower, upper))

    def solve(self, x: Array) -> Array:
        """Overwrites x."""
        triangular = partial(linalg.solve_triangular, check_finite=False)
        for start, order, lower, _ in self.panels:
            count, piece = lower.shape[1], x[start : start + len(lower)]
            piece[:] = piece[order]
            piece[:count] = triangular(lower[:count], piece[:count], lower=True, unit_diagonal=True)
            piece[count:] -= lower[count:] @ piece[:count]
        for start, _, _, upper in reversed(self.panels):
            count, piece = len(upper), x[start : start + upper.shape[1]]
            piece[:count] = triangular(
                upper[:, :count], piece[:count] - upper[:, count:] @ piece[count:]
            )
        return x
