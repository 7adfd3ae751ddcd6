"""Make a network linear in its weights, about given weights, for the length of a trace."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import tensorflow as tf

from .._types import Net
from .tracing import patched, substituted


@contextmanager
def tangent(
    net: Net, variables: Sequence[Any], about: Sequence[tf.Tensor], moves: Sequence[tf.Tensor]
) -> Iterator[None]:
    """Make `net(x)` give f(x; about) + f'(x; about) moves, with any output transform exact."""

    def extended(y: tf.Tensor) -> tf.Tensor:
        # The pull-back is linear in its seed, so pulling back through it pushes forward.
        seed = tf.zeros_like(y)
        pulled = tf.gradients(y, list(about), grad_ys=seed)
        used = [(tf.convert_to_tensor(g), move) for g, move in zip(pulled, moves) if g is not None]
        return y + tf.gradients([g for g, _ in used], seed, grad_ys=[m for _, m in used])[0]

    call, transform = net.call, getattr(net, "_output_transform", None)

    def linear_call(inputs: tf.Tensor, **options: Any) -> tf.Tensor:
        transformed: list[bool] = []

        def linear_transform(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
            transformed.append(True)
            return transform(x, extended(y))  # type: ignore[misc]

        with patched(net, "_output_transform", transform and linear_transform):
            y = call(inputs, **options)
        return y if transformed else extended(y)

    with substituted(variables, about), patched(net, "call", linear_call):
        yield
