"""A score test for a smooth term that is missing from a fitted equation.

In the problem linearised about the fit, a missing term Φβ with β ~ N(0, α² I) has a Bayes factor
in closed form. The statistic is its average over a range of sizes α and over several families Φ.
Its null distribution is that of a function of a known Gaussian, and is simulated. Where the
noise is estimated, the simulation estimates it too.
"""

import numpy as np
from scipy.spatial import distance
from scipy.special import logsumexp

from ..fitting.objective import Objective
from ..numerics.arrays import Array, extent
from ..numerics.linear import Linearised

_LANDMARKS = 60
_SIMULATIONS = 20_000
LEAST_P = 1 / (_SIMULATIONS + 1)
_VISIBLE = 1e-5  # a mode that is this much weaker than the first has no say at any size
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
        step, left = linear.move(r, p)
        return np.concatenate([left, p + step])

    features = np.hstack(families) / objective.sigma[:, None]
    visible = left_over(features, np.zeros((len(z), features.shape[1])))
    parts = np.split(visible, np.cumsum([f.shape[1] for f in families])[:-1], axis=1)
    parts = [part / np.linalg.norm(part) for part in parts if part.any()]
    if not parts:
        return 1.0
    axes, strengths, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
    axes = axes[:, strengths > _VISIBLE * strengths[0]]
    # Beyond the degrees of freedom there are only traces of the priors, which hold no noise.
    if spare := _spare(objective, linear):
        axes = axes[:, : round(spare)]
    observed = left_over(objective.residual(z), z) @ axes
    scores = np.vstack([observed, rng.standard_normal((_SIMULATIONS, len(observed)))])
    if spare:
        # The observed scores are in units of a noise that was estimated from the same residuals.
        shares = np.clip(spare - np.arange(len(observed)), 0, 1)
        others = rng.chisquare(max(spare - len(observed), 1e-9), _SIMULATIONS)
        scores[1:] /= np.sqrt((scores[1:] ** 2 @ shares + others) / spare)[:, None]
    log_factors = []
    for part in parts:
        modes, strengths, _ = np.linalg.svd(axes.T @ part, full_matrices=False)
        if not strengths[0] > 0:
            continue
        ratios = _SIZES * (strengths[:, None] / strengths[0]) ** 2
        gain = (scores @ modes) ** 2 @ (ratios / (1 + ratios))
        if spare:  # with the noise integrated out, what counts is the share that is explained
            total = np.maximum(spare, np.sum(scores**2, axis=1, keepdims=True))
            gain = -spare * np.log(1 - gain / total)
        log_factors.append((gain - np.log1p(ratios).sum(axis=0)) / 2)
    statistic = logsumexp(np.hstack(log_factors), axis=1)
    return float(np.mean(statistic >= statistic[0]))


def _spare(objective: Objective, linear: Linearised) -> float:
    """The degrees of freedom from which the noise was estimated; zero if any of it was given."""
    noisy = [block for block in objective.blocks if block.noisy]
    if not noisy or not all(block.estimated for block in noisy):
        return 0.0
    return max(sum(block.size for block in noisy) - linear.leverage([b.rows for b in noisy]), 1.0)
