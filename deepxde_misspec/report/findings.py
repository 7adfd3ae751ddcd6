"""A diagnosis in plain words and equations, for the terminal and the report alike."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._messages import of_kind
from ..backend.readings import written_equations
from ..estimation.errors.models import CORRELATED, INDEPENDENT, family_of
from ..estimation.errors.selection import mixture_of
from ..estimation.result import Fit, noise_levels
from ..expression.typeset import Text, solved
from ..lack_of_fit.score import LEAST_P
from ..posterior.posterior import sampled_of
from ..symbolic.law import Law, refit_of, shown
from ..symbolic.laws import SLIGHT, Laws, is_corrected, leading, rankings_of, reach_note
from ..warnings import ExtrapolationWarning
from .backtest import in_words

if TYPE_CHECKING:
    from .diagnosis import Diagnosis

_LAWS = 3  # that the summary shows for each term
_RIVALS = 4  # other places for the term that it names
_LABEL, _WIDTH = 13, 100  # characters


@dataclass(frozen=True)
class Findings:
    """A view of a diagnosis, which keeps the sentences out of that class's public attributes."""

    diagnosis: "Diagnosis"
    written: Fit  # that of the equation as written

    @property
    def laws(self) -> Laws | None:
        return self.diagnosis.laws

    @property
    def corrected(self) -> bool:
        return self.laws is not None and is_corrected(self.laws)

    @property
    def rankings(self) -> list[tuple[Any, list[Law]]]:
        return rankings_of(self.laws) if self.laws else []

    @property
    def caution(self) -> str | None:
        """What must be said before all else."""
        backtest, warnings = self.diagnosis.backtest, self.diagnosis.warnings
        return of_kind(warnings, ExtrapolationWarning)[0] if backtest and backtest.worse else None

    @property
    def other_warnings(self) -> list[str]:
        return [warning for warning in self.diagnosis.warnings if warning != self.caution]

    def as_written(self, style: type[Text] = Text) -> list[str]:
        """Runs that have one equation show it once."""
        found = []
        for run in sampled_of(self.diagnosis.posterior).runs:
            joint = run.space.joint
            for residual in written_equations(joint):
                for subject, _ in self.rankings[:1]:
                    residual = subject.written.renamed(residual)
                found.append(
                    style(joint.coordinates).equation(*solved(residual, joint.coordinates))
                )
        return list(dict.fromkeys(found))

    @property
    def verdict(self) -> str:
        check = self.diagnosis.check
        what = "this equation" if len(self.as_written()) == 1 else "these equations"
        if not check.conclusive:
            return f"The test of {what} is inconclusive: see the warnings."
        p = "p < 0.0001" if check.p_value <= 2 * LEAST_P else f"p = {check.p_value:.2g}"
        if check.misspecified:
            return f"The data reject {what} ({p})."
        return f"The data do not contradict {what} ({p})."

    @property
    def hint(self) -> str:
        check = self.diagnosis.check
        if self.missing and check.conclusive and not check.misspecified:
            return "A correction is likelier than none, but the data do not prove it."
        return ""

    @property
    def missing(self) -> str | None:
        """The place and the inputs of each term that the first laws have."""
        found = []
        for subject, (law, *_) in self.rankings:
            if law.template == 0 or not subject.written.shares:
                continue
            used = [name for name in law.inputs if name in map(str, law.template.free_symbols)]
            text = f"A term in {_listed(used)}" if used else "A constant term"
            if len(subject.written.equations) > 1:
                places = list(map(str, subject.written.shares))
                text += (
                    f", shared by equations {_listed(places)}"
                    if places[1:]
                    else f", in equation {places[0]}"
                )
                fit = sampled_of(self.diagnosis.posterior).fit
                if fit.location and (
                    chance := fit.location.equations.get(tuple(subject.written.shares))
                ):
                    text += f" (probability {chance:.2f})"
            found.append(f"{text}.")
        rivals = [_listed(list(map(str, own))) for own in self.diagnosis.check.rivals[:_RIVALS]]
        if found and rivals:
            found.append(f"The data do not rule out equation {'; '.join(rivals)}.")
        return " ".join(found) or None

    def listed(
        self, style: type[Text] = Text, most: int | None = _LAWS
    ) -> list[tuple[list[str], float]]:
        """The corrected equations under each leading law, with its probability."""
        return [
            (shown(law, style), law.weight)
            for _, ranking in self.rankings
            for rank, law in enumerate(leading(ranking)[:most])
            if not rank or law.weight >= SLIGHT
        ]

    @property
    def unexplained(self) -> float:
        return self.laws.unexplained if self.laws else 0.0

    @property
    def reach(self) -> str | None:
        return reach_note(self.laws) if self.laws and self.corrected else None

    @property
    def errors(self) -> str | None:
        """Those that the first law leaves."""
        refit = self.laws and refit_of(self.laws[0])
        fit = refit.fit if refit else sampled_of(self.diagnosis.posterior).fit
        space, state = fit.space, fit.state
        if not space.noisy:
            return None
        family = family_of(space, state)
        levels = sorted(
            {f"{level:.2g}" for level in noise_levels(space, state).values()}, key=float
        )
        kinds = {block.likelihood.kind for block in space.blocks if block.noisy}
        size = "a standard deviation" if kinds == {"normal"} else "a level"
        size += f" of {' to '.join(dict.fromkeys([levels[0], levels[-1]]))}"
        if family == INDEPENDENT:
            text = f"Independent, with {size}"
        elif family == CORRELATED:
            time = state.memory.max()
            text = (
                f"Correlated over a time of {time:.2g}, with {size}"
                if time < float("inf")
                else "A running total"
            )
        else:
            text = f"A random force drives the equation, and the sensors have {size}"
        mixture = mixture_of(fit)
        chance = mixture.probabilities.get(family, 0.0) if mixture else 1.0
        return text + f" (probability {chance:.2f})" * (chance < 0.995) + "."

    @property
    def tested(self) -> str | None:
        backtest = self.diagnosis.backtest
        return in_words(backtest, self.corrected) if backtest else None

    def as_text(self) -> str:
        laws = self.listed() if self.corrected or self.diagnosis.check.misspecified else []
        if laws and self.unexplained >= 0.05:
            laws.append((["none of the formulas that were tried"], self.unexplained))
        width = min(max((len(lines[0]) for lines, _ in laws), default=0), _WIDTH)
        corrected = [
            f"{line:{width}}   probability {weight:.2f}" if not index else line
            for lines, weight in laws
            for index, line in enumerate(lines)
        ]
        sections = [
            ("Caution", _wrapped(self.caution)),
            ("As written", self.as_written()),
            ("Verdict", _wrapped(f"{self.verdict} {self.hint}")),
            ("Missing", _wrapped(self.missing)),
            ("Corrected", corrected),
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


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
