"""The derivatives of pointwise residuals with respect to dense layers, as outer products."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from ..discretization.layout import Part
from .layout import added_to, consumers, is_product


class Layers:
    """Inside a trace: where some dense layers were used, given the tensors that they read as."""

    def __init__(self, parts: list[Part], tensors: dict[Part, list[tf.Tensor]]) -> None:
        self.parts, self._uses = parts, [_uses(*tensors[part]) for part in parts]

    def inputs(self) -> dict[int, tf.Tensor]:
        """What each first layer receives, by its index."""
        inputs = {}
        for index, (part, uses) in enumerate(zip(self.parts, self._uses)):
            forward = [op for op, _ in uses or [] if not op.get_attr("transpose_b")]
            if part.first and forward:
                inputs[index] = forward[0].inputs[0]
        return inputs

    def factors(
        self, error: tf.Tensor, seed: Any, count: int | None, also: Sequence[tf.Tensor] = ()
    ) -> tuple[dict[int, tuple[tf.Tensor, tf.Tensor]], list[Any]] | None:
        """Each layer's left and right factors at `count` points, and the gradients by `also`.

        None if a layer is used in a way that does not keep the points apart.
        """
        if any(use is None for use in self._uses):
            return None
        uses: Any = self._uses
        outputs = [op.outputs[0] for layer_uses in uses for op, _ in layer_uses]
        found = tf.gradients(error, [*also, *outputs], grad_ys=seed)
        gradients, factors = iter(found[len(also) :]), {}
        for index, (part, layer_uses) in enumerate(zip(self.parts, uses)):
            lefts, rights = [], []
            for (op, biased), gradient in zip(layer_uses, gradients):
                if gradient is None:
                    continue
                if op.inputs[0].shape[0] not in (None, count):
                    return None
                pair = (op.inputs[0], tf.convert_to_tensor(gradient))
                left, right = pair[::-1] if op.get_attr("transpose_b") else pair
                if part.biased:
                    left = tf.pad(left, [[0, 0], [0, 1]], constant_values=float(biased))
                lefts.append(left)
                rights.append(right)
            if lefts:
                left, right = (
                    tf.ensure_shape(tf.stack(side, axis=1), [count, len(side), width])
                    for side, width in zip((lefts, rights), part.shape)
                )
                factors[index] = (left, right)
        return factors, found[: len(also)]


def _uses(kernel: tf.Tensor, *bias: tf.Tensor) -> list[tuple[tf.Operation, bool]] | None:
    """Each product with a layer's kernel, and whether the bias is added to it.

    None if the kernel is used in any other way.
    """
    uses = [(op, alias) for op, alias in consumers(kernel) if op.type not in ("Shape", "ZerosLike")]
    if not all(is_product(op, alias) for op, alias in uses):
        return None
    return [(op, bool(bias) and added_to(op, bias[0]) is not None) for op, _ in uses]
