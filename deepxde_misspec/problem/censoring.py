"""Measurements that are cut off at a detection limit or at a sensor's ceiling (Tobin's model)."""

from typing import Any

import numpy as np
from scipy import special

from .._types import Namespace, Operand
from ..linalg.arrays import Array
from .likelihoods import TAILS, Likelihood, Lognormal, Proportional, Robust


class Censored(Likelihood):
    """A value on a limit says only that the measurement was there or beyond."""

    def __init__(self, inner: Likelihood, limit: float, ceiling: float) -> None:
        self.inner, self.limit, self.ceiling = inner, limit, ceiling
        self.kind, self.expects = f"{inner.kind} from {limit!r} to {ceiling!r}", inner.expects
        self.efficiency = inner.efficiency

    def observed(self, y: Array) -> Array:
        # The values have been through DeepXDE's float, which may be the shorter one.
        y = np.asarray(y, np.float32)
        return (np.float32(self.limit) < y) & (y < np.float32(self.ceiling))

    def recorded(self, y: Array) -> Array:
        return np.clip(y, self.limit, self.ceiling)

    def allows(self, y: Array) -> Array:
        return self.inner.allows(y)

    def unit(self, y: Array) -> float:
        return self.inner.unit(y)

    def drawn(self, m: Array, level: Operand, rng: np.random.Generator) -> Array:
        return self.recorded(self.inner.drawn(m, level, rng))

    def quantile(self, m: Array, level: Operand, chance: Array) -> Array:
        return self.recorded(self.inner.quantile(m, level, chance))

    def spread(self, m: Array, y: Array, level: Operand) -> Array:
        """From the curvature of what a censored point loses, which fades far beyond the limit."""
        margin, slope = self._margin(self._possible(m, y, np), y, level, np)
        hazard = self._hazard(margin, np)
        curvature = (
            np.maximum(hazard * (hazard + np.maximum(margin, -hazard / 2)), 1e-12) * slope**2
        )
        return np.where(self.observed(y), self.inner.spread(m, y, level), curvature**-0.5)

    def squares(self, m: Array, y: Array, level: Operand) -> Array:
        margin = self._margin(self._possible(m, y, np), y, level, np)[0]
        expected = 1 - margin * self._hazard(margin, np)
        return np.where(self.observed(y), self.inner.squares(m, y, level), expected)

    def normaliser(self, y: Array, level: Operand, xp: Namespace = np) -> Operand:
        return self.observed(y) * self.inner.normaliser(y, level, xp)

    def _possible(self, m: Operand, y: Array, xp: Namespace) -> Operand:
        return self.inner._possible(m, y, xp)  # noqa: SLF001

    def _lost(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        beyond = -self._log_chance(self._margin(m, y, level, xp)[0], xp)
        return xp.where(self.observed(y), self.inner._lost(m, y, level, xp), beyond)  # noqa: SLF001

    def _slope(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        margin, slope = self._margin(m, y, level, xp)
        beyond = -self._hazard(margin, xp) * slope
        return xp.where(self.observed(y), self.inner._slope(m, y, level, xp), beyond)  # noqa: SLF001

    def _margin(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> tuple[Any, Any]:
        """How many levels m lies beyond the limit y, and the derivative of that by m."""
        side = np.where(y - self.limit < self.ceiling - y, -1.0, 1.0) / level
        if isinstance(self.inner, Lognormal):
            return side * xp.log(m / y), side / m
        if isinstance(self.inner, Proportional):
            return side * np.sign(y) * (1 - y / m), side * abs(y) / m**2
        return side * (m - y), side + 0 * m

    def _log_chance(self, margin: Operand, xp: Namespace) -> Operand:
        if isinstance(self.inner, Robust):  # Student's distribution with four degrees of freedom
            share = margin / xp.sqrt(TAILS + margin**2)
            return xp.log((1 + share) ** 2 * (2 - share) / 4 + 1e-300)
        return (special if xp is np else xp).log_ndtr(margin)

    def _hazard(self, margin: Operand, xp: Namespace) -> Operand:
        """The derivative of `_log_chance`."""
        if isinstance(self.inner, Robust):
            density = np.log(3 / 8) - 2.5 * xp.log1p(margin**2 / TAILS)
        else:
            density = -(margin**2 + np.log(2 * np.pi)) / 2
        return xp.exp(density - self._log_chance(margin, xp))
