"""What `discover` returns: a ranked list of laws, and its table."""

# Users hold this class, so what the rest of the package needs of it is given by functions.
# ruff: noqa: SLF001

import html
from collections.abc import Sequence
from typing import overload

import numpy as np
import sympy

from .._messages import Tabular, figure, listed
from ..expression.typeset import MathML
from ..posterior.base import Posterior
from .law import Law, constants_of, form_of, is_as_written, shown
from .outcome import Outcome
from .parting import STEP
from .subject import Subject

_ALWAYS, _SHOWN = 3, 6  # laws of one term that a table shows: at least, and at most
SLIGHT = 0.01  # the weight below which a law is not worth a line
_ROUNDING = 0.01  # of its range, by which the fit of a quantity of one sign may pass zero
# A rival with at least this fraction of the first law's weight cannot be told from it.
_CLOSE = 0.1


class Laws(Tabular, Sequence[Law]):
    """What `discover` returns: laws, best first. Nothing else makes one.

    For several equations: the best of each, then the second best, and so on.

    Attributes
    ----------
    engine : str
        The search engine that ran: "operon", "pysr" or "sums"; "none" for an exact constant.
    ambiguous : bool
        Whether the data cannot tell the first law from another.
    edges : dict
        With `edges=True`: for each law's `equation`, the expressions that fit the lower and the
        upper edge of the band (the mean less and plus two standard deviations).
    unexplained : float
        The chance that no candidate is right: what a free term would fit better. For several
        equations, the largest.
    unlisted : float
        The weight of the candidates that are not listed; likewise. With the two, the weights of
        one term's laws add up to one.
    ranges : dict
        For each input, the least and the greatest value that the data reached. For a state that is
        not measured, these are from the fit with the free term.
    agreement : dict
        For each input, how far beyond that range the laws agree within 10%, counted by weight.
    warnings : tuple of str
        What should not be trusted.
    """

    def __init__(
        self,
        outcome: Outcome,
        count: int,
        engine: str,
        edges: dict[int | None, tuple[sympy.Expr, sympy.Expr]],
        warnings: tuple[str, ...],
    ) -> None:
        self._outcome, ranking = outcome, outcome.ranking
        self._rankings = []
        for subject, (formulas, weights) in enumerate(zip(ranking.formulas, ranking.weights)):
            always = [i for i in weights.order if formulas[i].stated or not formulas[i].uses_inputs]
            kept = always + [i for i in weights.order if i not in always][:count]
            self._rankings.append([Law(outcome, subject, i) for i in weights.order if i in kept])
        rankings = self._rankings
        self._laws = [r[i] for i in range(max(map(len, rankings))) for r in rankings if i < len(r)]
        self.engine, self.edges, self.warnings = engine, edges, warnings
        self.ambiguous = any(len(_rivals(ranking)) > 1 for ranking in rankings)
        self._unlisted = [
            max(weights.candidates.sum() - sum(law.weight for law in ranking), 0.0)
            for weights, ranking in zip(ranking.weights, rankings)
        ]
        self.unexplained = max(weights.unexplained for weights in ranking.weights)
        self.unlisted = float(max(self._unlisted))
        self.ranges, self.agreement, self._part_between = outcome.reach

    @overload
    def __getitem__(self, index: int) -> Law: ...
    @overload
    def __getitem__(self, index: slice) -> list[Law]: ...
    def __getitem__(self, index: int | slice) -> Law | list[Law]:
        return self._laws[index]

    def __len__(self) -> int:
        return len(self._laws)

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        rows, notes = [("weight", "corrected equation", "")], []
        for ranking, weights, unlisted in zip(
            self._rankings, self._outcome.ranking.weights, self._unlisted
        ):
            in_table = leading(ranking)
            for law in in_table:
                first, *others = shown(law)
                form = f"your form {law.template}" if law._searched.stated else ""
                form = "as written" if is_as_written(law) else form
                rows += [(f"{law.weight:.3f}", first, form), *(("", line, "") for line in others)]
            unlisted += sum(law.weight for law in ranking if law not in in_table)
            rows.append((f"{unlisted:.3f}", "other formulas", ""))
            if ranking[0].equation is not None:  # only there is a free term weighed
                rows.append((f"{weights.unexplained:.3f}", "none of these", ""))
            named = len(self._rankings) > 1 and ranking[0].equation is not None
            which = f" for equation {ranking[0].equation}" if named else ""
            if (count := len(_rivals(ranking))) > 1:
                notes.append(f"The data cannot tell the first {count} laws{which} apart.")
            if constants := constants_of(ranking[0]):
                estimates = ", ".join(
                    f"{name} = {value} ({span})" for name, value, span in constants
                )
                notes.append(
                    f"The first law{which} is {listed(form_of(ranking[0]))}, with {estimates}. "
                    "The intervals hold 95%."
                )
        if reach := reach_note(self):
            notes.append(reach)
        notes += [
            f"Edges of the band: {lower.evalf(4)} and {upper.evalf(4)}"
            for lower, upper in self.edges.values()
        ]
        notes += [f"Warning: {warning}" for warning in self.warnings]
        return f"The best of {len(self)} laws (search engine: {self.engine}).", rows, notes

    def _repr_html_(self) -> str:
        text = super()._repr_html_()
        for law in (law for ranking in self._rankings for law in leading(ranking)):
            for plain, typeset in zip(shown(law), shown(law, MathML)):
                text = text.replace(f">{html.escape(plain)}<", f">{typeset}<")
        return text


