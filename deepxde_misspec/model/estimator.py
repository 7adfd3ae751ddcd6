"""The fit of a problem in any space. Only here does the schedule depend on the solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from ..discretization.base import Discretization
from ..discretization.traits import NET
from ..estimation.continuation import approached
from ..estimation.empirical_bayes import NetworkRounds, empirical_bayes
from ..estimation.errors.selection import with_error_model
from ..estimation.multistart import multistart
from ..estimation.objective import Objective, State
from ..estimation.result import MET, Fit, Trail
from ..estimation.spline_fit import SplineFitter
from ..estimation.summary import MAX_STEPS
from ..linalg.arrays import Array
from ..linalg.levenberg import minimise
from ..networks.fit import fit_net
from ..networks.refinement import fit_refined, require_one_kind

_DRAW_STEPS = 60  # of a descent that starts near its minimum


@dataclass(frozen=True)
class _Search:
    rng: Generator
    trail: Trail
    least: float  # the tolerance at which exact terms count as met
    warm: bool = False  # whether a net starts from its weights in the values
    refine: bool = False  # whether another representation may take a net's place
    bases: bool = True  # without them, a spline keeps the networks of its terms
    inverse_length: float | None = None  # of a net's first layer


class SplineSchedule:
    """Starts from many guesses, and meets the equations before it descends."""

    # `enough` and `share` of `minimise`. Its steps are cheap, and nothing else limits their aim.
    precision = 0.005, 1e-6

    def fit(self, space: Discretization, values: Array, search: _Search) -> Fit:
        fitter = SplineFitter(search.rng, search.trail, search.least)
        return fitter.fit(space, values, bases=search.bases)

    def fit_again(self, fit: Fit, rng: Generator, trail: Trail, least: float) -> Fit:
        space, guesses = fit.space, fit.state.prior.centre
        return multistart(space, guesses, rng, trail, least) if space.unknowns.terms else fit

    def solvable(self, space: Discretization, state: State) -> State:
        return approached(space, state, Trail(MAX_STEPS, None))

    def solved_again(self, space: Discretization, state: State) -> Array | None:
        """The values that solve a forward problem whose held values changed; None if none do."""
        state = self.solvable(space, state)
        descent = minimise(Objective(space, state), state.z, _DRAW_STEPS, 0.0, 3.0)
        return None if state.penalty_scale else state.prior.values(descent.z)


class NetSchedule:
    """Starts from the data, and tightens the penalty on the equations as it descends."""

    precision = 0.1, 1e-4

    def fit(self, space: Discretization, values: Array, search: _Search) -> Fit:
        rng, trail, least, warm = search.rng, search.trail, search.least, search.warm
        if search.refine:
            fit = fit_refined(space, values, rng, trail, least, warm)
        else:
            require_one_kind(space)
            length = search.inverse_length
            fit = fit_net(space, values, rng, trail, least, warm=warm, inverse_length=length)
        if fit.space.traits is not space.traits:  # the solver that took over has finished its fit
            return fit
        if any(run.space.problem.forced_equations for run in space.runs):
            raise NotImplementedError(
                "`process_noise` needs a spline, and this problem is solved by its net. Leave out "
                "refine=False, or use Spline() to see why none applies; or use "
                "Noise(correlated=True)."
            )
        trail = Trail(trail.limit, trail.on_step, fit.history)

        def refit(space: Discretization, state: State) -> Fit:
            rounds = NetworkRounds(least)
            return empirical_bayes(space, state, trail, rounds).with_solver(limited=rounds.limited)

        return with_error_model(fit, refit)

    def fit_again(self, fit: Fit, rng: Generator, trail: Trail, least: float) -> Fit:
        guesses = fit.state.prior.centre
        return fit_net(fit.space, guesses, rng, trail, least, inverse_length=fit.inverse_length)

    def solvable(self, space: Discretization, state: State) -> State:
        return state

    def solved_again(self, space: Discretization, state: State) -> Array | None:
        z = state.z
        # A loose tolerance first lets a solution that has moved far be reached in a few steps.
        for tolerance in (max(state.tolerance, 3e-3), max(state.tolerance, 3e-5)):
            objective = Objective(space, replace(state, tolerance=tolerance), anchor=state.z)
            descent = minimise(objective, z, _DRAW_STEPS, 0.0, 3.0)
            z = descent.z
        allowed = max(MET / tolerance, 3.0)
        return state.prior.values(z) if np.sqrt(np.mean(descent.r**2)) < allowed else None


def schedule_of(space: Discretization) -> SplineSchedule | NetSchedule:
    return NetSchedule() if space.traits is NET else SplineSchedule()


def fit_in(
    space: Discretization, values: Array, rng: Generator, trail: Trail, least: float, **options: Any
) -> Fit:
    """`values` supplies the held values and the first guesses. `_Search` lists the `options`."""
    return schedule_of(space).fit(space, values, _Search(rng, trail, least, **options))


def fit_again(fit: Fit, rng: Generator, trail: Trail, least: float) -> Fit:
    """Another fit in the very same space, with other random weights."""
    return schedule_of(fit.space).fit_again(fit, rng, trail, least)


def solvable(space: Discretization, state: State) -> State:
    """A state that `minimise` can start from, after a small change of the problem."""
    return schedule_of(space).solvable(space, state)
