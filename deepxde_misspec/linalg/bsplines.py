"""B-spline bases on one axis, and the points at which equations are collocated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.interpolate import BSpline

from .._types import SparseMatrix
from .arrays import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """Polynomials of one degree between `breaks`, with degree - repeats continuous derivatives."""

    breaks: Array
    degree: int
    repeats: int

    @cached_property
    def knots(self) -> Array:
        counts = np.full(len(self.breaks), self.repeats)
        counts[[0, -1]] = self.degree + 1
        return np.repeat(self.breaks, counts)

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    @cached_property
    def centres(self) -> Array:
        """Where each coefficient is close to the spline's value (Greville's abscissae)."""
        windows = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], self.degree)
        return windows.mean(axis=1)

    def at(self, x: Array, order: int) -> tuple[Array, Array]:
        """The functions that are not zero at each point, and their derivatives up to `order`.

        The shapes are (points, degree + 1) and (order + 1, points, degree + 1).
        """
        width = self.degree + 1
        distinct, back = np.unique(x, return_inverse=True)
        last = np.clip(
            np.searchsorted(self.knots, distinct, "right") - 1, self.degree, self.size - 1
        )
        indices = last[:, None] + np.arange(-self.degree, 1)
        # Functions that are `width` apart never overlap, so one spline can carry them all.
        combs = BSpline.construct_fast(
            self.knots, np.eye(width)[np.arange(self.size) % width], self.degree
        )
        values = np.zeros((order + 1, len(distinct), width))
        for derivative in range(min(order, self.degree) + 1):
            values[derivative] = np.take_along_axis(combs(distinct, derivative), indices % width, 1)
        return indices[back], values[:, back]

    def onto(self, finer: "Basis") -> Any:
        """The sparse matrix that gives the same spline in a basis with more knots (Oslo's rule)."""
        rows = np.arange(finer.size)
        last = np.searchsorted(self.knots, finer.knots[rows], "right")[:, None] - 1
        weights = np.ones((finer.size, 1))
        for level in range(1, self.degree + 1):
            low = self.knots[last + np.arange(1 - level, 1)]
            high = self.knots[last + np.arange(1, level + 1)]
            share = (finer.knots[rows + level, None] - low) / (high - low)
            weights = np.pad((1 - share) * weights, [(0, 0), (0, 1)]) + np.pad(
                share * weights, [(0, 0), (1, 0)]
            )
        return by_rows(last + np.arange(-self.degree, 1), weights, self.size)

    def roughness(self, order: int) -> SparseMatrix:
        """A square sparse R such that R c is white for white noise integrated `order` times.

        The axis counts as one long. The first rows hold the lower derivatives at its start.
        """
        knots = (self.knots - self.knots[0]) / np.ptp(self.knots)
        derivative, rows, degree = sparse.eye_array(self.size, format="csr"), [], self.degree
        for _ in range(order):
            rows.append(derivative[[0]] / 3)
            slopes = degree / (knots[degree + 1 : -1] - knots[1 : -degree - 1])
            derivative = sparse.diags_array(slopes) @ (derivative[1:] - derivative[:-1])
            knots, degree = knots[1:-1], degree - 1
        widths = (knots[degree + 1 :] - knots[: -degree - 1]) / (degree + 1)
        return sparse.vstack([*rows, sparse.diags_array(np.sqrt(widths)) @ derivative], "csr")


def by_rows(columns: Array, entries: Array, width: int) -> SparseMatrix:
    """The sparse matrix that has equally many entries in each row."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(columns), width))


def subdivided(breaks: Array, pieces: Any) -> Array:
    """The breaks, with each cell cut into so many equal pieces."""
    ends = np.r_[0, np.cumsum(np.broadcast_to(pieces, len(breaks) - 1))]
    return np.interp(np.arange(ends[-1] + 1), ends, breaks)


def nodes(breaks: Array, count: int, radau: bool, extra: Sequence[int]) -> tuple[Array, Array]:
    """`count` points in each cell and `extra` more in the two outer ones, with their weights.

    Gauss's points are the most accurate. Radau's, which end on the cell's right edge, also damp
    stiff modes as time runs on. The weights add up to one.
    """
    counts = (count + extra[0], count, count + extra[1])
    points, weights = [], []
    for per_cell, edges in zip(counts, (breaks[:2], breaks[1:-1], breaks[-2:])):
        unit, shares = _rule(per_cell, radau)
        points.append((edges[:-1, None] + np.diff(edges)[:, None] * unit).ravel())
        weights.append((np.diff(edges)[:, None] * shares).ravel())
    return np.concatenate(points), np.concatenate(weights) / np.ptp(breaks)


@cache
def _rule(count: int, radau: bool) -> tuple[Array, Array]:
    """Points and weights on (0, 1)."""
    if not radau:
        points, weights = special.roots_legendre(count)
        return (points + 1) / 2, weights / 2
    points, weights = special.roots_jacobi(count - 1, 1, 0)
    weights = np.r_[weights / (1 - points), 2 / count**2]
    # On the edge itself the last point would belong to the next cell, and the scheme be singular.
    return np.r_[(points + 1) / 2, 1 - 1e-7], weights / 2
