"""The residuals of a script, as a function of one flat vector of values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import tensorflow as tf

from ..backend.batches import errors_in
from ..backend.layout import Layout
from ..backend.tracing import trace
from ..discretization.base import Discretization
from ..discretization.blocks import Arrangement, Batch, Block
from ..discretization.layout import Order
from ..linalg.arrays import Array


class Residuals(Arrangement):
    """All blocks of a problem whose solution is a network, at the points that it has now."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.problem)
        self.layout, self.script = layout, layout.script

    def __call__(self, values: Array) -> Array:
        """The residuals, in the user's units."""
        return self.graph(tf.constant(values)).numpy()

    @cached_property
    def graph(self) -> Any:
        return trace(self.evaluate, self.layout.spec)

    def evaluate(self, values: tf.Tensor) -> tf.Tensor:
        """The same inside a trace, from float64 to float64."""
        with self.layout.bound(values):
            columns = [column for batch in self.batches for column in self.errors(batch)]
        return tf.cast(tf.reshape(tf.concat(columns, axis=0), [-1]), tf.float64)

    def errors(self, batch: Batch) -> list[tf.Tensor]:
        with self.script.at(batch.points, self.script.auxiliary(batch.points)) as (x, y):
            return errors_in(self.script, batch, x, y)

    def unlearned(self) -> set[int]:
        """The ids of trainable variables that the graph reads: what is learned is an argument."""
        return {id(variable) for variable in self.graph.concrete.trainable_variables}


@dataclass(frozen=True)
class Concatenated:
    """The `Residuals` of several runs as one, each with the indices of its values among all."""

    runs: list[tuple[Residuals, Array]]
    layout: Order
    blocks: list[Block]
    size: int

    def evaluate(self, values: tf.Tensor) -> tf.Tensor:
        by_run = [run.evaluate(tf.gather(values, indices)) for run, indices in self.runs]
        return tf.concat(by_run, axis=0)


def traced_residuals(space: Discretization) -> Any:
    """Those of the nets of one run or of several, for use inside a trace."""
    runs = [(run.space.traced, run.indices) for run in space.runs]
    if space.runs[0].space is space:
        return runs[0][0]
    return Concatenated(runs, space.layout, space.blocks, space.size)
