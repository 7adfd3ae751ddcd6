"""Combine the score tests of a missing term: over the runs, and over the models of the errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import logsumexp

from ..estimation.terms.screening import Place, summed
from .score import LEAST_P, ScoreTest

LEVEL = 0.05  # of the test, as is the custom
_MODELS = 6  # of the errors, over which a p-value is averaged


@dataclass(frozen=True)
class Outcome:
    p: float
    by_run: list[float]  # the p-value of a term in each run alone
    suspect: int  # the run in which such a term would explain most
    places: dict[Place, float]  # the log odds of each, there; the greatest first
    alone: bool = False  # whether that run speaks against the equation more than all together


def over_runs(
    among: Callable[[list[int]], ScoreTest], kinds: Sequence[object], rng: np.random.Generator
) -> Outcome:
    """Half of the level goes to a term that all runs lack, and half to one in any run alone.

    `among(runs)` tests for a term that these share, as those of one of the `kinds` can.
    """
    alone = [among([index]) for index in range(len(kinds))]
    by_run = [test.p_value(rng) for test in alone]
    test = alone[suspect := int(np.argmax([test.statistic for test in alone]))]
    odds = test.screening.log_odds(test.spare)
    places = summed(test.screening.candidates, odds, lambda candidate: candidate.place)
    if len(kinds) == 1:
        return Outcome(by_run[0], by_run, 0, places)
    common = among([i for i, kind in enumerate(kinds) if kind == kinds[suspect]]).p_value(rng)
    adjusted = len(alone) * min(by_run)
    return Outcome(min(2 * common, 2 * adjusted, 1.0), by_run, suspect, places, adjusted < common)


def over_errors(under: Callable[[int], Outcome], log_weights: Sequence[float]) -> Outcome:
    """The p-value is averaged over the error models that the equation as written leaves open.

    Those take a missing term for an error. So the Bayes factor of the plainest model counts too,
    which is the first, and may have next to no weight without the term.
    """
    under = cache(under)
    if (bound := markov_bound(log_weights[0], under(0))) <= LEAST_P:
        return replace(under(0), p=LEAST_P)
    counts = np.diff(np.round(np.cumsum([0, *np.exp(log_weights)]) * _MODELS))
    found, counts = list(map(under, np.flatnonzero(counts).tolist())), counts[counts > 0]
    p = min(float(np.average([outcome.p for outcome in found], weights=counts)), bound)
    by_run = np.average([outcome.by_run for outcome in found], 0, counts).tolist()
    return replace(found[int(np.argmax(counts))], p=p, by_run=by_run)


def markov_bound(log_weight: float, outcome: Outcome) -> float:
    """A Bayes factor has a mean of one under the null, so its reciprocal is a p-value."""
    odds = logsumexp([-np.inf, *outcome.places.values()]) - np.log(len(outcome.by_run))
    return float(np.exp(-max(log_weight + odds, 0.0)))
