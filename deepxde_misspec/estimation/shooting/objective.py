"""Minus the log posterior of a problem, as a sum of squares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...linalg.arrays import Array
from ...linalg.markov import Whitening, predecessors
from ...linalg.mixing import Mixing
from ...problem.likelihoods import NORMAL, SCALES
from ...problem.magnitudes import Magnitudes
from ...problem.value import Problem
from ...solvers.integrator.solver import Forcing, Integrator, Predictions
from ..difference_variance import LEAST_SPARE, difference_variances
from ..summary import CORRELATED, INDEPENDENT, PROCESS_NOISE
from .effects import Effects, RandomEffects, Variation
from .transform import Transform

WIDTH = 10.0  # of the normal prior on a parameter that has none, against its size or its value
_NUDGE = 0.02  # of a spread, for a difference quotient
_SAMPLE = 500  # measurements, from which their scatter is taken
_LEAST_LEVEL = 1e-7  # against the values. Exact data are followed no more closely than this.


@dataclass(frozen=True)
class Errors:
    """A model of the errors. Of a `forcing` only the ratios count: it scales with the levels."""

    levels: Array  # for each sensor; 1 where the user gave them
    correlation_time: float = 0.0
    forcing: Forcing | None = None
    variation: Variation | None = None

    @property
    def independent(self) -> "Errors":
        return Errors(self.levels, variation=self.variation)

    @property
    def family(self) -> str:
        return (
            PROCESS_NOISE if self.forcing else CORRELATED if self.correlation_time else INDEPENDENT
        )


@dataclass(frozen=True)
class Point:
    """Coordinates, with what the integrator found there."""

    z: Array
    values: Array
    slopes: Array  # of the values by z
    predictions: Predictions
    by_run: Array  # each run's parameters
    effects: Effects | None = None
    volume_slope: Array | None = None  # the gradient of `Squares.volume` by the values, if known


@dataclass(frozen=True)
class Squares:
    """The cost is ½ |residuals|² + offset, with the priors that the user gave."""

    residuals: Array  # standard normal, if the model is right
    jacobian: Array  # by the values
    offset: float
    mixing: Mixing | None = None  # by which the residuals were whitened

    @property
    def volume(self) -> float:
        """What integrating out the random effects adds to the cost."""
        return self.mixing.log_determinant / 2 if self.mixing else 0.0

    @cached_property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals) / 2 + self.offset


def volume_rates(point: Point, whitened: Array) -> Array | float:
    """The volume counts as a factor on the residuals, whose logarithm has this gradient.

    So least squares minimises it too.
    """
    if point.volume_slope is None:
        return 0.0
    return point.volume_slope / max(float(whitened @ whitened), len(whitened) / 10)


class Objective:
    """A problem's measurements in one array, and the residuals that any unknowns leave of them."""

    def __init__(self, problem: Problem, sizes: Magnitudes) -> None:
        self.problem, self.sizes = problem, sizes
        self.integrator = Integrator(problem, sizes.parameters)
        each = np.zeros(len(problem.unknowns))
        each[problem.places] = sizes.parameters
        self.transform = Transform(problem.unknowns, each)
        self.effects = RandomEffects(problem, sizes.parameters) if len(problem.varying) else None
        self.estimates_spreads = bool(self.effects)
        self.sensors, self.measured, self.given = map(
            problem.stacked, ("sensors", "values", "levels")
        )
        self.rows = [np.flatnonzero(self.sensors == i) for i in range(len(problem.sensors))]
        self.counts = np.array([len(rows) for rows in self.rows])
        self.estimated = np.array([sensor.estimated for sensor in problem.sensors])
        # For each sensor, the first of those that share its level.
        pools = [
            -1 - i if sensor.pool is None else sensor.pool
            for i, sensor in enumerate(problem.sensors)
        ]
        self.leaders = np.array([pools.index(pool) for pool in pools])
        self._unusual = [
            (index, sensor.likelihood, self.rows[index])
            for index, sensor in enumerate(problem.sensors)
            if sensor.likelihood is not NORMAL and self.counts[index]
        ]
        self.is_normal = not self._unusual
        self.has_basis = any(term.basis for term in problem.terms)
        self.least_freedom = LEAST_SPARE * self.has_basis
        self.prior_centre: Array | float = 0.0  # of z, under a user's prior
        self._constant = float(np.log(self.given).sum()) + sum(
            likelihood.constant(self.measured[rows]) for _, likelihood, rows in self._unusual
        )

    def pooled(self, amounts: Array) -> Array:
        """For each sensor, the sum over those that share its level."""
        return np.bincount(self.leaders, amounts)[self.leaders]

    @cached_property
    def is_scalable(self) -> bool:
        """Whether a level only divides the residuals of its sensors."""
        kinds = (sensor.likelihood for sensor in self.problem.sensors)
        return not self.effects and all(kind in SCALES.values() for kind in kinds)

    @cached_property
    def spreads(self) -> Array:
        """How much each sensor's values vary."""
        values = (self.measured[rows] if len(rows) else np.ones(1) for rows in self.rows)
        return np.array([y.std() or abs(y[0]) or 1.0 for y in values])

    @cached_property
    def variable_sizes(self) -> Array:
        """A measured variable's is how much it varies, which an offset does not change."""
        sizes, variables = self.sizes.variables.copy(), self.integrator.system.variables
        for sensor, spread in zip(self.problem.sensors, self.spreads):
            if sensor.reading in variables:
                sizes[variables.index(sensor.reading)] = spread
        return sizes

    @cached_property
    def units(self) -> Array:
        """For each sensor, the typical error that a level of one stands for."""
        found = np.sqrt(np.bincount(self.sensors, self.given**2, len(self.rows)) / self.counts)
        for index, likelihood, rows in self._unusual:
            found[index] *= likelihood.unit(self.measured[rows])
        return np.nan_to_num(found, nan=1.0)

    @cached_property
    def least_levels(self) -> Array:
        least = [sensor.likelihood.least_level for sensor in self.problem.sensors]
        return np.maximum(least, _LEAST_LEVEL * self.spreads / self.units)[self.leaders]

    @cached_property
    def differences(self) -> list[list[tuple[float, float]]]:
        """Each sensor's `difference_variances` of the degrees 1 to 3, in units of its level."""
        found = []
        for index, unit in enumerate(self.units):
            parts = [
                difference_variances(
                    run.times[rows, None][:_SAMPLE], run.values[rows][:_SAMPLE], (1, 2, 3)
                )
                for run in self.problem.runs
                if (rows := run.sensors == index).sum() > 1
            ]
            by_degree = np.reshape([part for part in parts if part], (-1, 3, 2)).transpose(1, 2, 0)
            found.append(
                [
                    (float(np.sqrt(s**2 @ n / n.sum()) / unit), float(n.sum()))
                    for s, n in by_degree
                    if len(n)
                ]
            )
        return found

    @cached_property
    def scatters(self) -> Array:
        """For each level, the least that its measurements show among their neighbours, or zero."""
        found = np.full(len(self.rows), np.inf)
        np.minimum.at(
            found,
            self.leaders,
            [min(variances, default=(np.inf,))[0] for variances in self.differences],
        )
        return np.nan_to_num(found, posinf=0.0)[self.leaders]

    @cached_property
    def observed(self) -> Array:
        """Which measurements are more than a limit that the value lay beyond."""
        found = np.ones(len(self.measured), bool)
        for _, likelihood, rows in self._unusual:
            found[rows] = likelihood.observed(self.measured[rows])
        return found

    @cached_property
    def neighbours(self) -> tuple[Array, Array]:
        """For each measurement, the one before it of its run and sensor, and the time between."""
        runs = np.repeat(
            np.arange(len(self.problem.runs)), [len(r.times) for r in self.problem.runs]
        )
        return predecessors(
            np.column_stack([runs, self.sensors, self.problem.stacked("times")]), self.observed
        )

    def first_errors(self) -> Errors:
        """Independent, and where they are unknown as large as the values' own spread."""
        levels = self.pooled(self.spreads / self.units) / self.pooled(np.ones(len(self.rows)))
        levels = np.maximum(levels, self.least_levels)
        variation = self.effects.first_variation() if self.effects else None
        return Errors(np.where(self.estimated, levels, 1.0), variation=variation)

    def prior_widths(self, point: Point) -> Array:
        """A default prior is about the point itself, and so leaves the estimate to the data."""
        default = WIDTH * np.maximum(abs(point.values), self.transform.sizes)
        return np.where(self.transform.has_prior, point.slopes, default)

    def at(
        self, z: Array, errors: Errors, tolerance: float, differentiate: bool = True
    ) -> Point | None:
        """None if the equations have no solution there."""
        values, slopes = self.transform(z)
        if self.effects:
            assert errors.variation
            starts, typical = errors.variation.starts, values[self.effects.places]
            solve, none = (
                self._solver(values, errors, tolerance),
                np.zeros((len(self.problem.runs), len(typical))),
            )
            found = solve(self.effects.deviations(typical, starts)) if starts is not None else None
            found = found or solve(none)
            return self.at_modes(self._point(z, found), errors, tolerance) if found else None
        predictions = self.integrator.predict(values, tolerance, errors.forcing, differentiate)
        by_run = values[self.problem.places]
        return Point(z, values, slopes, predictions, by_run) if predictions else None

    def at_modes(self, point: Point, errors: Errors, tolerance: float) -> Point:
        """The same point, with the random effects at their modes under these errors."""
        model = self.effects
        assert model and point.effects and errors.variation

        def weigh(effects: Effects) -> tuple[Array, Array]:
            predictions = replace(effects.predictions, jacobian=model.jacobians(effects)[1])
            found = self._standardised(predictions, errors, False)
            return found.residuals, found.jacobian

        solve = self._solver(point.values, errors, tolerance)
        found = model.modes(point.effects, errors.variation.spreads, solve, weigh, tolerance)
        return point if found is point.effects else self._point(point.z, found)

    def with_volume_slope(self, point: Point, errors: Errors, tolerance: float) -> Point:
        """Mixed derivatives commute, so one solution for each effect gives it for all unknowns."""
        model, effects = self.effects, point.effects
        assert model and effects and errors.variation
        spreads, groups = errors.variation.spreads, model.groups
        data, design = self.unmixed(point, errors)
        gains = Mixing(design * spreads, groups).gains() * spreads
        steps = _NUDGE * np.maximum(spreads, 0.1 * model.units(point.values))
        solve = self._solver(point.values, errors, tolerance)
        slope, by_effects = np.zeros(len(point.z)), np.zeros(effects.values.shape)
        for gain, step, nudge in zip(gains.T, steps, np.diag(steps)):
            if (moved := solve(effects.deviations + nudge)) is None:
                return point
            other, other_design = self.unmixed(self._point(point.z, moved), errors)
            slope += gain @ (other.jacobian - data.jacobian) / step
            by_effects += groups.sums(gain[:, None] * (other_design - design)) / step
        # The modes move with the unknowns.
        slope -= np.sum(gains * by_effects[groups.owners], axis=1) @ data.jacobian
        return replace(point, volume_slope=np.nan_to_num(slope))

    def _solver(
        self, values: Array, errors: Errors, tolerance: float
    ) -> Callable[[Array], Effects | None]:
        """For deviations from these typical values."""
        model, table = self.effects, values[self.problem.places]

        def solve(deviations: Array) -> Effects | None:
            assert model
            table[:, model.columns] = moved = model.moved(values[model.places], deviations)
            found = self.integrator.by_run(table, tolerance, errors.forcing)
            return Effects(deviations, moved, found) if found else None

        return solve

    def _point(self, z: Array, effects: Effects) -> Point:
        assert self.effects
        values, slopes = self.transform(z)
        table = values[self.problem.places]
        table[:, self.effects.columns] = effects.values
        jacobian = self.integrator.by_values(self.effects.jacobians(effects)[0])
        predictions = replace(effects.predictions, jacobian=jacobian)
        return Point(z, values, slopes, predictions, table, effects)

    def squares(self, point: Point, errors: Errors, expected: bool = False) -> Squares:
        """With `expected`, the residuals are scores and the Jacobian has Fisher's weights."""
        data = self.weighted(point, errors, expected)
        residuals, jacobian = data.residuals, data.jacobian
        if point.volume_slope is not None:
            jacobian = jacobian + np.outer(residuals, volume_rates(point, residuals))
        if (constraints := self.problem.constraints) is not None:
            residuals = np.r_[residuals, constraints @ point.values]
            jacobian = np.vstack([jacobian, constraints[:, : jacobian.shape[1]]])
        prior = (point.z - self.prior_centre)[self.transform.has_prior]
        return Squares(residuals, jacobian, data.offset + float(prior @ prior) / 2, data.mixing)

    def weighted(self, point: Point, errors: Errors, expected: bool = False) -> Squares:
        """Those of the measurements alone."""
        if not self.effects:
            return self._standardised(point.predictions, errors, expected)
        assert errors.variation
        data, design = self.unmixed(point, errors, expected)
        mixing = Mixing(design * errors.variation.spreads, self.effects.groups)
        whole = mixing.whitened(np.column_stack([data.jacobian, data.residuals]))
        return Squares(whole[:, -1], whole[:, :-1], data.offset, mixing)

    def unmixed(
        self, point: Point, errors: Errors, expected: bool = False
    ) -> tuple[Squares, Array]:
        """Those that the typical values would leave, and their Jacobian by the random effects."""
        assert self.effects and point.effects
        count, design = (
            point.predictions.jacobian.shape[1],
            self.effects.jacobians(point.effects)[1],
        )
        jacobian = np.hstack([point.predictions.jacobian, design])
        found = self._standardised(replace(point.predictions, jacobian=jacobian), errors, expected)
        jacobian, design = np.hsplit(found.jacobian, [count])
        shifts = np.sum(design * point.effects.deviations[self.effects.groups.owners], axis=1)
        return Squares(found.residuals - shifts, jacobian, found.offset), np.nan_to_num(design)

    def _standardised(self, predictions: Predictions, errors: Errors, expected: bool) -> Squares:
        levels = errors.levels[self.sensors] * self.given
        offset = self._constant + float(self.counts @ np.log(errors.levels))
        misses, weights = predictions.values - self.measured, 1 / levels
        if errors.forcing and predictions.variances is not None:
            weights = weights * (shrunk := errors.forcing.levels / np.sqrt(predictions.variances))
            offset -= float(np.log(shrunk).sum())
        residuals = misses * weights
        for _, likelihood, rows in self._unusual:
            m, y, level = predictions.values[rows], self.measured[rows], levels[rows]
            if expected:
                weights[rows] = 1 / likelihood.spread(m, y, level)
                residuals[rows] = likelihood.score(m, y, level) / weights[rows]
            else:
                residuals[rows], weights[rows] = likelihood.deviance(m, y, level)
            offset += float(np.sum(likelihood.normaliser(y, level) - np.log(level)))
        jacobian = predictions.jacobian * weights[:, None]
        if errors.correlation_time:
            whitening = self.whitening(errors.correlation_time)
            residuals, jacobian = whitening(residuals), whitening(jacobian)
            offset -= whitening.log_determinant
        return Squares(residuals, jacobian, offset)

    def whitening(self, correlation_time: float) -> Whitening:
        previous, gaps = self.neighbours
        allowed = np.array([bool(sensor.correlated) for sensor in self.problem.sensors])
        return Whitening(previous, np.where(allowed[self.sensors], gaps / correlation_time, np.inf))

    def with_levels(self, point: Point, errors: Errors, left: Squares, freedom: Array) -> Errors:
        """The estimated levels at which the residuals have these degrees of freedom, by sensor."""
        residuals = left.residuals[: len(self.sensors)]
        if left.mixing:  # whitened twice, they are those that each run's own values leave
            residuals = left.mixing.whitened(residuals)
        sums = np.bincount(self.sensors, residuals**2, len(self.rows))
        for index, likelihood, rows in self._unusual if not errors.correlation_time else ():
            m, y = point.predictions.values[rows], self.measured[rows]
            sums[index] = likelihood.squares(m, y, errors.levels[index]).sum()
        variances = errors.levels**2 * self.pooled(sums)
        # A free term can pass through few points, and leave nothing to estimate the noise from.
        if (lacking := np.maximum(self.least_freedom - freedom, 0.0)).any():
            variances += lacking * np.where(self.scatters, self.scatters, errors.levels) ** 2
            freedom = freedom + lacking - np.minimum(freedom / LEAST_SPARE, 1) ** 2 * (lacking > 0)
        levels = np.maximum(np.sqrt(variances / freedom), self.least_levels)
        return replace(errors, levels=np.where(self.estimated, levels, 1.0))

    def determined(self, freedom: Array) -> float:
        """The effective number of unknowns, from what `freedom` gives."""
        return len(self.measured) - float(freedom[np.unique(self.leaders)].sum())

    def freedom(self, jacobian: Array, covariance: Array, mixing: Mixing | None) -> Array:
        """For each level, its measurements less the share of the unknowns that they determine."""
        jacobian, leverages = jacobian[: len(self.sensors)], np.zeros(len(self.sensors))
        if mixing:
            jacobian, leverages = mixing.whitened(jacobian), mixing.leverages
        leverages += np.einsum("ij,ij->i", jacobian @ covariance, jacobian)
        left = self.counts - np.bincount(self.sensors, leverages, len(self.rows))
        return np.maximum(self.pooled(left), 0.5)
