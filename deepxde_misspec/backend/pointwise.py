"""The residuals of one batch as a traced function of the solution's jets at its points."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import tensorflow as tf

from ..linalg.arrays import Array
from .blocks import Batch
from .joint import Joint
from .jumps import softened_signs
from .layout import Layout, ancestors
from .network.layers import Layers
from .spline import Jets, NoSpline
from .tracing import Graph, trace


@dataclass(frozen=True)
class Slopes:
    """The derivatives of a batch's residuals, one entry for each of its sweeps."""

    by_jets: list[Array]  # (points, derivatives, outputs)
    factors: list[dict[int, tuple[Array, Array]]]  # by the index of the dense layer
    layer_inputs: dict[int, Array]


def inputs_at(joint: Joint, points: Array, softness: float = 1e-3) -> list[tf.Tensor]:
    """What a `Pointwise` takes: the softness of a sign, the points and their auxiliary values."""
    auxiliary = joint.auxiliary(points)
    if auxiliary is not None and len(auxiliary) != len(points):
        raise NoSpline("`auxiliary_var_function` does not give one row for each point")
    share = np.array(softness, points.dtype)
    return [tf.constant(array) for array in (share, points, auxiliary) if array is not None]


class Pointwise:
    """Traces a batch for its own points if `fixed`, and else for any number of them."""

    def __init__(self, layout: Layout, batch: Batch, fixed: bool) -> None:
        self.layout, self._errors = layout, batch.errors
        self.fixed, self._count = fixed, len(batch.points) if fixed else None
        self.order = 0  # of the highest derivative that it takes
        self.softens = False  # whether it holds a sign
        inputs = inputs_at(layout.joint, batch.points)
        self._specs = [
            layout.spec,
            tf.TensorSpec([self._count, None], layout.dtype),
            tf.TensorSpec([], layout.dtype),
            *(tf.TensorSpec([self._count, *t.shape[1:]], t.dtype) for t in inputs[1:]),
        ]
        self._graph = trace(partial(self._traced, False), *self._specs)

    def __call__(self, values: Array, jets: Array, inputs: list[tf.Tensor]) -> Array:
        """The residuals of all sweeps, one after another."""
        return self._run(self._graph, values, jets, inputs).numpy()

    def slopes(self, values: Array, jets: Array, inputs: list[tf.Tensor]) -> Slopes:
        found = self._run(self._slopes, values, jets, inputs)
        by_jets, factors, layer_inputs = tf.nest.map_structure(lambda t: t.numpy(), found)
        outputs = self.layout.joint.net.outputs
        return Slopes([a.reshape(len(a), -1, outputs) for a in by_jets], factors, layer_inputs)

    def pullback(
        self, values: Array, jets: Array, inputs: list[tf.Tensor], seeds: Array
    ) -> tuple[Array, Array]:
        """The gradient of seeds · residuals, by the values and by the jets."""
        found = self._run(self._pullback, values, jets, [*inputs, tf.constant(seeds)])
        return found[0].numpy(), found[1].numpy()

    @cached_property
    def reads_values(self) -> bool:
        """Whether the residuals depend on anything that is learned, other than the solution."""
        graph = self._graph.concrete.graph
        return graph.inputs[0].op in ancestors(graph.outputs[0].op)

    def unlearned(self) -> set[int]:
        return {id(variable) for variable in self._graph.concrete.trainable_variables}

    def _run(self, graph: Graph, values: Array, jets: Array, inputs: list[tf.Tensor]) -> Any:
        with np.errstate(over="ignore"):
            jets = jets.astype(self.layout.dtype.as_numpy_dtype, copy=False)
        try:
            return graph(tf.constant(values), tf.constant(jets), *inputs)
        except tf.errors.InvalidArgumentError as error:
            raise NoSpline("the problem can be evaluated only at its own points") from error

    @cached_property
    def _slopes(self) -> Graph:
        return trace(partial(self._traced, True), *self._specs)

    @cached_property
    def _pullback(self) -> Graph:
        def pullback(values: tf.Tensor, table: tf.Tensor, *rest: tf.Tensor) -> list[tf.Tensor]:
            r = self._traced(False, values, table, *rest[:-1])
            found = tf.gradients(r, [values, table], rest[-1], unconnected_gradients="zero")
            return [tf.convert_to_tensor(gradient) for gradient in found]

        return trace(pullback, *self._specs, tf.TensorSpec([None], tf.float64))

    def _traced(self, slopes: bool, values: tf.Tensor, table: tf.Tensor, *inputs: tf.Tensor) -> Any:
        joint = self.layout.joint
        jets = Jets(table, joint.net.outputs)
        with (
            self.layout.bound(values) as tensors,
            jets.given_to(joint.net),
            softened_signs(inputs[0], self._count) as softened,
            joint.at(*inputs[1:]) as (x, y),
        ):
            errors = self._errors(x, y)
        self.order, self.softens = len(jets.levels) - 1, bool(softened)
        if not slopes:
            return tf.cast(tf.reshape(tf.concat(errors, axis=0), [-1]), tf.float64)
        layers = Layers([part for part in self.layout.free if part.dense], tensors)
        by_jets, factors = [], []
        for error in errors:
            found = layers.factors(error, None, self._count, jets.levels)
            if found is None:
                raise NoSpline("a learned term is evaluated at other points than the equation")
            columns = [
                tf.zeros_like(level) if gradient is None else gradient
                for level, gradient in zip(jets.levels, found[1])
            ]
            by_jets.append(tf.concat(columns, axis=1))
            factors.append(found[0])
        return by_jets, factors, layers.inputs()
