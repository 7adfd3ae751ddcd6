"""Read the size of every unknown off the problem, in the user's units.

An output that is measured takes the size of its data. Any other takes the size at which it
would rival the known terms of an equation that it appears in.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ...backend.joint import SOLUTION
from ...discretization.base import Discretization
from ...discretization.network.net import NetworkDiscretization
from ...discretization.prior import OUTPUT, Prior, quantile_table
from ...linalg.arrays import Array, rms
from ...problem.unknowns import bound_count, raw_start
from ..objective import State
from .sensitivity import finite_misfits, output_columns, responses, unweighted

PARAMETER_WIDTH = 10.0  # of a default prior, against the size: it leaves the estimate to the data


def sized_by_data(space: NetworkDiscretization, state: State) -> tuple[Prior, Array, Array]:
    """Centre each measured output on its data, and give it their spread.

    Also gives two masks over the groups: those whose size the conditions give, and those among
    them with enough measurements to be sure of it.
    """
    prior = state.prior
    objective = unweighted(space, state, space.traced.condition_size)
    known, measured = np.zeros((2, len(prior.kinds)), bool)
    if not objective.blocks:
        return prior, known, measured
    r, jacobian = objective.residual(state.z), objective.jacobian(state.z)
    space.require_finite(r)
    columns = {block: output_columns(jacobian, block.rows, prior) for block in objective.blocks}
    centre, prior_stds = prior.centre.copy(), prior.prior_stds.copy()
    for group in np.flatnonzero(prior.outputs_of(SOLUTION)).tolist():
        blocks = [block for block in columns if group in columns[block]]
        sizes = [0.0]
        if on_values := [block for block in blocks if block.component is not None]:
            features = np.vstack([columns[block][group] for block in on_values])
            misfit = np.concatenate([r[block.rows] for block in on_values])
            bias, level = np.flatnonzero(prior.group == group)[-1], 0.0
            if space.layout.part_at(bias).biased:
                level = -(features[:, -1] @ misfit) / (features[:, -1] @ features[:, -1] or 1)
            centre[bias] += level
            spread = rms(misfit + level * features[:, -1])
            varies = spread > 100 * space.epsilon * rms(misfit)
            sizes = [(spread if varies else rms(misfit)) / rms(np.linalg.norm(features, axis=1))]
            measured[group] = sizes[0] and sum(b.size * b.measured for b in on_values) >= 10
        if not measured[group]:  # a slope or a flux may be all that is given
            sizes += [
                rms(r[block.rows]) / rms(np.linalg.norm(columns[block][group], axis=1))
                for block in blocks
                if block.component is None
            ]
        if max(sizes) > 0:
            prior_stds[group], known[group] = 2 * max(sizes), True
    prior = replace(prior, centre=centre, prior_stds=prior_stds, references=prior_stds.copy())
    return prior, known, measured


def with_typical_functions(space: Discretization, state: State) -> State:
    """Start each Function at its `initial`, or a positive one where it rivals the rest."""
    free = {part.owner for part in space.layout.free}
    for function in space.joint.functions:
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
    for function in space.joint.functions:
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
        distribution = getattr(layout.joint.parameters[layout.part_at(index).owner], "prior", None)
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
