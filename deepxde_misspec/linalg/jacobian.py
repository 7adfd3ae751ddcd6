"""A Jacobian kept as the factors of its non-zero blocks.

The derivative of one residual with respect to one dense layer is a sum of a few outer
products, one for each time that the residual multiplies by the layer's kernel. Products with J,
and often J Jᵀ, cost less from those factors than from J itself.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from .arrays import Array
from .machine import in_order

_CHUNK = 2**21  # entries of J that are formed at a time
_WIDE = 4000  # columns, from which a square piece would take too much memory


@dataclass(frozen=True)
class Tile:
    """J[rows, columns]: row i is the sum over k of outer(left[i, k], right[i, k]), flattened."""

    rows: slice
    columns: slice
    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the layer."""
        return self.left.shape[2], self.right.shape[2]

    def dense(self, rows: slice | Array = slice(None), out: Array | None = None) -> Array:
        """The entries of some rows. `out` may be adjacent columns of a larger matrix."""
        left, right = self.left[rows], self.right[rows]
        out = None if out is None else out.reshape(len(left), *self.shape)
        # With one factor, a product of matrices takes several times as long.
        product = np.multiply if left.shape[1] == 1 else np.matmul
        return product(left.transpose(0, 2, 1), right, out=out).reshape(len(left), -1)


@dataclass(frozen=True)
class Jacobian:
    """Tiles that do not overlap. Two tiles have the same rows or none in common; so for columns."""

    tiles: list[Tile]
    shape: tuple[int, int]

    def dot(self, z: Array) -> Array:
        """J z, for a vector or a matrix z."""
        result = np.zeros((self.shape[0], *z.shape[1:]))
        if z.ndim == 2:
            for rows, columns, block in self._chunks():
                result[rows] = block @ z[columns]
            return result
        for tile in self.tiles:
            spread = tile.left.reshape(-1, tile.shape[0]) @ z[tile.columns].reshape(tile.shape)
            result[tile.rows] += np.einsum(
                "nkb,nkb->n", spread.reshape(tile.right.shape), tile.right
            )
        return result

    def transposed_dot(self, r: Array) -> Array:
        """Jᵀ r, for a vector or a matrix r."""
        result = np.zeros((self.shape[1], *r.shape[1:]))
        if r.ndim == 2:
            for rows, columns, block in self._chunks():
                result[columns] += block.T @ r[rows]
            return result
        for tile in self.tiles:
            weighted = (tile.right * r[tile.rows, None, None]).reshape(-1, tile.shape[1])
            result[tile.columns] += (tile.left.reshape(-1, tile.shape[0]).T @ weighted).ravel()
        return result

    def row_gram(self) -> Array:
        """J Jᵀ."""
        gram = np.zeros((self.shape[0],) * 2)
        by_layer = sorted(self.tiles, key=lambda tile: (tile.columns.start, tile.rows.start))
        for _, layer in groupby(by_layer, lambda tile: tile.columns.start):
            _add_layer_gram(gram, list(layer))
        return gram

    def column_gram(self) -> Array:
        """Jᵀ J."""
        gram = np.zeros((self.shape[1],) * 2)
        pieces = list(self._pieces())
        size = 8 * min(_CHUNK, self.shape[0] * self.shape[1]) + gram.nbytes
        for (_, columns, _), product in zip(pieces, in_order(_gram, pieces, size)):
            runs = np.split(np.arange(len(columns)), np.flatnonzero(np.diff(columns) > 1) + 1)
            spans = [
                (slice(r[0], r[-1] + 1), slice(columns[r[0]], columns[r[-1]] + 1)) for r in runs
            ]
            for span, rows in spans:
                for other, cols in spans:
                    gram[rows, cols] += product[span, other]
        return gram

    def of_rows(self, spans: Collection[slice]) -> "Jacobian":
        """The Jacobian with all other rows set to zero."""
        return replace(self, tiles=[tile for tile in self.tiles if tile.rows in spans])

    def of_columns(self, chosen: Array) -> "Jacobian":
        """Only whole output units, marked by a mask over the columns. Fit for `row_gram` only."""
        tiles = []
        for tile in self.tiles:
            units = chosen[tile.columns][: tile.shape[1]]
            if units.any():
                tiles.append(tile if units.all() else replace(tile, right=tile.right[..., units]))
        return replace(self, tiles=tiles)

    def _chunks(self) -> Iterator[tuple[slice, Array, Array]]:
        """Dense pieces of J without its zero columns: the rows, the columns and the entries."""
        return ((rows, columns, dense()) for rows, columns, dense in self._pieces())

    def _pieces(self) -> Iterator[tuple[slice, Array, Callable[[], Array]]]:
        """The same, with a function that forms the entries."""
        by_block = sorted(self.tiles, key=lambda tile: (tile.rows.start, tile.columns.start))
        for rows, block in groupby(by_block, lambda tile: tile.rows):
            tiles = list(block)
            columns = np.r_[tuple(tile.columns for tile in tiles)]
            count, width = rows.stop - rows.start, len(columns)
            most = max(width, _CHUNK // width) if width < _WIDE else 4 * _CHUNK // width + 1
            pieces = -(-count // most)
            if count > width:  # an even number of equal pieces keeps two cores busy to the end
                pieces += pieces % 2
            for start, stop in pairwise(np.linspace(rows.start, rows.stop, pieces + 1, dtype=int)):
                local = slice(start - rows.start, stop - rows.start)
                yield slice(start, stop), columns, partial(_joined, tiles, local)


def _joined(tiles: list[Tile], rows: slice) -> Array:
    ends = np.cumsum([0, *(np.prod(tile.shape) for tile in tiles)])
    block = np.empty((rows.stop - rows.start, ends[-1]))
    for tile, (start, stop) in zip(tiles, pairwise(ends)):
        tile.dense(rows, block[:, start:stop])
    return block


def _gram(piece: tuple[slice, Array, Callable[[], Array]]) -> Array:
    block = piece[2]()
    return block.T @ block


def _add_layer_gram(gram: Array, tiles: list[Tile]) -> None:
    """Add one layer's share of J Jᵀ, pair of tiles by pair, in whichever way is cheaper."""
    inputs, outputs = tiles[0].shape
    dense: dict[int, Array] = {}
    for i, one in enumerate(tiles):
        for j, other in enumerate(tiles[: i + 1]):
            pairs = one.left.shape[1] * other.left.shape[1]
            # The constant stands for the elementwise product, which is bound by memory.
            if 2 * pairs * (inputs + outputs + 60) < inputs * outputs:
                product = _factored_product(one, other)
            else:
                for k in {i, j} - dense.keys():
                    dense[k] = tiles[k].dense()
                product = dense[i] @ dense[j].T
            gram[one.rows, other.rows] += product
            if i != j:
                gram[other.rows, one.rows] += product.T


def _factored_product(one: Tile, other: Tile) -> Array:
    """<a ⊗ b, c ⊗ d> = <a, c> <b, d>, summed over the factors of two tiles."""
    product = np.zeros((len(one.left), len(other.left)))
    step = max(1, 2**16 // len(other.left))  # keeps the temporaries in cache
    for start in range(0, len(product), max(step, 64)):
        rows = slice(start, start + max(step, 64))
        for k in range(one.left.shape[1]):
            for m in range(other.left.shape[1]):
                term = one.left[rows, k] @ other.left[:, m].T
                term *= one.right[rows, k] @ other.right[:, m].T
                product[rows] += term
    return product
