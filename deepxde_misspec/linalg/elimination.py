"""Eliminate the sparse unknowns x of a bordered problem, and solve for the border m.

The problem is min |r + A x + B m|² + precision |x|² + (1 + damping) |m|² + 2 cᵀx + 2 gᵀm. Each row
of A and B comes divided by its entry of `norms`. Columns of r, c and g are separate problems.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from .arrays import Array
from .banded import Band, Factor
from .dissection import FrontalQR
from .grid import Grid
from .machine import memory_limit

_TALL = 1500  # rows
# Rounding in a QR factorisation spills from the heaviest rows into all. So a constraint weighs no
# more than this many times a typical other row, which holds it as well as any greater weight.
_HEAVIEST = 1e8


class Elimination(ABC):
    root: Array  # the upper triangular root of the Schur complement
    log_determinant: float  # of precision I + AᵀA

    @abstractmethod
    def move(self, r: Array, c: Array, g: Array) -> tuple[Array, Array, Array]:
        """x, m, and the residuals that they leave."""

    def step(self, r: Array, c: Array, g: Array) -> tuple[Array, Array]:
        return self.move(r, c, g)[:2]

    def unexplained(self, r: Array, c: Array, g: Array) -> float:
        """rᵀ (I - H) r, summed over the columns. c and g are zero."""
        return float(np.sum(r * self.move(r, c, g)[2]))

    @abstractmethod
    def response(self, m: Array) -> Array:
        """Minus the change of x that goes with a change of the border."""

    def _border_move(self, right: Array) -> Array:
        if not len(self.root):
            return right
        return linalg.cho_solve((self.root, False), right, check_finite=False)


def eliminated(
    pattern: Band | Grid,
    entries: Array,
    border: Array,
    norms: Array,
    precision: float,
    damping: float,
) -> Elimination:
    """By the cheapest factorisation that applies."""
    direct = pattern if isinstance(pattern, Band) else pattern.slabs
    if direct is not None:
        _require_memory(direct.bytes, pattern.shape[1])
        if factor := direct.factorised(entries, norms**-2, precision):
            return _Augmented(factor, border, norms, pattern.shape[1], precision, damping)
    assert isinstance(pattern, Grid)
    _require_memory(pattern.dissection.bytes, pattern.shape[1])
    return _Orthogonal(pattern, entries, border, norms, precision, damping)


def _require_memory(needed: int, count: int) -> None:
    if needed > 0.5 * memory_limit():
        raise MemoryError(
            f"A spline with {count:,} coefficients needs about {needed / 1e9:.1f} GB. Use a "
            "network, such as dde.nn.FNN."
        )


class _Augmented(Elimination):
    """By a solver of the augmented system."""

    def __init__(
        self,
        factor: Factor,
        border: Array,
        norms: Array,
        count: int,
        precision: float,
        damping: float,
    ) -> None:
        self._factor, self._border, self._norms = factor, border, norms[:, None]
        self.log_determinant = factor.log_determinant
        responses = np.vstack([border, np.zeros((count, border.shape[1]))])
        self._responses = factor.solve(responses) if border.shape[1] else responses
        # As a sum of squares the complement stays positive, however large it is.
        scales = np.r_[1 / norms, np.full(count, np.sqrt(precision))]
        self.root = root_of(scales[:, None] * self._responses, damping)

    def move(self, r: Array, c: Array, g: Array) -> tuple[Array, Array, Array]:
        solved, m = self._factor.solve(np.vstack([-r / self._norms, c])), g
        if len(g):
            m = self._border_move(self._border.T @ solved[: len(r)] - g)
            solved -= self._responses @ m
        return solved[len(r) :], m, -solved[: len(r)] / self._norms

    def response(self, m: Array) -> Array:
        return self._responses[len(self._border) :] @ m


class _Orthogonal(Elimination):
    """By QR. The part of Qᵀ B that lies beyond R is a root of the complement as it stands."""

    def __init__(
        self,
        grid: Grid,
        entries: Array,
        border: Array,
        norms: Array,
        precision: float,
        damping: float,
    ) -> None:
        others = norms[~grid.held]
        heaviest = _HEAVIEST * (np.median(others) if len(others) else 1.0)
        weights = np.where(grid.held, np.minimum(norms, heaviest), norms)
        self._eased, self._pivots = (weights / norms)[:, None], grid.dissection.pivots
        self._qr = FrontalQR(grid.dissection, entries * weights[grid.rows], precision)
        self.log_determinant = self._qr.log_determinant - 2 * float(np.log(self._eased).sum())
        rotated = self._qr.rotated(border * weights[:, None])
        self._beside, self._beyond = rotated[self._pivots], rotated[grid.dissection.spare]
        self._spare = grid.dissection.spare
        self.root = root_of(self._beyond, damping)

    def _solved(self, r: Array, c: Array, g: Array) -> tuple[Array, Array, Array, Array]:
        """x and m, with Qᵀ r and R⁻ᵀ c."""
        work, pull = self._qr.rotated(r * self._eased), self._qr.solve_transposed(c)
        m = self._border_move(self._beside.T @ pull - self._beyond.T @ work[self._spare] - g)
        return self._qr.solve(-pull - work[self._pivots] - self._beside @ m), m, work, pull

    def step(self, r: Array, c: Array, g: Array) -> tuple[Array, Array]:
        return self._solved(r, c, g)[:2]

    def move(self, r: Array, c: Array, g: Array) -> tuple[Array, Array, Array]:
        x, m, work, pull = self._solved(r, c, g)
        work[self._pivots] = -pull
        work[self._spare] += self._beyond @ m
        return x, m, self._qr.rotated_back(work) * self._eased

    def unexplained(self, r: Array, c: Array, g: Array) -> float:
        beyond = self._qr.rotated(r * self._eased)[self._spare]
        along = self._beyond.T @ beyond
        return float(np.sum(beyond**2) - np.sum(along * self._border_move(along)))

    def response(self, m: Array) -> Array:
        return self._qr.solve(self._beside @ m)


def root_of(squares: Array, damping: float) -> Array:
    """The upper triangular R with RᵀR = squaresᵀ squares + (1 + damping) I."""
    identity = np.eye(squares.shape[1])
    # Cholesky's factor is ten times as fast as QR, but loses the identity beside huge columns.
    if len(squares) > _TALL and np.trace(gram := squares.T @ squares) < 1e12 * (1 + damping):
        return np.linalg.cholesky(gram + (1 + damping) * identity).T
    return np.asarray(np.linalg.qr(np.vstack([squares, np.sqrt(1 + damping) * identity]), mode="r"))
