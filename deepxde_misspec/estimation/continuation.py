"""The schedule of a square scheme: tighten the equations until they are met, then keep them so.

While the equations are loose the solution stays near the data, whatever the parameters. Once they
are held, the fit is least squares through a solver.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..discretization.base import Space
from ..discretization.network.initialization import LEAST_SHARPNESS
from ..linalg.levenberg import Descent, minimise, restored
from .hyperparameters import change, data_tolerance, with_amplitudes, with_noise
from .objective import Objective, State, first_noise, without_prior
from .result import Fit, Trail
from .scaling.collocation import resized
from .scaling.terms import REFOCUS_ROUNDS, Terms

# The slack of the equations against their size, with the data known to 3% of theirs.
RUNGS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5)
HOLD_FROM = 0.03  # the rung from which it is worth trying to meet the equations
NEARLY_HELD = 0.01  # the rung for a solution that is about right already
_HOLD_ANYHOW = 1e-3  # from this rung they are met whatever that does to the misfit
_RUNG_STEPS, _ROUND_STEPS = 10, 12
_ROUNDS = 40
_SPANS = 7  # in which a solution is grown through its data
_WINDOWS = 24  # and beyond them

# The gains, in nats, below which a descent ends. A learned term leaves long, flat valleys, so its
# rounds are rough until its scales are nearly still. Parameters alone are cheap to settle.
_LOOSE, _ROUGH, _WITH_TERMS, _PRECISE = 0.3, 0.5, 0.03, 0.002
# The same as shares of the cost, on a rung and with the equations met.
_LOOSE_SHARE, _HELD_SHARE = 0.01, 1e-6
# What a further step may still promise in a finished fit, in nats: 0.3 standard errors.
_SHORTFALL = 0.05

# Changes in one round that no longer matter, as log ratios: of the noise alone, of scales that
# include a learned term's, and over two rounds of the tolerance of exact data.
_STILL, _STILL_WITH_TERMS, _CREEPING = 0.02, 0.12, 0.3
_CENTRED = 0.02  # prior widths from its centre, within which a parameter does not feel it


def loosely(
    space: Space,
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
    steps = max(min(_RUNG_STEPS, trail.left), 1)
    descent = minimise(objective, state.z, steps, 0.0, _LOOSE, trail.recorder(space), _LOOSE_SHARE)
    return replace(state, z=descent.z), descent


def tightened(
    space: Space,
    state: State,
    trail: Trail,
    first: float = RUNGS[0],
    *,
    fixed: bool = False,
    between: Callable[[State], State] | None = None,
) -> State:
    """The state that meets the held rows, by way of the rungs from `first` on.

    If they cannot be met it keeps a slack. `between` updates the scales after each rung.
    """
    if not any(block.held for block in space.blocks):
        return replace(state, slack=0.0)
    for rung in (rung for rung in RUNGS if rung <= first):
        if trail.left <= 0:
            break
        state, descent = loosely(space, replace(state, slack=rung), trail, fixed=fixed)
        misfit = descent.r @ descent.r
        state = between(state) if between else state
        if rung <= HOLD_FROM and (met := meeting(space, state, fixed)) is not None:
            objective = _blurred(space, met)
            # Far from the loose solution, the one that meets the equations is a poor start.
            if np.sum(objective.residual(met.z) ** 2) < 2 * misfit + 10 or rung <= _HOLD_ANYHOW:
                return met
    return state


def grown(space: Space, state: State, trail: Trail, fixed: bool) -> State:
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
    state = replace(state, slack=NEARLY_HELD)
    for number, horizon in enumerate(np.unique(horizons[horizons > breaks[0]])):
        if fixed and not number and len(state.prior.scalars):
            state = loosely(space, state, trail, fixed=True, horizon=horizon)[0]
        if trail.left > trail.limit // 3:
            state = resized(space, loosely(space, state, trail, horizon=horizon)[0])
    return state


def approached(space: Space, state: State, trail: Trail) -> State:
    """A state that meets the held rows, from one that did before a small change of the problem."""
    met = None if state.slack else meeting(space, state)
    return met or tightened(space, state, trail, NEARLY_HELD)


def settled(
    space: Space, state: State, trail: Trail, least: float, terms: Terms | None = None
) -> Fit:
    """Alternate steps of descent with an update of the scales, until neither moves.

    With `terms`, a learned term is drawn anew if its inputs leave their range early on.
    """
    learns = len(state.prior.kinds) > 1 or any(block.smooths for block in space.blocks)
    still, damping, moved, stop = _STILL_WITH_TERMS if learns else _STILL, 0.0, np.inf, "steps"
    tolerances, on_step = [state.tolerance], trail.recorder(space)
    for number in range(_ROUNDS):
        if trail.left <= 0:
            break
        objective = Objective(space, state)
        early = learns and not moved < 3 * still
        enough = _ROUGH if early or not objective.noisy else _WITH_TERMS if learns else _PRECISE
        steps = min(_ROUND_STEPS if not learns else _ROUND_STEPS // 2, trail.left)
        descent = minimise(objective, state.z, steps, damping, enough, on_step, _HELD_SHARE)
        state = replace(state, z=descent.z)
        updated = with_noise(with_amplitudes(state, objective, descent), objective, descent)
        wanted = data_tolerance(state, objective, descent)
        updated = replace(updated, tolerance=max(wanted, least))
        moved = change(replace(state, tolerance=state.tolerance if wanted else least), updated)
        tolerances.append(updated.tolerance)
        damping = descent.damping * min(1.0, (state.tolerance / updated.tolerance) ** 2)
        met = not objective.noisy and state.tolerance <= least and wanted <= least
        # A parameter that moved far has felt the prior that was centred where it started.
        free = descent.z[state.prior.scalars[without_prior(space, state)]]
        centred = np.all(abs(free) < _CENTRED) or descent.steps == 1
        state = resized(space, updated)
        if terms is not None and number < REFOCUS_ROUNDS:
            refocused = terms.refocused(state)
            if refocused.prior.centre is not state.prior.centre:
                state = tightened(space, refocused, trail, HOLD_FROM)
                continue
        if met and (descent.settled or learns):
            stop = "tolerance"
        elif descent.settled and moved < still and centred and not (early and objective.noisy):
            stop = "settled"
        elif learns and not objective.noisy and _creeps(tolerances):
            stop = "stalled"
        if stop != "steps":
            break
    else:
        stop = "stalled"
    if (
        stop == "settled"
        and objective.noisy
        and not learns
        and _promise(objective, descent) > _SHORTFALL
    ):
        stop = "stuck"
    history = tuple(trail.history)
    sharpness = terms.sharpness if terms else LEAST_SHARPNESS
    return Fit(space, state, len(history), stop, sharpness, history=history)


def _creeps(tolerances: list[float]) -> bool:
    """Whether exact data are no longer met much better from round to round."""
    return len(tolerances) > 3 and abs(np.log(tolerances[-1] / tolerances[-3])) < _CREEPING


def _promise(objective: Objective, descent: Descent) -> float:
    """What an undamped step would gain if the problem were linear."""
    z, r = descent.z, descent.r
    step, left = descent.linear.move_within(r, z, 0.0, objective.limits(z))
    return objective.cost(z, r) - objective.cost(z + step, left)


def _blurred(space: Space, state: State) -> Objective:
    """The objective in which no measurement is more precise than a first guess needs."""
    objective = Objective(space, state)
    for block, least in zip(space.blocks, first_noise(space, state.sizes)):
        if block.measured and not block.held:
            objective.sigma[block.rows] = np.maximum(objective.sigma[block.rows], least)
    return objective


def meeting(space: Space, state: State, fixed: bool = False) -> State | None:
    """The nearest state without slack, if Newton's method finds one."""
    state = replace(state, slack=0.0)
    objective = Objective(space, state)
    if objective.held is None:
        return state
    objective.fixed = fixed
    try:
        found = restored(
            objective, objective.linearise(state.z), state.z, 0.0, objective.limits(state.z)
        )
    except FloatingPointError:
        return None
    return found and replace(state, z=found[0])
