"""Continuation: reach a hard problem through easier ones, in a penalty or in the time span.

While the equations are only penalised, the solution stays near the data, whatever the parameters.
Asked to meet an equation everywhere at once, it likes to die out; grown from where it is known, it
follows the true one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..discretization.base import Discretization
from ..discretization.initialization import LEAST_SHARPNESS
from ..linalg.arrays import Array
from ..linalg.levenberg import Descent, minimise, restored
from .empirical_bayes import CollocationRounds, empirical_bayes
from .hyperparameters import with_prior_stds
from .objective import Objective, State, first_noise
from .result import Fit, Trail
from .scaling.collocation import resized
from .terms.ranges import Terms

# The slack of the equations against their size, with the data known to 3% of theirs.
PENALTY_SCALES = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5)
HOLD_FROM = 0.03  # the penalty from which it is worth trying to meet the equations
NEARLY_HELD = 0.01  # the penalty for a solution that is about right already
_HOLD_ANYHOW = 1e-3  # from this penalty they are met whatever that does to the misfit
_STEPS_PER_SCALE = 10  # a stage need only come near its minimum
_SPANS = 7  # in which a solution is grown through its data
_WINDOWS = 24  # and beyond them

_LOOSE, _LOOSE_SHARE = 0.3, 0.01  # the gain that ends a descent: in nats, and against the cost


def loosely(
    space: Discretization,
    state: State,
    trail: Trail,
    *,
    fixed: bool = False,
    horizon: float = np.inf,
) -> tuple[State, Descent]:
    """A few steps at the slack of the state, on the rows up to a time."""
    objective = _blurred(space, state)
    objective.fixed = fixed
    if np.isfinite(horizon):
        objective.mute_after(horizon)
    steps = max(min(_STEPS_PER_SCALE, trail.left), 1)
    descent = minimise(
        objective, state.z, steps, 0.0, _LOOSE, trail.recorder(objective), _LOOSE_SHARE
    )
    return replace(state, z=descent.z), descent


def tightened(
    space: Discretization,
    state: State,
    trail: Trail,
    first: float = PENALTY_SCALES[0],
    *,
    fixed: bool = False,
    between: Callable[[State], State] | None = None,
) -> State:
    """The state that meets the constraints, by way of the penalties from `first` on.

    If they cannot be met it keeps a slack. `between` updates the scales after each penalty.
    """
    if not any(block.constrained for block in space.blocks):
        return replace(state, penalty_scale=0.0)
    for penalty in (penalty for penalty in PENALTY_SCALES if penalty <= first):
        if trail.left <= 0:
            break
        state, descent = loosely(space, replace(state, penalty_scale=penalty), trail, fixed=fixed)
        misfit = descent.r @ descent.r
        state = between(state) if between else state
        if penalty <= HOLD_FROM and (met := meeting(space, state, fixed)) is not None:
            objective = _blurred(space, met)
            # Far from the loose solution, the one that meets the equations is a poor start.
            if np.sum(objective.residual(met.z) ** 2) < 2 * misfit + 10 or penalty <= _HOLD_ANYHOW:
                return met
    return state


def grown(space: Discretization, state: State, trail: Trail, fixed: bool) -> State:
    """The state after loose fits over ever longer spans. `fixed` holds the parameters at first."""
    breaks = np.sort(np.concatenate([run.space.mesh.breaks[-1] for run in space.runs]))
    measured = [block.points[:, -1] for block in space.blocks if block.measured]
    times = np.sort(np.concatenate([breaks[:1], *measured]))
    counts = np.unique(
        np.geomspace(min(len(state.prior.scalars) + 4, len(times)), len(times), _SPANS).astype(int)
    )
    # Beyond the data each window starts from nothing, and so must be short.
    windows = int(np.ceil(_WINDOWS * (breaks[-1] - times[-1]) / np.ptp(breaks)))
    horizons = np.r_[times[counts - 1], np.linspace(times[-1], breaks[-1], windows + 1)[1:]]
    state = replace(state, penalty_scale=NEARLY_HELD)
    for number, horizon in enumerate(np.unique(horizons[horizons > breaks[0]])):
        if fixed and not number and len(state.prior.scalars):
            state = loosely(space, state, trail, fixed=True, horizon=horizon)[0]
        if trail.left > trail.limit // 3:
            state = resized(space, loosely(space, state, trail, horizon=horizon)[0])
    return state


def approached(space: Discretization, state: State, trail: Trail) -> State:
    """A state that meets the held rows, from one that did before a small change of the problem."""
    met = None if state.penalty_scale else meeting(space, state)
    return met or tightened(space, state, trail, NEARLY_HELD)


def settled(
    space: Discretization, state: State, trail: Trail, least: float, terms: Terms | None = None
) -> Fit:
    """The fit of a spline from a state that meets its equations.

    With `terms`, a learned term starts again if its inputs leave their range early on.
    """

    def refocused(state: State) -> State:
        new = terms.refocused(state) if terms and terms.names else state
        restarted = new.prior.centre is not state.prior.centre
        return tightened(space, new, trail, HOLD_FROM) if restarted else state

    fit = empirical_bayes(space, state, trail, CollocationRounds(least, rescale=refocused))
    return fit.with_solver(inverse_length=terms.inverse_length if terms else LEAST_SHARPNESS)


def beyond_the_data(
    space: Discretization,
    state: State,
    trail: Trail,
    inverse_length: float,
    rescale: Callable[[State], State],
) -> State:
    """Switch a net's equations on gradually where the data end. It takes up to half the steps."""
    by_run = [_horizons(run.space, inverse_length) for run in space.runs]
    ends = np.concatenate(by_run)
    for horizon in np.linspace(ends.min(), ends.max(), max(map(len, by_run))) if len(ends) else ():
        if trail.left > trail.limit // 2:
            state = replace(state, tolerance=3e-3)
            objective = Objective(space, state)
            objective.mute_after(horizon)
            descent = minimise(objective, state.z, 6, 0.0, 1.0, trail.recorder(objective))
            state = rescale(with_prior_stds(replace(state, z=descent.z), objective, descent))
    return state


