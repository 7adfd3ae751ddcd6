"""The quadrature of measurements that are integrals over a window of time."""

import numpy as np

from ..linalg.arrays import Array

_WINDOW_NODES = 12  # of the quadrature over a window


def window_rule(count: int = _WINDOW_NODES) -> tuple[Array, Array]:
    """Gauss's nodes, as shares of a window before its end, and their weights, the largest first."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    order = np.argsort(-weights, kind="stable")
    return (1 - nodes[order]) / 2, weights[order] / 2


def window_points(points: Array, window: Array, count: int = _WINDOW_NODES) -> Array:
    """The points of a set's quadrature: all its rows for the first node, then for the next."""
    points = np.tile(points, (count, 1))
    points[:, -1] -= np.outer(window_rule(count)[0], window).ravel()
    return points
