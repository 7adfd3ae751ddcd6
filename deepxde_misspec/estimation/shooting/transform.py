"""The coordinates z in which a fit moves: they have no units and no bounds.

A bounded parameter is an exponential or a logistic function of z, and any other a hyperbolic sine,
which passes through zero. So a step of one multiplies a value by about e, and straightens the
valley of a product. Under a user's prior, z is the standard normal variable with the same
quantiles.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...linalg.arrays import Array
from ...problem.value import PRIOR_KNOTS, Unknown

_LINEAR = 0.3  # the share of a parameter's size below which its hyperbolic sine is straight
_INSIDE = 1e-3  # the share of its size by which a guess on a bound is moved in


class Transform:
    def __init__(self, unknowns: Sequence[Unknown], sizes: Array) -> None:
        self.sizes = sizes
        self.lower, self.upper = (
            np.array([getattr(u, end) for u in unknowns], float) for end in ("lower", "upper")
        )
        widths = np.array([u.width or 0.0 for u in unknowns])
        self.has_prior = np.array([u.prior is not None for u in unknowns], bool) | (widths > 0)
        self._normal, self._lognormal = (
            np.flatnonzero((widths > 0) & ((self.lower == 0) == positive))
            for positive in (False, True)
        )
        self._centres, self._widths = np.array([u.guess or 0.0 for u in unknowns]), widths
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        self.bounded = (below | above) & ~self.has_prior
        self._between = np.flatnonzero(below & above & ~self.has_prior)
        self._priors = {
            i: _Quantiles(u.prior) for i, u in enumerate(unknowns) if u.prior is not None
        }
        # The others are origin + rising · exp(z) - falling · exp(-z).
        self._origin = np.where(below, self.lower, np.where(above, self.upper, 0.0))
        half = np.where(below | above, 1.0, _LINEAR / 2) * sizes
        self._rising, self._falling = half * (below | ~above), half * ~below
        # The logarithm of a slope changes with z at offset + gain · tanh(scale · z).
        self._rates = np.array([1.0 * below - above, ~(below | above), np.ones(len(below))])
        self._rates[1:, self._between] = [[-1.0], [0.5]]

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """The values, and their derivatives by z. Leading axes are draws."""
        growth = np.exp(np.minimum(np.maximum(z, -700), 700))  # `clip` takes longer
        up, down = self._rising * growth, self._falling / growth
        values, slopes = self._origin + up - down, up + down
        if len(i := self._between):
            width, share = self.upper[i] - self.lower[i], special.expit(z[..., i])
            values[..., i] = self.lower[i] + width * share
            slopes[..., i] = width * share * special.expit(-z[..., i])
        if len(i := self._normal):
            values[..., i] = self._centres[i] + self._widths[i] * z[..., i]
            slopes[..., i] = self._widths[i]
        if len(i := self._lognormal):
            values[..., i] = self._centres[i] * np.exp(self._widths[i] * z[..., i])
            slopes[..., i] = self._widths[i] * values[..., i]
        for index, quantiles in self._priors.items():
            found, slopes[..., index] = quantiles(z[..., index])
            values[..., index] = np.clip(found, self.lower[index], self.upper[index])
        return values, slopes

    def log_slope_rates(self, z: Array) -> Array:
        """The derivative of the logarithm of each slope, for those without a user's prior."""
        offset, gain, scale = self._rates
        return offset + gain * np.tanh(scale * z)

    def inverse(self, values: Array) -> Array:
        margin = _INSIDE * np.minimum(self.sizes, self.upper - self.lower)
        above = np.where(values > self.lower, values - self.lower, margin)
        below = np.where(values < self.upper, self.upper - values, margin)
        with np.errstate(all="ignore"):
            z = np.where(
                self._falling == 0, np.log(above / self.sizes), -np.log(below / self.sizes)
            )
            z = np.where(
                self._rising * self._falling > 0, np.arcsinh(values / (2 * self._rising)), z
            )
            z[..., self._between] = np.log(above / below)[..., self._between]
        i, j = self._normal, self._lognormal
        z[..., i] = (values[..., i] - self._centres[i]) / self._widths[i]
        z[..., j] = np.log(above[..., j] / self._centres[j]) / self._widths[j]
        for index, quantiles in self._priors.items():
            z[..., index] = np.interp(values[..., index], quantiles.table, PRIOR_KNOTS)
        return z


class _Quantiles:
    """A smooth, rising curve through a table of quantiles. Beyond the table it is straight."""

    def __init__(self, table: Array) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import

        self.table, self._curve = table, PchipInterpolator(PRIOR_KNOTS, table)

    def __call__(self, z: Array) -> tuple[Array, Array]:
        inside = np.clip(z, PRIOR_KNOTS[0], PRIOR_KNOTS[-1])
        slopes = np.maximum(self._curve(inside, 1), 1e-300)
        return self._curve(inside) + slopes * (z - inside), slopes
