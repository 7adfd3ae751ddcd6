"""Whether residuals are noise, or a sign that the model does not follow the data.

An estimated noise level takes any misfit for noise. But noise has no structure, and it is no
larger than the scatter that the measurements show among their own neighbours.
"""

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from ..discretization.blocks import Block
from ..linalg.arrays import Array, extent, rms
from ..problem.likelihoods import NORMAL
from .difference_variance import difference_variances
from .result import MET, Fit, default_tolerance

_LEVEL = 1e-3  # for each of the tests, over all sets of measurements


def lack_of_fit_evidence(fit: Fit) -> dict[str, str]:
    """The sets of noisy measurements that a fit does not follow, each with the evidence."""
    space, beyond, found = fit.space, beyond_noise(fit), {}
    level, neighbours = _LEVEL / max(sum(block.noisy for block in space.blocks), 1), []
    for block, size, memory in zip(space.blocks, fit.state.sizes, fit.state.memory):
        if not block.observed.any():
            continue
        r = fit.standardised[block.rows][block.observed]
        raw = rms(fit.residuals[block.rows][block.observed])
        # What is left of data that have less noise than stated, or none, is smooth and harmless.
        if (
            not block.noisy
            or rms(r) < 0.6
            or (block.estimated and raw < default_tolerance(space) * size)
        ):
            continue
        neighbours.append(r[_neighbours(block.points[block.observed])])
        if block.name in beyond:
            found[block.name] = f"is missed by {rms(r):.1f} times its noise"
        elif block.estimated and not memory and (ratio := _over_scatter(block, raw, level)):
            found[block.name] = f"is missed by {ratio:.1f} times the scatter of its own values"
        elif correlation := _correlation(neighbours[-1], len(r), level):
            found[block.name] = f"has residuals with a correlation of {correlation:.2f}"
    if not found and len(neighbours) > 1 and len(space.runs) > 1:  # short runs tell only together
        pairs = np.vstack(neighbours)
        if correlation := _correlation(pairs, len(pairs) + len(neighbours), _LEVEL):
            found["the whole"] = f"has residuals with a correlation of {correlation:.2f}"
    return found


def beyond_noise(fit: Fit) -> list[str]:
    """The sets of measurements that are missed by more than the noise that the user gave."""
    given = [block for block in fit.space.blocks if block.noisy and not block.estimated]
    level = _LEVEL / max(len(given), 10)

    def squares(b: Block) -> float:
        if fit.state.memory[fit.space.blocks.index(b)]:
            return float(np.sum(fit.standardised[b.rows] ** 2))
        return b.likelihood.squares(fit.residuals[b.rows] + b.values, b.values, b.noise).sum()

    return [block.name for block in given if stats.chi2.sf(squares(block), block.size) < level]


def _neighbours(points: Array) -> Array:
    """Pairs of indices of points that are next to each other."""
    if points.shape[1] == 1 or len(points) < 3:
        order = np.argsort(points[:, 0], kind="stable")
        return np.column_stack([order[:-1], order[1:]])
    middle, half = extent(points)
    scaled = (points - middle) / half
    nearest = KDTree(scaled).query(scaled, 3)[1]
    pairs = np.column_stack([np.repeat(np.arange(len(points)), 3), nearest.ravel()])
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)


def _correlation(pairs: Array, count: int, level: float) -> float:
    """That of pairs among `count` residuals, if chance would rarely give as much; else zero."""
    if count < 6 or not pairs.any():
        return 0.0
    one, other = pairs.T
    correlation = 2 * (one @ other) / (one @ one + other @ other)
    # Under independence it is close to a symmetric beta variable with this variance.
    shape = (len(pairs) * (count + 2) / count - 1) / 2
    return float(correlation) if stats.beta.sf((1 + correlation) / 2, shape, shape) < level else 0.0


def _over_scatter(block: Block, misfit: float, level: float) -> float:
    """The misfit over the data's local variance if chance would rarely give as much; else zero."""
    for scatter, freedom in (
        difference_variances(block.points, block.values, (1, 2))
        if block.likelihood is NORMAL
        else ()
    ):
        if scatter and stats.chi2.cdf(freedom * (scatter / misfit) ** 2, freedom) < level / 2:
            return misfit / scatter
    return 0.0


def constraint_violations(fit: Fit) -> dict[str, float]:
    """The exact terms that a fit leaves too far from zero, each with its relative misfit."""
    space, sigma, found = fit.space, fit.state.sigma(fit.space.blocks), {}
    for block, size in zip(space.blocks, fit.state.sizes):
        r = fit.residuals[block.rows]
        within_slack = space.leaves_slack and rms(r / sigma[block.rows]) ** 2 <= 2
        # On a jump, rounding can flip one point of a cell that is too small to matter.
        misfit = rms(r) if block.weights is None else float(abs(r) @ block.weights)
        if block.exact and misfit > MET * size and not within_slack:
            found[block.name] = misfit / size
    return found
