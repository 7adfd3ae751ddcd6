"""A tensor-product mesh, and the splines on it that suit a problem's orders."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import SparseMatrix
from ...linalg.arrays import Array
from ...linalg.bsplines import Basis, by_rows, nodes, subdivided
from ...linalg.kriging import Variogram
from .jets import derivatives
from .stencil import Stencil

_FEW = 40  # with no more times than this, each measurement gets a cell
_CELLS = 12  # that the first mesh has in 1-D at least
# By the number of axes: the points along each that a first mesh has at most, unless the data
# show finer detail. Then it has so many in each of their length scales.
_POINTS, _PER_LENGTH = {2: 35, 3: 12}, 3.5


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


class Mesh:
    """The cells along each axis, and each component's basis on them."""

    def __init__(self, form: Form, breaks: Sequence[Array], softness: float = 0.01) -> None:
        self.form, self.breaks = form, list(breaks)
        self.softness = softness  # the share of its argument's range over which a sign turns
        self.bases = [
            [self._basis(knots, order, smooth) for knots, order in zip(breaks, orders)]
            for orders, smooth in zip(form.orders.tolist(), form.smooth)
        ]
        ends = np.cumsum([0] + [np.prod([b.size for b in bases]) for bases in self.bases]).tolist()
        self.spans = [slice(*ends[i : i + 2]) for i in range(len(self.bases))]
        self.size: int = ends[-1]

    def _basis(self, breaks: Array, order: int, smooth: bool) -> Basis:
        if smooth:
            return Basis(subdivided(breaks, self.form.nodes), _smoothness(order) + 1, 1)
        return Basis(breaks, self.form.nodes + order - 1, self.form.nodes)

    def stencil(self, x: Array, order: int) -> Stencil:
        """For the derivatives up to a total order at the points x."""
        columns, factors = [], []
        for bases, span in zip(self.bases, self.spans):
            along = [basis.at(x[:, i].astype(np.float64), order) for i, basis in enumerate(bases)]
            flat = np.zeros((len(x), 1), int)
            for basis, (indices, _) in zip(bases, along):
                flat = (flat[:, :, None] * basis.size + indices[:, None]).reshape(len(x), -1)
            columns.append(flat + span.start)
            factors.append([np.ascontiguousarray(factor.transpose(1, 0, 2)) for _, factor in along])
        return Stencil(columns, factors, derivatives(x.shape[1], order), self.size)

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
            found.append(_product([np.searchsorted(edges, x, "right") - 1 for edges, x in pairs]))
        return np.vstack(found)

    def roughness(
        self, component: int, face: tuple[int, int] | None, normal: int = 0
    ) -> SparseMatrix:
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
        penalty = sparse.coo_array(reduce(partial(sparse.kron, format="csr"), factors))
        penalty.eliminate_zeros()
        columns = penalty.col + self.spans[component].start
        return sparse.coo_array(
            (penalty.data, (penalty.row, columns)), (penalty.shape[0], self.size)
        )

    def split(self, pieces: Sequence[Any]) -> "Mesh":
        """The mesh with the cells along each axis cut into so many pieces."""
        return Mesh(
            self.form,
            [subdivided(knots, n) for knots, n in zip(self.breaks, pieces)],
            self.softness,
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
    form: Form,
    measured: list[tuple[Array, Array]],
    switches: list[list[float]],
    variograms: Collection[Variogram],
    most: int,
) -> Mesh:
    """A mesh that can follow some records, and that breaks where conditions take over.

    For the detail that the `variograms` show, it takes up to about `most` coefficients.
    """
    points = np.vstack([np.zeros((0, len(form.low))), *(points for points, _ in measured)])
    if len(form.low) == 1:
        return Mesh(form, [_along_a_record(form.low[0], form.high[0], measured, switches[0])])
    distinct = np.array([len(np.unique(column)) for column in points.T])
    count = len(np.unique(points, axis=0))
    # Scattered points have as many values along each axis as there are points.
    plain = np.where(2 * distinct > count, (distinct ** (1 / len(distinct))).astype(int), distinct)
    plain = np.clip(plain, 3 * form.nodes, _POINTS[len(distinct)]) // form.nodes
    lengths = np.min([form.low + np.inf, *(v.lengths for v in variograms)], axis=0)
    # Nothing is seen of a length below the gaps between sensors.
    wanted = np.minimum(_PER_LENGTH * (form.high - form.low) / lengths, 2 * distinct)
    allowed = min(most / len(form.orders), 3 * count)
    wanted *= min(1.0, allowed / max(wanted.prod(), 1.0)) ** (1 / len(wanted))
    breaks, counts = [], np.maximum(plain, np.round(wanted / form.nodes))
    for low, high, cells, sudden in zip(form.low, form.high, counts, switches):
        forced = np.r_[low, np.sort(sudden), high]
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
