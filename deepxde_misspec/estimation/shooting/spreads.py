"""The likelihood of each spread between the runs, in the problem linearised about one point.

As in nlme, it is maximised over the typical values. All other unknowns are integrated out, since
there may be one for each run.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...linalg.arrays import Array
from ...linalg.mixing import Mixing
from .objective import Errors, Objective, Point, volume_rates

_GRID = np.geomspace(1e-4, 30, 36)  # of a spread, against its unit
_WIDEST = 4.0  # spread of a logarithm
_CLOSER = np.linspace(-5, 5, 17)  # standard errors about the peak
_PRIOR = 0.3  # against its unit: the median of the half-Cauchy prior on a spread (Gelman 2006)


@dataclass(frozen=True)
class Profile:
    """Along a grid of one spread, with the others held. An unknown noise level is fitted anew."""

    spreads: Array
    costs: Array  # minus the log likelihood, above its least
    noise: Array  # the factor on the levels
    errors: Array  # the typical value's standard error, against the present one
    evidence_cost: float  # what integrating over the spread adds to the cost at its peak
    gain: float  # by how much that cost is below the present one

    def at(self, roots: Array) -> tuple[Array, Array, Array]:
        """The spread, `noise` and `errors` at these signed roots of the deviance (Bates 2015)."""
        peak, sizes = int(self.costs.argmin()), np.sqrt(2 * self.costs)
        signed = np.r_[
            -np.maximum.accumulate(sizes[:peak][::-1])[::-1], np.maximum.accumulate(sizes[peak:])
        ]
        spreads, noise, errors = (
            np.exp(np.interp(roots, signed, np.log(values)))
            for values in (self.spreads, self.noise, self.errors)
        )
        return spreads, noise, errors


def log_prior(spreads: Array, units: Array | float) -> Array:
    """The density of their logarithms."""
    scaled = spreads / (_PRIOR * units)
    return np.log(2 / np.pi * scaled / (1 + scaled**2))


def with_best_spreads(objective: Objective, point: Point, errors: Errors) -> Errors:
    """Each in turn, at these levels of the noise."""
    assert errors.variation
    model = _LinearModel(objective, point, errors, fits_noise=False)
    for index in range(len(model.spreads)):
        profile = model.profile(index)
        model.spreads[index] = _peak(profile.spreads, profile.costs)
    return replace(errors, variation=replace(errors.variation, spreads=model.spreads))


def profiles(objective: Objective, point: Point, errors: Errors) -> tuple[Profile, ...]:
    """One for each parameter that varies."""
    if not objective.effects:
        return ()
    model = _LinearModel(objective, point, errors, fits_noise=bool(objective.estimated.all()))
    return tuple(map(model.profile, range(len(model.spreads))))


def evidence_cost(profiles: tuple[Profile, ...], trust: float) -> float:
    """Two spreads may promise the same gain, so only the largest counts, up to `trust`."""
    gain = max((profile.gain for profile in profiles), default=0.0)
    return sum(profile.evidence_cost for profile in profiles) - min(gain, trust)


def _peak(spreads: Array, costs: Array) -> float:
    """That of a parabola through the best three, in the logarithm."""
    best = int(costs.argmin())
    if not 0 < best < len(costs) - 1:
        return float(spreads[best])
    (a, _, b), (u, _, v) = (
        np.log(spreads[best - 1 : best + 2] / spreads[best]),
        costs[best - 1 : best + 2] - costs[best],
    )
    shift = (u * b**2 - v * a**2) / (2 * (u * b - v * a) + 1e-300)
    return float(spreads[best] * np.exp(np.clip(shift, min(a, b), max(a, b))))


class _LinearModel:
    """Its unknowns are in units of their priors. The residuals are its last column."""

    def __init__(
        self, objective: Objective, point: Point, errors: Errors, fits_noise: bool
    ) -> None:
        assert objective.effects and errors.variation
        self._effects, self.spreads = objective.effects, errors.variation.spreads.copy()
        self._units, self._fits_noise = objective.effects.units(point.values), fits_noise
        data, self._design = objective.unmixed(point, errors)
        whitened = Mixing(self._design * self.spreads, self._effects.groups).whitened(
            data.residuals
        )
        jacobian = data.jacobian + data.residuals[:, None] * volume_rates(point, whitened)
        widths, centre = objective.prior_widths(point), -point.z * objective.transform.has_prior
        self._columns = np.column_stack([jacobian * widths, data.residuals])
        prior = np.column_stack([np.eye(len(widths)), -centre])
        if (held := objective.problem.constraints) is not None:
            prior = np.vstack([prior, np.column_stack([held * widths, held @ point.values])])
        self._prior = prior.T @ prior

    def profile(self, index: int) -> Profile:
        typical, groups = self._effects.places, self._effects.groups
        others = np.setdiff1d(np.arange(len(self._prior) - 1), typical)
        order = np.r_[others, np.delete(typical, index), typical[index], -1]
        rest = Mixing(self._design * self.spreads * (typical != typical[index]), groups)
        whole = rest.whitened(np.column_stack([self._design[:, index], self._columns[:, order]]))
        first, columns = whole[:, :1], whole[:, 1:]
        # Apart, the sums of squares within and between the runs lose no digits.
        lengths = groups.sums(first**2)[:, 0] + 1e-300
        means = groups.sums(first * columns) / lengths[:, None]
        within = columns - first * means[groups.owners]
        fixed = within.T @ within + self._prior[np.ix_(order, order)]
        freedom = max(len(whole) - len(self._prior) + 1 + len(typical), 1)

        def terms(spreads: Array) -> tuple[Array, Array, Array, Array]:
            """The cost, what the typical values' volume adds, their error, the sum of squares."""
            growth = 1 + spreads[:, None] ** 2 * lengths
            roots = _pivots(fixed + (means.T * (lengths / growth)[:, None]) @ means)
            squares, logs = roots[:, -1] ** 2, np.log(roots[:, :-1])
            misfit = freedom * np.log(squares) if self._fits_noise else squares
            cost = (np.log(growth).sum(axis=1) + misfit) / 2 + logs[:, : len(others)].sum(axis=1)
            return cost, logs[:, len(others) :].sum(axis=1), 1 / roots[:, -2], squares

        grid = self._units[index] * _GRID
        grid = grid[grid < _WIDEST] if self._effects.lognormal[index] else grid
        closer = _peak(grid, terms(grid)[0]) * np.exp(_CLOSER / np.sqrt(2 * len(lengths)))
        grid = np.unique(np.r_[grid, closer[(grid[0] < closer) & (closer < grid[-1])]])
        (*costs, cost), (*volumes, volume), (*errors, error), (*squares, square) = terms(
            np.r_[grid, self.spreads[index]]
        )
        noise = np.sqrt(np.divide(squares, square)) if self._fits_noise else np.ones(len(grid))
        least = np.min(restricted := np.add(costs, volumes))
        logs = log_prior(grid * noise, self._units[index]) + least - restricted
        mass = np.trapezoid(np.exp(logs - logs.max()), np.log(grid))
        found = grid * noise, np.subtract(costs, min(costs)), noise, noise * errors / error
        grid, rises, noise, ratios = _in_any_size(*found, freedom) if self._fits_noise else found
        return Profile(
            grid,
            rises,
            noise,
            ratios,
            -float(logs.max() + np.log(mass)),
            float(cost + volume - least),
        )


def _in_any_size(
    spreads: Array, costs: Array, noise: Array, errors: Array, freedom: int
) -> tuple[Array, Array, Array, Array]:
    """From a profile along the ratio of spread to noise, with both free to grow by one factor."""
    wanted = np.unique(np.r_[spreads, spreads.max() * np.geomspace(1, 8, 25)])
    logs = np.log(wanted[:, None] / spreads)
    table = costs + freedom * (logs + np.expm1(-2 * logs) / 2)
    best = table.argmin(axis=1)
    factors = wanted / spreads[best]
    return wanted, np.maximum(table.min(axis=1), 0), factors * noise[best], factors * errors[best]


def _pivots(matrices: Array) -> Array:
    """The diagonals of Cholesky's factors, which rounding must not prevent."""
    scales = np.sqrt(np.einsum("ijj->ij", matrices)) + 1e-150
    scaled = matrices / scales[:, :, None] / scales[:, None] + 1e-12 * np.eye(matrices.shape[1])
    try:
        return np.einsum("ijj->ij", np.linalg.cholesky(scaled)) * scales
    except np.linalg.LinAlgError:
        raise FloatingPointError("the runs have no finite likelihood") from None
