"""A finished ranking: the posterior of each combination of formulas, and draws among them."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..posterior.base import Posterior
from .parting import agreed_ranges, part_between
from .ranking import Choice, Ranking
from .refit import Refit

_DRAWS = 1000
# Each combination costs a refit and a solution, so those of little weight stand in for each other.
_OWN, _STAND_INS = 0.08, 3
_FREE = 0.05  # with less weight, the free term lies outside a band, and is not worth its traces
Ranges = dict[str, tuple[float, float]]


class Outcome:
    def __init__(self, ranking: Ranking, seed: int) -> None:
        self.ranking, self.posterior, self._seed = ranking, ranking.refitter.posterior, seed
        # The same search, on another posterior and with other options.
        self.again: Callable[..., Any]
        self._posteriors: dict[Choice, Posterior] = {}

    def refit(self, choice: Choice) -> Refit | None:
        if not self.ranking.has_refit(choice):
            self.ranking.refitter.require_same_equation(self.ranking.refit(self.ranking.best))
        return self.ranking.refit(choice)

    def posterior_with(self, choice: Choice) -> Posterior | None:
        """Laplace's posterior of the problem with these formulas in it."""
        if choice not in self._posteriors and (refit := self.refit(choice)) is not None:
            refitter, temperature = self.ranking.refitter, self.ranking.temperature
            self._posteriors[choice] = refitter.posterior_with(refit, self._seed, temperature)
        return self._posteriors.get(choice)

    def drawn(self, draws: int, rng: np.random.Generator) -> list[tuple[Posterior, int]]:
        """A draw in which some term has none of the formulas comes from the free posterior."""
        columns = []
        for weights in self.ranking.weights:
            order = [*weights.order, -1]
            shares = np.r_[weights.candidates, weights.unexplained][order]
            shares[-1] *= shares[-1] >= _FREE
            places = np.searchsorted(
                np.cumsum(shares), (np.arange(draws) + 0.5) / draws * shares.sum()
            )
            columns.append(rng.permutation(np.array(order)[places]).tolist())
        counts = Counter(() if -1 in choice else choice for choice in zip(*columns))
        rare = [c for c in counts.elements() if c and counts[c] < _OWN * draws]
        if len(set(rare)) > _STAND_INS:
            counts -= Counter(rare)
            for group in np.array_split(np.array(sorted(rare)), _STAND_INS):
                counts[tuple(rng.choice(group).tolist())] += len(group)
        found = [(self.posterior_with(c) if c else None, n) for c, n in counts.most_common()]
        free = sum(count for posterior, count in found if posterior is None)
        return [(posterior, count) for posterior, count in found if posterior] + [
            (self.posterior, free)
        ] * bool(free)

    def leading(self, count: int, rng: np.random.Generator) -> list[tuple[Posterior, float]]:
        """The posteriors of the weightiest combinations of formulas, with their weights."""
        every = [
            rng.choice(len(w.candidates), _DRAWS, p=w.candidates / w.candidates.sum())
            for w in self.ranking.weights
        ]
        choices = [
            c
            for c, n in Counter(zip(*(array.tolist() for array in every))).most_common(count)
            if n > 5
        ]
        return [
            (
                posterior,
                float(np.prod([w.candidates[i] for w, i in zip(self.ranking.weights, choice)])),
            )
            for choice in choices
            if (posterior := self.posterior_with(choice))
        ]

    @cached_property
    def reach(self) -> tuple[Ranges, Ranges, bool]:
        """Each input's range in the data and where the laws agree, and if they part inside."""
        ranges: Ranges = {}
        agreement: Ranges = {}
        inside, ranking = False, self.ranking
        for place, (subject, weights) in enumerate(zip(ranking.refitter.subjects, ranking.weights)):
            order = [i for i in weights.order if weights.candidates[i] >= 1e-3] or weights.order[:1]
            leading = [ranking.formula(place, i) for i in order], weights.candidates[order] + 1e-300
            inside |= part_between(*leading, subject.columns)
            for name, (low, high) in agreed_ranges(*leading, subject.columns).items():
                ranges[name], column = subject.ranges[name], subject.columns[name]
                # The columns stop a little short of the range, where the laws are no less sure.
                low = min(low, ranges[name][0]) if low <= column.min() else low
                high = max(high, ranges[name][1]) if high >= column.max() else high
                before = agreement.get(name, (low, high))
                agreement[name] = (max(low, before[0]), min(high, before[1]))
        return ranges, agreement, inside
