"""A diagnosis in plain words and equations, for the terminal and the report alike."""

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from .._messages import listed, of_kind
from ..estimation.summary import CORRELATED, INDEPENDENT, PROCESS_NOISE, FitReport
from ..expression.typeset import Text, solved
from ..hypotheses.results import Hypotheses
from ..lack_of_fit.score import LEAST_P
from ..lack_of_fit.verdict import Check
from ..posterior.base import Posterior
from ..symbolic.law import (
    NOT_DETERMINED,
    Law,
    constants_of,
    form_of,
    is_as_written,
    refit_of,
    search_of,
    shown,
)
from ..symbolic.laws import SLIGHT, Laws, is_corrected, leading, rankings_of, reach_note
from ..warnings import ExtrapolationWarning
from .backtest import Backtest, in_words
from .comparison import Comparison, comparison_of, if_shown
from .examiner import Examiner

_LAWS = 3  # that the summary shows for each term
_UNEXPLAINED = 0.05  # the chance that no formula is right, from which it gets a line
_RIVALS = 4  # other places for the term that it names
_SIZES = {
    "normal": "a standard deviation of {}",
    "root": "a standard deviation of {} times the root of the value, as for counts",
    **dict.fromkeys(("lognormal", "proportional"), "a proportional size of {} times the value"),
}
_LABEL, _WIDTH = 13, 100  # characters


class Candidate(NamedTuple):
    """A row of the list of corrections: typeset equations, or else plain words."""

    equations: list[str]
    words: str
    weight: float


class Estimates(NamedTuple):
    """Names with their values and intervals, under the equations that define them, if any."""

    equations: list[str]
    rows: list[tuple[str, str, str]]


