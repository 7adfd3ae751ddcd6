"""The residuals of one batch, evaluated on arrays from their expressions."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ...expression.derivatives import partial_derivatives
from ...expression.evaluation import Leaves, Program, program
from ...expression.graph import ZERO, Node, nodes_of
from ...linalg.arrays import Array
from ...linalg.sines import products
from ..blocks import Batch
from .expressions import Expressions, Residual
from .jets import HIGHEST_ORDER, Inputs, Slopes, place_of
from .refusal import NoSpline


@dataclass(frozen=True)
class _Derivatives:
    """The program gives a derivative for each entry, and then the factors of the `expansions`."""

    entries: list[tuple[int, Node]]  # the index of a root, and what it is differentiated by
    expansions: list[Node]
    program: Program


@lru_cache(256)
def _differentiated(roots: tuple[Node, ...]) -> _Derivatives:
    by = nodes_of(roots, "jet", "value", "expansion")
    found = {
        (index, one): node
        for one, nodes in zip(by, partial_derivatives(roots, by))
        for index, node in enumerate(nodes)
        if node != ZERO
    }
    expansions = [node for node in by if node.op == "expansion"]
    factors = [factor for node in expansions for factor in node.args]
    return _Derivatives(list(found), expansions, Program([*found.values(), *factors]))


def order_of(roots: Any) -> int:
    """The highest total order of the jets in some expressions."""
    order = max((sum(node.data[1]) for node in nodes_of(roots, "jet")), default=0)
    if order > HIGHEST_ORDER:
        raise NoSpline(f"the problem has derivatives beyond order {HIGHEST_ORDER}")
    return order


class ArrayResiduals:
    """`BatchResiduals` that have exact derivatives by the parameters too.

    It serves any points that its blocks' sources fit. `values` may have a row for each point.
    """

    fixed, on_arrays = False, True

    def __init__(self, expressions: Expressions, batch: Batch, residuals: list[Residual]) -> None:
        """`residuals` are those of the batch's blocks, sweep by sweep."""
        self._expressions, layout = expressions, expressions.layout
        self._outputs = expressions.problem.component_count
        blocks = [(sweep, block) for sweep, blocks in enumerate(batch.sweeps) for block in blocks]
        self._sweeps, self.roots = len(batch.sweeps), tuple(n for r in residuals for n in r.nodes)
        # For each root: its sweep, its block, and the points at which it counts.
        self._places = [
            (sweep, index, rows if block.condition is not None else slice(rows.start, None))
            for index, (sweep, block) in enumerate(blocks)
            for rows in block.sources
        ]
        self._values = [residual.values for residual in residuals]
        self._own_inputs = expressions.own_inputs(blocks[0][1])
        self._program, self.order = program(self.roots), order_of(self.roots)
        self.softens = bool(nodes_of(self.roots, "softness"))
        self.reads_values = bool(nodes_of(self.roots, "value", "expansion"))
        self.reads_inputs = any(
            node.data < expressions.problem.inputs for node in nodes_of(self.roots, "input")
        )
        self._layers = {p.span.start: i for i, p in enumerate(p for p in layout.free if p.dense)}

    def __call__(self, values: Array, jets: Array, inputs: Inputs) -> Array:
        columns, count = self._program(self._leaves(values, jets, inputs)), len(jets)
        parts: list[Any] = [-value for value in self._values]
        for (_, block, rows), column in zip(self._places, columns):
            parts[block] = parts[block] + _spread(column, count)[rows]
        return np.concatenate(parts)

    def slopes(self, values: Array, jets: Array, inputs: Inputs) -> Slopes:
        found, count = _differentiated(self.roots), len(jets)
        results = found.program(self._leaves(values, jets, inputs))
        factors = iter(results[len(found.entries) :])
        features = {
            node: products(
                [np.broadcast_to(f := next(factors), (count, f.shape[-1])) for _ in node.args]
            )
            for node in found.expansions
        }
        shape = (count, jets.shape[1] // self._outputs, self._outputs)
        sweeps = range(self._sweeps)
        slopes = Slopes(
            [np.zeros(shape) for _ in sweeps], [{} for _ in sweeps], {}, [{} for _ in sweeps]
        )
        for (root, by), column in zip(found.entries, results):
            sweep, _, rows = self._places[root]
            column = _spread(column, count)[rows]
            if by.op == "jet":
                slopes.by_jets[sweep][rows, place_of(by.data[1]), by.data[0]] = column
            elif by.op == "value":
                slopes.by_values[sweep].setdefault(by.data, np.zeros(count))[rows] = column
            elif (layer := self._layers.get(by.data)) is not None:
                left, right = features[by][:, None], np.zeros((count, 1, 1))
                right[rows, 0, 0] = column
                if (before := slopes.factors[sweep].get(layer)) is not None:
                    left, right = np.hstack([before[0], left]), np.hstack([before[1], right])
                slopes.factors[sweep][layer] = left, right
        return slopes

    def basis_inputs(self, values: Array, jets: Array, inputs: Inputs) -> list[tuple[int, Array]]:
        """What the bases receive, each column with the index of the value that is its middle."""
        centred = [
            node
            for node in nodes_of(self.roots, "subtract", "negative")
            if node.args[-1].op == "stop_gradient" and node.args[-1].args[0].op == "value"
        ]
        indices = [node.args[-1].args[0].data for node in centred]
        found = program(tuple(centred))(self._leaves(values, jets, inputs))
        return [(i, _spread(change + values[i], len(jets))) for i, change in zip(indices, found)]

    def unlearned(self) -> set[int]:
        return self._expressions.code.unlearned

    def _leaves(self, values: Array, jets: Array, inputs: Inputs) -> Leaves:
        columns = inputs.columns
        if self._own_inputs is not None:
            unread = self._expressions.problem.inputs - columns.shape[1]
            columns = np.hstack([columns, np.zeros((len(jets), unread)), self._own_inputs])

        def jet(component: int, orders: tuple[int, ...]) -> Array:
            return jets[:, place_of(orders) * self._outputs + component]

        return Leaves(inputs.exact, jet, values, columns, inputs.softness)


def _spread(column: Any, count: int) -> Array:
    return column if column.shape == (count,) else np.full(count, column)
