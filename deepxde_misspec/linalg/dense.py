"""The linearised problem for a dense Jacobian, solved in the smaller of its two spaces."""

from abc import abstractmethod
from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import linalg

from . import cholesky
from .arrays import Array
from .jacobian import Jacobian
from .linear import Linearised


class Dense(Linearised):
    """A Jacobian, its Gram matrix, and the Cholesky factor for the latest damping."""

    def __init__(self, jacobian: Jacobian, gram: Array) -> None:
        self.jacobian, self.gram = jacobian, gram
        self.trace = float(np.trace(gram))
        self._latest: tuple[float, float, Array] | None = None

    def _factor(self, damping: float) -> tuple[float, Array]:
        """The shift m and the factor of gram + m I. Rounding can force m above 1 + damping."""
        latest = self._latest
        if latest is None or latest[0] != damping:
            self._latest = latest = None
            shift = max(1 + damping, 1e-16 * self.trace)
            while (lower := cholesky.factor(self.gram, shift)) is None:
                shift *= 10
            self._latest = latest = (damping, shift, lower)
        return latest[1:]

    def responses(self, indices: Array, damping: float = 0.0) -> tuple[Array, Array]:
        moves = super().responses(indices, damping)[0]
        return moves, self.jacobian.dot(moves)

    def weighted(self, steps: Array, damping: float) -> Array:
        return np.sqrt(self._factor(damping)[0]) * steps

    def log_determinants(self) -> tuple[float, float]:
        shift, lower = self._factor(0.0)
        return 0.0, float(2 * np.log(lower.diagonal()).sum() - len(lower) * np.log(shift))

    def _solve(self, right: Array, damping: float) -> Array:
        return cholesky.solve(self._factor(damping)[1], right)

    @cached_property
    def _inverse(self) -> Array:
        """(I + gram / m)⁻¹."""
        shift, lower = self._factor(0.0)
        inverse = cholesky.inverse(lower)
        inverse *= shift
        return inverse

    @property
    def freedom(self) -> float:
        """The number of directions that the residuals determine: the trace of H."""
        return float(len(self.gram) - np.trace(self._inverse))

    @abstractmethod
    def coupling(self, spans: Collection[slice]) -> float:
        """The sum of squares of H between these rows and all the others."""

    @abstractmethod
    def directions(self, least: float) -> tuple[Array, Array]:
        """The eigenvalues of JᵀJ above `least`, and their eigenvectors as columns."""

    def _eigen(self, least: float) -> tuple[Array, Array]:
        least = max(least, 1e-15 * self.trace)
        return linalg.eigh(self.gram, subset_by_value=(least, np.inf), check_finite=False)


class _RowSpace(Dense):
    """Fewer residuals than unknowns: works with I + J Jᵀ, whose inverse is I - H."""

    def move(self, r: Array, p: Array, damping: float = 0.0) -> tuple[Array, Array]:
        shift = self._factor(damping)[0]
        dual = self._solve(r - self.jacobian.dot(p / shift) if p.any() else r, damping)
        return -p / shift - self.jacobian.transposed_dot(dual), shift * dual

    def determined(self, chosen: Array) -> float:
        share = np.vdot(self._inverse.T, self.jacobian.of_columns(chosen).row_gram())
        return float(share / self._factor(0.0)[0])

    def leverage(self, spans: Collection[slice]) -> float:
        return float(sum((1 - self._inverse.diagonal()[rows]).sum() for rows in spans))

    def coupling(self, spans: Collection[slice]) -> float:
        inside = np.zeros(len(self.gram), bool)
        inside[np.r_[tuple(spans)]] = True
        return float(np.sum(self._inverse[np.ix_(inside, ~inside)] ** 2))

    def directions(self, least: float) -> tuple[Array, Array]:
        values, vectors = self._eigen(least)
        return values, self.jacobian.transposed_dot(vectors / np.sqrt(values))


class _ColumnSpace(Dense):
    """Fewer unknowns than residuals: works with A."""

    def step(self, r: Array, p: Array, damping: float = 0.0) -> Array:
        return -self._solve(self.jacobian.transposed_dot(r) + p, damping)

    def move(self, r: Array, p: Array, damping: float = 0.0) -> tuple[Array, Array]:
        step = self.step(r, p, damping)
        return step, r + self.jacobian.dot(step)

    def determined(self, chosen: Array) -> float:
        return float(np.sum(1 - self._inverse.diagonal()[chosen]))

    def _own_gram(self, spans: Collection[slice]) -> Array:
        return self.jacobian.of_rows(spans).column_gram() / self._factor(0.0)[0]

    def leverage(self, spans: Collection[slice]) -> float:
        return float(np.vdot(self._inverse.T, self._own_gram(spans)))

    def coupling(self, spans: Collection[slice]) -> float:
        # tr(A⁻¹ G A⁻¹ (A - I - G)), with G the Gram matrix of these rows
        share = self._inverse @ self._own_gram(spans)
        return float(np.trace(share) - np.sum(share * self._inverse) - np.sum(share * share.T))

    def directions(self, least: float) -> tuple[Array, Array]:
        return self._eigen(least)


def linearise(jacobian: Jacobian) -> Dense:
    """The linearised problem for a whitened Jacobian."""
    rows, columns = jacobian.shape
    if rows <= columns:
        linearised: Dense = _RowSpace(jacobian, jacobian.row_gram())
    else:
        linearised = _ColumnSpace(jacobian, jacobian.column_gram())
    if not np.isfinite(linearised.trace):
        raise FloatingPointError("the derivatives of the residuals are not finite")
    return linearised