@dataclass(frozen=True)
class Findings:
    """A view of a diagnosis, which keeps the sentences out of that class's public attributes."""

    check: Check
    posterior: Posterior
    laws: Laws | None
    backtest: Backtest | None
    warnings: tuple[str, ...]
    seed: int
    hypotheses: Hypotheses
    examiner: Examiner

    @cached_property
    def _judge(self) -> Comparison | None:
        """That which gives the verdict."""
        return comparison_of(self.hypotheses, self.examiner.written)

    @cached_property
    def comparison(self) -> Comparison | None:
        return if_shown(self._judge, self.laws)

    @property
    def rejected(self) -> bool:
        return self._judge.rejected if self._judge else self.check.misspecified

    @property
    def shows_laws(self) -> bool:
        """Whether a formula is what the data ask for."""
        if self.comparison is None:
            return self.laws is not None
        of_terms = all(subject.equation is not None for subject, _ in self.rankings)
        asked = of_terms and self.comparison.first.kinds[:1] == ("term",)
        return asked and self.laws is not None and is_corrected(self.laws)

    @property
    def lists_laws(self) -> bool:
        """A named edit needs no formulas beside it."""
        return self.shows_laws and not (self.comparison and self.comparison.is_named)

    @property
    def corrected(self) -> bool:
        if self.comparison:
            return self.comparison.is_corrected
        return self.laws is not None and is_corrected(self.laws)

    @property
    def rankings(self) -> list[tuple[Any, list[Law]]]:
        return rankings_of(self.laws) if self.laws else []

    @property
    def caution(self) -> str | None:
        """What must be said before all else."""
        backtest, warnings = self.backtest, self.warnings
        return of_kind(warnings, ExtrapolationWarning)[0] if backtest and backtest.worse else None

    @property
    def other_warnings(self) -> list[str]:
        return [warning for warning in self.warnings if warning != self.caution]

    def as_written(self, style: type[Text] = Text) -> list[str]:
        """Runs that have one equation show it once."""
        coordinates, found = self.examiner.coordinates, []
        for residual in dict.fromkeys(self.examiner.equations):
            for subject, _ in self.rankings[:1]:
                residual = subject.written.renamed(residual)
            found.append(style(coordinates).equation(*solved(residual, coordinates)))
        return list(dict.fromkeys(found))

    @property
    def verdict(self) -> str:
        check = self.check
        what = "this equation" if len(self.as_written()) == 1 else "these equations"
        if self._judge and (check.conclusive or self.rejected):
            return self._judge.verdict(what)
        if not check.conclusive:
            return f"The test of {what} is inconclusive: see the warnings."
        p = "p < 0.0001" if check.p_value <= 2 * LEAST_P else f"p = {check.p_value:.2g}"
        if check.misspecified:
            return f"The data reject {what} ({p})."
        return f"The data do not contradict {what} ({p})."

    @property
    def hint(self) -> str:
        check = self.check
        corrects = self.comparison.likeliest if self.comparison else self.missing
        if corrects and check.conclusive and not self.rejected:
            return "A correction is likelier than none, but the data do not prove it."
        return self.comparison.misses if self.comparison and self.rejected else ""

    @property
    def missing(self) -> str | None:
        """The place and the inputs of each term that the first laws have."""
        found, places = [], []
        for subject, (law, *_) in [] if self.comparison else self.rankings:
            written = subject.written
            if law.template == 0 or not written.shares:
                continue
            used = [name for name in law.inputs if name in map(str, law.template.free_symbols)]
            text = f"A term in {listed(used)}" if used else "A constant term"
            places.append(set(written.shares))
            if len(written.equations) > 1:
                text += f", {self._where(tuple(written.shares))}"
                if chance := self.examiner.report(self.posterior).equations.get(
                    tuple(written.shares)
                ):
                    text += f" (probability {chance:.2f})"
            found.append(f"{text}.")
        rivals = [rival for rival in self.check.rivals if set(rival) not in places][:_RIVALS]
        if found and rivals:
            found.append(f"It may instead be {', or '.join(map(self._where, rivals))}.")
        return " ".join(found) or None

    def _where(self, equations: tuple[int, ...]) -> str:
        place = self.rankings[0][0].written.place(equations)
        return f"shared by {place}" if equations[1:] else f"in {place}"

    @property
    def lists_corrections(self) -> bool:
        """Whether a summary does. For a rejected equation it does even if none of them is good."""
        if self.comparison:  # the laws then are the nearest that a formula comes
            return self.shows_laws and self.comparison.source.is_free
        return self.corrected or (self.laws is not None and self.check.misspecified)

    @property
    def list_label(self) -> str:
        return "Formulas" if self.comparison else "Corrected"

    def candidates(self, style: type[Text] = Text, most: int | None = _LAWS) -> list[Candidate]:
        """The leading laws of each term, and last the chance that none is right."""
        found = []
        for subject, ranking in self.rankings:
            shares, none = subject.written.shares, "no term: the equation as written"
            if self.rankings[1:]:
                none = f"no term in {subject.written.place(shares) if shares else subject.name}"
            found += [
                Candidate([], none, law.weight)
                if is_as_written(law)
                else Candidate(shown(law, style), "", law.weight)
                for rank, law in enumerate(leading(ranking)[:most])
                if not rank or law.weight >= SLIGHT
            ]
        if self.laws and self.laws.unexplained >= _UNEXPLAINED:
            found.append(
                Candidate([], "none of the formulas that were tried", self.laws.unexplained)
            )
        return found

    def estimates(self, style: type[Text] = Text) -> list[Estimates]:
        """The constants of each term's first law, and then the parameters that go with them."""
        if self.comparison:
            return [Estimates([], rows)] if (rows := self.comparison.estimates) else []
        found, parameters = [], []
        for _, (law, *_) in self.rankings:
            if rows := constants_of(law):
                count = len(law.constants)
                found.append(
                    Estimates([] if is_as_written(law) else form_of(law, style), rows[:count])
                )
                parameters = rows[count:]
        return [
            table for table in [*found, Estimates([], parameters)] if table.equations or table.rows
        ]

    @property
    def reach(self) -> str | None:
        note = reach_note(self.laws) if self.laws and self.corrected and self.shows_laws else None
        return note if self.lists_laws or not note else note.partition(" The leading")[0]

    @cached_property
    def errors(self) -> str | None:
        """Those that the first hypothesis leaves."""
        report: FitReport = self.examiner.report(self.posterior)
        kinds = self.examiner.kinds
        if self.comparison:
            report, kinds = self.comparison.source.report, self.comparison.source.noise_kinds
        elif self.laws and (refit := refit_of(self.laws[0])):
            report = search_of(self.laws[0]).ranking.refitter.report(refit)
        if not report.noise:
            return None
        levels = sorted({f"{level:.2g}" for level in report.noise.values()}, key=float)
        size = _SIZES.get(kinds.copy().pop() if len(kinds) == 1 else "", "a level of {}")
        size = size.format(" to ".join(dict.fromkeys([levels[0], levels[-1]])))
        family, text = INDEPENDENT, f"Independent, with {size}"
        if report.process_noise:
            family, text = (
                PROCESS_NOISE,
                f"A random force drives the equation, and the sensors have {size}",
            )
        elif time := max(report.correlation_time.values(), default=0.0):
            family, text = CORRELATED, f"Correlated over a time of {time:.2g}, with {size}"
            text = text if time < float("inf") else "A running total"
        chance = report.errors.get(family, 1.0)
        return text + f" (probability {chance:.2f})" * (chance < 0.995) + "."

    @property
    def tested(self) -> str | None:
        if (backtest := self.backtest) is None:
            return None
        remark = self.comparison.remark_on(backtest) if self.comparison else ""
        return in_words(backtest, self.corrected) + remark

    def as_text(self) -> str:
        rows = self.candidates() if self.lists_corrections else []
        laws = [(row.equations or [row.words], row.weight) for row in rows]
        width = min(max((len(lines[0]) for lines, _ in laws), default=0), _WIDTH)
        corrected = [
            f"{line:{width}}   probability {weight:.2f}" if not index else line
            for lines, weight in laws
            for index, line in enumerate(lines)
        ]
        estimates = []
        for block in self.estimates():
            estimates += block.equations
            for name, value, span in block.rows:
                interval = span if span == NOT_DETERMINED else f"95% interval {span}"
                estimates += _wrapped(
                    f"{name} = {value} ({interval})" if value else f"{name} is {span}"
                )
        comparison = self.comparison
        likeliest = _wrapped(comparison.likeliest) + comparison.equations() if comparison else []
        refinements = comparison.refinements if comparison else []
        sections = [
            ("Caution", _wrapped(self.caution)),
            ("As written", self.as_written()),
            ("Verdict", _wrapped(f"{self.verdict} {self.hint}")),
            ("Missing", _wrapped(self.missing)),
            ("Likeliest", likeliest),
            ("Refined", [line for refinement in refinements for line in _wrapped(refinement)]),
            (self.list_label, corrected),
            ("Estimates", estimates),
            (
                "Rivals",
                [line for rival in comparison.rivals for line in _wrapped(rival)]
                if comparison
                else [],
            ),
            ("Ruled out", _wrapped(comparison.ruled_out if comparison else None)),
            ("Runs", _wrapped(comparison.runs if comparison else None)),
            ("Range", _wrapped(self.reach)),
            ("Errors", _wrapped(self.errors)),
            ("Backtest", _wrapped(self.tested)),
            *(("Warning", _wrapped(warning)) for warning in self.other_warnings),
        ]
        return "\n".join(
            f"{label * (not index):{_LABEL}}{line}"
            for label, lines in sections
            for index, line in enumerate(lines)
        )


def _wrapped(text: str | None) -> list[str]:
    return textwrap.wrap(text or "", _WIDTH - _LABEL)