def rankings_of(laws: Laws) -> list[tuple[Subject, list[Law]]]:
    """Each term that was described, with its laws."""
    return list(zip(laws._outcome.ranking.refitter.subjects, laws._rankings))


def drawn_posteriors(
    laws: Laws, draws: int, rng: np.random.Generator
) -> list[tuple[Posterior, int]]:
    """Posteriors with the number of draws that their weights give them, the weightiest first."""
    return laws._outcome.drawn(draws, rng)


def free_posterior(laws: Laws) -> Posterior:
    """That which the laws were sought on. It stands for "none of these"."""
    return laws._outcome.posterior


def leading(ranking: list[Law]) -> list[Law]:
    """Those of one term's laws that are worth a line."""
    return [
        law
        for rank, law in enumerate(ranking)
        if rank < _ALWAYS or (rank < _SHOWN and law.weight >= SLIGHT) or law._searched.stated
    ]


def is_corrected(laws: Laws) -> bool:
    """Whether the first law of any term is other than none at all."""
    return any(ranking[0].template != 0 for ranking in laws._rankings)


def reach_note(laws: Laws) -> str | None:
    """What the data cover of the inputs, and where the laws differ. None if they use no input."""
    rivals = [law for ranking in laws._rankings for law in _rivals(ranking)]
    used = {symbol.name for law in rivals for symbol in law.template.free_symbols}
    hidden, covered, inferred, places = _hidden_inputs(laws), [], [], []
    for name, (low, high) in laws.ranges.items():
        if name not in used:
            continue
        span = f"from {figure(low)} to {figure(high)}"
        if name in hidden:
            inferred.append(f"{name} is not measured directly; with a free term it runs {span}.")
        else:
            covered.append(f"{name} {span}")
        if limits := _limits(low, high, *laws.agreement[name]):
            places.append(f"for {name} {' or '.join(limits)}")
    if laws._part_between:
        places.append("for combinations of the inputs that the record does not hold")
    sentences = [f"The data cover {listed(covered)}."] if covered else []
    sentences += inferred
    if sentences and places:
        sentences.append(f"The leading laws differ by over 10% {', and '.join(places)}.")
    return " ".join(sentences) or None


def _limits(low: float, high: float, lowest: float, highest: float) -> list[str]:
    """Where agreement ends. An input that has one sign in the whole record is taken to keep it."""
    step, rounding = STEP * (high - low), _ROUNDING * (high - low)
    below = np.isfinite(lowest) and (low < -rounding or lowest > step)
    above = np.isfinite(highest) and (high > rounding or highest < -step)
    return [f"below {figure(lowest)}"] * bool(below) + [f"above {figure(highest)}"] * bool(above)


def _hidden_inputs(laws: Laws) -> set[str]:
    """Those that depend on an output of which no run gives more than an initial value."""
    hidden = laws._outcome.ranking.refitter.hidden  # a Function's arguments have such names too
    return hidden.union(*(subject.written.inputs_of(hidden) for subject, _ in rankings_of(laws)))


def leading_posteriors(
    laws: Laws, count: int, rng: np.random.Generator
) -> list[tuple[Posterior, float]]:
    """Those of at most so many laws, with their weights."""
    return laws._outcome.leading(count, rng)


def _rivals(ranking: list[Law]) -> list[Law]:
    return [law for law in ranking if law.weight >= _CLOSE * ranking[0].weight]
