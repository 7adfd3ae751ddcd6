"""A sum of Gaussian processes on fixed bases, with its weights in TensorFlow's variables."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde
from ..expression.graph import ZERO, Node, apply, total
from ..linalg.sines import BOX, frequencies
from ..problem.basis import Piece
from ..problem.unknowns import Function, bounded


class BasisTerm:
    """Its first variable holds what no fit moves, and the others the weights of its `pieces`.

    That is the middle of each input and the reciprocal of its half-width, and then for each of the
    `overlaps` with a parameter two vectors of weights, W and C. The term has the weights w - W C·w,
    so that it keeps no part of what that parameter can do.
    """

    def __init__(
        self,
        inputs: int,
        pieces: Sequence[Piece],
        function: Function | None = None,
        overlaps: int = 0,
    ) -> None:
        """It has the bounds of the `function` that it stands for."""
        self.inputs, self.pieces, self.function = inputs, tuple(pieces), function
        self.outputs, self.overlaps = 1 + max(piece.output for piece in pieces), overlaps
        self.ends = np.cumsum([0, *(piece.size for piece in pieces)]).tolist()
        fixed = np.r_[np.zeros(inputs), np.ones(inputs), np.zeros(2 * overlaps * self.ends[-1])]
        starts = [fixed, *(np.zeros((piece.size, 1)) for piece in pieces)]
        with tf.init_scope():
            self.trainable_variables = [tf.Variable(a.astype(dde.config.real(np))) for a in starts]

    def description(self) -> str:
        return json.dumps([self.pieces, self.overlaps])

    @classmethod
    def described(cls, text: str, inputs: int, function: Function | None) -> "BasisTerm":
        pieces, overlaps = json.loads(text)
        return cls(
            inputs, [Piece(o, tuple(taken), n) for o, taken, n in pieces], function, overlaps
        )

    def overlap_start(self, overlap: int) -> int:
        """Where its W stands in the first variable. C follows."""
        return 2 * self.inputs + 2 * overlap * self.ends[-1]

    def as_nodes(self, inputs: list[Node], start_of: Callable[[Any], int]) -> list[Node]:
        raw = self.raw_nodes(inputs, start_of)
        if self.function is None:
            return raw
        return [bounded(self.function, raw[0], lambda name, a: apply(name, a))]

    def raw_nodes(self, inputs: list[Node], start_of: Callable[[Any], int]) -> list[Node]:
        """The outputs before any bounds."""
        fixed, first = map(start_of, self.trainable_variables[:2])
        constrained = [
            Node("stop_gradient", [Node("value", data=fixed + i)]) for i in range(2 * self.inputs)
        ]
        scaled = [
            (x - middle) * scale
            for x, middle, scale in zip(inputs, constrained, constrained[self.inputs :])
        ]

        def sums(start: int) -> list[Node]:
            found = [ZERO] * self.outputs
            for piece, offset in zip(self.pieces, self.ends):
                found[piece.output] += piece.expansion(scaled, start + offset)
            return found

        outputs = sums(first)
        for start in (fixed + self.overlap_start(k) for k in range(self.overlaps)):
            amount = total(
                Node(
                    "expansion",
                    [Node("row", data=(start + self.ends[-1] + at, piece.size))],
                    first + at,
                )
                for piece, at in zip(self.pieces, self.ends)
            )
            outputs = [output - amount * shape for output, shape in zip(outputs, sums(start))]
        return outputs

    def __call__(self, inputs: tf.Tensor) -> tf.Tensor:
        """For what only TensorFlow can evaluate."""
        fixed, *kernels = map(tf.convert_to_tensor, self.trainable_variables)
        scaled = (inputs - fixed[: self.inputs]) * fixed[self.inputs : 2 * self.inputs]
        weights = tf.concat(kernels, 0)
        vectors = tf.reshape(fixed[2 * self.inputs :], (self.overlaps, 2, self.ends[-1]))
        weights -= tf.matmul(vectors[:, 0], tf.matmul(vectors[:, 1], weights), transpose_a=True)
        columns = [0 * scaled[:, :1]] * self.outputs
        for piece, start, end in zip(self.pieces, self.ends, self.ends[1:]):
            features = tf.ones_like(scaled[:, :1])
            for index in piece.inputs:
                x = scaled[:, index : index + 1]
                if piece.count:
                    omega = frequencies(piece.count).astype(x.dtype.as_numpy_dtype)
                    x = tf.sin((tf.clip_by_value(x, -BOX, BOX) + BOX) * omega)
                width = features.shape[1] * x.shape[1]
                features = tf.reshape(features[:, :, None] * x[:, None], (-1, width))
            columns[piece.output] += tf.matmul(features, weights[start:end])
        raw = tf.concat(columns, axis=1)
        return raw if self.function is None else bounded(self.function, raw)
