"""The default network for a discrepancy or an unknown function."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from .._backend import dde, tf
from .arguments import as_integer, as_list


class Term(Protocol):
    """Anything learned that maps columns of inputs to columns of outputs."""

    @property
    def trainable_variables(self) -> Sequence[Any]: ...

    def __call__(self, inputs: tf.Tensor) -> tf.Tensor: ...


def as_widths(hidden: Any) -> list[int] | None:
    """The widths of the hidden layers that a user asked for, if any."""
    return None if hidden is None else [as_integer("hidden", n, 1) for n in as_list(hidden)]


class Perceptron:
    """Dense tanh layers. Unlike a Keras net it can be built in the middle of a trace.

    The Glorot starting weights depend on `name` and on DeepXDE's seed, and on nothing else.
    """

    def __init__(self, name: str, inputs: int, hidden: Sequence[int] | None, outputs: int) -> None:
        self.is_default, self.outputs = hidden is None, outputs
        if hidden is None:
            hidden = [24, 24] if inputs == 1 else [32, 32]
        rng = np.random.default_rng([zlib.crc32(name.encode()), dde.config.random_seed or 0])
        self.inputs = inputs
        self._auxiliary_vars: Any = None  # as on DeepXDE's nets
        self.trainable_variables: list[tf.Variable] = []
        with tf.init_scope():
            for fan_in, fan_out in pairwise([inputs, *hidden, outputs]):
                kernel = rng.normal(0, np.sqrt(2 / (fan_in + fan_out)), (fan_in, fan_out))
                for start in (kernel, np.zeros(fan_out)):
                    self.trainable_variables.append(tf.Variable(start.astype(dde.config.real(np))))

    def __call__(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        return self.call(inputs)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        kernels, biases = self.trainable_variables[::2], self.trainable_variables[1::2]
        for kernel, bias in zip(kernels[:-1], biases):
            inputs = tf.tanh(tf.matmul(inputs, kernel) + bias)
        return tf.matmul(inputs, kernels[-1]) + biases[-1]
