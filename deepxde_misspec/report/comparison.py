"""What a diagnosis says of its hypotheses."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from .._messages import Doubt, figure, listed
from ..diagnostics.variation import variation_notes
from ..estimation.shooting.residuals import plain_misfits
from ..estimation.summary import Status, number
from ..expression.typeset import Text
from ..forecast.proposals import Proposal
from ..forecast.suggest import parted_by, suggestion
from ..hypotheses.results import REJECTED, SLIGHT, Hypotheses, Hypothesis, source_of, summary_of
from ..hypotheses.sources import Fitted, OfFit
from ..posterior.base import Posterior
from ..problem.value import Problem
from ..symbolic.law import NOT_DETERMINED, interval_in_words
from ..symbolic.laws import Laws, rankings_of
from ..warnings import LackOfFitWarning
from .backtest import Backtest

_RIVALS, _WORTH = 3, 0.02  # that are shown, and the least probability of one
_REFINES = 0.25  # the share of the misfit below which an edit beside a larger one is a refinement
_NO_SIGNAL = 0.9  # the misfit, against the spread of the data
_WORSE = 1.1  # the ratio of misfits from which it is more than a tie
_A_TOTAL = (
    "The values never fall, so they may be a running total. Its errors add up, and the bands are "
    "then too narrow. If so, give the differences with a `window`; if not, state `correlated` in "
    "the Noise."
)
_SERIES = 10  # values, from which it is more than chance that they never fall
_FAULTS = {
    "term": "a missing term",
    "state": "a hidden state",
    "delay": "a delay",
    "time": "a change in time",
    "sensor": "a fault of the sensor",
}


def _may_be_totals(problem: Problem) -> bool:
    """Whether the values never fall, and the user has said nothing of their correlation."""
    series = (run.values[run.sensors == i] for run in problem.runs for i in np.unique(run.sensors))
    unsaid = all(sensor.correlated in (None, "auto") for sensor in problem.sensors)
    return unsaid and all(len(times) >= _SERIES and np.all(np.diff(times) >= 0) for times in series)


def _of_the_record(fit: Any, unexplained: bool, in_time: bool) -> list[str]:
    values = fit.problem.stacked("values")
    if (unexplained or np.all(values == values.round())) and _may_be_totals(fit.problem):
        return [_A_TOTAL]
    shares = plain_misfits(fit.objective, fit.point.predictions.values) / fit.objective.spreads
    text = (
        "The data show no signal: the fit explains next to nothing of their scatter, so they can "
        "neither confirm nor reject an equation. Check the columns, or measure where the states "
        "change more."
    )
    return [text] * bool(in_time and not unexplained and shares.min() > _NO_SIGNAL)


def comparison_of(hypotheses: Hypotheses, written: Any) -> "Comparison | None":
    """None where the laws are all that was weighed. `written` is the solver's fit."""
    if not isinstance(source_of(hypotheses[0]), OfFit):
        return None
    return Comparison(hypotheses, written.status is not Status.TIME_LIMIT)


def if_shown(comparison: "Comparison | None", laws: Laws | None) -> "Comparison | None":
    """None where the laws say more: the equation stands, and they are those of its Function."""
    of_function = laws and all(subject.equation is None for subject, _ in rankings_of(laws))
    return None if comparison and of_function and not comparison.rejected else comparison


def _edits(hypothesis: Hypothesis) -> list[tuple[str, float | None]]:
    """Its sentences. A refinement has its share of the misfit."""
    summary = summary_of(hypothesis)
    shares = [
        share if share < min(_REFINES, max(summary.shares)) else None for share in summary.shares
    ]
    return list(zip_longest(summary.edits or [summary.description.split(";")[0]], shares))


def as_written(hypotheses: Hypotheses) -> Hypothesis:
    return next(hypothesis for hypothesis in hypotheses if not hypothesis.kinds)


