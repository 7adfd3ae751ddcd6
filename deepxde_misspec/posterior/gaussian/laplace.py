"""The linearised posterior about one fit."""

from dataclasses import replace

import numpy as np

from ...estimation.errors.models import ErrorModel
from ...estimation.objective import Objective, State
from ...estimation.result import Fit
from ...linalg.arrays import Array
from ...model.fitted import Fitted, fitter_of
from ...model.two_stage import first_stage_moves
from ..base import Posterior, announced
from ..diagnostics import Diagnostics
from ..draws import Draws, joined
from ..levels import (
    error_models,
    joined_noise,
    mean_factor,
    noise_draws,
    noise_factors,
    noise_freedom,
)
from ..posterior import SampledPosterior
from ..sampled import Sampled
from .perturbation import gaussian_draws
from .truncation import Truncation, unbent


def collocation_posterior(model: Fitted, draws: int, seed: int, progress: bool) -> Posterior:
    """`laplace`, for a spline or a net."""
    return announced(linearised_posterior(fitter_of(model).fitted(seed, progress), draws, seed))


def linearised_posterior(fit: Fit, draws: int, seed: int) -> Posterior:
    """`laplace` of a fit, without announcing its warnings."""
    rng = np.random.default_rng([seed, 1])
    with fit.space.threads():
        models = error_models(fit, draws)
        parts, levels = zip(*(_under(model, fit, count, rng) for model, count in models))
    found, noise = parts[0], joined_noise(levels, [count for _, count in models])
    if len(parts) > 1:
        order = rng.permutation(draws)
        found, noise = joined(list(parts), order), {name: a[order] for name, a in noise.items()}
    return SampledPosterior(
        Sampled(fit, with_first_stage(fit, found, seed)),
        Diagnostics("laplace", draws, fit.converged, fit.warnings),
        noise,
    )


def _under(
    model: ErrorModel, fit: Fit, count: int, rng: np.random.Generator
) -> tuple[Draws, dict[str, Array]]:
    """Draws of the values and of the noise, under one model of the errors."""
    space, state = model.space, unbent(model.space, model.state)
    objective = Objective(space, state).expected(state.z)
    linear = objective.linearise(state.z)
    freedom = noise_freedom(fit, linear)
    factors = noise_factors(space, state, freedom, rng, count)
    whitened = gaussian_draws(space, linear, state.z, factors, rng).widened(fit.widening)
    bounds, pull = Truncation(objective, linear, state.z), 0.0
    if bounds.matters:
        widths = fit.widening * mean_factor(factors, freedom)
        forces = bounds.forces(whitened.moves_of(bounds.indices), widths, rng)
        whitened = whitened.moved(forces, bounds.columns.T)
        pull = bounds.columns @ (bounds.precision @ bounds.centre)  # which those forces include
    if model.state is not fit.state:  # its minimum is not the fit's
        shift = linear.step(objective.defect(state.z), state.z - objective.anchor) - pull
        whitened = whitened.moved(np.ones((count, 1)), shift[None])
    found = _as_values(whitened, state)
    return replace(found, centre=fit.state.values), noise_draws(space, state, factors)


def _as_values(whitened: Draws, state: State) -> Draws:
    prior = state.prior
    if whitened.basis is None:
        return Draws(
            state.values, prior.values(state.z + whitened.moves) - state.values, linear=True
        )
    draws = Draws(state.values, whitened.moves, prior.weight_changes(whitened.basis), linear=True)
    parameters = prior.parameters(whitened.entries(prior.scalars))
    return draws.with_moves(prior.scalars, parameters - state.values[prior.scalars])


def with_first_stage(fit: Fit, draws: Draws, seed: int) -> Draws:
    """The draws, with those of any parameters that the fit held in place."""
    if not len(fit.spread):
        return draws
    amounts = np.random.default_rng([seed, 5]).standard_normal((len(draws), len(fit.spread)))
    with fit.space.threads():
        return draws.moved(amounts, first_stage_moves(fit))
