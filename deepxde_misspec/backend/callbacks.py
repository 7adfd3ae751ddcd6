"""Run TensorFlow code that calls back into Python, where further graphs are run.

Every graph runs on a thread of TensorFlow's pool, which has one for each core. A callback holds
its thread, so the graphs that it calls wait for ever unless another is free.
"""

import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import tensorflow as tf

from .tracing import Graph, trace

_CALLING_BACK = threading.Lock()  # so that callbacks never hold more than one thread
_PATIENCE = 2.0  # seconds. Giving up too soon only costs speed.


def trace_with_callbacks(function: Callable[..., Any], *specs: tf.TensorSpec) -> Callable[..., Any]:
    """As `trace`; but with a pool of one thread, the function runs eagerly in its caller's."""
    with _CALLING_BACK:
        spare = _has_a_spare_thread()
    return partial(_in_turn, trace(function, *specs)) if spare else partial(_eagerly, function)


def _in_turn(graph: Graph, *arguments: tf.Tensor) -> Any:
    if not tf.executing_eagerly():
        return graph(*arguments)
    with _CALLING_BACK:
        return graph(*arguments)


def _eagerly(function: Callable[..., Any], *arguments: tf.Tensor) -> Any:
    return tf.nest.map_structure(tf.convert_to_tensor, function(*arguments))


@cache
def _has_a_spare_thread() -> bool:
    """Found by trying: the pool's size follows from settings that cannot all be read."""
    inner = trace(lambda: tf.constant(1))
    inner()

    def callback() -> bool:
        thread = threading.Thread(target=inner)
        thread.start()
        thread.join(_PATIENCE)
        return not thread.is_alive()

    return bool(trace(lambda: tf.numpy_function(callback, [], tf.bool))())
