"""The fit of a problem in any space. Only here does the schedule depend on the space."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..discretization.base import Discretization
from ..linalg.arrays import Array
from .continuation import approached
from .empirical_bayes import NetworkRounds, empirical_bayes
from .errors.selection import with_error_model
from .multistart import multistart
from .network.fit import fit_net
from .objective import State
from .refinement import fit_refined, require_one_kind
from .result import Fit, Trail
from .spline_fit import SplineFitter
from .summary import MAX_STEPS


def fit_in(
    space: Any,
    values: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    *,
    warm: bool = False,
    refine: bool = False,
    bases: bool = True,
    inverse_length: float | None = None,
) -> Fit:
    """From a fresh start, or if `warm` from the net's weights in `values`.

    `values` also supplies the held values and the first guesses of the parameters. Without
    `bases`, a spline keeps the networks of its terms.
    """
    if space.is_collocation:
        return SplineFitter(rng, trail, least).fit(space, values, bases=bases)
    if refine:
        fit = fit_refined(space, values, rng, trail, least, warm)
    else:
        require_one_kind(space)
        fit = fit_net(space, values, rng, trail, least, warm=warm, inverse_length=inverse_length)
    if fit.space.is_collocation:
        return fit
    if any(run.space.joint.forced_equations for run in space.runs):
        raise NotImplementedError(
            "`process_noise` needs a spline, and this problem is solved by its net. Leave out "
            "refine=False, or use Spline() to see why none applies; or use Noise(correlated=True)."
        )
    trail = Trail(trail.limit, trail.on_step, fit.history)

    def refit(space: Discretization, state: State) -> Fit:
        rounds = NetworkRounds(least)
        return replace(empirical_bayes(space, state, trail, rounds), limited=rounds.limited)

    return with_error_model(fit, refit)


def fit_again(fit: Fit, rng: np.random.Generator, trail: Trail, least: float) -> Fit:
    """Another fit in the very same space, with other random weights."""
    space: Any = fit.space
    guesses = fit.state.prior.centre
    if not space.is_collocation:
        return fit_net(space, guesses, rng, trail, least, inverse_length=fit.inverse_length)
    return multistart(space, guesses, rng, trail, least) if len(space.joint.terms) > 1 else fit


def solvable(space: Any, state: State) -> State:
    """A state that `minimise` can start from, after a small change of the problem."""
    return approached(space, state, Trail(MAX_STEPS, None)) if space.is_collocation else state
