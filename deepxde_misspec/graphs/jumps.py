"""Find comparisons and rounding in a traced problem. Automatic derivatives do not see them."""

from typing import Any

import tensorflow as tf

from .layout import ancestors
from .tracing import differentiated

_STEPS = {"Less", "LessEqual", "Greater", "GreaterEqual", "Sign", "Floor", "Ceil", "Round", "Rint"}
_STEPS |= {"FloorDiv", "LowerBound", "UpperBound"}


def _is_step(op: tf.Operation) -> bool:
    if op.type == "Cast":
        return op.inputs[0].dtype.is_floating and op.outputs[0].dtype.is_integer
    return op.type in _STEPS and op.inputs[0].dtype.is_floating


def compared_variables(graph: Any) -> frozenset[int]:
    """The ids of the variables whose values go into a comparison in a function's graph."""
    feeding = set().union(*(ancestors(op) for op in graph.get_operations() if _is_step(op)))
    handles = {id(outer) for outer, inner in graph.captures if inner.op in feeding}
    return frozenset(id(v) for v in graph.variables if id(v.handle) in handles)


def differentiates_a_step(x: tf.Tensor) -> bool:
    """Inside a trace: whether `dde.grad` was given something that holds a step along x."""
    inside = set().union(*(ancestors(ys.op) | {ys.op} for ys in differentiated()))
    return any(_is_step(op) and x.op in ancestors(op) for op in inside)
