"""Read the size of every unknown off the problem, in the user's units.

An output that is measured takes the size of its data. Any other takes the size at which it
would rival the known terms of an equation that it appears in.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ...discretization.base import Discretization
from ...discretization.prior import OUTPUT, Prior, quantile_table
from ...linalg.arrays import Array, rms
from ...problem.bounds import bound_count, raw_start
from ...problem.formulation import SOLUTION
from ..objective import State
from .sensitivity import finite_misfits, responses

PARAMETER_WIDTH = 10.0  # of a default prior, against the size: it leaves the estimate to the data


def with_typical_functions(space: Discretization, state: State) -> State:
    """Start each Function at its `initial`, or a positive one where it rivals the rest."""
    free = {part.owner for part in space.layout.free}
    for function in space.unknowns.functions:
        if function.name not in free:
            continue
        bias = space.layout.span(function.name).stop - 1
        state = _recentred(state, bias, raw_start(function))
        for _ in range(4 if bound_count(function) == 1 and function.initial is None else 0):
            # The function is exp(bias), so doubling it shows its own share of the residual.
            level, now = state.prior.centre[bias], space.residuals(state.values)
            share = space.residuals(_recentred(state, bias, level + np.log(2)).values) - now
            used = share != 0
            ratio = rms((now - share)[used]) / rms(share[used]) if used.any() else np.inf
            trial = _recentred(state, bias, level + np.log(np.clip(ratio, 1e-4, 1e4)))
            if not rms(space.residuals(trial.values)) <= 2 * rms(now):
                break
            state = trial
    return state


def balanced(space: Discretization, state: State, given: Array, guesses: Array) -> State:
    """Size all but the `given` groups by the known terms of the blocks that they are in."""
    prior = state.prior
    response, scalar_response = responses(space, state)
    references, known = prior.references.copy(), given.copy()
    solution = prior.outputs_of(SOLUTION)
    # The residuals without the outputs of unknown size.
    flat = replace(state, z=np.where((solution & ~known)[prior.group], 0.0, state.z))
    misfits = finite_misfits(space, flat)
    for _ in range(solution.sum() + 1):
        terms = np.linalg.norm((response * references)[:, known & solution], axis=1)
        sizes = np.hypot(terms, misfits)
        for group in np.flatnonzero(solution & ~known):
            if size := rival_of(sizes, response[:, group]):
                references[group], known[group] = size, True
    for group in np.flatnonzero((prior.kinds == OUTPUT) & ~solution):
        references[group] = rival_of(sizes, response[:, group]) or 1.0
    for function in space.unknowns.functions:
        if bound_count(function):  # a logarithm or a logit has no units
            references[prior.outputs_of(function.name)] = 1.0
    prior_stds = np.where((prior.kinds == OUTPUT) & ~given, references, prior.prior_stds)
    tables = _tables(prior, guesses, [rival_of(sizes, column) for column in scalar_response.T])
    prior = replace(prior, prior_stds=prior_stds, references=references, tables=tables)
    z = state.z.copy()
    z[prior.scalars] = prior.locate(guesses)[prior.scalars]
    return replace(state, prior=prior, z=z)


def _tables(prior: Prior, guesses: Array, rivals: list[float]) -> Array:
    """Each parameter's quantiles: of the user's prior, or of a wide normal about its guess."""
    tables, layout = prior.tables.copy(), prior.layout
    for row, (index, rival) in enumerate(zip(prior.scalars, rivals)):
        guess = guesses[index]
        distribution = layout.unknowns.parameters[layout.part_at(index).owner].prior
        if distribution is None:
            distribution = stats.norm(guess, PARAMETER_WIDTH * (max(abs(guess), rival) or 1.0))
        tables[row] = quantile_table(distribution, *prior.bounds[:, index])
    return tables


def rival_of(sizes: Array, response: Array) -> float:
    """The amount of an unknown that matches the blocks which it affects; zero if there is none."""
    both = (sizes > 0) & (response > 0)
    return float(np.exp(np.log(sizes[both] / response[both]).mean())) if both.any() else 0.0


def _recentred(state: State, index: int, value: float) -> State:
    centre = state.prior.centre.copy()
    centre[index] = value
    return replace(state, prior=replace(state.prior, centre=centre))
