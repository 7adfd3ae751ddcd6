"""Find comparisons and rounding in a traced problem. Automatic derivatives do not see them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import tensorflow as tf

from .layout import ancestors
from .tracing import differentiated, patched

_STEPS = {"Less", "LessEqual", "Greater", "GreaterEqual", "Sign", "Floor", "Ceil", "Round", "Rint"}
_STEPS |= {"FloorDiv", "LowerBound", "UpperBound"}


def _is_step(op: tf.Operation) -> bool:
    if op.type == "Cast":
        return op.inputs[0].dtype.is_floating and op.outputs[0].dtype.is_integer
    return op.type in _STEPS and op.inputs[0].dtype.is_floating


def compared_variables(graph: Any, results: list[tf.Tensor]) -> frozenset[int]:
    """The ids of the variables that go into a comparison on the way to these traced tensors."""
    used = set().union(*(ancestors(tensor.op) for tensor in results))
    feeding = set().union(*(ancestors(op) for op in used if _is_step(op)))
    handles = {id(outer) for outer, inner in graph.captures if inner.op in feeding}
    return frozenset(id(v) for v in graph.variables if id(v.handle) in handles)


def differentiates_a_step(x: tf.Tensor) -> bool:
    """Inside a trace: whether `dde.grad` was given something that holds a step along x."""
    inside = set().union(*(ancestors(ys.op) | {ys.op} for ys in differentiated()))
    return any(_is_step(op) and x.op in ancestors(op) for op in inside)


@contextmanager
def softened_signs(softness: tf.Tensor, count: int | None) -> Iterator[list[tf.Tensor]]:
    """Inside a trace, make `tf.sign` of a column a tanh, as wide as a share of its largest value.

    Dry friction has no solution where a body sticks, except as the limit of such a tanh.
    Refinement narrows it for as long as that moves the answer.
    """
    exact = tf.math.sign
    softened: list[tf.Tensor] = []

    def sign(x: Any, name: str | None = None) -> tf.Tensor:
        if tf.executing_eagerly() or not tf.is_tensor(x) or x.dtype != softness.dtype:
            return exact(x, name)
        if x.shape.rank != 2 or x.shape[0] not in (None, count):
            return exact(x, name)
        softened.append(x)
        largest = tf.stop_gradient(tf.reduce_max(abs(x), axis=0))
        return tf.tanh(x / (softness * largest + 1e-30))

    with patched(tf, "sign", sign), patched(tf.math, "sign", sign):
        yield softened
