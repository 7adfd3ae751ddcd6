"""The marginal likelihood, by Laplace's method: the one criterion between models."""

from dataclasses import dataclass

import numpy as np

from ..discretization.base import Discretization
from ..linalg.arrays import Array
from ..linalg.linear import Linearised
from .objective import Objective, State, without_prior


@dataclass(frozen=True)
class Integrated:
    """The problem linearised at one state, with all its unknowns integrated out."""

    cost: float  # minus the log evidence, but for what does not depend on the hyperparameters
    left: Array  # the whitened residuals at the linear problem's minimum
    objective: Objective
    linear: Linearised


def integrated(space: Discretization, state: State) -> Integrated:
    objective, z = Objective(space, state), state.z
    linear = objective.linearise(z)
    step, left = linear.move_within(objective.defect(z), z, 0.0, objective.limits(z))
    squares = left @ left + np.sum((z + step) ** 2)
    cost = (squares + sum(linear.log_determinants())) / 2 + objective.normaliser()
    return Integrated(float(cost), left, objective, linear)


def comparable(space: Discretization, state: State, found: Integrated) -> float:
    """What to add to a cost, so that it can be set against that of another fit of the same data.

    A prior on the residuals of the equations is one on the solution only with its Jacobian. Where
    that is not at hand the solution is taken at its best, and not integrated out. A parameter
    without a prior of the user's gets a flat one.
    """
    prior = state.prior
    flat = -np.log(prior.slopes(state.z)[prior.scalars[without_prior(space, state)]]).sum()
    if (volume := log_jacobian(space, state)) is not None:
        return float(flat - volume)
    if space.dimension > 1 and (smooths := space.by_rows([b.smooths for b in space.blocks])).any():
        # Free profiles are integrated out, so their prior needs its own normalising constant.
        alone, rows = Objective(space, state), smooths | space.constrained
        alone.mute(~rows)
        volume = alone.linearise(state.z).log_determinants()[0] / 2
        return float(flat - np.log(alone.sigma[rows]).sum() - volume)
    constrained = np.log(found.objective.sigma[space.constrained]).sum()
    return float(flat - constrained - found.linear.log_determinants()[0] / 2)


def negative_log_evidence(space: Discretization, state: State) -> float:
    found = integrated(space, state)
    return found.cost + comparable(space, state, found)


def log_jacobian(space: Discretization, state: State) -> float | None:
    """Of the map from a spline's whitened coefficients to its residuals and its initial state."""
    values, total = state.values, 0.0
    for run in space.runs:
        if not run.space.is_ode:
            return None
        total += run.space.log_jacobian(values[run.indices])
    return total + float(np.log(state.prior.gain[: space.layout.coefficients]).sum())
