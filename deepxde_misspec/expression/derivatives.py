"""Exact derivatives of expressions, as expressions."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .graph import ONE, STEPS, ZERO, Node, apply, jet, nodes_of, ordered, total

# From a node and its arguments to its derivative by each argument.
_PARTIALS: dict[str, Callable[..., tuple]] = {
    "add": lambda f, a, b: (1, 1),
    "multiply": lambda f, a, b: (b, a),
    "divide": lambda f, a, b: (1 / b, -f / b),
    "power": lambda f, a, b: (b * a ** (b - 1), f * _log_where_positive(a)),
    "arctan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "abs": lambda f, a: (apply("sign", a),),
    "sqrt": lambda f, a: (0.5 / f,),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (f + 1,),
    "log": lambda f, a: (1 / a,),
    "log1p": lambda f, a: (1 / (1 + a),),
    "sin": lambda f, a: (apply("cos", a),),
    "cos": lambda f, a: (-apply("sin", a),),
    "tan": lambda f, a: (1 + f * f,),
    "arcsin": lambda f, a: (1 / apply("sqrt", 1 - a * a),),
    "arccos": lambda f, a: (-1 / apply("sqrt", 1 - a * a),),
    "arctan": lambda f, a: (1 / (1 + a * a),),
    "sinh": lambda f, a: (apply("cosh", a),),
    "cosh": lambda f, a: (apply("sinh", a),),
    "tanh": lambda f, a: (1 - f * f,),
    "arcsinh": lambda f, a: (1 / apply("sqrt", a * a + 1),),
    "arccosh": lambda f, a: (1 / apply("sqrt", a * a - 1),),
    "arctanh": lambda f, a: (1 / (1 - a * a),),
    "sigmoid": lambda f, a: (f * (1 - f),),
    "softplus": lambda f, a: (apply("sigmoid", a),),
    "erf": lambda f, a: (2 / np.sqrt(np.pi) * apply("exp", -a * a),),
    "erfc": lambda f, a: (-2 / np.sqrt(np.pi) * apply("exp", -a * a),),
    "mod": lambda f, a, b: (1, -apply("floor", a / b)),
    "soft_sign": lambda f, a, width: ((1 - f * f) / width, 0),
}
_FLAT = (*STEPS, "stop_gradient", "width")
# These have an infinite slope at the end of their range, where a guard such as max(u, 0) stops.
_STEEP = ("sqrt", "power", "log", "log1p", "arcsin", "arccos", "arccosh", "arctanh")


def partial_derivatives(roots: Sequence[Node], by: Sequence[Node]) -> list[list[Node]]:
    """For each of some nodes, the derivative of every root by it."""
    nodes = ordered(roots)
    return [_pushed(roots, nodes, {one: ONE}) for one in by]


def total_derivative(root: Node, axis: int) -> Node:
    """Along a coordinate, through the solution. As in DeepXDE, an input counts as constant."""
    nodes, seeds = ordered([root]), {Node("coordinate", data=axis): ONE}
    for node in nodes:
        if node.op == "jet":
            component, orders = node.data
            seeds[node] = jet(component, (n + (i == axis) for i, n in enumerate(orders)))
    return _pushed([root], nodes, seeds)[0]


def _pushed(roots: Sequence[Node], nodes: list[Node], seeds: dict[Node, Node]) -> list[Node]:
    """Forward-mode differentiation. `seeds` are the derivatives of some of the nodes."""
    found = dict(seeds)
    for node in nodes:
        if node not in found and node.op not in _FLAT and any(a in found for a in node.args):
            found[node] = _chained(node, [found.get(arg, ZERO) for arg in node.args])
    return [found.get(root, ZERO) for root in roots]


def _chained(node: Node, changes: list[Node]) -> Node:
    """The derivative of a node, given those of its arguments."""
    if node.op in ("subtract", "negative"):
        return apply(node.op, *changes)
    if node.op == "where":  # so a branch that is not taken may be NaN
        return apply("where", node.args[0], *changes[1:])
    if node.op in ("maximum", "minimum"):
        smaller, larger = node.args[::-1] if node.op == "maximum" else node.args
        return apply("where", apply("less_equal", smaller, larger), *changes)
    if node.op in ("largest", "smallest"):
        ties = [apply("equal", arg, node) for arg in node.args]
        return total(map(partial(apply, "scaled"), ties, changes)) / total(ties)
    if node.op == "scaled":
        a, b = node.args
        return apply("scaled", changes[0], b) + apply("scaled", a, changes[1])
    if node.op == "sines":  # `expansion` takes the derivative of its argument from here
        return changes[0]
    if node.op == "expansion":
        return total(_raised(node, index) * change for index, change in enumerate(changes))
    if node.op == "opaque":
        return Node("opaque", [node, *changes], "derivative")
    partials = _PARTIALS[node.op](node, *node.args)
    guarded = node.op in _STEEP and nodes_of(changes, "where", "scaled")
    return total(map(partial(apply, "scaled" if guarded else "multiply"), changes, partials))


def _raised(expansion: Node, index: int) -> Node:
    """A sum of products of sines, differentiated by one of its inputs."""
    args = list(expansion.args)
    count, order = args[index].data
    args[index] = Node("sines", args[index].args, (count, order + 1))
    return Node("expansion", args, expansion.data)


def _log_where_positive(a: Node) -> Node:
    return apply("log", apply("where", apply("less", 0, a), a, 1))
