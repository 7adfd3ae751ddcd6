"""The likelihood of the residuals for a sampler, with the noise levels among its unknowns."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..._types import Namespace, Operand
from ...discretization.blocks import Block
from ...estimation.errors.models import ErrorModel, family_of
from ...estimation.errors.selection import mixture_of
from ...estimation.objective import whitening_of
from ...estimation.result import Fit
from ...linalg.arrays import Array
from ...problem.likelihoods import NORMAL
from ..levels import joined_noise, least_factor, noise_draws


class NoiseLevels:
    """Each unknown level has one entry of w, and a wide lognormal prior about its estimate.

    A level that has a least value is reflected there. Times of correlation are summed over, on the
    fit's grid. Process noise stays at its estimate.
    """

    def __init__(self, fit: Fit, freedom: Array) -> None:
        space = self._space = fit.space
        self.blocks, self.pools, self.size = space.blocks, space.pools, len(space.pools)
        self.widths = np.array([(2 * freedom[pool[0]]) ** -0.5 for pool in self.pools])
        self._least = [least_factor(space, fit.state, pool[0]) for pool in self.pools]
        self.models = sampled_models(fit)
        self._priors = np.log([model.prior for model in self.models])
        # From here on, arrays have a row for each model.
        self._sigma = np.array([model.state.sigma(self.blocks) for model in self.models])
        found = [whitening_of(self.blocks, model.state.memory) for model in self.models]
        self._weights = np.array([model.weights for model in found]).swapaxes(0, 1)
        self._previous = np.arange(space.size)
        for error_model in found:
            self._previous = np.where(
                np.isfinite(error_model.decay), error_model.previous, self._previous
            )
        columns = {index: column for column, pool in enumerate(self.pools) for index in pool}
        special = [
            block.estimated or block.likelihood is not NORMAL or self._is_serial(block)
            for block in self.blocks
        ]
        self._special = [(b, columns.get(i)) for i, b in enumerate(self.blocks) if special[i]]
        self._plain = np.where(space.by_rows(special) | space.solved, 0.0, 1 / self._sigma[0])

    def _is_serial(self, block: Block) -> bool:
        return bool(self._weights[1][:, block.rows].any())

    def _log_factor(self, w: Operand, column: int) -> Operand:
        log_level, least = self.widths[column] * w, self._least[column]
        return np.log(least) + abs(log_level - np.log(least)) if least else log_level

    def draws(self, w: Array, r: Array | None, rng: np.random.Generator) -> dict[str, Array]:
        """The levels for rows of these entries of w. The residuals `r` tell the models apart."""
        factors, parts = np.ones((len(w), len(self.blocks))), []
        for column, pool in enumerate(self.pools):
            factors[:, pool] = np.exp(self._log_factor(w[:, [column]], column))
        if r is None or len(self.models) == 1:
            return noise_draws(self._space, self.models[0].state, factors)
        for draw, residuals, factor in zip(w, r, factors):
            chances = softmax(self._by_model(residuals, draw, np))
            state = self.models[rng.choice(len(chances), p=chances)].state
            parts.append(noise_draws(self._space, state, factor[None]))
        return joined_noise(parts, [1] * len(parts))

    def log_likelihood(self, r: Operand, w: Operand, xp: Namespace) -> Operand:
        """Of residuals in the user's units, with `xp` as NumPy or as TensorFlow's functions."""
        each = self._by_model(r, w, xp)
        if len(self.models) == 1:
            return each[0]
        return xp.max(each) + xp.log(xp.sum(xp.exp(each - xp.max(each))))

    def _by_model(self, r: Operand, w: Operand, xp: Namespace) -> Operand:
        logs = [self._log_factor(w[column], column) for column in range(self.size)]
        total = -xp.sum((r * self._plain) ** 2) / 2 - sum(
            (logarithm / 2) ** 2 / 2 for logarithm in logs
        )
        total = total + self._priors
        for block, column in self._special:
            level = self._sigma[:, block.rows] * (1.0 if column is None else xp.exp(logs[column]))
            m = r[block.rows] + block.values
            total -= xp.sum(block.likelihood.cost(m, block.values, level, xp), axis=1)
            if self._is_serial(block):  # a Gaussian copula on the deviance residuals
                d = block.likelihood.standardised(m, block.values, level, xp)
                total += xp.sum(d**2 - self._innovations(block, d, xp) ** 2, axis=1) / 2
                total += np.log(self._weights[0][:, block.rows]).sum(axis=1)
        return total

    def _innovations(self, block: Block, d: Operand, xp: Namespace) -> Operand:
        current, before = self._weights[:, :, block.rows]
        return current * d + before * xp.take(
            d, self._previous[block.rows] - block.rows.start, axis=1
        )

    def likelihood(self, r: Array, w: Array) -> tuple[float, Array, Array]:
        """The same on arrays, with its gradients by the residuals and by w."""
        logs = np.array([self._log_factor(w[column], column) for column in range(self.size)])
        by_r, by_logs, each = -r * self._plain**2, -logs / 4, self._by_model(r, w, np)
        chances = np.exp(each - each.max())
        value, chances = each.max() + np.log(chances.sum()), chances / chances.sum()
        for block, column in self._special:
            level = self._sigma[:, block.rows] * (1.0 if column is None else np.exp(logs[column]))
            arguments = r[block.rows] + block.values, block.values, level
            score, by_level = (
                block.likelihood.score(*arguments),
                block.likelihood.level_score(*arguments),
            )
            if self._is_serial(block):
                d, slope = block.likelihood.deviance(*arguments)
                pull = self._weights[:, :, block.rows] * self._innovations(block, d, np)
                np.add.at(pull[0].T, self._previous[block.rows] - block.rows.start, pull[1].T)
                wider = block.likelihood.deviance(*arguments[:2], level * (1 + 1e-6))[0]
                score = score + (pull[0] - d) * slope
                by_level = by_level + (pull[0] - d) * (wider - d) * 1e6
            by_r[block.rows] = -chances @ score
            if column is not None:
                by_logs[column] -= chances @ by_level.sum(axis=1)
        reflected = np.exp(self.widths * w) < self._least
        return value, by_r, by_logs * np.where(reflected, -1, 1) * self.widths


def sampled_models(fit: Fit) -> list[ErrorModel]:
    """The error models that one set of chains can cover: those that differ only in correlation."""
    fitted = ErrorModel(family_of(fit.space, fit.state), fit.space, fit.state, 0.0)
    if (mixture := mixture_of(fit)) is None or any(block.forced for block in fit.space.blocks):
        return [fitted]
    unforced = [m for m in mixture.models if not any(b.forced for b in m.space.blocks)]
    return [replace(m, prior=m.prior or 1e-3) for m in unforced if m.weight > 1e-3] or [fitted]