@dataclass(frozen=True)
class Comparison:
    """Of hypotheses that have fits of their own."""

    hypotheses: Hypotheses
    in_time: bool = True  # whether the equation as written was fitted to the end

    @property
    def written(self) -> Hypothesis:
        return as_written(self.hypotheses)

    @property
    def rejected(self) -> bool:
        return self.in_time and self.written.probability < REJECTED

    @property
    def first(self) -> Hypothesis:
        """That whose estimates are shown."""
        return next(
            hypothesis for hypothesis in self.hypotheses if hypothesis.kinds or not self.rejected
        )

    @property
    def source(self) -> OfFit:
        return source_of(self.first)  # type: ignore[return-value]

    @property
    def posterior(self) -> Posterior:
        return self.source.posterior

    @property
    def is_corrected(self) -> bool:
        return self.source.is_corrected

    def verdict(self, what: str) -> str:
        chance = self.written.probability
        odds = "probability under 0.001" if chance < 0.001 else f"probability {chance:.2g}"
        if not self.rejected:
            return f"The data do not contradict {what} ({odds})."
        return f"The data reject {what} ({odds})."

    @property
    def misses(self) -> str:
        before = f"The RMS misfit is {figure(self.written.rms, 2)} as written"
        after = (
            f", and {figure(self.first.rms, 2)} with the likeliest correction" * self.is_corrected
        )
        return f"{before}{after}." if np.isfinite(self.written.rms + self.first.rms) else ""

    @property
    def likeliest(self) -> str | None:
        main = ". ".join(words for words, share in _edits(self.first) if share is None)
        return f"{main} (probability {self.first.probability:.2f})." if self.first.kinds else None

    @property
    def refinements(self) -> list[str]:
        return [
            f"{words}. That removes a further {share:.0%} of the misfit."
            for words, share in _edits(self.first)
            if share is not None
        ]

    @property
    def is_named(self) -> bool:
        """Whether the first hypothesis is made of edits, and has no formula."""
        mechanisms = summary_of(self.first).mechanisms
        return not any(name.startswith(("form", "free")) for name in mechanisms)

    def equations(self, style: type[Text] = Text) -> list[str]:
        """Those of the first hypothesis that are not as written, and what its sensors read."""
        return self.source.changes(style)

    @property
    def estimates(self) -> list[tuple[str, str, str]]:
        values = self.source.best
        rows = [
            (name, number(values[name], 4), interval_in_words(values[name], samples))
            for name, samples in self.first.parameters.items()
        ]
        # The value of a constant that has run off means nothing.
        return [(name, value * (span != NOT_DETERMINED), span) for name, value, span in rows]

    @property
    def contenders(self) -> list[Hypothesis]:
        """The first hypothesis, and the rivals that are worth a line."""
        others = [rival for rival in self.hypotheses.rivals if rival is not self.first]
        others = [other for other in others if other.probability >= _WORTH]
        return [self.first, *others[: _RIVALS * bool(self.first.kinds)]]

    @cached_property
    def proposal(self) -> Proposal | None:
        """The experiment that would best tell the first hypothesis from its rivals, if any."""
        if not (self.contenders[1:] and isinstance(self.source, Fitted)):
            return None
        with suppress(FloatingPointError, ValueError), np.errstate(all="ignore"):
            found = suggestion(Hypotheses(self.contenders), None, None, 0, False)
            return found.plans[found.best] if parted_by(found) else None
        return None

    @property
    def rivals(self) -> list[str]:
        if not (others := self.contenders[1:]):
            return []
        lines = [
            f"{'. '.join(w for w, _ in _edits(other))} ({other.probability:.2f})."
            for other in others
        ]
        remedy = (
            f"{proposal.description} would."
            if (proposal := self.proposal)
            else "`suggest` ranks further runs."
        )
        return [
            *lines,
            f"These data cannot tell {'them' if others[1:] else 'it'} from the first. {remedy}",
        ]

    def remark_on(self, backtest: Backtest) -> str:
        """Whether the part that was fitted chose another form."""
        if not self.is_corrected:
            return ""
        if backtest.form is None:
            return " The form is that which the whole record chose."
        if backtest.form.split(";")[0] == self.first.description.split(";")[0]:
            return " That part alone chose the same form."
        return f" That part alone chose another form: '{backtest.form.split(';')[0]}'."

    @property
    def runs(self) -> str | None:
        """How they differ."""
        if not isinstance(source := self.source, Fitted) or not source.problem.runs[1:]:
            return None
        problem, values = source.fit.problem, source.fit.point.by_run
        texts = variation_notes(source.fit)
        texts += ["{} follows {}.".format(*p.follows) for p in problem.parameters if p.follows]
        ranges = [
            f"{p.name} from {figure(values[:, i].min(), 2)} to {figure(values[:, i].max(), 2)}"
            for i, p in enumerate(problem.parameters)
            if p.per_run or (p.varies and p.hidden)
        ]
        texts += [f"Each has its own {listed(ranges)}."] if ranges else []
        return " ".join(texts) or "They share all parameters."

    @property
    def ruled_out(self) -> str | None:
        alive = {kind for rival in self.hypotheses.rivals for kind in rival.kinds}
        tried = {kind for hypothesis in self.hypotheses for kind in hypothesis.kinds} - set(
            self.hypotheses.untried
        )
        faults = [
            words
            for kind, words in _FAULTS.items()
            if kind in tried - alive and self.hypotheses.probability(kind) < SLIGHT
        ]
        if not (faults and self.rejected) or "unknown" in self.first.kinds:
            return None
        return f"{listed(faults).capitalize()}, in the forms that were tried."

    def doubts(self) -> list[str]:
        first, texts = self.first, []
        if "unknown" in first.kinds and self.rejected:
            texts.append(
                "The data stray from the equation in a way that no edit explains, so the estimates "
                "are approximations. Look at the residuals, and give your own idea to `compare`. "
                "If the sensor drifts or a random force acts, say so in `noise` or `process_noise`."
            )
        if isinstance(self.source, Fitted):
            texts += _of_the_record(self.source.fit, bool(texts), self.in_time)
        if self.is_corrected and not first.rms <= _WORSE * self.written.rms:
            texts.append(
                f"The likeliest correction misses the data by {figure(first.rms, 2)}, and the "
                f"equation as written by only {figure(self.written.rms, 2)}. It wins by its model "
                "of the errors. State the `noise`, or prefer a rival."
            )
        return [Doubt.of(LackOfFitWarning, text) for text in texts]
