"""The linearised posterior about one fit."""

from typing import Any

import numpy as np

from ..fitting.objective import Objective
from ..fitting.result import Fit
from ..model import CorrectedModel, fitter_of
from ..numerics.arrays import Array
from ..numerics.linear import Linearised
from ..problem.arguments import as_integer
from ..spaces.space import Space
from .diagnostics import Diagnostics
from .draws import Draws
from .posterior import Posterior, announced
from .sampled import Sampled
from .truncation import Truncation, unbent

_ENTRIES = 2**22  # of the perturbations that are solved for at a time


def laplace(
    model: CorrectedModel, draws: int = 1000, seed: int = 0, *, progress: bool = True
) -> Posterior:
    """The Gaussian posterior of the model linearised about its fit: the quick look.

    Parameters
    ----------
    model : CorrectedModel
        It is fitted first if it needs it. A fitted model's weights are not changed.
    draws : int
        The number of draws.
    seed : int
        The same seed gives the same draws.
    progress : bool
        Show a progress bar while fitting.
    """
    draws, seed = as_integer("draws", draws, 2), as_integer("seed", seed)
    return announced(linearised_posterior(fitter_of(model).fitted(seed, progress), draws, seed))


def as_posterior(given: Any, seed: int, progress: bool) -> Posterior:
    """The user's argument if it is a posterior, or else their model's quickest one."""
    if isinstance(given, CorrectedModel):
        return laplace(given, seed=seed, progress=progress)
    if not isinstance(given, Posterior):
        raise TypeError(
            f"`posterior` is {type(given).__name__}; expected a CorrectedModel, what `ensemble`, "
            "`hmc` or `laplace` returns, or for `simulate` one law, such as laws[0]."
        )
    return given


def linearised_posterior(fit: Fit, draws: int, seed: int) -> Posterior:
    """Each draw solves the linear problem with perturbed data and prior, which is exact for it."""
    space, rng = fit.space, np.random.default_rng([seed, 1])
    with space.threads():
        state = unbent(fit)
        objective = Objective(space, state)
        linear = objective.linearise(state.z)
        freedom = noise_freedom(space, linear)
        factors = noise_factors(space, freedom, rng, draws)
        moves = np.empty((draws, len(state.z)))
        chunk = int(np.clip(_ENTRIES // space.size, 8, 250))
        for start in range(0, draws, chunk):
            own = np.repeat(factors[start : start + chunk], [b.size for b in space.blocks], axis=1)
            errors = own.T * rng.standard_normal(own.T.shape)
            anchors = rng.standard_normal((len(state.z), len(own)))
            moves[start : start + chunk] = linear.step(errors, anchors).T
        moves *= fit.widening
        if (bounds := Truncation(objective, linear, state.z)).matters:
            widths = fit.widening * mean_factor(factors, freedom)
            moves += bounds.forces(moves, widths, rng) @ bounds.columns.T
    return Posterior(
        Sampled(
            fit,
            Draws(state.values, state.prior.values(state.z + moves) - state.values, linear=True),
        ),
        Diagnostics("laplace", draws, fit.converged, fit.warnings),
        noise_draws(fit, factors),
    )


def noise_freedom(space: Space, linear: Linearised) -> Array:
    """For each block of unknown noise, the residuals that are left to estimate it; else zero."""
    return np.array(
        [max(b.size - linear.leverage([b.rows]), 3.0) if b.estimated else 0 for b in space.blocks]
    )


def noise_factors(space: Space, freedom: Array, rng: np.random.Generator, draws: int) -> Array:
    """Draws of each block's noise over its estimate, shape (draws, blocks)."""
    factors = np.ones((draws, len(space.blocks)))
    for index in np.flatnonzero(freedom):
        factors[:, index] = np.sqrt(freedom[index] / rng.chisquare(freedom[index], draws))
    return factors


def mean_factor(factors: Array, freedom: Array) -> Array:
    """For each draw, the RMS of its factors on the unknown noise levels."""
    own = factors[:, freedom > 0] if freedom.any() else factors
    return np.sqrt(np.mean(own**2, axis=1))


def noise_draws(fit: Fit, factors: Array) -> dict[str, Array]:
    """The draws of each unknown noise level, by the name of its block."""
    return {
        block.name: fit.state.noise[index] * factors[:, index]
        for index, block in enumerate(fit.space.blocks)
        if block.estimated
    }
