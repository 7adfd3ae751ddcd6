"""The residuals of one batch as a traced function of the solution's jets at its points.

This serves where their expression is opaque.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
import tensorflow as tf

from ..discretization.blocks import Batch
from ..discretization.collocation.jets import Inputs, Slopes
from ..discretization.collocation.refusal import NoSpline
from ..linalg.arrays import Array
from .batches import errors_in
from .jumps import softened_signs
from .layers import Layers
from .layout import Layout, ancestors
from .spline import Jets
from .tracing import Graph, trace


class Pointwise:
    """Traces a batch for its own points if `fixed`, and else for any number of them."""

    on_arrays, reads_inputs = False, True

    def __init__(self, layout: Layout, batch: Batch, inputs: Inputs, fixed: bool) -> None:
        self.layout, self._batch = layout, batch
        self.fixed, self._count = fixed, len(batch.points) if fixed else None
        self.order = 0  # of the highest derivative that it takes
        self.softens = False  # whether it holds a sign
        self._specs = [
            layout.spec,
            tf.TensorSpec([self._count, None], layout.dtype),
            tf.TensorSpec([], layout.dtype),
            *(tf.TensorSpec([self._count, *t.shape[1:]], t.dtype) for t in _tensors(inputs)[1:]),
        ]
        self._graph = trace(partial(self._traced, False), *self._specs)

    def __call__(self, values: Array, jets: Array, inputs: Inputs) -> Array:
        """The residuals of all sweeps, one after another."""
        return self._run(self._graph, values, jets, inputs).numpy()

    def slopes(self, values: Array, jets: Array, inputs: Inputs) -> Slopes:
        found = self._run(self._slopes, values, jets, inputs)
        by_jets, factors, layer_inputs = tf.nest.map_structure(lambda t: t.numpy(), found)
        outputs = self.layout.script.net.outputs
        by_jets = [a.reshape(len(a), -1, outputs) for a in by_jets]
        return Slopes(by_jets, factors, layer_inputs, [{} for _ in by_jets])

    def pullback(self, values: Array, jets: Array, inputs: Inputs, seeds: Array) -> Array:
        """The gradient of seeds · residuals by the values."""
        return self._run(self._pullback, values, jets, inputs, tf.constant(seeds)).numpy()

    @cached_property
    def reads_values(self) -> bool:
        """Whether the residuals depend on anything that is learned, other than the solution."""
        graph = self._graph.concrete.graph
        return graph.inputs[0].op in ancestors(graph.outputs[0].op)

    def unlearned(self) -> set[int]:
        return {id(variable) for variable in self._graph.concrete.trainable_variables}

    def _run(self, graph: Graph, values: Array, jets: Array, inputs: Inputs, *rest: Any) -> Any:
        with np.errstate(over="ignore"):
            jets = jets.astype(self.layout.dtype.as_numpy_dtype, copy=False)
        try:
            return graph(tf.constant(values), tf.constant(jets), *_tensors(inputs), *rest)
        except tf.errors.InvalidArgumentError as error:
            raise NoSpline("the problem can be evaluated only at its own points") from error

    @cached_property
    def _slopes(self) -> Graph:
        return trace(partial(self._traced, True), *self._specs)

    @cached_property
    def _pullback(self) -> Graph:
        def pullback(values: tf.Tensor, table: tf.Tensor, *rest: tf.Tensor) -> tf.Tensor:
            r = self._traced(False, values, table, *rest[:-1])
            found = tf.gradients(r, values, rest[-1], unconnected_gradients="zero")
            return tf.convert_to_tensor(found[0])

        return trace(pullback, *self._specs, tf.TensorSpec([None], tf.float64))

    def _traced(self, slopes: bool, values: tf.Tensor, table: tf.Tensor, *inputs: tf.Tensor) -> Any:
        script = self.layout.script
        jets = Jets(table, script.net.outputs)
        with (
            self.layout.bound(values) as tensors,
            jets.given_to(script.net),
            softened_signs(inputs[0], self._count) as softened,
            script.at(*inputs[1:]) as (x, y),
        ):
            errors = errors_in(script, self._batch, x, y)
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


def _tensors(inputs: Inputs) -> list[tf.Tensor]:
    arrays = np.array(inputs.softness, inputs.points.dtype), inputs.points, inputs.auxiliary
    return [tf.constant(array) for array in arrays if array is not None]
