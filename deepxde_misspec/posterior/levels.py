"""What is known of the noise levels that were estimated: each is its estimate times a factor."""

from typing import Any

import numpy as np

from ..discretization.base import Space
from ..estimation.result import Fit
from ..linalg.arrays import Array
from ..linalg.linear import Linearised
from ..problem.likelihoods import NORMAL

_LEAST_FREEDOM = 3.0  # with less, a draw would have no variance


def noise_freedom(space: Space, linear: Linearised) -> Array:
    """For each block of unknown noise, the residuals that are left to estimate it; else zero."""
    freedom = np.zeros(len(space.blocks))
    for pool in space.pools:
        blocks = [space.blocks[index] for index in pool]
        spare = sum(block.size for block in blocks) - linear.leverage([b.rows for b in blocks])
        freedom[pool] = max(spare * blocks[0].likelihood.efficiency, _LEAST_FREEDOM)
    return freedom


def noise_factors(fit: Fit, freedom: Array, rng: np.random.Generator, draws: int) -> Array:
    """Draws of each block's factor, shape (draws, blocks)."""
    factors = np.ones((draws, len(fit.space.blocks)))
    for pool in fit.space.pools:
        own = np.sqrt(freedom[pool[0]] / rng.chisquare(freedom[pool[0]], draws))
        factors[:, pool] = np.maximum(own, _least_factor(fit, pool[0]))[:, None]
    return factors


def mean_factor(factors: Array, freedom: Array) -> Array:
    """For each draw, the RMS of its factors on the unknown noise levels."""
    own = factors[:, freedom > 0] if freedom.any() else factors
    return np.sqrt(np.mean(own**2, axis=1))


def noise_draws(fit: Fit, factors: Array) -> dict[str, Array]:
    """The draws of each unknown noise level, by the name of its block."""
    return {
        block.name: fit.state.noise[index] * factors[:, index]
        for index, block in enumerate(fit.space.blocks)
        if block.estimated
    }


def _least_factor(fit: Fit, index: int) -> float:
    return fit.space.blocks[index].likelihood.least_level / fit.state.noise[index]


class NoiseLevels:
    """The likelihood for a sampler, with one entry of w and a wide lognormal prior for each factor.

    A level that has a least value is reflected there.
    """

    def __init__(self, fit: Fit, freedom: Array) -> None:
        space = fit.space
        self.blocks, self.pools, self.size = space.blocks, space.pools, len(space.pools)
        self.widths = np.array([(2 * freedom[pool[0]]) ** -0.5 for pool in self.pools])
        self._least = [_least_factor(fit, pool[0]) for pool in self.pools]
        self._sigma = fit.state.sigma(self.blocks)
        columns = {index: column for column, pool in enumerate(self.pools) for index in pool}
        special = [block.estimated or block.likelihood is not NORMAL for block in self.blocks]
        self._special = [(b, columns.get(i)) for i, b in enumerate(self.blocks) if special[i]]
        self._weights = np.where(space.by_rows(special) | space.held, 0.0, 1 / self._sigma)

    def _log_factor(self, w: Any, column: int) -> Any:
        own, least = self.widths[column] * w, self._least[column]
        return np.log(least) + abs(own - np.log(least)) if least else own

    def factors(self, w: Array) -> Array:
        """For each row of these entries of w, the factor of each block."""
        factors = np.ones((len(w), len(self.blocks)))
        for column, pool in enumerate(self.pools):
            factors[:, pool] = np.exp(self._log_factor(w[:, [column]], column))
        return factors

    def log_likelihood(self, r: Any, w: Any, xp: Any) -> Any:
        """Of residuals in the user's units, with `xp` as NumPy or as TensorFlow's functions."""
        logs = [self._log_factor(w[column], column) for column in range(self.size)]
        total = -xp.sum((r * self._weights) ** 2) / 2 - sum((own / 2) ** 2 / 2 for own in logs)
        for block, column in self._special:
            level = self._sigma[block.rows] * (1.0 if column is None else xp.exp(logs[column]))
            m = r[block.rows] + block.values
            total -= xp.sum(block.likelihood.cost(m, block.values, level, xp))
        return total

    def likelihood(self, r: Array, w: Array) -> tuple[float, Array, Array]:
        """The same on arrays, with its gradients by the residuals and by w."""
        logs = np.array([self._log_factor(w[column], column) for column in range(self.size)])
        by_r, by_logs = -r * self._weights**2, -logs / 4
        for block, column in self._special:
            level = self._sigma[block.rows] * (1.0 if column is None else np.exp(logs[column]))
            arguments = r[block.rows] + block.values, block.values, level
            by_r[block.rows] = -block.likelihood.score(*arguments)
            if column is not None:
                by_logs[column] -= block.likelihood.level_score(*arguments).sum()
        reflected = np.exp(self.widths * w) < self._least
        return (
            self.log_likelihood(r, w, np),
            by_r,
            by_logs * np.where(reflected, -1, 1) * self.widths,
        )
