"""A spline's problem as expressions of its jets and of one flat vector of values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde
from .._types import Condition
from ..expression.derivatives import total_derivative
from ..expression.graph import ZERO, Node, constant, jet, nodes_of, rewritten, total
from ..linalg.arrays import Array
from ..problem.discrepancy import Correction, Target
from ..problem.observations import Observations, is_windowed, measures_operator, window_rule
from ..problem.pde import is_measured
from ..problem.perceptron import Perceptron
from .blocks import Block
from .layout import Layout
from .reader import Reading
from .readings import UNREAD, Readings

_GIVEN = (dde.icbc.DirichletBC, dde.icbc.IC, dde.icbc.NeumannBC)
_OPERATORS = (dde.icbc.OperatorBC, dde.icbc.PointSetOperatorBC)
_KNOWN = (*_GIVEN, *_OPERATORS, Observations, dde.icbc.PointSetBC, dde.icbc.RobinBC)


@dataclass(frozen=True)
class Residual:
    """A block's rows are the sum of a node for each of its sources, less `values`."""

    nodes: tuple[Node, ...]
    values: Any = 0.0


def is_transparent(nodes: list[Node]) -> bool:
    """Whether all that is opaque is our own networks, which hide nothing but their values."""
    return all(
        n.data == "derivative" or n.data[0] == "perceptron" for n in nodes_of(nodes, "opaque")
    )


