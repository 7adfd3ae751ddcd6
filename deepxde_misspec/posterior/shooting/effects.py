"""Draws of the spreads between the runs, and of each run's own values."""

import numpy as np
from scipy import special

from ...estimation.shooting.objective import Errors, Objective, Point
from ...estimation.shooting.spreads import Profile
from ...linalg.arrays import Array

_AT_ONCE = 100_000  # runs times draws


def drawn_spreads(
    profiles: tuple[Profile, ...], runs: int, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """With the factor on the noise, and those on the typical values' errors, that go with them.

    Their quantiles are the ends of the profile likelihood's intervals.
    """
    strata = np.array([rng.permutation(count) + rng.random(count) for _ in profiles])
    roots = bartlett(runs) * special.ndtri(strata / count)
    spreads, noise, errors = np.transpose(
        [profile.at(r) for profile, r in zip(profiles, roots)], (1, 2, 0)
    )
    return spreads, noise.prod(axis=1), errors


def bartlett(runs: int) -> float:
    """His correction of the signed root, for the variance of so many normal values."""
    return float(np.sqrt(1 + 11 / (6 * runs)))


def drawn_effects(
    objective: Objective,
    point: Point,
    errors: Errors,
    changes: Array,
    spreads: Array,
    factors: Array,
    rng: np.random.Generator,
) -> Array:
    """(draws, runs, varying), given draws of the unknowns' changes, the spreads and the noise.

    `factors` are on the levels of these errors.
    """
    model, effects = objective.effects, point.effects
    if not (model and effects):
        return np.zeros((len(changes), len(objective.problem.runs), 0))
    data, design = objective.unmixed(point, errors)
    information = model.groups.products(design, design)
    pulls = model.groups.products(design, np.column_stack([data.jacobian, data.residuals]))
    shifts = changes[:, model.places] / np.where(model.lognormal, point.values[model.places], 1.0)
    found = np.empty((len(changes), *effects.values.shape))
    for rows in np.array_split(np.arange(len(found)), 1 + found[..., 0].size // _AT_ONCE):
        scales = (spreads[rows] / factors[rows, None])[:, None, :, None]
        precision = scales * information * scales.swapaxes(2, 3) + np.eye(design.shape[1])
        pull = np.moveaxis(pulls[..., :-1] @ changes[rows].T + pulls[..., -1:], 2, 0)[..., None]
        kick = np.linalg.cholesky(precision) @ rng.standard_normal(pull.shape)
        standard = np.linalg.solve(
            precision, kick - scales * pull / factors[rows, None, None, None]
        )
        deviations = spreads[rows, None] * standard[..., 0] + shifts[rows, None]
        found[rows] = model.moved(effects.values, deviations - effects.deviations)
    return found
