"""Evaluate expressions on TensorFlow's tensors: the reverse of `reader`."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import tensorflow as tf

from .._backend import dde
from .._types import Tensor
from ..expression.graph import Node, ordered


def _indicator(comparison: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: tf.cast(comparison(a, b), a.dtype)


_SAME_NAME = (
    "add subtract multiply divide negative maximum minimum abs sqrt exp expm1 log log1p sin cos "
    "tan sinh cosh tanh sign floor ceil rint sigmoid softplus erf erfc"
)
_INVERSES = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(tf.math, name) for name in _SAME_NAME.split()},
    **{f"arc{name}": getattr(tf.math, f"a{name}") for name in _INVERSES},
    **{n: _indicator(getattr(tf.math, n)) for n in ("less", "less_equal", "equal", "not_equal")},
    "power": tf.pow,
    "mod": tf.math.floormod,
    "trunc": lambda a: tf.sign(a) * tf.floor(tf.abs(a)),
    "where": lambda condition, a, b: tf.where(tf.not_equal(condition, 0), a, b),
    "largest": lambda *args: reduce(tf.maximum, args),
    "smallest": lambda *args: reduce(tf.minimum, args),
    "scaled": lambda a, b: tf.where(tf.equal(a, 0), tf.zeros_like(a), a * b),
    "stop_gradient": tf.stop_gradient,
    "soft_sign": lambda a, _: tf.sign(a),
    "width": lambda a, _: a,
}


def on_tensors(
    roots: Sequence[Node], x: tf.Tensor, y: Tensor, other: Callable[[Node, list[Any]], Any]
) -> list[tf.Tensor]:
    """A column for each root, where the solution is y at the points x.

    `other(node, arguments)` gives the nodes that only the caller knows, such as parameters.
    """
    found: dict[Node, Any] = {}
    for node in ordered(roots):
        args = [found[arg] for arg in node.args]
        match node.op, node.data:
            case "constant", number:
                found[node] = tf.constant(number, x.dtype)
            case "softness", _:
                found[node] = tf.zeros((), x.dtype)
            case "coordinate", axis:
                found[node] = x[:, axis : axis + 1]
            case "jet", (component, orders):
                found[node] = _derivative(x, y, component, orders)
            case "derivative", axis:
                found[node] = dde.grad.jacobian(args[0] + 0 * x[:, :1], x, i=0, j=axis)
            case op, _ if op in _OPERATIONS:
                found[node] = _OPERATIONS[op](*args)
            case _:
                found[node] = other(node, args)
    return [found[root] if found[root].shape.rank else found[root] + 0 * x[:, :1] for root in roots]


def _derivative(x: tf.Tensor, y: Tensor, component: int, orders: Sequence[int]) -> tf.Tensor:
    """In forward mode each comes paired with its function."""
    for axis in (axis for axis, order in enumerate(orders) for _ in range(order)):
        y, component = dde.grad.jacobian(y, x, i=component, j=axis), 0
    return (y[0] if isinstance(y, tuple) else y)[:, component : component + 1]
