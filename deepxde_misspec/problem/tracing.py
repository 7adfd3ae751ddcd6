"""Trace the user's code, which closes over variables, into pure TensorFlow graphs.

A pure graph takes the weights as an argument. It never writes to the user's network, and
threads can share it.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import deepxde as dde
import tensorflow as tf

# Tracing patches shared objects and DeepXDE's cache of derivatives.
_TRACING = threading.RLock()


def trace(function: Callable[..., Any], *specs: tf.TensorSpec) -> Any:
    """The concrete graph of `function`, with any nested `tf.function` inlined."""

    def inlined(*arguments: tf.Tensor) -> Any:
        before = tf.config.functions_run_eagerly()
        tf.config.run_functions_eagerly(True)
        try:
            return function(*arguments)
        finally:
            tf.config.run_functions_eagerly(before)
            dde.grad.clear()

    with _TRACING:
        try:
            return tf.function(inlined, autograph=False).get_concrete_function(*specs)
        except tf.errors.OperatorNotAllowedInGraphError:
            # AutoGraph is slow, and only needed where the equation branches on a tensor.
            return tf.function(inlined).get_concrete_function(*specs)


def storage(variable: Any) -> tf.Variable:
    """The TensorFlow variable behind a Keras 3 variable, or the variable itself."""
    return variable if isinstance(variable, tf.Variable) else variable.value


@contextmanager
def patched(target: Any, attribute: str, value: Any) -> Iterator[None]:
    """Give one object's attribute another value for a while."""
    with _TRACING:
        before = dict(vars(target))
        vars(target)[attribute] = value
        try:
            yield
        finally:
            if attribute in before:
                vars(target)[attribute] = before[attribute]
            else:
                del vars(target)[attribute]


@contextmanager
def substituted(variables: Sequence[Any], tensors: Sequence[tf.Tensor]) -> Iterator[None]:
    """Make each variable read as the matching tensor.

    Keras has a public scope for this, but `dde.Variable` is a bare TensorFlow variable, and
    every read of either kind goes through the one method replaced here.
    """
    with ExitStack() as stack:
        for variable, tensor in zip(variables, tensors, strict=True):
            stack.enter_context(patched(storage(variable), "_read_variable_op", _reader(tensor)))
        yield


def _reader(tensor: tf.Tensor) -> Callable[..., tf.Tensor]:
    return lambda *_, **__: tensor
