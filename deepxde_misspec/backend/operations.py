"""TensorFlow's operations on arrays of nodes, in which one row stands for all points."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import tensorflow as tf

from ..expression.graph import Node, apply, constant, nodes_of, soft_sign, total
from ..linalg.arrays import Array

# The numbers of points in the two traces of a reading. No other axis is likely to have either.
POINT_COUNTS = (7919, 7927)


class NoRule(Exception):
    """An operation that has to stay opaque."""


def _named(name: str) -> Callable[..., Node]:
    return partial(apply, name)


def _sign(a: Node) -> Node:
    varies = nodes_of([a], "coordinate", "jet", "input", "opaque")
    return soft_sign(a) if varies else apply("sign", a)


def _unless_zero(operation: Callable[[Node, Node], Node], which: int) -> Callable[..., Node]:
    return lambda *args: apply("where", args[which], operation(*args), 0)


_SAME_NAME = (
    "Add Maximum Minimum Abs Sqrt Exp Expm1 Log Log1p Sin Cos Tan Sinh Cosh Tanh Floor Ceil Rint "
    "Less Equal Sigmoid Softplus Erf Erfc"
)
_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: _named(name.lower()) for name in _SAME_NAME.split()},
    **{f"A{n}": _named(f"arc{n}") for n in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "AddV2": _named("add"),
    "BiasAdd": _named("add"),
    "AddN": lambda *terms: reduce(Node.__add__, terms),
    "Sub": _named("subtract"),
    "Mul": _named("multiply"),
    "RealDiv": _named("divide"),
    "DivNoNan": _unless_zero(Node.__truediv__, 1),
    "MulNoNan": _unless_zero(Node.__mul__, 1),
    "Xlogy": _unless_zero(lambda a, b: a * apply("log", b), 0),
    "FloorDiv": lambda a, b: apply("floor", a / b),
    "FloorMod": _named("mod"),
    "Neg": _named("negative"),
    "Pow": _named("power"),
    "Square": lambda a: a**2,
    "SquaredDifference": lambda a, b: (a - b) ** 2,
    "Reciprocal": lambda a: 1 / a,
    "Rsqrt": lambda a: a**-0.5,
    "Relu": lambda a: apply("maximum", 0, a),
    "Round": _named("rint"),
    "Sign": _sign,
    "LessEqual": _named("less_equal"),
    "Greater": lambda a, b: apply("less", b, a),
    "GreaterEqual": lambda a, b: apply("less_equal", b, a),
    "NotEqual": _named("not_equal"),
    "LogicalAnd": _named("multiply"),
    "LogicalOr": lambda a, b: a + b - a * b,
    "LogicalNot": lambda a: 1 - a,
    "SelectV2": _named("where"),
    "StopGradient": _named("stop_gradient"),
    "ZerosLike": lambda a: constant(0),
    "OnesLike": lambda a: constant(1),
}
_REDUCTIONS: dict[str, Callable[..., Node]] = {
    "Sum": lambda *terms: total(terms),
    "Mean": lambda *terms: total(terms) / len(terms),
    "Prod": lambda *factors: reduce(Node.__mul__, factors),
    "Max": _named("largest"),
    "Min": _named("smallest"),
}


def one_row(shape: tf.TensorShape, largest: int) -> tuple[int, ...]:
    """The shape of the array that stands for a tensor."""
    if not shape.is_fully_defined() or sum(length in POINT_COUNTS for length in shape) > 1:
        raise NoRule
    found = tuple(1 if length in POINT_COUNTS else length for length in shape)
    if np.prod(found) > largest:
        raise NoRule
    return found


def lifted(array: Any) -> Array:
    """An array of numbers or of nodes, as one of nodes."""
    if array.dtype == object:
        return array
    if array.dtype.kind not in "biuf" or array.size >= min(POINT_COUNTS):
        raise NoRule
    return np.asarray(np.frompyfunc(constant, 1, 1)(array), object)


def evaluated(op: tf.Operation, args: list[Array], shapes: list[tuple[int, ...]]) -> list[Array]:
    """The outputs of an operation, which must have these shapes."""
    try:
        found = _applied(op, args, shapes[0])
        found = [np.asarray(a) for a in (found if isinstance(found, list) else [found])]
    except (IndexError, ValueError) as error:  # as for a row that is picked from the points
        raise NoRule from error
    spanned = map(_has_points, op.outputs)
    mixes = op.type != "Shape" and any(_has_points(t) for t in op.inputs) and not all(spanned)
    if mixes or [a.shape for a in found] != shapes:
        raise NoRule
    return found


def _has_points(tensor: tf.Tensor) -> bool:
    return _points_axis(tensor) is not None


def _points_axis(tensor: tf.Tensor) -> int | None:
    lengths = tensor.shape if tensor.shape.rank is not None else ()
    return next((axis for axis, length in enumerate(lengths) if length in POINT_COUNTS), None)


def _applied(op: tf.Operation, args: list[Array], shape: tuple[int, ...]) -> Any:
    if op.type in _ELEMENTWISE:
        return np.frompyfunc(_ELEMENTWISE[op.type], len(args), 1)(*map(lifted, args))
    if op.type in _REDUCTIONS:
        axes = _whole(args[1])
        groups = np.moveaxis(lifted(args[0]), axes, range(-len(axes), 0))
        groups = groups.reshape(int(np.prod(shape)), -1)
        return np.array([_REDUCTIONS[op.type](*group) for group in groups], object).reshape(shape)
    match op.type:
        case "Const":
            return _collapsed(tf.make_ndarray(op.get_attr("value")))
        case "Shape" if op.inputs[0].shape.is_fully_defined():
            return np.array(op.inputs[0].shape)
        case "Identity" | "ReadVariableOp" | "EnsureShape" | "Snapshot":
            return _collapsed(args[0])
        case "IdentityN" if op.inputs[0].op.type == "Tanh":  # its gradient is the exact one
            return args
        case "Cast":
            return _cast(args[0], op.inputs[0].dtype, op.outputs[0].dtype)
        case "Reshape" | "ExpandDims" | "Squeeze" if _keeps_rows(op):
            return args[0].reshape(shape)
        case "Fill" | "BroadcastTo":
            return np.broadcast_to(args[op.type == "Fill"], shape)
        case "Tile":
            return np.tile(args[0], [1 if n in POINT_COUNTS else n for n in _whole(args[1])])
        case "Transpose":
            return args[0].transpose(_whole(args[1]))
        case "StridedSlice":
            return _sliced(op, *args)
        case "Slice":
            return args[0][tuple(slice(a, a + n) for a, n in zip(_whole(args[1]), shape))]
        case "GatherV2" if not op.get_attr("batch_dims"):
            if op.inputs[0].shape[axis := _whole(args[2])[0]] not in POINT_COUNTS:
                return np.take(args[0], _whole(args[1]), axis).reshape(shape)
        case "ResourceGather" if not op.get_attr("batch_dims"):
            return np.take(args[0], _whole(args[1]), 0).reshape(shape)
        case "ConcatV2":
            return np.concatenate([lifted(a) for a in args[:-1]], _whole(args[-1])[0])
        case "Pack":
            return np.stack([lifted(a) for a in args], op.get_attr("axis"))
        case "Unpack":
            return list(np.moveaxis(args[0], op.get_attr("axis"), 0))
        case "Split":
            return np.split(args[1], len(op.outputs), _whole(args[0])[0])
        case "SplitV":
            axis = _whole(args[2])[0]
            return np.split(args[0], np.cumsum([t.shape[axis] for t in op.outputs])[:-1], axis)
        case "MatMul":
            flags = (op.get_attr("transpose_a"), op.get_attr("transpose_b"))
            a, b = (lifted(a).T if flag else lifted(a) for a, flag in zip(args, flags))
            return a @ b
    raise NoRule


def _cast(array: Array, source: tf.DType, target: tf.DType) -> Any:
    if target.is_bool and not source.is_bool:
        return np.frompyfunc(partial(apply, "not_equal", 0), 1, 1)(lifted(array))
    if source.is_floating and not target.is_floating:
        return np.frompyfunc(_named("trunc"), 1, 1)(lifted(array))
    return array


def _collapsed(array: Array) -> Array:
    """A constant that is the same at all points, as its first row."""
    if array.ndim and len(array) in POINT_COUNTS and np.all(array == array[:1]):
        return array[:1]
    return array


def _whole(array: Array) -> list[int]:
    """Indices, axes or sizes, which must be known."""
    nodes = lifted(array).ravel()
    if any(node.op != "constant" for node in nodes):
        raise NoRule
    return [int(node.data) for node in nodes]


def _keeps_rows(op: tf.Operation) -> bool:
    """Whether a change of shape leaves the entries of each point together."""
    before = [
        np.prod(list(tensor.shape[: _points_axis(tensor)])) if _has_points(tensor) else 0
        for tensor in (op.inputs[0], op.outputs[0])
    ]
    return before[0] == before[1]


def _sliced(op: tf.Operation, array: Array, *limits: Array) -> Any:
    def has(mask: str, place: int) -> bool:
        return bool(op.get_attr(f"{mask}_mask") >> place & 1)

    index: list[Any] = []
    for place, (begin, end, stride) in enumerate(zip(*map(_whole, limits))):
        if has("ellipsis", place) or has("new_axis", place):
            index.append(... if has("ellipsis", place) else None)
        elif has("shrink_axis", place):
            index.append(begin)
        else:
            ends = None if has("begin", place) else begin, None if has("end", place) else end
            index.append(slice(*ends, stride))
    if _has_points(op.inputs[0]):  # the points must stay in their order
        shape = op.inputs[0].shape
        rows = np.arange(shape[_points_axis(op.inputs[0])])
        rows = rows.reshape([n if n in POINT_COUNTS else 1 for n in shape])
        picked = np.broadcast_to(rows, shape)[tuple(index)]
        if picked.size and picked.flat[0] != 0:
            raise NoRule
    return array[tuple(index)]
