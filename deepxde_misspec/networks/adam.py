"""The paper's training recipe on the flat vector of values: Glorot weights, then Adam."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ..backend.tracing import trace
from ..linalg.arrays import Array
from ..problem.bounds import raw_start
from .residuals import Residuals

_STRETCH = 500  # steps in one call of the graph
_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-7  # Keras's defaults, which DeepXDE uses


class Adam:
    """Minimises the sum of each block's mean square. Keras's Adam would need variables."""

    def __init__(self, residuals: Residuals, bounds: Array, learning_rate: float) -> None:
        self.layout = residuals.layout
        weights = np.empty(residuals.size)
        for block in residuals.blocks:
            # The noise of a penalty is such that it already adds up to its share of the loss.
            penalty = isinstance(block.noise, np.ndarray) and not block.measured
            weights[block.rows] = np.asarray(block.noise) ** -2 if penalty else 1 / block.size

        scalar, vector = (tf.TensorSpec(shape, tf.float64) for shape in ([], [self.layout.size]))

        def gradient(values: tf.Tensor) -> tf.Tensor:
            loss = tf.reduce_sum(weights * residuals.evaluate(values) ** 2)
            return tf.convert_to_tensor(tf.gradients(loss, values)[0])

        graph = trace(gradient, vector)

        def step(i: tf.Tensor, values: tf.Tensor, mean: tf.Tensor, square: tf.Tensor) -> tuple:
            slope = graph(values)
            mean += (1 - _BETA_1) * (slope - mean)
            square += (1 - _BETA_2) * (slope**2 - square)
            rate = learning_rate * tf.sqrt(1 - _BETA_2 ** (i + 1)) / (1 - _BETA_1 ** (i + 1))
            values -= rate * mean / (tf.sqrt(square) + _EPSILON)
            return i + 1, tf.clip_by_value(values, *bounds), mean, square

        self._run = trace(
            lambda end, *state: tf.while_loop(lambda i, *_: i < end, step, state),
            *(scalar, scalar, vector, vector, vector),
        )

    def __call__(
        self, guesses: Array, rng: np.random.Generator, steps: int, on_stretch: Callable[[], None]
    ) -> Array:
        """Train from fresh weights. `guesses` supplies all that is not in a dense layer."""
        values = guesses.copy()
        for part in self.layout.parts:
            if part.dense:
                inputs, units = part.shape[0] - part.biased, part.shape[1]
                part.of(values)[:] = 0.0
                part.of(values)[:inputs] = rng.normal(
                    0, np.sqrt(2 / (inputs + units)), (inputs, units)
                )
        for function in self.layout.unknowns.functions:
            values[self.layout.span(function.name).stop - 1] = raw_start(function)
        state = [tf.constant(a, tf.float64) for a in (0.0, values, 0 * values, 0 * values)]
        for start in range(0, steps, _STRETCH):
            state = self._run(tf.constant(min(start + _STRETCH, steps), tf.float64), *state)
            on_stretch()
        return state[1].numpy()
