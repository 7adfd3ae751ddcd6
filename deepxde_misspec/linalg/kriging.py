"""The length scales and the noise of scattered values, by a Gaussian process's likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from . import cholesky
from .arrays import Array, extent

_BLOCK = 200  # points. Blocks of neighbours count as independent: a composite likelihood.
_BLOCKS = 16  # that are looked at


@dataclass(frozen=True)
class Variogram:
    """Of a process with a squared-exponential covariance, measured with white noise."""

    lengths: Array  # for each axis
    noise: float
    gain: float  # in nats, over noise alone


def variogram(points: Array, values: Array) -> Variogram:
    """For values that vary, at points of shape (count, axes)."""
    middle, half = extent(points)
    x, size = (points - middle) / half, float(np.std(values))
    blocks = _neighbourhoods(x, np.arange(len(x)))
    blocks = [blocks[i] for i in np.random.default_rng(0).permutation(len(blocks))[:_BLOCKS]]
    gaps = [(x[block].T[:, :, None] - x[block].T[:, None]) ** 2 for block in blocks]
    ys = [(values[block] - np.mean(values)) / size for block in blocks]
    count = sum(map(len, ys))

    def cost(logs: Array) -> tuple[float, Array, float]:
        """That of one point, its gradient and the noise, by log lengths and log noise / signal."""
        weights, nugget = np.exp(-2 * logs[:-1]), np.exp(2 * logs[-1])
        squares, volume, slopes = 0.0, 0.0, np.zeros((2, len(logs)))
        for distances, y in zip(gaps, ys):
            kernel = np.exp(-np.minimum(np.tensordot(weights / 2, distances, 1), 40))
            lower = cholesky.factor(kernel, nugget)
            assert lower is not None
            inverse = cholesky.inverse(lower)
            dual = inverse @ y
            squares, volume = squares + y @ dual, volume + np.log(lower.diagonal()).sum()
            for slope, matrix in zip(slopes, (inverse, np.outer(dual, dual))):
                slope += np.r_[
                    weights * np.tensordot(distances, matrix * kernel), 2 * nugget * matrix.trace()
                ]
        gradient = (slopes[0] / count - slopes[1] / squares) / 2
        noise = float(size * np.sqrt(nugget * squares / count))
        return float(np.log(squares / count) / 2 + volume / count), gradient, noise

    spacing = 2 / len(x) ** (1 / x.shape[1])
    start = np.log([*[min(2 * spacing, 1)] * x.shape[1], 0.2])
    bounds = np.log([*[(spacing / 20, 20)] * x.shape[1], (1e-3, 30)])
    best = optimize.minimize(
        lambda logs: cost(logs)[:2],
        start,
        jac=True,
        bounds=bounds,
        method="L-BFGS-B",
        options={"ftol": 1e-4, "maxfun": 30},
    )
    return Variogram(np.exp(best.x[:-1]) * half, cost(best.x)[2], -best.fun * count)


def _neighbourhoods(x: Array, indices: Array) -> list[Array]:
    """The leaves of a k-d tree."""
    if len(indices) <= _BLOCK:
        return [indices]
    order = indices[np.argsort(x[indices, np.argmax(np.ptp(x[indices], axis=0))], kind="stable")]
    return [group for half in np.array_split(order, 2) for group in _neighbourhoods(x, half)]
