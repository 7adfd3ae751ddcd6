"""The fit of a net: follow the data, bring the equations in, and tighten them round by round."""

import numpy as np

from ..discretization.base import Discretization
from ..estimation.continuation import beyond_the_data
from ..estimation.empirical_bayes import NetworkRounds, empirical_bayes
from ..estimation.objective import State
from ..estimation.result import Fit, Trail
from ..estimation.runs import in_each_run, joined
from ..estimation.terms.ranges import Terms
from ..linalg.arrays import Array
from .start import NetStart

# The fit to the data alone is only a start, so it is rough and leaves most steps to the rest.
_DATA_STEPS, _DATA_TOLERANCE, _DATA_SHARE = 96, 0.01, 0.25


def fit_net(
    space: Discretization,
    values: Array,
    rng: np.random.Generator,
    trail: Trail,
    tolerance: float,
    *,
    warm: bool = False,
    inverse_length: float | None = None,
    patience: int | None = None,
) -> Fit:
    """Fit from a random start, or if `warm` from the solution's weights in `values`.

    `values` also supplies the held values and the first guesses of the parameters. `patience`
    limits the steps that are taken with all equations switched on.
    """
    starts = {run.space: NetStart(run.space, values[run.indices], rng) for run in space.runs}
    states = []
    for run_space, start in starts.items():
        state = start.for_data(inverse_length)
        if warm:
            state = start.from_present(state)
        elif rows := run_space.traced.condition_size:
            steps = min(_DATA_STEPS, int(_DATA_SHARE * trail.left))
            first = trail.within(steps) if run_space is space else Trail(steps, None)
            state = empirical_bayes(
                run_space, state, first, NetworkRounds(_DATA_TOLERANCE, rows)
            ).state
        states.append(start.for_equations(state))
    state, terms = joined(space, states), start.terms
    if space not in starts:  # a term that runs share must suit the inputs of them all
        terms = Terms(space, rng)
        terms.inverse_length = max(start.inverse_length for start in starts.values())
        state = terms.refocused(state, anew=True)

    def resized(state: State) -> State:
        return in_each_run(space, state, lambda whole, part: starts[whole].resized(part))

    if not warm:
        state = beyond_the_data(space, state, trail, terms.inverse_length, resized)
    rounds = NetworkRounds(tolerance, rescale=lambda state: resized(terms.refocused(state)))
    fit = empirical_bayes(space, state, trail.within(patience or trail.limit), rounds)
    return fit.with_solver(inverse_length=terms.inverse_length, limited=rounds.limited)
