"""`Hypothesis` and `Hypotheses`: what a comparison gives its user."""

# Users hold these classes, so what the rest of the package needs of them is given by functions.
# ruff: noqa: SLF001

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
import sympy

from .._archive import PathLike
from .._messages import Tabular, figure, listed
from ..posterior.samples import Samples
from ..problem.arguments import as_choice
from .sources import Source, Summary

KINDS = ("term", "state", "delay", "time", "sensor", "unknown")
SLIGHT = 0.01  # the probability below which a hypothesis is not worth a line
# The probability of the equation as written below which it is rejected. Right equations fall below
# it in fewer than one record of twenty.
REJECTED = 0.4
_ALIKE = 3.0  # nats of evidence, within which two hypotheses fit about as well
_CLOSE = 0.1  # likewise, the ratio of their probabilities
_SHOWN = 8  # rows of the printed table


class Hypothesis:
    """One account of the data. Only `diagnose`, `compare` and `load` make one.

    Attributes
    ----------
    kinds : tuple of str
        What it finds wrong, the main fault first: "term", "state", "delay", "time" or "sensor"; and
        "unknown" for a misfit that no edit explains. The equation as written has none.
    description : str
        The same in words. For `compare`, the model's name.
    probability : float
        That it is the right one, among all that were weighed.
    """

    def __init__(self, summary: Summary, source: Source) -> None:
        self._summary, self._source = summary, source
        self.kinds, self.description = summary.kinds, summary.description
        self.probability = summary.probability

    @property
    def equations(self) -> list[sympy.Expr]:
        """The residuals, with those of any new states last. `parameters` has their symbols."""
        return self._source.equations

    @property
    def parameters(self) -> dict[str, Samples]:
        """The draws of your parameters and of its new constants."""
        return self._source.parameters

    @property
    def rms(self) -> float:
        """The RMS of what its plain solution misses of the measurements, in their units."""
        return self._source.rms

    def model(self) -> Any:
        """It as a new model, to fit or to sample. Print that for a text that you can edit."""
        return self._source.model()

    def __repr__(self) -> str:
        return f"Hypothesis({self.description!r}, probability={self.probability:.2g})"


class Hypotheses(Tabular, Sequence[Hypothesis]):
    """All that were weighed, the most probable first. `simulate` and `suggest` take it.

    Attributes
    ----------
    rivals : list of Hypothesis
        The first, and the best of each other mechanism that fits about as well, whatever its prior.
    untried : tuple of str
        What was not weighed, for want of time or because the problem does not allow it.
    """

    def __init__(self, members: list[Hypothesis], untried: Sequence[str] = ()) -> None:
        # What a diagnosis found on the way: its laws, and the posterior of its free term.
        self._laws: Any = None
        self._free: Any = None
        self._members = sorted(members, key=lambda member: -member.probability)
        self.untried, first = tuple(untried), self._members[0]._summary
        best: dict[tuple[str, ...], Hypothesis] = {}
        for hypothesis in self._members:
            summary = hypothesis._summary
            simple = len(summary.mechanisms) <= max(len(first.mechanisms), 1)
            fits = simple and summary.evidence > first.evidence - _ALIKE
            if fits or hypothesis.probability > _CLOSE * first.probability:
                best.setdefault(tuple(sorted(summary.mechanisms or summary.kinds)), hypothesis)
        self.rivals = list(best.values()) or self._members[:1]

    @overload
    def __getitem__(self, index: int) -> Hypothesis: ...
    @overload
    def __getitem__(self, index: slice) -> list[Hypothesis]: ...
    def __getitem__(self, index: int | slice) -> Hypothesis | list[Hypothesis]:
        return self._members[index]

    def __len__(self) -> int:
        return len(self._members)

    def probability(self, kind: str) -> float:
        """The sum over those that have this kind."""
        kind = as_choice("kind", kind, KINDS)
        return float(sum(hypothesis.probability for hypothesis in self if kind in hypothesis.kinds))

    def save(self, path: PathLike) -> None:
        """Write them to exactly this path. `load(path)` opens that, and needs no model."""
        from .files import save

        save([(member._summary, member._source) for member in self], self.untried, path)

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        shown = [
            hypothesis
            for hypothesis in self[:_SHOWN]
            if hypothesis.probability >= SLIGHT or hypothesis in self.rivals
        ]
        rows = [("probability", "RMS misfit", "kinds", "hypothesis")] + [
            (
                f"{hypothesis.probability:.3f}",
                figure(hypothesis.rms),
                ", ".join(hypothesis.kinds),
                hypothesis.description,
            )
            for hypothesis in (self if len(self) <= 4 else shown)
        ]
        notes = [f"Not tried: {listed(self.untried)}."] if self.untried else []
        return f"The most probable of {len(self)} hypotheses.", rows, notes


def source_of(hypothesis: Hypothesis) -> Source:
    return hypothesis._source


def summary_of(hypothesis: Hypothesis) -> Summary:
    return hypothesis._summary


def laws_behind(given: Hypotheses | Hypothesis) -> Any:
    """The laws, or the law, of which these are a view; None if they have fits of their own."""
    if isinstance(given, Hypothesis):
        return given._source.law
    return next((member._source.laws for member in given if member._source.laws), None)


def with_search(hypotheses: Hypotheses, laws: Any, free: Any) -> Hypotheses:
    hypotheses._laws, hypotheses._free = laws, free
    return hypotheses


def search_behind(given: Hypotheses | Hypothesis) -> tuple[Any, Any]:
    """The laws and the free term's posterior, as far as they are known."""
    return (given._laws, given._free) if isinstance(given, Hypotheses) else (None, None)


def leading_members(given: Hypotheses | Hypothesis, most: int) -> list[tuple[Any, float]]:
    """With their probabilities."""
    members = [given] if isinstance(given, Hypothesis) else given[:most]
    kept = [member for member in members if member.probability >= SLIGHT / 2] or members[:1]
    return [(hypothesis, hypothesis.probability or 1.0) for hypothesis in kept]


def drawn_members(given: Hypotheses | Hypothesis, draws: int) -> list[tuple[Any, int]]:
    """Their sources, with the number of draws that their probabilities give them."""
    members, weights = zip(*leading_members(given, draws))
    counts = np.diff(np.round(np.cumsum([0, *weights]) / sum(weights) * draws)).astype(int)
    return [(member._source, int(count)) for member, count in zip(members, counts) if count]


def unexplained_share(given: Hypotheses | Hypothesis) -> float:
    if isinstance(given, Hypothesis):
        return float("unknown" in given.kinds)
    return given.probability("unknown")
