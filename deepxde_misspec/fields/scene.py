"""What an edit may know of a PDE, and what one linearisation says of each edit."""

from collections.abc import Sequence

import numpy as np

from ..estimation.objective import Objective
from ..estimation.result import Fit, parameter_values
from ..expression.derivatives import partial_derivatives
from ..expression.evaluation import Leaves, program
from ..expression.graph import Node
from ..hypotheses.draft import Likeness
from ..hypotheses.edits import MECHANISMS
from ..hypotheses.scene import Scene
from ..linalg.arrays import Array
from ..problem.first_order import first_order
from ..problem.magnitudes import Magnitudes
from ..problem.value import TIME, derivative, logged
from .pointwise import Pointwise

# The others jump in time or are chains of stages, which would need a far finer mesh.
_SMOOTH = (
    "power saturation ceiling source loss square transfer empty_pool slow_start gradual_start "
    "drift settling decaying_source offset gain"
)


class FieldScene(Scene):
    """Its path is the fit as written, at the points where the equations are met."""

    def __init__(self, pointwise: Pointwise, written: Fit) -> None:
        problem, space, self._written = pointwise.problem, written.space, written
        self._system, script = first_order(problem.states), pointwise.script
        self._blocks = [space.blocks_of(("equation", i)) for i in range(len(problem.states))]
        base = [TIME, *self._system.variables, *map(logged, range(len(problem.inputs)))]
        columns = ("operator", pointwise.function(base, list(script.parameters.values())))
        values = np.array([*parameter_values(space, written.state.values).values()], float)
        self._leaves = []
        for blocks in self._blocks:
            points = np.vstack([block.points for block in blocks])
            table = space.evaluator(columns, written.state.values, points)
            count = 1 + len(self._system.variables)
            jets = dict(zip((x.data for x in self._system.variables), table[:, 1:count].T))
            self._leaves.append(
                Leaves(table[:, :1], lambda *x, jets=jets: jets[x], values, table[:, count:])  # type: ignore[misc]
            )
        self.describe(problem, Magnitudes(abs(values), np.ones(len(self._system.variables))))
        self.mechanisms = [
            mechanism
            for mechanism in MECHANISMS
            if mechanism.name in _SMOOTH.split()
            and (mechanism.kind != "state" or pointwise.takes_states)
        ]

    def along(self, nodes: Sequence[Node], equation: int = 0) -> Array:
        leaves = self._leaves[equation]
        found = program(tuple(self._system.in_variables(nodes)))(leaves)
        table = np.column_stack([np.broadcast_to(column, len(leaves.points)) for column in found])
        return np.nan_to_num(table, posinf=0, neginf=0)

    def effects(self, likenesses: Sequence[Likeness]) -> tuple[Array, Array]:
        space, state = self._written.space, self._written.state
        objective = Objective(space, state).expected(state.z)
        changes = np.zeros((space.size, 1 + len(likenesses)))
        for index, (blocks, own) in enumerate(zip(self._blocks, self.problem.states)):
            top = derivative(index, len(own.starts))
            mass = partial_derivatives([own.residual], [top])[0][0]
            terms = [mass * like.terms.get(index, 0) for like in likenesses]
            changes[np.r_[tuple(block.rows for block in blocks)], 1:] = self.along(terms, index)
        changes, priors = objective.whitened(changes), np.zeros((len(state.z), len(changes.T)))
        changes[:, 0], priors[:, 0] = objective.defect(state.z), state.z
        steps, left = objective.linearise(state.z).move(changes, priors)
        projected = np.vstack([left, priors + steps])
        return projected[:, 0], projected[:, 1:]
