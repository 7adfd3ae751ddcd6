"""A score test for a smooth term that is missing from a fitted equation.

In the problem linearised about the fit, a missing term Φβ with β ~ N(0, α² I) has a Bayes factor
in closed form. The statistic is its average over a range of sizes α and over several families Φ.
Its null distribution is that of a known function of the noise, and is simulated. Where the
noise is estimated, the simulation estimates it too.
"""

import numpy as np
from scipy.special import logsumexp

from ..estimation.objective import Objective
from ..linalg.arrays import Array

_SIMULATIONS = 20_000
LEAST_P = 1 / (_SIMULATIONS + 1)
_FEW = 500  # measurements, beyond which the scores are normal under any kind of noise
_VISIBLE = 1e-5  # a mode that is this much weaker than the first has no say at any size
# Sizes of the term, as signal-to-noise ratios of its most visible mode.
_SIZES = np.logspace(0.5, 4.5, 5)


class ScoreTest:
    """For one fit. A family holds features in the user's units, with one row per residual."""

    def __init__(self, objective: Objective, z: Array) -> None:
        self._levels, self._objective = objective.shaped, objective.expected(z)
        self._linear, self._z = self._objective.linearise(z), z
        self._observed = self._left_over(self._objective.defect(z), z - objective.anchor)
        self._raw = objective.space.residuals(objective.prior.values(z))

    def _left_over(self, r: Array, p: Array) -> Array:
        """What remains of residuals and prior once every unknown has made way for them."""
        step, left = self._linear.move(r, p)
        return np.concatenate([left, p + step])

    def __call__(
        self, families: list[Array], rng: np.random.Generator, blocks: slice = slice(None)
    ) -> tuple[float, float]:
        """The p-value and the log of the Bayes factor, for a term that acts on these blocks."""
        features = self._objective.whitened(np.hstack(families))
        visible = self._left_over(features, np.zeros((len(self._z), features.shape[1])))
        parts = np.split(visible, np.cumsum([f.shape[1] for f in families])[:-1], axis=1)
        parts = [part / np.linalg.norm(part) for part in parts if part.any()]
        if not parts:
            return 1.0, -np.inf
        axes, strengths, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
        axes = axes[:, strengths > _VISIBLE * strengths[0]]
        # Beyond the degrees of freedom there are only traces of the priors, which hold no noise.
        if spare := self._spare(blocks):
            axes = axes[:, : round(spare)]
        scores = np.vstack([self._observed @ axes, self._simulated(axes, rng)])
        if spare:
            # The observed scores are in units of a noise estimated from the same residuals.
            shares = np.clip(spare - np.arange(axes.shape[1]), 0, 1)
            others = rng.chisquare(max(spare - axes.shape[1], 1e-9), _SIMULATIONS)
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
        return float(np.mean(statistic >= statistic[0])), float(statistic[0])

    def _simulated(self, axes: Array, rng: np.random.Generator) -> Array:
        """Scores along some axes under the equation as written, with its own kinds of noise."""
        scores = rng.standard_normal((_SIMULATIONS, axes.shape[1]))
        if not 0 < sum(block.size for block, _ in self._levels) <= _FEW:
            return scores
        own = np.vstack([axes[block.rows] for block, _ in self._levels])
        shares, modes = np.linalg.eigh(own.T @ own)
        scores = (scores * np.sqrt(np.maximum(1 - shares, 0))) @ modes.T
        for block, level in self._levels:
            m, likelihood = self._raw[block.rows] + block.values, block.likelihood
            y = likelihood.drawn(np.tile(m, (_SIMULATIONS, 1)), level, rng)
            with np.errstate(all="ignore"):
                errors = likelihood.score(m, y, level) * self._objective.sigma[block.rows]
            scores += np.nan_to_num(errors) @ axes[block.rows]
        return scores

    def _spare(self, blocks: slice) -> float:
        """The degrees of freedom from which their noise was estimated; zero if any was given."""
        space = self._objective.space
        noisy = {index for index in range(len(space.blocks))[blocks] if space.blocks[index].noisy}
        own = [space.blocks[i] for pool in space.pools if noisy.intersection(pool) for i in pool]
        if not noisy or not all(space.blocks[index].estimated for index in noisy):
            return 0.0
        # A level that stays at its least was not estimated from these residuals.
        if any(level[0] <= b.likelihood.least_level for b, level in self._levels if b in own):
            return 0.0
        return max(sum(b.size for b in own) - self._linear.leverage([b.rows for b in own]), 1.0)
