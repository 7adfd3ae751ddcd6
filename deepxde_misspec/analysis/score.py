"""A score test for a smooth term that is missing from a fitted equation.

In the problem linearised about the fit, a missing term Φβ with β ~ N(0, α² I) has a Bayes factor
in closed form. The statistic is its average over a range of sizes α and over several families Φ.
Its null distribution is that of a function of a known Gaussian, and is simulated.
"""

import numpy as np
from scipy.spatial import distance
from scipy.special import logsumexp

from ..fitting.objective import Objective
from ..numerics.arrays import Array, extent

_LANDMARKS = 60
_SIMULATIONS = 20_000
LEAST_P = 1 / (_SIMULATIONS + 1)
# Sizes of the term, as signal-to-noise ratios of its most visible mode.
_SIZES = np.logspace(0.5, 4.5, 5)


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


def p_value(
    objective: Objective, z: Array, families: list[Array], rng: np.random.Generator
) -> float:
    """The p-value. Each family holds features in the user's units, with one row per residual."""
    linear = objective.linearise(z)

    def left_over(r: Array, p: Array) -> Array:
        """What remains of residuals and prior once every unknown has made way for them."""
        step = linear.step(r, p)
        return np.concatenate([r + linear.jacobian.dot(step), p + step])

    features = np.hstack(families) / objective.sigma[:, None]
    visible = left_over(features, np.zeros((len(z), features.shape[1])))
    orthogonal, triangle = np.linalg.qr(visible)
    observed = left_over(objective.residual(z), z) @ orthogonal
    scores = np.vstack([observed, rng.standard_normal((_SIMULATIONS, len(observed)))])
    log_factors = []
    for own in np.split(triangle, np.cumsum([f.shape[1] for f in families])[:-1], axis=1):
        modes, strengths, _ = np.linalg.svd(own, full_matrices=False)
        if strengths[0] > 0:
            ratios = _SIZES * (strengths[:, None] / strengths[0]) ** 2
            gain = (scores @ modes) ** 2 @ (ratios / (1 + ratios))
            log_factors.append((gain - np.log1p(ratios).sum(axis=0)) / 2)
    statistic = logsumexp(np.hstack(log_factors), axis=1)
    return float(np.mean(statistic >= statistic[0]))
