"""Solve a forward problem again for each draw, and measure how well a net solves it."""

from dataclasses import replace

import numpy as np

from ..discretization.base import Discretization
from ..discretization.code import SOLUTION_VALUES
from ..estimation.objective import Objective, State
from ..estimation.off_points import misses_between
from ..estimation.result import Fit
from ..linalg.arrays import Array
from ..model.estimator import schedule_of

_PROBE = 0.01  # the fraction of a step over which its linear effect is taken


def forward_error(result: Fit) -> float:
    """The largest relative error: of an exact block, an equation at new points, or the solution."""
    space, values, sizes = result.space, result.state.values, result.state.sizes
    r, errors = space.residuals(values), [0.0]
    for block, size in zip(space.blocks, sizes):
        if block.exact:
            errors.append(np.sqrt(np.mean(r[block.rows] ** 2)) / size)
    for block, misses in misses_between(space, values):
        errors.append(misses.mean() / sizes[space.blocks.index(block)])
    errors.append(_solution_error(space, result.state, space.points))
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _solution_error(space: Discretization, state: State, x: Array) -> float:
    """How far the solution would move, against its range, if the misfit that is left were removed.

    A small residual can add up to a large error over a long time span.
    """
    objective = Objective(space, replace(state, tolerance=state.tolerance / 30))
    step = objective.linearise(state.z).step(objective.residual(state.z), 0 * state.z)
    here, near = (
        space.evaluator(SOLUTION_VALUES, state.prior.values(state.z + fraction * step), x)
        for fraction in (0, _PROBE)
    )
    scale = np.maximum(np.ptp(here, axis=0), 1e-3 * abs(here).max(axis=0)) + 1e-300
    return float(np.max(np.sqrt(np.mean((near - here) ** 2, axis=0)) / scale) / _PROBE)


def solved_for(base: Fit, constrained: Array) -> Array | None:
    """The values that solve one draw's equation, from the centre's solution; None on failure."""
    space, state, free = base.space, base.state, base.space.layout.free_size
    prior = replace(state.prior, centre=np.r_[state.prior.centre[:free], constrained[free:]])
    try:
        return schedule_of(space).solved_again(space, replace(state, prior=prior))
    except FloatingPointError:
        return None
