"""A tensor-product mesh, and the splines on it that suit a problem's orders."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ...backend.spline import derivatives
from ...linalg.arrays import Array
from ...linalg.bsplines import Basis, by_rows, nodes, subdivided

_FEW = 40  # with no more times than this, each measurement gets a cell
_CELLS = 12  # that the first mesh has in 1-D at least, and along one of several axes at most


@dataclass(frozen=True)
class Form:
    """What a problem asks of its splines, on any mesh.

    With m derivatives along an axis, a component has degree nodes + m - 1 there and m - 1
    continuous derivatives: `nodes` coefficients for each cell, and m more. So the equations at
    `nodes` points of each cell and m conditions are as many rows as there are coefficients.
    """

    low: Array
    high: Array
    orders: Array  # (components, axes)
    radau: Array  # for each axis: whether it is time
    nodes: int
    # The components whose equation holds only where its source is measured.
    smooth: Array
    # (axes, 2): how many conditions an output transform imposes at each end.
    pinned: Array


@dataclass(frozen=True)
class Stencil:
    """The coefficients that each component's jets depend on at some points, and how."""

    columns: list[Array]  # for each component: (points, terms)
    weights: list[Array]  # (points, derivatives, terms)
    size: int

    @cached_property
    def matrix(self) -> Any:
        """From coefficients to jets, flattened from (points, derivatives, components)."""
        shape = self.weights[0].shape[:2]
        columns = [np.broadcast_to(c[:, None], (*shape, c.shape[1])) for c in self.columns]
        counts = np.tile([c.shape[1] for c in self.columns], np.prod(shape))
        parts = (np.concatenate(own, axis=2).ravel() for own in (self.weights, columns))
        return sparse.csr_array((*parts, np.r_[0, np.cumsum(counts)]), (len(counts), self.size))

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T


class Mesh:
    """The cells along each axis, and each component's basis on them."""

    def __init__(self, form: Form, breaks: Sequence[Array], softness: float = 0.01) -> None:
        self.form, self.breaks = form, list(breaks)
        self.softness = softness  # the share of its argument's range over which a sign turns
        self.bases = [
            [self._basis(own, order, smooth) for own, order in zip(breaks, orders)]
            for orders, smooth in zip(form.orders.tolist(), form.smooth)
        ]
        ends = np.cumsum([0] + [np.prod([b.size for b in own]) for own in self.bases]).tolist()
        self.spans = [slice(*ends[i : i + 2]) for i in range(len(self.bases))]
        self.size: int = ends[-1]

    def _basis(self, breaks: Array, order: int, smooth: bool) -> Basis:
        if smooth:
            return Basis(subdivided(breaks, self.form.nodes), _smoothness(order) + 1, 1)
        return Basis(breaks, self.form.nodes + order - 1, self.form.nodes)

    def stencil(self, x: Array, order: int) -> Stencil:
        """For the derivatives up to a total order at the points x."""
        wanted, columns, weights = derivatives(x.shape[1], order), [], []
        for bases, span in zip(self.bases, self.spans):
            flat, product = np.zeros((len(x), 1), int), np.ones((len(x), len(wanted), 1))
            for axis, basis in enumerate(bases):
                indices, values = basis.at(x[:, axis].astype(np.float64), order)
                flat = (flat[:, :, None] * basis.size + indices[:, None]).reshape(len(x), -1)
                along = values[wanted[:, axis]].transpose(1, 0, 2)
                product = (product[..., None] * along[:, :, None]).reshape(len(x), len(wanted), -1)
            columns.append(flat + span.start)
            weights.append(product)
        return Stencil(columns, weights, self.size)

    def grid(self, extra: Array, face: tuple[int, int] | None = None) -> tuple[Array, Array]:
        """Collocation points and their weights, in the whole box or on the face (axis, side).

        `extra`, of shape (axes, 2), adds points to the outer cells.
        """
        form = self.form
        rules = [nodes(b, form.nodes, r, e) for b, r, e in zip(self.breaks, form.radau, extra)]
        if face is not None:
            rules[face[0]] = (self.breaks[face[0]][[-face[1]]], np.ones(1))
        points, weights = zip(*rules)
        return _product(points), _product(weights).prod(axis=1)

    def centres(self, component: int) -> Array:
        """For each of a component's coefficients, a point where the spline is close to it."""
        return _product([basis.centres for basis in self.bases[component]])

    def first_cells(self) -> Array:
        """For each coefficient and axis, the first cell in which it acts."""
        found = []
        for bases in self.bases:
            starts = [basis.knots[: basis.size] for basis in bases]
            pairs = zip(self.breaks, starts)
            found.append(_product([np.searchsorted(own, x, "right") - 1 for own, x in pairs]))
        return np.vstack(found)

    def roughness(self, component: int, face: tuple[int, int] | None, normal: int = 0) -> Any:
        """Rows that are white under a smoothness prior on a component.

        On a face they are for its derivative of order `normal` across that face.
        """
        factors = []
        for axis, basis in enumerate(self.bases[component]):
            order = int(self.form.orders[component, axis])
            if face is not None and axis == face[0]:
                indices, values = basis.at(basis.breaks[[-face[1]]], normal)
                across = values[normal] * np.ptp(basis.breaks) ** normal
                factors.append(by_rows(indices, across, basis.size))
            else:
                factors.append(basis.roughness(_smoothness(order) if face is None else order))
        own = sparse.coo_array(reduce(partial(sparse.kron, format="csr"), factors))
        own.eliminate_zeros()
        columns = own.col + self.spans[component].start
        return sparse.coo_array((own.data, (own.row, columns)), (own.shape[0], self.size))

    def split(self, pieces: Sequence[Any]) -> "Mesh":
        """The mesh with the cells along each axis cut into so many pieces."""
        return Mesh(
            self.form, [subdivided(own, n) for own, n in zip(self.breaks, pieces)], self.softness
        )

    def warm_start(self, coefficients: Array, finer: "Mesh") -> Array:
        """The same spline on a mesh that `split` made."""
        parts = []
        for old, new, span in zip(self.bases, finer.bases, self.spans):
            table = coefficients[span].reshape([basis.size for basis in old])
            for coarse, fine in zip(old, new):  # each pass moves its axis to the end
                flat = coarse.onto(fine) @ table.reshape(coarse.size, -1)
                table = flat.T.reshape(*table.shape[1:], fine.size)
            parts.append(table.ravel())
        return np.concatenate(parts)

    def cells(self, x: Array, axis: int) -> Array:
        """The cell along one axis that each point lies in."""
        return np.searchsorted(self.breaks[axis][1:-1], x[:, axis])


