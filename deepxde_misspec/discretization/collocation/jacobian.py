"""Assemble a spline's Jacobian: sparse by its coefficients, and in tiles by the other values."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...linalg.arrays import Array
from ...linalg.banded import Band
from ...linalg.grid import Grid
from ...linalg.jacobian import Tile
from ..base import Discretization
from ..blocks import Block, gathered
from ..differences import differenced
from ..layout import Part
from .jets import Inputs, Slopes
from .mesh import Mesh
from .stencil import Stencil

_MANY = 100  # measurements in one set, from which it may be folded


@dataclass(frozen=True)
class MeshBatch:
    """A batch on one mesh."""

    sweeps: list[list[Block]]
    graph: Any  # `BatchResiduals`, with the further methods of its kind
    stencil: Stencil
    inputs: Inputs

    @property
    def rows(self) -> slice:
        return slice(self.sweeps[0][0].rows.start, self.sweeps[-1][-1].rows.stop)

    def jets(self, coefficients: Array) -> Array:
        return self.stencil.jets(coefficients)


# A batch, the solution's jets at its points, and the derivatives of its residuals there.
Linearisation = tuple[MeshBatch, Array, Slopes]


class Sparsity:
    """Where the derivative by the coefficients has entries. Kept while that does not change."""

    def __init__(self, mesh: Mesh, priors: list[tuple[Block, Any]]) -> None:
        """`priors` are the blocks of the smoothness priors, each with its constant matrix."""
        self._mesh, self._priors = mesh, priors
        self._bands: dict[Any, Band | Grid] = {}

    @property
    def operations(self) -> float:
        return max((band.operations for band in self._bands.values()), default=0.0)

    @property
    def bytes(self) -> int:
        return max((band.bytes for band in self._bands.values()), default=0)

    def entries(
        self, space: Discretization, slopes: Iterable[Linearisation]
    ) -> tuple[Band | Grid, Array]:
        """The places of the entries, and their values."""
        pieces: dict[Any, tuple[slice, Array]] = {}
        entries = [np.zeros(0)]
        for batch, _, batch_slopes in slopes:
            stencil = batch.stencil
            for sweep, by_jets in zip(batch.sweeps, batch_slopes.by_jets):
                for block, component in itertools.product(sweep, range(by_jets.shape[2])):
                    for source in block.sources:
                        if (slope := by_jets[source, :, component]).any():
                            entries.append(stencil.chained(slope, component, source).ravel())
                            key = (block.name, component, source.start)
                            pieces[key] = block.rows, stencil.columns[component][source]
        entries += [matrix.data for _, matrix in self._priors]
        return self._band(space, pieces), np.concatenate(entries)

    def widened(
        self, space: Discretization, band: Band | Grid, rows: Array, columns: Array
    ) -> Band | Grid:
        """The band with more entries, after its own."""
        key = (band, rows.tobytes())
        if (wider := self._bands.get(key)) is None:
            places = np.r_[band.rows, rows], np.r_[band.columns, columns]
            wider = self._bands[key] = (
                Band(*places, band.shape, band.folded)
                if isinstance(band, Band)
                else self._grid(space, *places)
            )
        return wider

    def _band(self, space: Discretization, pieces: dict[Any, tuple[slice, Array]]) -> Band | Grid:
        key = tuple(pieces)
        if (band := self._bands.get(key)) is None:
            rows = [np.repeat(np.r_[piece_rows], c.shape[1]) for piece_rows, c in pieces.values()]
            rows += [block.rows.start + matrix.row for block, matrix in self._priors]
            columns = [c.ravel() for _, c in pieces.values()]
            columns += [matrix.col for _, matrix in self._priors]
            i, j = (np.concatenate([np.zeros(0, int), *parts]) for parts in (rows, columns))
            if len(self._mesh.breaks) > 1:
                band = self._grid(space, i, j)
            else:
                band = Band(i, j, (space.size, self._mesh.size), _folded(space, i, j))
            self._bands.clear()
            self._bands[key] = band
        return band

    def _grid(self, space: Discretization, rows: Array, columns: Array) -> Grid:
        shape, timed = (space.size, self._mesh.size), bool(self._mesh.form.radau[-1])
        return Grid(rows, columns, shape, self._mesh.first_cells(), space.constrained, timed)


def _folded(space: Discretization, rows: Array, columns: Array) -> Array:
    """A mask of the measurements that outnumber the coefficients which they depend on."""
    folded = np.zeros(space.size, bool)
    for block in space.blocks:
        if block.measured and block.component is not None and block.size > _MANY:
            touched = columns[(rows >= block.rows.start) & (rows < block.rows.stop)]
            folded[block.rows] = block.size > len(np.unique(touched))
    return folded


def value_tiles(
    space: Discretization, slopes: list[Linearisation], values: Array, steps: Array
) -> list[tuple[Part, Tile]]:
    """The tiles of the Jacobian for the learned terms and the parameters."""
    layers, count = [part for part in space.layout.free if part.dense], space.layout.coefficients
    compared = space.unknowns.compared_parameters
    tiles: list[tuple[Part, Tile]] = []
    for batch, _, batch_slopes in slopes:
        for sweep, factors, columns in zip(
            batch.sweeps, batch_slopes.factors, batch_slopes.by_values
        ):
            found = {layers[index]: pair for index, pair in factors.items()}
            for index, column in columns.items():
                part = space.layout.part_at(count + index)
                if part.span.start < space.layout.free_size and part.owner not in compared:
                    size = (len(column), 1, part.shape[1])
                    right = found.setdefault(part, (None, np.zeros(size)))[1]  # type: ignore[arg-type]
                    right[:, 0, count + index - part.span.start] = column
                    right[~np.isfinite(right)] = 0.0
            for block, (part, (left, right)) in itertools.product(sweep, found.items()):
                right = gathered(right, block.sources)
                left = (
                    np.ones((*right.shape[:2], 1))
                    if left is None
                    else gathered(left, block.sources)
                )
                tiles.append((part, Tile(block.rows, part.span, left, right)))

    def moving(batches: list[Any], values: Array) -> Array:
        r = np.zeros(space.size)
        for batch, jets, _ in batches:
            r[batch.rows] = batch.graph(values[count:], jets, batch.inputs)
        return r

    # TensorFlow's derivatives are by dense layers only, and a jump has none.
    reading = [slope for slope in slopes if slope[0].graph.reads_values]
    opaque = [entry for entry in reading if not entry[0].graph.on_arrays]
    for part in space.layout.free[1:]:
        if not (part.dense or part.fixed) and (
            batches := reading if part.owner in compared else opaque
        ):
            arguments = values, part, steps, space.layout.bounds, part.owner in compared
            tiles += differenced(
                partial(moving, batches), space.blocks, *arguments, space.layout.real
            )
    return tiles
