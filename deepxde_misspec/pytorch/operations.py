"""PyTorch's functions by name, each as one of TensorFlow's tensors.

Their arguments are tensors of the default float, masks, and plain Python. A rule that does not take
the options that it is given raises TypeError, and the call then stays PyTorch's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde
from .._types import Operand

# What stands for the number of points where a trace leaves it open.
ANY_COUNT = 7901


def real(a: Operand) -> tf.Tensor:
    if tf.is_tensor(a):
        return tf.cast(a, dde.config.real(tf))
    return tf.constant(np.asarray(a, dde.config.real(np)))


def _mask(a: Operand) -> tf.Tensor:
    return tf.cast(a, tf.bool)


def _unary(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a: function(real(a))


def _binary(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: function(real(a), real(b))


def _reflected(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: function(real(b), real(a))


def _of_two(function: Callable[..., Any]) -> Callable[..., Any]:
    """`max` and `min` take another tensor, or an axis."""
    return lambda a, b: function(real(a), real(b)) if tf.is_tensor(b) else _no_rule()


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    def reduced(a: Operand, dim: Any = None, keepdim: bool = False) -> tf.Tensor:
        return function(real(a), axis=dim, keepdims=keepdim)

    return reduced


def _no_rule(*_: Any) -> Any:
    raise TypeError


def _clamp(a: Operand, min: Any = None, max: Any = None) -> tf.Tensor:
    a = real(a) if min is None else tf.maximum(real(a), real(min))
    return a if max is None else tf.minimum(a, real(max))


def _lengths(shape: tuple[Any, ...]) -> list[int]:
    given = shape[0] if isinstance(shape[0], list | tuple) else shape
    return [-1 if length == ANY_COUNT else length for length in given]


def _indexed(a: Operand, index: Any) -> tf.Tensor:
    """By slices, or by a list of columns."""
    parts = index if isinstance(index, tuple) else (index,)
    if len(parts) == 2 and isinstance(parts[1], list) and parts[0] in (slice(None), ...):
        return tf.gather(a, np.arange(a.shape[1])[parts[1]], axis=1)
    if not all(
        part is None or part is ... or isinstance(part, int | np.integer | slice) for part in parts
    ):
        raise TypeError
    return a[parts]


def _assigned(a: Operand, index: Any, value: Any) -> tf.Tensor:
    """With other values in some columns."""
    if not (isinstance(index, tuple) and len(index) == 2 == a.shape.rank):
        raise TypeError
    if not (isinstance(index[0], slice) and index[0] == slice(None)) or tf.is_tensor(index[1]):
        raise TypeError
    columns, places = tf.split(a, a.shape[1], axis=1), np.arange(a.shape[1])[index[1]]
    value = real(value) + tf.zeros_like(_indexed(a, index))
    new = tf.split(value, len(places), axis=1) if np.ndim(places) else [value[:, None]]
    for place, column in zip(np.ravel(places), new):
        columns[place] = column
    return tf.concat(columns, axis=1)


def _split(a: Operand, split_size_or_sections: Any, dim: int = 0) -> tuple[tf.Tensor, ...]:
    sizes = split_size_or_sections
    if isinstance(sizes, int):
        sizes = [min(sizes, a.shape[dim] - start) for start in range(0, a.shape[dim], sizes)]
    return tuple(tf.split(a, list(sizes), axis=dim))


def _matmul(a: Operand, b: Operand) -> tf.Tensor:
    a, b = real(a), real(b)
    if a.shape.rank != 2:
        raise TypeError
    return a @ b if b.shape.rank > 1 else (a @ b[:, None])[:, 0]


def _converted(a: Operand, *targets: Any, **options: Any) -> tf.Tensor:
    """To a device or a float, which all are one here."""
    kinds: list[Any] = [
        candidate
        for candidate in (*targets, options.get("dtype"))
        if hasattr(candidate, "is_floating_point")
    ]
    if not all(kind.is_floating_point for kind in kinds):
        raise TypeError
    return real(a) if kinds or any(map(tf.is_tensor, targets)) else a


def _gradients(outputs: Any, inputs: Any, grad_outputs: Any = None, **_: Any) -> tuple[Any, ...]:
    """`torch.autograd.grad`. DeepXDE's own call notes what has been differentiated."""
    ys, weights = tf.nest.flatten(outputs), tf.nest.flatten(grad_outputs)
    if any(weight is not None and not _is_one(weight) for weight in weights):
        return tuple(
            tf.gradients(ys, tf.nest.flatten(inputs), weights, unconnected_gradients="zero")
        )

    def by(x: tf.Tensor) -> tf.Tensor:
        if not ys[1:] and ys[0].shape[1:] == [1] and x.shape.rank == 2:
            return dde.grad.jacobian(ys[0], x, i=0)
        return tf.gradients(ys, x)[0]

    every = ((x, by(x)) for x in tf.nest.flatten(inputs))
    return tuple(tf.zeros_like(x) if found is None else found for x, found in every)


