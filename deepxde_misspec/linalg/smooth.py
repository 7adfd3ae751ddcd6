"""A basis for smooth functions of scattered points."""

import numpy as np
from scipy.spatial import distance

from .arrays import Array, extent

_LANDMARKS = 60


def smooth_basis(inputs: Array, length: float) -> Array:
    """Features whose Gaussian process varies over `length`, with the inputs mapped to [-1, 1]."""
    middle, half = extent(inputs)
    points = np.nan_to_num((inputs - middle) / half)
    distinct = np.unique(points, axis=0)
    landmarks = distinct[np.random.default_rng(0).permutation(len(distinct))[:_LANDMARKS]]

    def kernel(rows: Array) -> Array:
        return np.exp(-distance.cdist(rows, landmarks, "sqeuclidean") / (2 * length**2))

    spectrum, modes = np.linalg.eigh(kernel(landmarks))
    kept = spectrum > 1e-6 * spectrum[-1]
    return kernel(points) @ (modes[:, kept] / np.sqrt(spectrum[kept]))
