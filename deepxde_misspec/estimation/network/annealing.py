"""The schedule of a net: follow the data, then tighten the equations round by round."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...discretization.base import Space
from ...linalg.arrays import Array
from ...linalg.levenberg import minimise
from ..hyperparameters import change, next_tolerance, with_amplitudes, with_noise
from ..objective import Objective, State
from ..result import MET, Fit, Trail
from ..runs import in_each_run, joined
from ..scaling.network import NetStart
from ..scaling.terms import REFOCUS_ROUNDS, Terms
from .marching import horizons, marched

_ROUND = 8  # steps between two updates of the scales
# The fit to the data alone is only a start, so it is rough and leaves most steps to the rest.
_DATA_ROUNDS, _DATA_TOLERANCE, _DATA_SHARE = 12, 0.01, 0.25
_MARCHING_SHARE = 0.5  # of the steps, after which all equations are switched on at once

# Changes of the scales in one round, as log ratios.
_STILL = 0.12  # one that no longer matters
_ROUGHLY_STILL = 0.24  # enough for the data alone
_NEARLY_STILL = 0.36  # the next round may be the last
_LEAP = 1.0  # whatever a round gains under such scales is soon out of date

# The gains, in nats, below which a round ends. Only the last ones need to be precise.
_PRECISE, _ORDINARY, _HASTY = 0.05, 1.0, 30.0

# Falls of the log tolerance in one round that are not worth another, for a small problem and for
# a large one, whose rounds are dear. Once exact terms are met fairly well, slow gains come from
# bending the nets between their points; before that, only a standstill counts.
_LARGE_ORDER = 1200
_SLOW, _STANDSTILL = (0.07, 0.35), (0.03, 0.1)


def fit_net(
    space: Space,
    values: Array,
    rng: np.random.Generator,
    trail: Trail,
    tolerance: float,
    *,
    warm: bool = False,
    sharpness: float | None = None,
    patience: int | None = None,
) -> Fit:
    """Fit from a random start, or if `warm` from the solution's weights in `values`.

    `values` also supplies the held values and the first guesses of the parameters. `patience`
    limits the steps that are taken with all equations switched on.
    """
    max_steps, on_step = trail.left, trail.recorder(space)
    starts = {run.space: NetStart(run.space, values[run.indices], rng) for run in space.runs}
    states, steps = [], 0
    for own, start in starts.items():
        state = start.for_data(sharpness)
        if warm:
            state = start.from_present(state)
        elif rows := own.traced.condition_size:
            budget, noted = (
                min(_DATA_ROUNDS * _ROUND, int(_DATA_SHARE * max_steps)),
                on_step if own is space else None,
            )
            first = anneal(own, state, budget, _DATA_TOLERANCE, rows=rows, on_step=noted)
            state, steps = first.state, first.steps * (own is space)
        states.append(start.for_equations(state))
    state, terms = joined(space, states), start.terms
    if space not in starts:  # a term that runs share must suit the inputs of them all
        terms = Terms(space, rng)
        terms.sharpness = max(start.sharpness for start in starts.values())
        state = terms.refocused(state, anew=True)

    def resized(state: State) -> State:
        return in_each_run(space, state, lambda own, part: starts[own].resized(part))

    for horizon in () if warm else horizons(space, terms.sharpness):
        if steps < int(_MARCHING_SHARE * max_steps):
            state, taken = marched(space, state, horizon, on_step)
            state, steps = resized(state), steps + taken
    last = anneal(
        space,
        state,
        min(max_steps - steps, patience or max_steps),
        tolerance,
        rescale=lambda state: resized(terms.refocused(state)),
        on_step=on_step,
    )
    return replace(
        last, steps=steps + last.steps, sharpness=terms.sharpness, history=tuple(trail.history)
    )


def anneal(
    space: Space,
    state: State,
    max_steps: int,
    least: float,
    *,
    rows: int | None = None,
    rescale: Callable[[State], State] | None = None,
    on_step: Callable[[Array], object] | None = None,
) -> Fit:
    """Alternate a few steps of descent with an update of the scales, until neither moves."""
    steps, damping, rounds, stop = 0, 0.0, 0, "steps"
    moved, limited, tolerances = np.inf, False, [state.tolerance]
    while steps < max_steps:
        objective = Objective(space, state, rows)
        final = objective.noisy and rows is None and moved < _NEARLY_STILL
        hasty = not (objective.noisy or moved < _LEAP)
        enough = _PRECISE if final else _HASTY if hasty else _ORDINARY
        budget = min(_ROUND, max_steps - steps)
        descent = minimise(objective, state.z, budget, damping, enough, on_step)
        steps, rounds = steps + descent.steps, rounds + 1
        state = replace(state, z=descent.z)
        met = state.tolerance <= least and descent.r @ descent.r <= objective.rows
        if met and not objective.noisy:
            stop = "tolerance"
            break
        tolerance, limited = next_tolerance(state, objective, descent)
        updated = with_noise(with_amplitudes(state, objective, descent), objective, descent)
        updated = replace(updated, tolerance=max(tolerance, least))
        if rescale is not None and rounds <= REFOCUS_ROUNDS:
            updated = rescale(updated)
        moved = change(state, updated)
        if descent.settled and (final if objective.noisy else not hasty) and moved < _STILL:
            stop = "settled"
            break
        tolerances.append(updated.tolerance)
        earnest = not hasty or descent.steps == _ROUND or rows is not None
        if earnest and steps < max_steps and _stalled(objective, tolerances, moved):
            stop = "stalled"
            break
        damping = descent.damping * min(1.0, (state.tolerance / updated.tolerance) ** 2)
        state = updated
        del descent  # frees its matrices before the next round makes its own
    return Fit(space, state, steps, stop, limited=limited)


def _stalled(objective: Objective, tolerances: list[float], moved: float) -> bool:
    """Whether another round is not worth its time, though the descent has not settled."""
    if objective.rows < objective.space.size:  # the data alone are only a start
        return moved < _ROUGHLY_STILL
    if objective.noisy:
        return False
    gains = -np.diff(np.log(tolerances[-3:]))
    large = int(objective.space.order > _LARGE_ORDER)
    if tolerances[-2] < MET / 2 and 0 < gains[-1] < _SLOW[large]:
        return True
    return len(gains) == 2 and abs(gains).max() < _STANDSTILL[large]
