"""Pairs of a PyTorch tensor and a TensorFlow variable that are kept equal."""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import torch

from .._backend import dde
from ..backend.tracing import storage
from ..linalg.arrays import Array

_TENSOR = "_misspec_tensor"  # on a variable that came first: its tensor


@dataclass
class _Pair:
    """The one that came first keeps the other alive."""

    tensor: weakref.ref
    variable: Any  # or a weak reference to it
    transposed: bool
    value: Array  # that both had when they were last made equal


_PAIRS: dict[int, _Pair] = {}


def mirror(
    tensor: torch.Tensor, variable: Any, transposed: bool = False, weak: bool = False
) -> None:
    """The variable gets the tensor's value."""
    value = _value(tensor, transposed)
    with tf.init_scope():
        variable.assign(value)
    held = weakref.ref(variable) if weak else lambda: variable
    _PAIRS[id(tensor)] = _Pair(weakref.ref(tensor), held, transposed, value)
    weakref.finalize(tensor, _PAIRS.pop, id(tensor), None)


def variable_for(tensor: torch.Tensor) -> Any:
    """Of one that is learned, such as a `dde.Variable`. It has the default float."""
    if id(tensor) not in _PAIRS:
        with tf.init_scope():
            mirror(tensor, tf.Variable(_value(tensor, False).astype(dde.config.real(np))))
    pair = _PAIRS[id(tensor)]
    return tf.transpose(pair.variable()) if pair.transposed else pair.variable()


def tensor_for(variable: Any) -> torch.Tensor:
    variable = storage(variable)
    for pair in list(_PAIRS.values()):
        if pair.variable() is variable and (found := pair.tensor()) is not None:
            return found
    with tf.init_scope():
        tensor = torch.from_numpy(np.array(variable.numpy())).requires_grad_()
    mirror(tensor, variable, weak=True)
    setattr(variable, _TENSOR, tensor)
    return tensor


def mirrored() -> list[torch.Tensor]:
    return [tensor for pair in list(_PAIRS.values()) if (tensor := pair.tensor()) is not None]


def synchronise() -> None:
    """In each pair, the one that has changed gives its value to the other."""
    for pair in list(_PAIRS.values()):
        if (tensor := pair.tensor()) is None or (variable := pair.variable()) is None:
            continue
        if not np.array_equal(value := _value(tensor, pair.transposed), pair.value, True):
            variable.assign(value)
        elif not np.array_equal(new := np.array(variable.numpy(), value.dtype), value, True):
            with torch.no_grad():
                tensor.copy_(torch.from_numpy(np.array(new.T if pair.transposed else new)))
        pair.value = _value(tensor, pair.transposed)


def _value(tensor: torch.Tensor, transposed: bool) -> Array:
    found = tensor.detach().cpu().numpy().copy()
    return found.T if transposed else found