def _smoothness(order: int) -> int:
    """The derivative that a prior keeps small, so that the equation's terms are continuous."""
    return max(order + 1, 3)


def _product(axes: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def first_mesh(
    form: Form, measured: list[tuple[Array, Array]], switches: list[list[float]]
) -> Mesh:
    """A mesh that can follow some records, and that breaks where conditions take over."""
    points = np.vstack([np.zeros((0, len(form.low))), *(own for own, _ in measured)])
    if len(form.low) == 1:
        return Mesh(form, [_along_a_record(form.low[0], form.high[0], measured, switches[0])])
    breaks = []
    for low, high, column, own in zip(form.low, form.high, points.T, switches):
        count = len(np.unique(column))
        if 2 * count > len(np.unique(points, axis=0)):  # scattered, and not on a grid
            count = int(count ** (1 / len(form.low)))
        most = _CELLS if len(form.low) == 2 else _CELLS // 2
        cells, forced = int(np.clip(count // form.nodes, 4, most)), np.r_[low, np.sort(own), high]
        forced = forced[np.r_[True, np.diff(forced) > 1e-4 * (high - low)]]
        pieces = np.ceil(np.diff(forced) / (high - low) * cells - 1e-3).astype(int)
        breaks.append(subdivided(forced, np.maximum(pieces, 1)))
    return Mesh(form, breaks)


def _along_a_record(
    low: float, high: float, measured: list[tuple[Array, Array]], forced: list[float]
) -> Array:
    """The forced breaks, and as many at measured times as it takes to follow the values."""
    times = [np.array([low, high])]
    for points, values in measured:
        t, first = np.unique(points[:, 0].astype(np.float64), return_index=True)
        y, stride = values[first], 1 if len(t) <= _FEW else 2
        while len(t) > _FEW * stride:
            misses = [np.std(y - np.interp(t, t[::n], y[::n])) for n in (2, 2 * stride)]
            if misses[1] > max(0.03 * np.std(y), min(1.5 * misses[0], 0.3 * np.std(y))):
                break
            stride *= 2
        times.append(t[::stride])
    breaks = np.unique(np.clip(np.concatenate(times), low, high))
    # Sets that were measured at nearly the same times need not leave slivers between them.
    gaps = np.diff(breaks)
    beside = np.maximum(np.r_[gaps[1:], 0], np.r_[0, gaps[:-1]])
    wide = gaps > 0.02 * np.minimum(beside, (high - low) / _CELLS)
    breaks = np.r_[low, breaks[1:][wide][:-1], high]
    if forced:
        corners = np.unique(np.r_[low, forced, high])
        corners = np.r_[low, corners[1:][np.diff(corners) > 1e-9 * (high - low)][:-1], high]
        distances = abs(
            breaks[1:-1, None] - corners[np.searchsorted(corners, breaks[1:-1])[:, None] - [0, 1]]
        )
        apart = distances.min(axis=1) > 0.2 * np.minimum(np.diff(breaks)[1:], np.diff(breaks)[:-1])
        breaks = np.union1d(corners, breaks[1:-1][apart])
    widest = np.clip(4 * np.median(np.diff(breaks)), (high - low) / 200, (high - low) / _CELLS)
    return subdivided(breaks, np.ceil(np.diff(breaks) / widest - 1e-9).astype(int))
