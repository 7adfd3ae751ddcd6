"""Ways around faults of DeepXDE's geometries: wrong boxes, fixed tolerances, cross products."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._backend import dde
from .._types import Geometry
from ..linalg.arrays import Array


def bounding_box(geometry: Geometry) -> tuple[Array, Array]:
    """The lower and the upper corner of a box that holds the geometry, with time last.

    The `bbox` of an Ellipse cuts it, as does that of a StarShaped with a negative coefficient, and
    CSG hands them on.
    """
    shapes = dde.geometry
    if isinstance(geometry, shapes.GeometryXTime):
        low, high = np.hstack([bounding_box(geometry.geometry), bounding_box(geometry.timedomain)])
    elif isinstance(geometry, shapes.CSGDifference):
        low, high = bounding_box(geometry.geom1)
    elif isinstance(geometry, shapes.CSGUnion | shapes.CSGIntersection):
        lows, highs = np.stack([bounding_box(geometry.geom1), bounding_box(geometry.geom2)], axis=1)
        union = isinstance(geometry, shapes.CSGUnion)
        low, high = (lows.min(0), highs.max(0)) if union else (lows.max(0), highs.min(0))
    elif isinstance(geometry, shapes.Ellipse):
        axes = geometry.rotation_mat * [geometry.semimajor, geometry.semiminor]
        low, high = geometry.center + np.outer([-1, 1], np.linalg.norm(axes, axis=1))
    elif isinstance(geometry, shapes.StarShaped):
        reach = geometry.radius + np.abs([*geometry.coeffs_cos, *geometry.coeffs_sin]).sum()
        low, high = geometry.center - reach, geometry.center + reach
    else:
        low, high = geometry.bbox
    return np.asarray(low, np.float64), np.asarray(high, np.float64)


def edge_tolerance(low: Array, high: Array) -> Array:
    """How far from an end of each axis DeepXDE takes a point to lie on it, in any units."""
    absolute = 1e-8 if dde.config.default_float() == "float64" else 1e-6
    return absolute + 1e-5 * np.maximum(abs(low), abs(high))


class _PlaneNumPy:
    """NumPy, with the cross product of plane vectors that version 2.5 removed."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    # DeepXDE looks its float type up by the module, as in `config.real(np)`.
    def __hash__(self) -> int:
        return hash(np)

    def __eq__(self, other: object) -> bool:
        return other is np or other is self

    @staticmethod
    def cross(a: Any, b: Any, axis: int = -1) -> Array:
        (ax, ay), (bx, by) = np.moveaxis(a, axis, 0), np.moveaxis(b, axis, 0)
        return ax * by - ay * bx


_lock, _users = threading.Lock(), 0


@contextmanager
def plane_cross_products() -> Iterator[None]:
    """A context in which DeepXDE's Triangle and Polygon work with any NumPy.

    They call `np.cross`, also from within CSG and conditions. Only their module sees the change.
    """
    global _users
    with _lock:
        _users += 1
        dde.geometry.geometry_2d.np = _PlaneNumPy()
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                dde.geometry.geometry_2d.np = np
