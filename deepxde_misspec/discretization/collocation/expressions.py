"""A spline's problem as expressions of its jets and of one flat vector of values."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...expression.derivatives import total_derivative
from ...expression.graph import (
    UNREAD,
    ZERO,
    Node,
    apply,
    jet,
    nodes_of,
    rewritten,
    substituted,
    total,
)
from ...linalg.arrays import Array
from ...problem.bounds import bounded
from ...problem.forms import ClosedForm, Correction, Expansion, Form, Network, Target
from ...problem.value import argument
from ...problem.windows import window_rule
from ..blocks import Block
from .code import SplineCode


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
    """The nodes of everything that can be asked of one problem. Some may be opaque."""

    def __init__(self, code: SplineCode) -> None:
        self.code, self.problem, self.layout = code, code.problem, code.layout

    def bound(self, nodes: Iterable[Node], transformed: bool = True) -> list[Node]:
        """With the unknowns in their places, the terms put in and the derivatives carried out."""

        def rule(node: Node, args: list[Node]) -> Node | None:
            match node.op, node.data:
                case "jet", (component, _) if transformed:
                    return self.solution[component]
                case "derivative", axis:
                    return total_derivative(args[0], axis)
                case "function", name:
                    return self.term(name, args)[0]
                case "unknown", (owner, index):
                    return Node("value", data=self.layout.span(owner).start + index)
            return None

        return rewritten(list(nodes), rule)

    @cached_property
    def solution(self) -> list[Node]:
        problem = self.problem
        if problem.transform is not None:
            return self.bound(problem.transform, transformed=False)
        return [jet(i, [0] * problem.dimension) for i in range(problem.component_count)]

    def term(self, name: str, inputs: list[Node]) -> list[Node]:
        """The outputs of a discrepancy or a Function. A network's are opaque."""
        match form := self.problem.terms.get(name):
            case Expansion() if UNREAD not in inputs:
                raw = form.nodes(inputs, self.layout.span(name).start)
                function = self.problem.function(name)
                return [bounded(function, raw[0], apply)] if function else raw
            case ClosedForm() if UNREAD not in inputs:
                given = {argument(index): node for index, node in enumerate(inputs)}
                return substituted(self.bound([form.body]), given)
        is_ours = isinstance(form, Network) and form.is_ours
        return [Node("opaque", inputs, ("perceptron" if is_ours else "net", name))]

    def correction(self, correction: Correction[Form]) -> list[Node]:
        """What it adds to each of its targets."""
        s = self.term(correction.name, self.bound(correction.arguments))
        if correction.replaced is not None:
            s = [term - self.bound([correction.replaced])[0] for term in s]
        if correction.factors:
            return [factor * s[0] for factor in correction.factors]
        return s * (len(correction.targets) // len(s))

    @cached_property
    def discrepancies(self) -> dict[Target, Node]:
        sums: dict[Target, Node] = {}
        for correction in self.problem.corrections:
            for target, node in zip(correction.targets, self.correction(correction)):
                sums[target] = sums.get(target, ZERO) + node
        return sums

    @cached_property
    def written(self) -> list[Node]:
        return self.bound(self.problem.equations)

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
        if block.penalty is not None:
            name, column = block.penalty
            return Residual((self.quantity("output", name)[column],))
        assert block.condition is not None
        found = self._condition(block.condition, block, points)
        s = self.discrepancies.get(("condition", block.condition), ZERO)
        return Residual((found.nodes[0] + s, *found.nodes[1:]), found.values)

    def own_inputs(self, block: Block) -> Array | None:
        """The inputs that follow the auxiliary ones: a normal, or the length of a window."""
        if block.condition is None:
            return None
        condition = self.problem.conditions[block.condition]
        if condition.window is not None:
            return np.tile(condition.window, len(block.sources))[:, None]
        is_normal = condition.kind in ("neumann", "robin") and not condition.is_custom
        return self.code.normals(block.condition, block.points) if is_normal else None

    def _condition(self, index: int, block: Block, points: Array) -> Residual:
        condition, first = self.problem.conditions[index], self.problem.inputs
        u = self.solution[condition.component]
        if condition.is_custom or condition.whole_batch:
            return Residual((UNREAD,) * len(block.sources))
        if condition.kind == "periodic":
            u = total_derivative(u, condition.axis) if condition.order else u
            return Residual((u, -u))
        values = block.values if condition.measured else 0.0
        if condition.reading is not None:
            u = self.bound([condition.reading])[0]
        if condition.window is not None:
            u *= Node("input", data=first)
            return Residual(tuple(weight * u for weight in window_rule()[1].tolist()), values)
        if condition.measured and condition.kind != "operator":
            return Residual((u,), values)
        if condition.kind in ("neumann", "robin"):
            axes = range(self.problem.dimension)
            u = total(Node("input", data=first + axis) * total_derivative(u, axis) for axis in axes)
        if not isinstance(given := self.code.given(block, points), Node):
            return Residual((u,), given)
        given = self.bound([given])[0]
        return Residual((given if condition.kind == "operator" else u - given,), values)

    def quantity(self, name: str, *arguments: Any) -> list[Node]:
        """The columns of what a `Predictor` calls by this name."""
        problem = self.problem
        match name, arguments:
            case "solution", ():
                return self.solution
            case "source", ():
                return self.equations
            case "discrepancy", () if problem.corrections:
                return [self.discrepancies[target] for target in problem.targets]
            case "joined", _:
                return [node for part in arguments for node in self.quantity(*part)]
            case (("operator" | "columns" | "replaced"), (function,)):
                return self.bound(self.code.read(name, function))
            case "measured", (index,):
                return self.bound([problem.conditions[index].reading])
            case "differentiated", ():
                return self.bound(n.args[0] for n in nodes_of(problem.equations, "derivative"))
            case "arguments", (term,):
                calls = [n for n in nodes_of(problem.equations, "function") if n.data == term]
                return self.bound(calls[0].args) if calls else [UNREAD]
            case "output", (term,):
                if found := [c for c in problem.corrections if c.name == term]:
                    return self.correction(found[0])
                return self.term(term, self.quantity("arguments", term))
            case (("raw" | "term"), (term,)):
                form = problem.terms[term]
                inputs = [Node("coordinate", data=i) for i in range(form.inputs)]
                if name == "raw" and isinstance(form, Expansion):
                    return form.nodes(inputs, self.layout.span(term).start)
                return self.term(term, inputs)
        return [UNREAD]
