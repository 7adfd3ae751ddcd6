"""A score test for a smooth term that is missing from a fitted equation.

The statistic is the Bayes factor of all the candidates of a `Screening` together. Its null
distribution is that of a known function of the noise, and is simulated. Where the noise is
estimated, the simulation estimates it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from .._deadline import out_of_time
from ..estimation.terms.screening import SIZES, Screening, log_factors
from ..linalg.arrays import Array
from ..problem.likelihoods import Likelihood

_SIMULATIONS, _BATCH = 20_000, 2000  # under the null hypothesis: at most, and at a time
LEAST_P = 1 / (_SIMULATIONS + 1)
# The simulation ends once this many statistics exceed the observed (Besag and Clifford 1991).
_EXCEEDING = 200
_FEW = 500  # measurements, beyond which the scores are normal under any kind of noise
_SIZES = SIZES[:5]  # larger terms are found anyhow


@dataclass(frozen=True)
class Shaped:
    """Some independent measurements whose errors are not normal."""

    rows: slice | Array
    likelihood: Likelihood
    means: Array
    levels: Array
    spreads: Array  # by which their residuals are divided


class ScoreTest:
    def __init__(self, screening: Screening, spare: float, shaped: Sequence[Shaped]) -> None:
        """`spare` are the degrees of freedom behind the noise, or zero if that was given."""
        self.screening, self.spare, self._shaped = screening, spare, shaped
        # Beyond the degrees of freedom there are only traces of the priors, which hold no noise.
        self._count = min(round(self.spare) or 10**9, len(screening.observed))
        self._candidates = [replace(c, modes=c.modes[: self._count]) for c in screening.candidates]
        scores = screening.observed[None, : self._count]
        self.statistic = float(self._statistics(scores)[0]) if self._candidates else -np.inf

    def _statistics(self, scores: Array) -> Array:
        total = np.maximum(self.spare, np.sum(scores**2, axis=1))
        each = [
            c.log_prior + log_factors(c, scores, total, self.spare, _SIZES)
            for c in self._candidates
        ]
        return logsumexp(each, axis=0)

    def p_value(self, rng: np.random.Generator) -> float:
        if not self._candidates:
            return 1.0
        # A Bayes factor has a mean of one under the null, so Markov's inequality bounds its tail.
        if self.statistic > -np.log(LEAST_P) and not self._shaped:
            return LEAST_P
        exceeding = count = 0
        most = _SIMULATIONS if len(self._candidates) < 100 else _BATCH
        while count < most and exceeding < _EXCEEDING and not (count and out_of_time()):
            exceeding += int(np.sum(self._statistics(self._simulated(rng)) >= self.statistic))
            count += _BATCH
        bound = np.exp(-max(self.statistic, 0.0)) if not exceeding else 1.0
        return float(max(min((exceeding + 1) / (count + 1), bound), LEAST_P))

    def _simulated(self, rng: np.random.Generator) -> Array:
        """Scores under the equation as written, with its own kinds of noise."""
        axes = self.screening.axes[:, : self._count]
        scores = rng.standard_normal((_BATCH, self._count))
        if 0 < sum(len(shaped.means) for shaped in self._shaped) <= _FEW:
            seen = np.vstack([axes[shaped.rows] for shaped in self._shaped])
            shares, modes = np.linalg.eigh(seen.T @ seen)
            scores = (scores * np.sqrt(np.maximum(1 - shares, 0))) @ modes.T
            for shaped in self._shaped:
                y = shaped.likelihood.drawn(np.tile(shaped.means, (_BATCH, 1)), shaped.levels, rng)
                with np.errstate(all="ignore"):
                    errors = (
                        shaped.likelihood.score(shaped.means, y, shaped.levels) * shaped.spreads
                    )
                scores += np.nan_to_num(errors) @ axes[shaped.rows]
        # The observed scores are in units of a noise that was estimated from the same residuals.
        if self.spare:
            shares = np.clip(self.spare - np.arange(self._count), 0, 1)
            others = rng.chisquare(max(self.spare - self._count, 1e-9), _BATCH)
            scores /= np.sqrt((scores**2 @ shares + others) / self.spare)[:, None]
        return scores
