"""The augmented system of a sparse least-squares problem, solved as a band matrix.

With rows A, their variances V and a precision e on the unknowns, it is [[V, A], [Aᵀ, -e I]].
Unlike the normal equations it does not square A's condition number, and a row whose variance
is zero is met exactly.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .arrays import Array


class Band:
    """Where the entries of A stand, and an order of rows and unknowns that keeps them in a band."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        self.size = sum(shape)
        ends = np.r_[rows, columns + shape[0]], np.r_[columns + shape[0], rows]
        graph = sparse.csr_array((np.ones(len(ends[0]), bool), ends), (self.size,) * 2)
        self.order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        self.place = np.argsort(self.order)
        i, j = self.place[ends[0]], self.place[ends[1]]
        self.width = int(abs(i - j).max(initial=1))
        i, j = np.r_[i, self.place], np.r_[j, self.place]
        self._slots = j * (3 * self.width + 1) + 2 * self.width + i - j  # LAPACK's band storage

    @property
    def bytes(self) -> int:
        return 8 * self.size * (3 * self.width + 1)

    @property
    def operations(self) -> float:
        return 4.0 * self.size * self.width**2

    def factorised(self, entries: Array, variances: Array, precision: float) -> Callable:
        """A function that solves the system for the columns of a matrix."""
        values = np.r_[entries, entries, variances, np.full(self.shape[1], -precision)]
        band = np.bincount(self._slots, values, self.bytes // 8).reshape(self.size, -1).T
        factor, pivots, singular = lapack.dgbtrf(band, self.width, self.width, overwrite_ab=True)
        if singular:
            raise FloatingPointError("the equations and conditions are singular")

        def solve(right: Array) -> Array:
            ordered = np.asfortranarray(right[self.order])
            solved = lapack.dgbtrs(
                factor, self.width, self.width, ordered, pivots, overwrite_b=True
            )
            return solved[0][self.place]

        return solve
