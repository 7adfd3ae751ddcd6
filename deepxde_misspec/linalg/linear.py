"""The linearised problem, min |r + J d|² + |p + d|².

With A = JᵀJ + I, the posterior covariance is A⁻¹ and the hat matrix is H = J A⁻¹ Jᵀ.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Array


@dataclass(frozen=True)
class Limits:
    """Bounds on some entries of a step."""

    indices: Array
    lower: Array
    upper: Array
    # The entries that a correction of the step may not change.
    rigid: Any = False

    def after(self, step: Array) -> "Limits":
        """What is left of them for a correction of this step."""
        taken, free = step[self.indices], np.logical_not(self.rigid)
        lower, upper = np.minimum(self.lower - taken, 0), np.maximum(self.upper - taken, 0)
        return replace(self, lower=np.where(free, lower, 0), upper=np.where(free, upper, 0))


class Linearised(ABC):
    """The linear problem of one Jacobian, however that is stored."""

    jacobian: Any

    def covariance(self, indices: Array) -> Array:
        """The posterior covariance of a few entries of z."""
        if not len(indices):
            return np.zeros((0, 0))
        moves, changes = self.responses(indices)
        # A⁻¹ as A⁻¹ A A⁻¹: a sum of squares, which stays positive however small it is.
        return changes.T @ changes + moves.T @ moves

    def weight_covariance(self, indices: Array) -> Array:
        """The same for the many weights of one learned term."""
        return self.covariance(indices)

    def step(self, r: Array, p: Array, damping: float = 0.0) -> Array:
        """The minimiser d, with damping * |d|² added. Columns of r and p are separate problems."""
        return self.move(r, p, damping)[0]

    @abstractmethod
    def move(self, r: Array, p: Array, damping: float = 0.0) -> tuple[Array, Array]:
        """The same d, and the residuals r + J d that it should leave."""

    def weighted(self, steps: Array, damping: float) -> Array:
        """Columns whose sums of squares are what the prior and the damping charge for these."""
        return np.sqrt(1 + damping) * steps

    def relative(self, step: Array) -> float:
        """The largest change that a step makes in a spline, against the solution's size."""
        raise NotImplementedError("only a sparse problem can hold rows exactly")

    def leaning(self, step: Array, damping: float) -> float:
        """The change of a spline, as in `relative`, that the step's other unknowns amount to."""
        raise NotImplementedError("only a sparse problem can hold rows exactly")

    @abstractmethod
    def log_determinants(self) -> tuple[float, float]:
        """Two parts of log det A: that of a spline's coefficients, and that of all the rest."""

    @abstractmethod
    def determined(self, chosen: Array) -> float:
        """The directions that the residuals determine in the output units marked by a mask."""

    @abstractmethod
    def leverage(self, spans: Collection[slice]) -> float:
        """The degrees of freedom that these rows pay for: their share of the trace of H."""

    def responses(self, indices: Array, damping: float = 0.0) -> tuple[Array, Array]:
        """Some columns of A⁻¹, and J times them."""
        rows, columns = self.jacobian.shape
        axes = np.zeros((columns, len(indices)))
        axes[indices, np.arange(len(indices))] = 1.0
        return self.move(np.zeros((rows, len(indices))), -axes, damping)

    def move_within(
        self, r: Array, p: Array, damping: float, limits: Limits | None
    ) -> tuple[Array, Array]:
        """`move` for one problem, with the entries that would leave their limits pinned to them."""
        step, left = self.move(r, p, damping)
        if limits is None:
            return step, left
        limited = step[limits.indices]
        if np.all((limits.lower <= limited) & (limited <= limits.upper)):
            return step, left
        moves, changes = self.responses(limits.indices, damping)
        forces = _forces(moves[limits.indices], limits.lower - limited, limits.upper - limited)
        step = step + moves @ forces
        step[limits.indices] = np.clip(step[limits.indices], limits.lower, limits.upper)
        return step, left + changes @ forces


def _forces(covariance: Array, lower: Array, upper: Array) -> Array:
    """The f that takes covariance @ f to the nearest point of a box, by an active set."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation, lower, upper = covariance / np.outer(scale, scale), lower / scale, upper / scale
    side, forces = np.zeros(len(scale)), np.zeros(len(scale))
    for _ in range(4 * len(scale) + 4):
        point = correlation @ forces
        excess = np.maximum(lower - point, point - upper) * (side == 0)
        pulling = forces * side * (lower < upper)
        if pulling.max() > 0:
            side[pulling.argmax()] = 0
        elif excess.max() > 0:
            worst = excess.argmax()
            side[worst] = 1 if point[worst] > upper[worst] else -1
        else:
            break
        pinned, forces = side != 0, np.zeros(len(scale))
        target = np.where(side > 0, upper, lower)[pinned]
        forces[pinned] = np.linalg.lstsq(correlation[np.ix_(pinned, pinned)], target, 1e-14)[0]
    return forces / scale