def _horizons(space: Discretization, inverse_length: float) -> Array:
    """The ends of the growing windows; none if the data cover the time span."""
    domain, times = space.problem.domain, space.points[:, -1]
    conditions = [b for b in space.blocks if b.equation is None and (b.measured or b.exact)]
    timed = domain.is_space_time
    if (
        not conditions
        or len(conditions) == len(space.blocks)
        or not (timed or domain.dimension == 1)
    ):
        return np.empty(0)
    # In one dimension, every condition marks a place where the solution is known.
    known = max(
        [b.points[:, -1].max() for b in conditions if b.measured or not timed], default=times.min()
    )
    ahead = (times.max() - known) / (np.ptp(times) or 1.0)
    if ahead < 0.2:
        return np.empty(0)
    return np.linspace(known, times.max(), int(np.ceil(ahead * (2 + 1.5 * inverse_length))) + 1)[
        1:-1
    ]


def _blurred(space: Discretization, state: State) -> Objective:
    """The objective in which no measurement is more precise than a first guess needs."""
    objective = Objective(space, state)
    for block, least in zip(space.blocks, first_noise(space, state.sizes)):
        if block.measured and not block.constrained:
            objective.sigma[block.rows] = np.maximum(objective.sigma[block.rows], least)
    return objective


def meeting(space: Discretization, state: State, fixed: bool = False) -> State | None:
    """The nearest state without slack, if Newton's method finds one."""
    state = replace(state, penalty_scale=0.0)
    objective = Objective(space, state)
    if objective.constrained is None:
        return state
    objective.fixed = fixed
    try:
        found = restored(
            objective, objective.linearise(state.z), state.z, 0.0, objective.limits(state.z)
        )
    except FloatingPointError:
        return None
    return found and replace(state, z=found[0])
