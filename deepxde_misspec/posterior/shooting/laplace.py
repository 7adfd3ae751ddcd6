"""Draws from the Gaussians that a fit leaves, one for each model of the errors."""

import numpy as np
from scipy import special

from ...estimation.shooting.error_models import likeliest
from ...estimation.shooting.fit import ShootingFit
from ...estimation.shooting.gaussian import Gaussian
from ...estimation.shooting.objective import Errors, Objective
from ...linalg.arrays import Array
from .draws import Draws
from .effects import drawn_effects, drawn_spreads

# A standard error in z: below the first the logarithm is as good as the value, and above the second
# the value may be zero.
_SMALL, _LARGE = 0.2, 3.0
_NEAR = 5.0  # standard errors, within which a bound truncates


def laplace_draws(fit: ShootingFit, count: int, seed: int) -> Draws:
    objective, point, rng = fit.objective, fit.point, np.random.default_rng(seed)
    transform, curved = objective.transform, logarithmic(fit)
    lower, upper = (
        np.where(curved, side * np.inf, bound - point.values)
        for side, bound in ((-1, transform.lower), (1, transform.upper))
    )
    ends = np.round(np.cumsum([0, *(model.weight for model in fit.models)]) * count).astype(int)
    models = np.repeat(np.arange(len(fit.models)), np.diff(ends))
    changes, levels = np.empty((count, len(point.z))), np.empty((count, len(objective.rows)))
    runs, varying = len(fit.problem.runs), len(fit.problem.varying)
    spreads, effects = np.empty((count, varying)), np.empty((count, runs, varying))
    for index in np.unique(models).tolist():
        model, rows = fit.models[index], models == index
        levels[rows] = drawn_levels(objective, model, int(rows.sum()), rng)
        # An uncertain level widens the draws to Student's, as far as its sensor determines them.
        shares = np.maximum(objective.pooled(objective.counts) - model.freedom, 1e-9)
        shares *= objective.counts / objective.pooled(objective.counts)
        factors = np.sqrt((levels[rows] / model.errors.levels) ** 2 @ shares / shares.sum())
        changes[rows] = _truncated(model, factors, lower, upper, rng)
        if objective.effects:  # a typical value is as uncertain as the runs differ
            spreads[rows], noise, widening = drawn_spreads(model.profiles, runs, len(factors), rng)
            typical, shift = np.ix_(rows, places := objective.effects.places), model.shift
            changes[typical] = shift[places] + (changes[typical] - shift[places]) * widening
            levels[rows] *= noise[:, None]
            effects[rows] = drawn_effects(
                objective, point, model.errors, changes[rows], spreads[rows], factors * noise, rng
            )
    order = rng.permutation(count)
    changes, levels, models = changes[order], levels[order], models[order]
    mapped = transform(point.z + changes * curved / point.slopes)[0]
    values = np.clip(
        np.where(curved, mapped, point.values + changes), transform.lower, transform.upper
    )
    errors, variables = [model.errors for model in fit.models], len(objective.sizes.variables)
    return Draws(
        point.values,
        values,
        changes,
        levels,
        models,
        np.array([error.correlation_time for error in errors]),
        np.array(
            [error.forcing.forces if error.forcing else np.zeros(variables) for error in errors]
        ),
        np.array([_forced_levels(objective, error) for error in errors]),
        np.array(fit.tolerance),
        np.array(seed),
        spreads[order],
        effects[order],
        point.by_run[:, fit.problem.varying],
    )


def _forced_levels(objective: Objective, errors: Errors) -> Array:
    if errors.forcing is None:
        return errors.levels
    return (errors.forcing.levels / objective.given)[[rows[0] for rows in objective.rows]]


def drawn_levels(
    objective: Objective, model: Gaussian, count: int, rng: np.random.Generator
) -> Array:
    """Scaled inverse chi-squared, where they are estimated."""
    freedom = np.maximum(model.freedom, max(objective.least_freedom, 1.0))
    drawn = model.errors.levels * np.sqrt(freedom / rng.chisquare(freedom, (count, len(freedom))))
    return np.where(
        objective.estimated, np.maximum(drawn[:, objective.leaders], objective.least_levels), 1.0
    )


