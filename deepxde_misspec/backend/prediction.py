"""Let code that calls `model.net`, as DeepXDE's callbacks do, get a spline's solution."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ..linalg.arrays import Array


def differentiable(
    derivative: Callable[[Array, tuple[int, ...]], Array], outputs: int, transform: Any
) -> Any:
    """A stand-in for a net, given `derivative(points, orders)` and its output transform."""

    def of_orders(x: tf.Tensor, orders: tuple[int, ...]) -> tf.Tensor:
        def values(points: Array) -> Array:
            return derivative(points, orders).astype(points.dtype)

        @tf.custom_gradient
        def evaluated(x: tf.Tensor) -> tuple[tf.Tensor, Any]:
            def pullback(upstream: tf.Tensor) -> tf.Tensor:
                higher = np.array(orders) + np.eye(len(orders), dtype=int)
                slopes = [of_orders(x, tuple(orders)) for orders in higher.tolist()]
                return tf.stack([tf.reduce_sum(upstream * slope, 1) for slope in slopes], axis=1)

            y = tf.numpy_function(values, [x], x.dtype, stateful=False)
            return tf.reshape(y, (tf.shape(x)[0], outputs)), pullback

        return evaluated(x)

    def call(inputs: Any, **_: Any) -> tf.Tensor:
        x = tf.convert_to_tensor(inputs)
        y = of_orders(x, (0,) * x.shape[1])
        return y if transform is None else transform(x, y)

    return call