def _is_one(tensor: tf.Tensor) -> bool:
    if getattr(tensor.op, "type", "") == "BroadcastTo":
        tensor = tensor.op.inputs[0]
    return (value := tf.get_static_value(tensor)) is not None and bool(np.all(value == 1))


_SAME_NAME = (
    "abs sqrt rsqrt square reciprocal exp expm1 log log1p sin cos tan sinh cosh tanh asin acos "
    "atan asinh acosh atanh sign floor ceil round sigmoid erf erfc"
)
_ARITHMETIC = {
    "add": tf.add,
    "sub subtract": tf.subtract,
    "mul multiply": tf.multiply,
    "div divide truediv true_divide": tf.truediv,
    "pow": tf.pow,
    "mod remainder": tf.math.floormod,
    "floordiv floor_divide": tf.math.floordiv,
    "maximum": tf.maximum,
    "minimum": tf.minimum,
    "atan2 arctan2": tf.atan2,
    "xlogy": tf.math.xlogy,
    "lt less": tf.less,
    "le less_equal": tf.less_equal,
    "gt greater": tf.greater,
    "ge greater_equal": tf.greater_equal,
    "eq": tf.equal,
    "ne not_equal": tf.not_equal,
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "neg negative": _unary(tf.negative),
    "absolute": _unary(tf.abs),
    "log10": lambda a: tf.math.log(real(a)) / np.log(10),
    "log2": lambda a: tf.math.log(real(a)) / np.log(2),
    "relu": lambda a, inplace=False: tf.nn.relu(real(a)),
    "softplus": _unary(tf.math.softplus),
    "silu": lambda a, inplace=False: real(a) * tf.sigmoid(real(a)),
    "heaviside": lambda a, at: tf.where(tf.equal(real(a), 0), real(at), real(real(a) > 0)),
    "clamp clip": _clamp,
    "clamp_min": lambda a, min: _clamp(a, min),
    "clamp_max": lambda a, max: _clamp(a, None, max),
    "max": _of_two(tf.maximum),
    "min": _of_two(tf.minimum),
    "where": lambda condition, a, b: tf.where(_mask(condition), real(a), real(b)),
    "and logical_and": lambda a, b: _mask(a) & _mask(b),
    "or logical_or": lambda a, b: _mask(a) | _mask(b),
    "invert logical_not": lambda a: ~_mask(a),
    "sum": _reduction(tf.reduce_sum),
    "mean": _reduction(tf.reduce_mean),
    "prod": _reduction(tf.reduce_prod),
    "amax": _reduction(tf.reduce_max),
    "amin": _reduction(tf.reduce_min),
    "cat concat concatenate": lambda parts, dim=0: tf.concat(list(map(real, parts)), dim),
    "stack": lambda parts, dim=0: tf.stack(list(map(real, parts)), dim),
    "hstack": lambda parts: tf.concat(list(map(real, parts)), min(parts[0].shape.rank - 1, 1)),
    "column_stack": lambda parts: tf.concat(
        [real(part) if part.shape.rank > 1 else real(part)[:, None] for part in parts], 1
    ),
    "split": _split,
    "chunk": lambda a, chunks, dim=0: _split(a, -(-a.shape[dim] // chunks), dim),
    "unbind": lambda a, dim=0: tuple(tf.unstack(a, axis=dim)),
    "reshape view": lambda a, *shape: tf.reshape(a, _lengths(shape)),
    "flatten ravel": lambda a: tf.reshape(a, [-1]),
    "unsqueeze": lambda a, dim: tf.expand_dims(a, dim),
    "squeeze": lambda a, dim=None: (
        a if dim is not None and a.shape[dim] != 1 else tf.squeeze(a, dim)
    ),
    "T t": tf.transpose,
    "getitem": _indexed,
    "setitem": _assigned,
    "matmul mm": _matmul,
    "linear": lambda a, weight, bias=None: (
        _matmul(a, tf.transpose(weight)) + (0 if bias is None else real(bias))
    ),
    "detach data": tf.stop_gradient,
    "clone contiguous cpu pos positive": lambda a: a,
    "requires_grad": lambda a, *_: a,
    "float double": real,
    "bool": _mask,
    "int long": lambda a: tf.cast(a, tf.int64),
    "to type type_as": _converted,
    "grad": _gradients,
}
_RULES = {
    **{name: _unary(getattr(tf.math, name)) for name in _SAME_NAME.split()},
    **{
        f"arc{n}": _unary(getattr(tf.math, f"a{n}"))
        for n in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
    },
    **{
        name: _binary(operation)
        for names, operation in _ARITHMETIC.items()
        for name in names.split()
    },
    **{
        f"r{n}": _reflected(operation)
        for names, operation in _ARITHMETIC.items()
        for n in names.split()
    },
    **{name: operation for names, operation in _OTHERS.items() for name in names.split()},
}


def translated_call(name: str, args: Any, options: dict[str, Any]) -> Any:
    """Raises TypeError if there is no rule for it."""
    aliases = {"axis": "dim", "keepdims": "keepdim"}
    rule = _RULES.get(name.removeprefix("special_"), _no_rule)
    return rule(*args, **{aliases.get(key, key): value for key, value in options.items()})