class Expressions:
    """The nodes of everything that can be asked of one layout. Some may be opaque."""

    def __init__(self, layout: Layout, readings: Readings) -> None:
        self.layout, self.joint, self.readings = layout, layout.joint, readings
        self.dimension = self.joint.data.geom.dim
        self._starts: dict[int, int] = {}
        for part in layout.parts:
            ends = np.cumsum([part.span.start, *(v.shape.num_elements() for v in part.variables)])
            self._starts |= {id(v): int(start) for v, start in zip(part.variables, ends)}
        self.unlearned: set[int] = set()  # the trainable variables that were met, by id

    def start_of(self, variable: Any) -> int:
        """Where a variable stands among the values."""
        return self._starts[id(variable)]

    def bound(self, reading: Reading, transformed: bool = True) -> list[Node]:
        """With the unknowns in their places, the terms put in and the derivatives carried out."""

        def rule(node: Node, args: list[Node]) -> Node | None:
            match node.op, node.data:
                case "jet", (component, _) if transformed:
                    return self.solution[component]
                case "derivative", axis:
                    return total_derivative(args[0], axis)
                case "function", key:
                    return self.term(reading.unknowns[key].name, args)[0]
                case "unknown", (key, index) if key in self._starts:
                    return Node("value", data=self._starts[key] + index)
                case "unknown", (key, index):
                    self.unlearned |= {key} if reading.unknowns[key].trainable else set()
                    return constant(np.ravel(reading.unknowns[key].numpy())[index])
            return None

        return rewritten(reading.nodes, rule)

    @cached_property
    def solution(self) -> list[Node]:
        if (transform := self.readings.transform(self.joint.net)) is not None:
            return self.bound(transform, transformed=False)
        return [jet(i, [0] * self.dimension) for i in range(self.joint.component_count)]

    def term(self, name: str, inputs: list[Node]) -> list[Node]:
        """The outputs of a discrepancy or a Function. A network's are opaque."""
        term = self.joint.terms.get(name)
        if hasattr(term, "as_nodes") and UNREAD not in inputs:
            return term.as_nodes(inputs, self.start_of)  # type: ignore[union-attr]
        return [
            Node("opaque", inputs, ("perceptron" if isinstance(term, Perceptron) else "net", name))
        ]

    def correction(self, correction: Correction) -> list[Node]:
        """What it adds to each of its targets."""
        s = self.term(correction.name, self.bound(self.readings.columns(correction.inputs)))
        if correction.replaces is not None:
            s = [term - self.bound(self.readings.column(correction.replaces))[0] for term in s]
        if correction.factors:
            return [factor * s[0] for factor in correction.factors]
        return s * (len(correction.targets) // len(s))

    @cached_property
    def discrepancies(self) -> dict[Target, Node]:
        sums: dict[Target, Node] = {}
        for correction in self.joint.corrections:
            for target, node in zip(correction.targets, self.correction(correction)):
                sums[target] = sums.get(target, ZERO) + node
        return sums

    @cached_property
    def written(self) -> list[Node]:
        return self.bound(self.readings.equation())

    @cached_property
    def equations(self) -> list[Node]:
        s = self.discrepancies
        return [node + s.get(("equation", i), ZERO) for i, node in enumerate(self.written)]

    def residual(self, block: Block, points: Array) -> Residual:
        """Of one block, whose batch has these points."""
        if block.equation is not None:
            return Residual(
                (self.equations[block.equation],), block.values if block.measured else 0
            )
        if block.condition is None:
            name, _, column = block.name.removeprefix("penalty on ")[:-1].rpartition("[")
            correction = next(c for c in self.joint.corrections if c.name == name)
            return Residual((self.correction(correction)[int(column)],))
        found = self._condition(self.joint.data.bcs[block.condition], block, points)
        s = self.discrepancies.get(("condition", block.condition), ZERO)
        return Residual((found.nodes[0] + s, *found.nodes[1:]), found.values)

    def own_inputs(self, block: Block) -> Array | None:
        """The inputs that follow the auxiliary ones: a normal, or the length of a window."""
        condition: Any = None if block.condition is None else self.joint.data.bcs[block.condition]
        if is_windowed(condition):
            return np.tile(condition.window, len(block.sources))[:, None]
        normal = type(condition) in (dde.icbc.NeumannBC, dde.icbc.RobinBC)
        return condition.geom.boundary_normal(block.points) if normal else None

    def _condition(self, condition: Condition, block: Block, points: Array) -> Residual:
        """A subclass may compute its error in any way, and is left to TensorFlow."""
        kind, u = type(condition), self.solution[getattr(condition, "component", 0)]
        if kind is dde.icbc.PeriodicBC:
            u = total_derivative(u, condition.component_x) if condition.derivative_order else u
            return Residual((u, -u))
        if kind not in _KNOWN or block.condition in self.joint.whole_batch:
            return Residual((UNREAD,) * len(block.sources))

        def read(function: Callable[..., Any]) -> Node:
            """The user's function also gets the points, and may take numbers from them."""
            reading = self.readings.once(points[block.sources[0]].tobytes(), condition, function)
            return self.bound(reading)[0] if len(reading.nodes) == 1 else UNREAD

        if measures_operator(condition):
            u = self.bound(self.readings.column(condition.operator))[0]
            if is_windowed(condition):
                u *= Node("input", data=self.readings.inputs)
                return Residual(
                    tuple(weight * u for weight in window_rule()[1].tolist()), block.values
                )
        elif kind in _OPERATORS:
            u = read(lambda x, y: [condition.func(x, y, block.points)])
        elif kind in (dde.icbc.NeumannBC, dde.icbc.RobinBC):
            normal = (Node("input", data=self.readings.inputs + i) for i in range(self.dimension))
            u = total(n * total_derivative(u, axis) for axis, n in enumerate(normal))
        if kind is dde.icbc.RobinBC:
            u -= read(lambda x, y: [condition.func(block.points, y) + tf.zeros_like(y[:, :1])])
        if kind not in _GIVEN:
            return Residual((u,), block.values if is_measured(condition) else 0.0)
        with tf.GradientTape() as tape:
            given = condition.func(block.points, 0, block.size, None)
        if not tape.watched_variables() and not isinstance(given, tf.Variable):
            return Residual((u,), np.ravel(given).astype(np.float64))
        arguments = block.points, 0, block.size, None
        return Residual((u - read(lambda x, y: [condition.func(*arguments) + 0 * y[:, :1]]),))

    def quantity(self, name: str, *arguments: Any) -> list[Node]:
        """The columns of what an `Evaluator` calls by this name."""
        joint, readings = self.joint, self.readings
        match name, arguments:
            case "solution", ():
                return self.solution
            case "source", ():
                return self.equations
            case "discrepancy", () if joint.corrections:
                return [self.discrepancies[target] for target in joint.targets]
            case "joined", _:
                return [node for argument in arguments for node in self.quantity(*argument)]
            case "operator", (operator,):
                return self.bound(readings.fresh(lambda x, y: joint.columns_of(operator, x, y)))
            case "columns", (inputs,):
                return self.bound(readings.columns(inputs))
            case "replaced", (term,):
                return self.bound(readings.column(term))
            case "differentiated", ():
                inner = [node.args[0] for node in nodes_of(readings.equation().nodes, "derivative")]
                return self.bound(readings.equation().of(inner))
            case "arguments", (function,):
                return self._arguments(function)
            case "output", (term,):
                if found := [c for c in joint.corrections if c.name == term]:
                    return self.correction(found[0])
                return self.term(
                    term, self._arguments(next(f for f in joint.functions if f.name == term))
                )
            case "raw", (term,):
                inputs = [Node("coordinate", data=i) for i in range(joint.terms[term].inputs)]
                return joint.terms[term].raw_nodes(inputs, self.start_of)
            case "term", (term,):
                count = getattr(joint.terms[term], "inputs", 0)
                return self.term(term, [Node("coordinate", data=i) for i in range(count)])
        return [UNREAD]

    def _arguments(self, function: Callable[..., Any]) -> list[Node]:
        """What the equation first hands to a Function."""
        reading = self.readings.equation()
        calls = [n for n in nodes_of(reading.nodes, "function") if n.data == id(function)]
        return self.bound(reading.of(calls[0].args)) if calls else [UNREAD]
