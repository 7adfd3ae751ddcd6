"""The Jacobian of the residuals, at a cost that is linear in the number of points.

Where each residual depends on its own point alone, one backward pass through their sum holds
every row: for each product with a layer's kernel, row i is the outer product of that product's
input at point i and the gradient at its output there. Where residuals couple points, each row
takes its own backward pass. The few variables outside dense layers take `differences`.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
import tensorflow as tf

from ..backend.layers import Layers
from ..backend.tracing import trace
from ..discretization.blocks import Batch, Block, gathered
from ..discretization.differences import differenced
from ..discretization.layout import Part
from ..linalg.arrays import Array
from ..linalg.jacobian import Tile
from .residuals import Residuals

# By the index of the sweep and of the part: left (points, uses, inputs), right (..., outputs).
_Factors = dict[tuple[int, int], tuple[Any, Any]]


class Differentiator:
    """Gives the tiles of the Jacobian with respect to the free values."""

    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self.layout = residuals, residuals.layout
        self._sweeps = [sweep for batch in residuals.batches for sweep in batch.sweeps]
        self._coupled: set[int] = set()
        self._probed = False
        self._ones = tf.ones(residuals.size, self.layout.dtype)
        self._layers = [part for part in self.layout.free if part.dense]
        specs = (self.layout.spec, tf.TensorSpec([residuals.size], self.layout.dtype))
        # The conditions have their own graph, since a fit starts with them alone.
        split = sum(b.sweeps[0][0].rows.start < residuals.condition_size for b in residuals.batches)
        self._graphs = [
            (batches[0].sweeps[0][0].rows.start, trace(partial(self._factors, batches), *specs))
            for batches in (residuals.batches[:split], residuals.batches[split:])
            if batches
        ]

    @property
    def factor_entries(self) -> int:
        """How many numbers the factors of one Jacobian hold."""
        outputs = tf.nest.flatten(
            [graph.concrete.structured_outputs[0] for _, graph in self._graphs]
        )
        coupled = sum(block.size for index in self._coupled for block in self._sweeps[index])
        return sum(t.shape.num_elements() for t in outputs) + 2 * coupled * self.layout.free_size

    def layer_inputs(self, values: Array) -> dict[Part, Array]:
        """What each first layer receives, batch after batch."""
        inputs: dict[Part, list[Array]] = {}
        for _, graph in self._graphs:
            for index, tensor in graph(tf.constant(values), self._ones)[1].items():
                inputs.setdefault(self._layers[index], []).append(tensor.numpy())
        return {part: np.vstack(column) for part, column in inputs.items()}

    def _evaluate(self, values: Array, seeds: tf.Tensor, rows: float = np.inf) -> _Factors:
        factors: _Factors = {}
        for start, graph in self._graphs:
            if start < rows:
                factors |= graph(tf.constant(values), seeds)[0]
        return factors

    def find_coupling(self, values: Array) -> None:
        """Scale each residual by a random number: only its own point's factors may follow."""
        seeds = np.random.default_rng(0).uniform(1, 2, self.residuals.size)
        plain = self._evaluate(values, self._ones)
        seeded = self._evaluate(values, tf.constant(seeds, self.layout.dtype))
        for key, (_, right) in plain.items():
            factor = np.zeros(len(right))
            for block in self._sweeps[key[0]]:
                for source in block.sources:
                    factor[source] = seeds[block.rows]
            expected = _row_sums(plain[key]) * factor[:, None]
            if np.abs(_row_sums(seeded[key]) - expected).max() > 1e-3 * np.abs(expected).max():
                self._coupled.add(key[0])
        self._probed = True

    def couples(self, block: Block) -> bool:
        """Whether a block's rows were found to depend on other points than their own."""
        return any(block in self._sweeps[sweep] for sweep in self._coupled)

    def tiles(
        self, values: Array, rows: int, steps: Array, bounds: Array
    ) -> list[tuple[Part, Tile]]:
        """The Jacobian's leading rows. `steps` and `bounds` are for the finite differences."""
        if not self._probed:
            with np.errstate(invalid="ignore"):
                self.find_coupling(values)
        tiles = []
        for (sweep, layer), factors in self._evaluate(values, self._ones, rows).items():
            if sweep not in self._coupled:
                part = self._layers[layer]
                left, right = (np.asarray(memoryview(factor)) for factor in factors)
                for block in self._sweeps[sweep]:
                    sides = (gathered(left, block.sources), gathered(right, block.sources))
                    if sides[1].any():
                        tiles.append((part, Tile(block.rows, part.span, *sides)))
        for sweep in sorted(self._coupled):
            for block in self._sweeps[sweep]:
                tiles += self._row_by_row(values, block) if block.rows.stop <= rows else []
        for part in self.layout.free:
            if not part.dense:
                blocks = self.residuals.blocks
                tiles += differenced(
                    self.residuals,
                    blocks,
                    values,
                    part,
                    steps,
                    bounds,
                    part.owner in self.layout.problem.compared_parameters,
                    self.layout.real,
                )
        return [(part, tile) for part, tile in tiles if tile.rows.stop <= rows]

    def _factors(
        self, batches: list[Batch], values: tf.Tensor, seeds: tf.Tensor
    ) -> tuple[_Factors, dict[int, Any]]:
        factors: _Factors = {}
        inputs: dict[int, list[tf.Tensor]] = {}
        for batch in batches:
            # Binding anew gives each batch its own tensors, and so its own consumers.
            with self.layout.bound(values) as tensors:
                errors = self.residuals.errors(batch)
            layers = Layers(self._layers, tensors)
            for index, tensor in layers.inputs().items():
                inputs.setdefault(index, []).append(tensor)
            for sweep, error in zip(batch.sweeps, errors):
                number = self._sweeps.index(sweep)
                seed = seeds[sweep[0].rows.start : sweep[-1].rows.stop, None]
                # No `:=` on the way to the user's code: AutoGraph gives up on it.
                found = layers.factors(error, seed, len(batch.points))
                if found is None:
                    self._coupled.add(number)
                else:
                    factors |= {(number, index): pair for index, pair in found[0].items()}
        return factors, {index: tf.concat(column, axis=0) for index, column in inputs.items()}

    @cached_property
    def _pullback(self) -> Any:
        def pullback(values: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
            return tf.gradients(self.residuals.evaluate(values), values, grad_ys=seeds)[0]

        return trace(pullback, self.layout.spec, tf.TensorSpec([self.residuals.size], tf.float64))

    def _row_by_row(self, values: Array, block: Block) -> list[tuple[Part, Tile]]:
        size, point = self.residuals.size, tf.constant(values)
        rows = np.array(
            [
                self._pullback(point, tf.constant(np.eye(1, size, i)[0]))
                for i in range(size)[block.rows]
            ]
        )
        tiles = []
        for part in self._layers:
            right = rows[:, part.span].reshape(-1, *part.shape)
            left = np.broadcast_to(np.eye(part.shape[0]), (block.size, *[part.shape[0]] * 2))
            if right.any():
                tiles.append((part, Tile(block.rows, part.span, left, right)))
        return tiles


def _row_sums(factors: tuple[Any, Any]) -> Array:
    """Each point's outer products, summed over the layer's inputs."""
    left, right = (factor.numpy().astype(np.float64) for factor in factors)
    return np.einsum("nk,nkb->nb", left.sum(axis=2), right)
