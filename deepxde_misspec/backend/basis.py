"""An `Expansion` in TensorFlow, for what only that can evaluate."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde
from ..linalg.sines import BOX, frequencies
from ..problem.bounds import bounded
from ..problem.forms import Expansion
from ..problem.unknowns import on_tensor


class BasisTerm:
    """Its first variable holds what no fit moves, and the others the weights of the pieces."""

    def __init__(self, form: Expansion, function: Any = None) -> None:
        """It has the bounds of the `function` that it stands for."""
        self.form, self.function = form, function
        fixed = np.zeros(form.overlap_start(form.overlaps))
        fixed[form.inputs : 2 * form.inputs] = 1.0
        starts = [fixed, *(np.zeros((piece.size, 1)) for piece in form.pieces)]
        with tf.init_scope():
            self.trainable_variables = [tf.Variable(a.astype(dde.config.real(np))) for a in starts]

    def __call__(self, inputs: tf.Tensor) -> tf.Tensor:
        form = self.form
        fixed, *kernels = map(tf.convert_to_tensor, self.trainable_variables)
        scaled = (inputs - fixed[: form.inputs]) * fixed[form.inputs : 2 * form.inputs]
        weights = tf.concat(kernels, 0)
        vectors = tf.reshape(fixed[2 * form.inputs :], (form.overlaps, 2, form.ends[-1]))
        weights -= tf.matmul(vectors[:, 0], tf.matmul(vectors[:, 1], weights), transpose_a=True)
        columns = [0 * scaled[:, :1]] * form.outputs
        for piece, start, end in zip(form.pieces, form.ends, form.ends[1:]):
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
        return raw if self.function is None else bounded(self.function, raw, on_tensor)
