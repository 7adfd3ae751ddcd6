"""Inputs with which a net can follow the singularity at a re-entrant corner.

At an inner angle ω above π, a solution goes like r^λ sin λθ with λ = π / ω, and has no bounded
gradient. A smooth net that is held to its equation there spoils the whole solution. These are the
real and the imaginary part of ((z - a) / (z - b))^λ, with a at the corner and b outside.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde
from .._types import Geometry
from ..linalg.arrays import Array
from ..problem.geometry import plane_cross_products

_AROUND = 720  # directions in which a corner's angle is measured
_LEAST_ANGLE = 1.1 * np.pi  # a polygon that stands for a curve has only weak singularities
_MOST = 8  # corners, the sharpest first
_OUTSIDE = 1e-5  # of the diameter: no point may lie on the singularity itself


@plane_cross_products()
def reentrant_corners(geometry: Geometry) -> Array:
    """For each one of a plane geometry, with or without time: a row of a, b and λ."""
    plane, found = _plane(geometry), []
    for vertex in _vertices(plane) if plane.dim == 2 else ():

        def inside(offsets: Array, vertex: complex = vertex) -> Array:
            z = vertex + plane.diam * offsets
            return np.ravel(plane.inside(np.column_stack([z.real, z.imag]))).astype(bool)

        turns = np.exp(2j * np.pi * np.arange(0.5, _AROUND) / _AROUND)
        within = inside(1e-3 * turns)
        if (
            np.sum(within != np.roll(within, 1)) != 2
            or (angle := 2 * np.pi * within.mean()) < _LEAST_ANGLE
        ):
            continue
        outward = np.exp(1j * np.angle(turns[~within].sum()))
        # The branch cut runs from a to b, and must not come back into the geometry.
        reach = np.geomspace(1e-3, 4, 400)
        clear = np.r_[reach[inside(reach * outward)], 4][0]
        a, b = vertex + plane.diam * outward * np.array([_OUTSIDE, clear / 2])
        found.append([a.real, a.imag, b.real, b.imag, np.pi / angle])
    return np.array(sorted(found, key=lambda row: row[-1])[:_MOST]).reshape(-1, 5)


@dataclass(frozen=True, eq=False)
class CornerFeatures:
    """A feature transform: what the one `before` gives, and two more columns for each corner."""

    before: Any
    corners: Array

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        ax, ay, bx, by, power = self.corners.T.astype(x.dtype.as_numpy_dtype)
        p, q, r, s = x[:, :1] - ax, x[:, 1:2] - ay, x[:, :1] - bx, x[:, 1:2] - by
        size = tf.exp(power / 2 * tf.math.log((p * p + q * q) / (r * r + s * s)))
        angle = power * tf.atan2(q * r - p * s, p * r + q * s)
        moved = x if self.before is None else self.before(x)
        return tf.concat([moved, size * tf.cos(angle), size * tf.sin(angle)], axis=1)

    def __str__(self) -> str:
        # The sum turns -0 into 0.
        places = np.round(self.corners[:, :2] / self._unit) * self._unit + 0.0
        return ", ".join(f"({x:g}, {y:g})" for x, y in places)

    @property
    def _unit(self) -> float:
        """A power of ten that hides the distance of a from the corner."""
        cuts = np.hypot(*(self.corners[:, :2] - self.corners[:, 2:4]).T)
        return float(10 ** np.floor(np.log10(cuts.max() / 100)))


@plane_cross_products()
def strictly_inside(geometry: Geometry, points: Array) -> Array:
    """A mask of the points that DeepXDE takes to be on a straight edge, though they are not.

    It compares the sum of the distances to the edge's ends, which lets in points that lie some
    thousandths of its length inside. A condition held there contradicts the equation.
    """
    plane, stray = _plane(geometry), np.zeros(len(points), bool)
    if plane.dim == 2 and _edges(plane) and not isinstance(plane, dde.geometry.Rectangle):
        x = points[:, :2].astype(np.float64)
        step = max(_OUTSIDE * plane.diam, 4 * np.finfo(points.dtype).eps * abs(x).max(initial=0))
        stray = np.ravel(plane.on_boundary(points[:, :2])).astype(bool)
        for offset in step * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]):
            stray &= np.ravel(plane.inside(x + offset)).astype(bool)
    return stray


def _plane(geometry: Geometry) -> Any:
    return geometry.geometry if isinstance(geometry, dde.geometry.GeometryXTime) else geometry


def _vertices(geometry: Geometry) -> Array:
    """As complex numbers: the ends of the straight edges, and where two of them cross."""
    edges = _edges(geometry)
    found = [start for start, _ in edges]
    for (a, b), (c, d) in itertools.combinations(edges if hasattr(geometry, "geom1") else (), 2):
        if area := ((b - a).conjugate() * (d - c)).imag:
            along = [((c - a).conjugate() * side).imag / area for side in (d - c, b - a)]
            found += [a + along[0] * (b - a)] * all(0 <= share <= 1 for share in along)
    close = np.round(np.array(found, complex) / geometry.diam, 6)
    return np.array(found, complex)[np.unique(close, return_index=True)[1]]


def _edges(geometry: Geometry) -> list[tuple[complex, complex]]:
    if hasattr(geometry, "geom1"):  # a union, a difference or an intersection
        return _edges(geometry.geom1) + _edges(geometry.geom2)
    if isinstance(geometry, dde.geometry.Rectangle):
        (left, low), (right, high) = geometry.bbox
        corners = [(left, low), (right, low), (right, high), (left, high)]
    elif isinstance(geometry, dde.geometry.Triangle):
        corners = [geometry.x1, geometry.x2, geometry.x3]
    else:
        corners = getattr(geometry, "vertices", [])
    points = [complex(*corner) for corner in corners]
    return list(zip(points, points[1:] + points[:1]))
