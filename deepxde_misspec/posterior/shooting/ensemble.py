"""Fits to perturbed data and priors: randomised maximum likelihood (Oliver and others 1996)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...estimation.shooting.descent import descend
from ...estimation.shooting.fit import ShootingFit
from .density import Density
from .draws import Draws
from .laplace import laplace_draws

_ENOUGH, _FAILED = 1e-3, 2.0  # the nats that a member leaves


def ensemble_draws(
    fit: ShootingFit, members: int, seed: int, max_steps: int, on_member: Callable[[], object]
) -> Draws:
    """Those that converged. Each has its own draw of the errors' model and levels."""
    density, draws = Density(fit), laplace_draws(fit, members, seed)
    size, found = len(fit.point.z), {}
    for member, (model, levels) in enumerate(zip(draws.models, draws.levels)):
        rng = np.random.default_rng([seed, member])
        density.perturbation = rng.standard_normal(len(density.measured) + size)
        density.prior_centre = rng.standard_normal(size)
        errors = draws.errors(density, model, levels)
        minimum = descend(density, fit.point.z, errors, fit.tolerance, max_steps, _ENOUGH)
        if minimum is not None and minimum.promised < _FAILED:
            found[member] = minimum.point.values
        on_member()
    kept, values = list(found), np.reshape(list(found.values()), (len(found), size))
    return replace(
        draws,
        values=values,
        changes=values[:0],
        levels=draws.levels[kept],
        models=draws.models[kept],
    )
