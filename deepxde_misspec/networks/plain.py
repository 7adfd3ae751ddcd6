"""Recognise a network that is a plain stack of dense layers, which NumPy can stand in for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import dde
from .._types import Net
from ..backend.reader import read
from ..backend.script import is_untransformed
from ..expression.derivatives import total_derivative
from ..expression.evaluation import Leaves, Program
from ..expression.graph import Node, apply, is_opaque
from ..linalg.arrays import Array
from ..problem.perceptron import Perceptron


def activation_of(net: Net) -> Callable[[Array], tuple[Array, Array]] | None:
    """The one activation of such a net, as its values and its slopes. None for any other net."""
    if isinstance(net, Perceptron):
        node = apply("tanh", Node("coordinate", data=0)) if net.trainable_variables[2:] else None
    elif type(net) is dde.nn.FNN and not net.dropout_rate and is_untransformed(net):
        activations = {layer.activation for layer in net.denses[:-1]}
        whole = len(net.trainable_variables) == 2 * len(net.denses)
        node = _read(activations.pop()) if len(activations) == 1 and whole else None
    else:
        node = None
    if node is None or is_opaque([node]):
        return None
    program = Program([node, total_derivative(node, 0)])

    def activation(sums: Array) -> tuple[Array, Array]:
        values, slopes = program(Leaves(sums.reshape(-1, 1)))
        return values.reshape(sums.shape), np.broadcast_to(slopes, sums.size).reshape(sums.shape)

    return activation


def _read(activation: Any) -> Node:
    return read(lambda x, *_: [activation(x)], 1, 1, 0).nodes[0]
