"""A `Screening` about the state of a spline or a net."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...discretization.base import Discretization, Run
from ...expression.evaluation import Leaves, program
from ...expression.graph import ZERO, is_opaque, rewritten
from ...linalg.arrays import Array
from ...problem.forms import Inputs, Target
from ..objective import Objective, State
from .screening import Place, Screening, cancelling, places_among


def places_in(space: Discretization, values: Array, equations: Sequence[int]) -> dict[Place, float]:
    """Each of these equations of one run and each pair of them, with its prior probability."""
    return places_among(equations, conserved_sums(space, values))


def conserved_sums(space: Any, values: Array) -> Array:
    """Rows of weights under which the equations' terms without a derivative always cancel."""
    count = space.problem.equation_count
    if count == 1 or is_opaque(space.problem.equations) or is_opaque(space.expressions.written):
        return np.zeros((0, count))
    rates = rewritten(
        space.expressions.written, lambda n, _: ZERO if n.op == "jet" and any(n.data[1]) else None
    )
    rng, rest = np.random.default_rng(0), values[space.mesh.size :]
    x = space.collocation[rng.integers(len(space.collocation), size=4 * count + 8)]
    sizes = [abs(values[span]).max() or 1.0 for span in space.mesh.spans]
    states = sizes * rng.uniform(0.2, 1.0, (len(x), len(sizes)))
    # The parameters vary from point to point, so that only what holds for any of them is found.
    varied = np.where(rest == 0, 1.0, rest) * rng.uniform(0.5, 1.5, (len(x), len(rest)))
    logged = rng.uniform(0.5, 1.5, (len(x), space.problem.inputs))
    found = program(tuple(rates))(
        Leaves(x, lambda component, _: states[:, component], varied, logged)
    )
    return cancelling(np.column_stack([np.broadcast_to(column, len(x)) for column in found]))


def screened(
    objective: Objective,
    linear: Any,
    state: State,
    inputs: dict[str, Inputs],
    places: dict[Place, float],
    coordinates: Sequence[int],
) -> Screening:
    """`objective` has Fisher's weights, and `linear` is its linearisation at the state.

    `inputs` are those of each run that may lack the term, by the run's name.
    """
    space, z = objective.space, state.z
    wanted = list(dict.fromkeys(target for place in places for target in place.targets))
    runs = [run for run in space.runs if run.name in inputs]
    table, rows = _tabulated(runs, inputs, wanted, state.values)
    targets = [target for target in wanted if target in rows]

    def left_over(r: Array, p: Array) -> Array:
        step, left = linear.move(r, p)
        return np.concatenate([left, p + step])

    def visible(basis: Array) -> Array:
        effects = np.zeros((space.size, len(targets), basis.shape[1]))
        for index, target in enumerate(targets):
            effects[rows[target][0], index] = basis[rows[target][1]]
        effects = objective.whitened(effects.reshape(space.size, -1))
        return left_over(effects, np.zeros((len(z), effects.shape[1])))

    # The objective's anchor holds the slope of a determinant, which is no residual.
    left = left_over(objective.defect(z), z)
    return Screening(table, targets, visible, left, places, coordinates)


def spare_freedom(objective: Objective, linear: Any, blocks: slice = slice(None)) -> float:
    """The degrees of freedom behind these blocks' estimated noise; zero if any was given."""
    space = objective.space
    noisy = {index for index in range(len(space.blocks))[blocks] if space.blocks[index].noisy}
    counted = [space.blocks[i] for pool in space.pools if noisy.intersection(pool) for i in pool]
    if not noisy or not all(space.blocks[index].estimated for index in noisy):
        return 0.0
    # A level that stays at its least was not estimated from these residuals.
    if any(level[0] <= b.likelihood.least_level for b, level in objective.shaped if b in counted):
        return 0.0
    counted += [block for block in space.blocks if block.forced]
    return max(
        sum(b.observed.sum() for b in counted) - linear.leverage([b.rows for b in counted]), 1.0
    )


def _tabulated(
    runs: list[Run], inputs: dict[str, Inputs], targets: list[Target], values: Array
) -> tuple[Array, dict[Target, Array]]:
    """The inputs at all points, and for each target its rows with their places in that table."""
    tables, found, count = [], dict[Target, list[Array]](), 0
    for run in runs:
        starts: dict[bytes, int] = {}
        for target in targets:
            for block in run.space.blocks_of(target):
                if (key := block.points.tobytes()) not in starts:
                    quantity = ("columns", inputs[run.name])
                    tables.append(run.space.evaluator(quantity, values[run.indices], block.points))
                    starts[key], count = count, count + block.size
                first = [[run.rows.start + block.rows.start], [starts[key]]]
                found.setdefault(target, []).append(np.arange(block.size) + np.array(first))
    return np.nan_to_num(np.vstack(tables)), {
        target: np.hstack(parts) for target, parts in found.items()
    }