def logarithmic(fit: ShootingFit) -> Array:
    """Which unknowns are Gaussian in z, and not in their value.

    A rate that the data give to within a factor is, and one that may be zero is not. Where it is in
    doubt, the true cost one standard error to either side decides.
    """
    objective, point, model = fit.objective, fit.point, likeliest(fit.models)
    transform, errors = objective.transform, fit.minimum.errors
    reach = np.maximum(model.deviations, abs(model.shift)) / point.slopes
    curved = transform.bounded & (reach < _LARGE)

    def departure(change: Array) -> float:
        mapped = transform(point.z + change * (curved | transform.has_prior) / point.slopes)[0]
        values = np.where(curved | transform.has_prior, mapped, point.values + change)
        trial = objective.at(transform.inverse(values), errors, fit.tolerance, differentiate=False)
        if trial is None:
            return np.inf
        linear = fit.minimum.squares.residuals + fit.minimum.squares.jacobian @ change
        return float(np.linalg.norm(objective.squares(trial, errors).residuals - linear))

    doubtful = curved & (reach > _SMALL)
    if objective.effects:  # the typical value of a lognormal parameter is a mean of logarithms
        doubtful[objective.effects.places] = False
    for index in np.flatnonzero(doubtful):
        step = model.covariance[index] / model.deviations[index] * min(1.0, 0.7 / reach[index])
        in_z = departure(step) + departure(-step)
        curved[index] = False
        curved[index] = in_z < departure(step) + departure(-step)
    return curved | transform.has_prior


def _truncated(
    model: Gaussian, factors: Array, lower: Array, upper: Array, rng: np.random.Generator
) -> Array:
    """Within bounds, by the sampler of Geweke, Hajivassiliou and Keane, and resampled."""
    deviations, count = model.deviations, len(factors)
    margins = np.minimum(model.shift - lower, upper - model.shift) / deviations
    order = np.argsort(margins)
    correlation = (model.covariance / np.outer(deviations, deviations))[np.ix_(order, order)]
    root = cholesky(correlation) * deviations[order, None]
    normal, log_weights = rng.standard_normal((count, len(order))), np.zeros(count)
    for row, index in enumerate(order[margins[order] < _NEAR * factors.max()]):
        mean = model.shift[index] + factors * (normal[:, :row] @ root[row, :row])
        low, high = ((bound[index] - mean) / (factors * root[row, row]) for bound in (lower, upper))
        normal[:, row], log_mass = _standard_between(low, high, rng)
        log_weights += log_mass * (row > 0)
    found = model.shift + (factors[:, None] * normal @ root.T)[:, np.argsort(order)]
    if np.ptp(log_weights) > 0.1:
        weights = np.cumsum(special.softmax(log_weights))
        found = found[
            np.minimum(np.searchsorted(weights, (np.arange(count) + 0.5) / count), count - 1)
        ]
    return np.clip(found, lower, upper)


def cholesky(correlation: Array) -> Array:
    """Cholesky's factor, which rounding must not prevent."""
    spectrum, axes = np.linalg.eigh(correlation)
    root = np.linalg.qr((axes * np.sqrt(np.maximum(spectrum, 1e-15))).T).R.T
    return root * np.sign(root.diagonal())


def _standard_between(low: Array, high: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Standard normal draws within limits, even far out, and the log of the mass there."""
    side = np.where(low + high > 0, -1.0, 1.0)
    bottom, top = special.log_ndtr(np.sort([side * low, side * high], axis=0))
    share, uniform = np.exp(bottom - top), rng.random(len(low))
    drawn = special.ndtri_exp(top + np.log(share + uniform * (1 - share)))
    return side * drawn, top + np.log1p(-np.minimum(share, 1 - 1e-16))
