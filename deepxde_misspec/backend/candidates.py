"""The inputs that a missing term may have, where the user does not say."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .._backend import dde
from .._types import Tensor
from ..expression.derivatives import total_derivative
from ..expression.graph import Node, nodes_of, rewritten
from ..problem.arguments import needs_input
from ..problem.discrepancy import input_columns
from ..problem.forms import Inputs
from ..problem.names import derivative_name
from .readings import Readings
from .script import Script


def highest_orders(script: Script) -> np.ndarray:
    """Of each output along each axis, in the equation as written."""

    def carried_out(node: Node, args: list[Node]) -> Node | None:
        if node.op == "function":
            return Node("opaque", args, ("function", node.data))
        return total_derivative(args[0], node.data) if node.op == "derivative" else None

    orders = np.zeros((script.component_count, script.data.geom.dim), int)
    for node in nodes_of(rewritten(Readings(script).equation().nodes, carried_out), "jet"):
        component, counts = node.data
        orders[component] = np.maximum(orders[component], counts)
    return orders


def candidate_inputs(script: Script, *more: Inputs) -> tuple[Inputs, tuple[str, ...]]:
    """The states, their lower derivatives and the signals, with the names. `more` are added."""
    wanted = {
        derivative_name(name, script.coordinates, tuple(order * unit)): (component, axis, order)
        for component, (name, highest) in enumerate(zip(script.outputs, highest_orders(script)))
        for axis, unit in enumerate(np.eye(len(highest), dtype=int))
        for order in range(axis > 0, max(highest[axis], 1))
    }
    readings = Readings(script)
    signals = script.input_names(readings.inputs) if script.signal else ()

    def columns(
        x: Tensor, y: Tensor, call: Callable[..., Any], logged: Tensor = None
    ) -> dict[str, Any]:
        found = {}
        for name, (component, axis, order) in wanted.items():
            column = (y[0] if isinstance(y, tuple) else y)[:, component : component + 1]
            if order:
                first = dde.grad.jacobian(y, x, i=component, j=axis)
                column = reduce(
                    lambda u, j: dde.grad.jacobian(u, x, i=0, j=j), [axis] * (order - 1), first
                )
            found[name] = column
        found |= {name: logged[:, index : index + 1] for index, name in enumerate(signals)}
        for inputs in more:
            found = input_columns(inputs, x, call) | found
        return found

    def plain(x: Tensor, y: Tensor) -> dict[str, Any]:
        return columns(x, y, lambda f: f(x, y))

    def driven(x: Tensor, y: Tensor, logged: Tensor) -> dict[str, Any]:
        return columns(x, y, lambda f: f(x, y, logged) if needs_input(f) else f(x, y), logged)

    inputs: Inputs = driven if signals or any(map(needs_input, more)) else plain
    return inputs, tuple(readings.columns(inputs).columns) if more else (*wanted, *signals)
