"""A problem's equations as an explicit system of first order, x' = f(t, x)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..expression.derivatives import partial_derivatives, total_derivative
from ..expression.evaluation import Leaves, program
from ..expression.graph import ZERO, Node, nodes_of, rewritten, substituted
from ..linalg.arrays import Array
from .value import Problem, Run, State, derivative


@dataclass(frozen=True)
class FirstOrder:
    """The variables are each state and its derivatives below the highest, state after state."""

    variables: tuple[Node, ...]
    rates: tuple[Node, ...]
    starts: tuple[Node, ...]

    def in_variables(self, nodes: Sequence[Node]) -> list[Node]:
        """With the highest derivatives, and any above, replaced by what the equations give."""
        above = (derivative(x.data[0], x.data[1][0] + 1) for x in self.variables)
        known = dict(zip(above, self.rates)) | dict(zip(self.variables, self.variables))

        def rule(node: Node, _: list[Node]) -> Node | None:
            if node.op == "jet" and node not in known:
                below = self.in_variables([derivative(node.data[0], node.data[1][0] - 1)])[0]
                return self.in_variables([total_derivative(below, 0)])[0]
            return known.get(node)

        return rewritten(nodes, rule)


def evaluated(
    problem: Problem,
    columns: Sequence[Node],
    run: Run,
    times: Array,
    variables: Array,
    values: Array,
) -> Array:
    """(draws, times, columns), from the draws of the variables there and of the parameters."""
    system = first_order(problem.corrected)
    jets = {node.data: variables[..., index] for index, node in enumerate(system.variables)}
    inputs = np.transpose([log.at(times) for log in run.inputs])
    leaves = Leaves(times[:, None], lambda *which: jets[which], values[:, None], inputs)
    found = program(tuple(system.in_variables(problem.evaluated(columns))))(leaves)
    return np.stack([np.broadcast_to(column, variables.shape[:2]) for column in found], axis=2)


@lru_cache(512)
def first_order(states: tuple[State, ...]) -> FirstOrder:
    highest = _solved(states)
    variables, rates = [], []
    for index, state in enumerate(states):
        chain = [derivative(index, order) for order in range(len(state.starts))]
        variables += chain
        rates += [*chain[1:], highest[index]]
    starts: dict[Node, Node] = {}
    for variable, start in zip(variables, (start for state in states for start in state.starts)):
        starts[variable] = substituted([start], starts)[0]
    return FirstOrder(tuple(variables), tuple(rates), tuple(starts.values()))


def _solved(states: Sequence[State]) -> list[Node]:
    """The highest derivatives, by Gauss-Jordan elimination on the mass matrix."""
    tops = [derivative(index, len(state.starts)) for index, state in enumerate(states)]
    residuals = [state.residual for state in states]
    rest = rewritten(residuals, lambda node, _: ZERO if node in tops else None)
    rows = [[*slopes, -b] for *slopes, b in zip(*partial_derivatives(residuals, tops), rest)]
    for state, row in zip(states, rows):
        switched = nodes_of([state.residual], "less", "less_equal", "sign", "floor", "ceil")
        if set(nodes_of([*row, *switched], "jet")) & set(tops):
            raise ValueError(
                f"The equation of {state.name} is not linear in the highest derivatives. Solve it "
                "for them."
            )
    for column, state in enumerate(states):
        pivot = next((i for i in range(column, len(rows)) if rows[i][column] != ZERO), None)
        if pivot is None:
            raise ValueError(
                f"The equations do not give the highest derivative of {state.name}. Write one that "
                "does, or make it a definition."
            )
        rows[column], rows[pivot] = rows[pivot], rows[column]
        rows[column] = [entry / rows[column][column] for entry in rows[column]]
        for index, row in enumerate(rows):
            if index != column and row[column] != ZERO:
                rows[index] = [a - row[column] * b for a, b in zip(row, rows[column])]
    return [row[-1] for row in rows]
