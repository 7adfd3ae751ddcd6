"""What the data cannot tell: parameters, their combinations, and fields that s can absorb."""

from dataclasses import dataclass, replace

import numpy as np

from .._messages import Doubt
from ..discretization.base import Discretization
from ..estimation.objective import Objective, State, without_prior
from ..estimation.result import Fit
from ..estimation.runs import of_each_run
from ..estimation.scaling.collocation import fading, without_bends
from ..linalg.arrays import Array
from ..linalg.linear import Limits, Linearised
from ..warnings import IdentifiabilityWarning
from .common import ABSORBED, NOT_DETERMINED, UNSEEN, on_a_bound, undetermined

_LOOSE = 0.5  # a standard error of this share of the value leaves even its size in doubt
_TIED = 0.1  # with the others fixed, a parameter's standard error falls to this share of itself
_ALLOWED = 2.0  # nats: the cost within which a value belongs to the 95% interval


@dataclass(frozen=True)
class Looseness:
    """Masks over the scalar parameters."""

    unseen: Array  # they keep their prior's width, or s can absorb them
    tied: Array  # only a combination of them is determined
    unbounded: Array  # infinity suits the data too


def looseness(fit: Fit) -> Looseness:
    space, state = fit.space, fit.state
    prior, scalars = state.prior, state.prior.scalars
    if not len(scalars):
        return Looseness(*np.zeros((3, 0), bool))
    objective = Objective(space, state).expected(state.z)
    linear = objective.linearise(state.z)
    covariance = linear.covariance(scalars)
    variances = np.maximum(covariance.diagonal(), 1e-300)
    unseen = variances > 0.8
    # What a basis could absorb has been left to the parameters.
    if space.unknowns.corrections and not fit.overlapped:
        prior_stds = prior.prior_stds.copy()
        for correction in space.unknowns.corrections:
            prior_stds[np.setdiff1d(prior.group[space.layout.span(correction.name)], 0)] *= 30
        wider, z = prior.with_prior_stds(prior_stds, state.z)
        widened = (
            Objective(space, replace(state, prior=wider))
            .expected(z)
            .linearise(z)
            .covariance(scalars)
        )
        unseen |= (widened.diagonal() > 25 * variances) | (widened.diagonal() > 0.8)
    errors = np.sqrt(variances) * prior.slopes(state.z)[scalars]
    loose = (errors > _LOOSE * abs(state.values[scalars])) & without_prior(space, state)
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    alone = np.linalg.inv(correlation + 1e-12 * np.eye(len(scalars))).diagonal() ** -0.5
    tied = loose & (alone < _TIED) if len(scalars) > 1 else np.zeros(1, bool)
    tied &= tied.sum() > 1
    unbounded = loose & ~tied & ~(unseen & bool(space.unknowns.corrections))
    for row in np.flatnonzero(unbounded):
        unbounded[row] = _runs_away(objective, linear, state, scalars[row])
    return Looseness(unseen & ~tied & ~unbounded, tied, unbounded)


def _runs_away(objective: Objective, linear: Linearised, state: State, index: int) -> bool:
    """Whether a parameter loses its effect as it grows, and the others can make up for that."""
    if (far := fading(objective.space, state, index)) is None:
        return False
    r, pinned = objective.residual(state.z), Limits(np.array([index]), np.zeros(1), np.zeros(1))
    step, left = linear.move_within(
        r + objective.whitened(far[:, None])[:, 0], state.z - objective.anchor, 0.0, pinned
    )
    return objective.cost(state.z + step, left) - objective.cost(state.z, r) < _ALLOWED


def undetermined_doubts(fit: Fit) -> list[str]:
    """Each names what is not determined, with a remedy."""
    found, layout, scalars = looseness(fit), fit.space.layout, fit.state.prior.scalars

    def names(mask: Array) -> list[str]:
        return list(dict.fromkeys(repr(layout.part_at(index).owner) for index in scalars[mask]))

    cause = ABSORBED if fit.space.unknowns.corrections else UNSEEN
    doubts = undetermined(names(found.unseen), cause, names(found.tied), names(found.unbounded))
    return doubts + of_each_run(fit.space, fit.state, lambda space, _: _field_doubts(space))


def bound_doubts(fit: Fit) -> list[str]:
    """The parameters that the data would take beyond a bound.

    A bound of zero is rarely a mistake, so it counts only where the data clearly object to it.
    """
    space, state, scalars = fit.space, fit.state, fit.state.prior.scalars
    values, bounds = state.values[scalars], state.prior.bounds[:, scalars]
    if not np.isfinite(bounds).any():
        return []
    state = without_bends(space, state)
    objective, z = Objective(space, state).expected(state.z), state.z
    linear, slopes = objective.linearise(z), state.prior.slopes(z)[scalars]
    r, pull = objective.residual(z), z - objective.anchor
    errors = slopes * np.sqrt(linear.covariance(scalars).diagonal())
    wanted = values + slopes * linear.step(r, pull)[scalars]
    doubts = []
    for side, bound, sign in zip(("lower", "upper"), bounds, (-1, 1)):
        near = abs(values - bound) < 0.3 * errors
        pressed = near & (sign * (wanted - bound) > 2 * errors * (bound == 0))
        for index, limit in zip(scalars[pressed], bound[pressed]):
            doubts.append(on_a_bound(space.layout.part_at(index).owner, side, limit))
    return list(dict.fromkeys(doubts))


def _field_doubts(space: Discretization) -> list[str]:
    """An output that is not measured needs an equation that has no free function in it."""
    problem = space.problem
    free = {
        t
        for c in problem.corrections
        if c.of_coordinates
        for t in c.targets[: 1 if c.factors else None]
        if t[0] == "equation"
    }
    measured = [block for block in space.blocks if block.measured and block.equation is None]
    hidden = sorted(set(range(problem.component_count)) - {block.component for block in measured})
    operators = sum(block.component is None for block in measured)
    if not free or len(hidden) - operators <= problem.equation_count - len(free):
        return []
    return [
        Doubt.of(
            IdentifiabilityWarning,
            f"{NOT_DETERMINED} output(s) {hidden}, which are not measured: a discrepancy of the "
            "coordinates can absorb them. Pass discrepancy=None, or correct fewer `equations`.",
        )
    ]
