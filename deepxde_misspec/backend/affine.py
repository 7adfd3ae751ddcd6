"""Conditions that compare the solution or its normal derivative with numbers need no trace.

A trace would hold their points, and so have to be made again for every mesh.
"""

from typing import Any

import deepxde as dde
import numpy as np
import tensorflow as tf

from ..linalg.arrays import Array
from ..problem.observations import Observations, measures_operator
from ..problem.pde import is_measured
from .blocks import Batch
from .joint import Joint, output_transform
from .pointwise import Slopes
from .spline import derivatives

_KINDS = (Observations, dde.icbc.PointSetBC, dde.icbc.DirichletBC, dde.icbc.IC, dde.icbc.NeumannBC)


class Affine:
    """Residuals = weights · jets - values. It has the methods of `Pointwise`."""

    reads_values = softens = False

    def __init__(self, weights: Array, values: Array, order: int) -> None:
        self._weights, self._values, self.order = weights, values, order

    def __call__(self, values: Array, jets: Array, inputs: list[Any]) -> Array:
        return np.einsum("nk,nk->n", self._weights.reshape(jets.shape), jets) - self._values

    def slopes(self, values: Array, jets: Array, inputs: list[Any]) -> Slopes:
        return Slopes([self._weights], [{}], {})

    def pullback(
        self, values: Array, jets: Array, inputs: list[Any], seeds: Array
    ) -> tuple[Array, Array]:
        return 0 * values, seeds[:, None, None] * self._weights

    def unlearned(self) -> set[int]:
        return set()


def affine(joint: Joint, batch: Batch) -> Affine | None:
    """The batch without a trace, unless something in it is learned or transformed."""
    blocks = batch.sweeps[0]
    if output_transform(joint.net) is not None or any(b.condition is None for b in blocks):
        return None
    conditions = [joint.data.bcs[block.condition] for block in blocks]
    corrected = any(("condition", block.condition) in joint.targets for block in blocks)
    if corrected or not all(type(c) in _KINDS and not measures_operator(c) for c in conditions):
        return None
    order, dimension = int(isinstance(conditions[0], dde.icbc.NeumannBC)), batch.points.shape[1]
    wanted = derivatives(dimension, order)
    weights = np.zeros((len(batch.points), len(wanted), joint.component_count))
    values = np.zeros(len(batch.points))
    for block, condition in zip(blocks, conditions):
        rows = block.sources[0]
        with tf.GradientTape() as tape:
            measured = is_measured(condition)
            given = (
                condition.values if measured else condition.func(block.points, 0, block.size, None)
            )
        if tape.watched_variables() or isinstance(given, tf.Variable):
            return None
        values[rows] = np.ravel(given)
        normals = condition.geom.boundary_normal(block.points) if order else None
        weights[rows, :, condition.component] = normals @ wanted.T if order else 1.0
    return Affine(weights, values, order)
