"""What `check` tells its user."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._messages import Doubt, Tabular
from ..diagnostics.common import NOT_FOLLOWED
from ..estimation.summary import number
from ..linalg.arrays import Array
from ..posterior.samples import Samples
from ..problem.forms import Target
from ..warnings import ConvergenceWarning, DependentErrorsWarning
from .score import LEAST_P

_RULED_OUT = 0.05  # the odds against the best place, below which another is no rival
ENOUGH_FOR_A_PATTERN = 20  # measurements
# Why a p-value may say nothing about the equation.
NO_TIME = "The time ran out before the equation was fitted and tested. Raise `time_limit`."
NO_MINIMUM = "The fit of the equation as written did not converge. Try better first guesses."
NO_SMOOTH_TERM = f"{NOT_FOLLOWED}, but no smooth term would mend that."
NO_PATTERN = f"{NOT_FOLLOWED}, but its residuals show no pattern."
NOT_EVEN_FREE = "Even with a free discrepancy the data are not fitted."
CAUSES = "The noise may be understated (pass noise='unknown'), or a condition wrong"


@dataclass(frozen=True, repr=False)
class Check(Tabular):
    """The outcome of `check`, which is the only way to make one.

    Attributes
    ----------
    p_value : float
        How often data from the equation would look as much like a missing term as these do. The
        least that it can be is 5e-5. It is NaN if the check is not conclusive.
    misspecified : bool
        Whether the equation is rejected at the 5% level.
    conclusive : bool
        False if a fit failed, so that nothing is known about the equation; `notes` says why.
    equations : tuple of int
        Those of the best explanation, if the equation is rejected: one, or two that share a term.
    rivals : tuple of tuples of int
        The other places that the data do not rule out.
    places, inputs : dict
        If there is a term: the probability of each place, and that it depends on each input.
    equation : int or None
        The first of the `equations`.
    at_fault : str or None
        The name of that equation, or of a condition that has a discrepancy.
    region : dict or None
        For each coordinate, the range in which the fault is largest.
    points : ndarray, shape (N, dimension)
        Where the equation or condition with the largest fault was examined.
    discrepancy : Samples
        What it lacks at those points, whether significant or not.
    misfit, corrected_misfit : dict
        The RMS residual of each term: as written, and with the best discrepancy.
    parameters : dict
        The parameters that suit the equation as written.
    notes : tuple of str
        What qualifies the verdict.
    experiment : str or None
        For `Experiments`, the run most at fault, if one is. The attributes from `equation` to
        `discrepancy` are about that run.
    experiments : dict
        For `Experiments`, each run's p-value for a term of its own. Among many runs, some are
        small by chance. A large one does not clear a run where others are at fault: their misfit
        counts as noise that it shares. Check that run alone.
    """

    p_value: float
    misspecified: bool
    conclusive: bool
    equation: int | None
    at_fault: str | None
    region: dict[str, tuple[float, float]] | None
    points: Array
    discrepancy: Samples
    misfit: dict[str, float]
    corrected_misfit: dict[str, float]
    parameters: dict[str, Any]
    notes: tuple[str, ...]
    _coordinates: tuple[str, ...] = field(default=())
    experiment: str | None = None
    experiments: dict[str, float] = field(default_factory=dict)
    equations: tuple[int, ...] = ()
    rivals: tuple[tuple[int, ...], ...] = ()
    places: dict[str, float] = field(default_factory=dict)
    inputs: dict[str, float] = field(default_factory=dict)
    _shown: tuple[str, ...] = ()  # the terms that are not simply met

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        if not self.conclusive:
            headline = "Inconclusive: the equation cannot be judged, for the reason below."
        elif self.region is None:
            headline = f"The data do not contradict the equation ({p_text(self)})."
        else:
            where = ", ".join(f"{n} from {a:.4g} to {b:.4g}" for n, (a, b) in self.region.items())
            run = f" in the experiment {self.experiment!r}" * (self.experiment is not None)
            headline = f"The data reject {self.at_fault} ({p_text(self)}), most{run} for {where}."
        rows = [("RMS misfit", "as written", "with a discrepancy")] + [
            (name, f"{misfit:.3g}", f"{self.corrected_misfit[name]:.3g}")
            for name, misfit in self.misfit.items()
            if name in self._shown
        ]
        if not self.misspecified:  # any further term follows some of the noise
            rows = [row[:2] for row in rows]  # type: ignore[misc]
        values = [f"As written, {name} = {number(v)}." for name, v in self.parameters.items()]
        if len(doubted := [repr(n) for n, p in self.experiments.items() if p < 0.01]) > 1:
            values.append(f"A term of their own would help {', '.join(doubted)}.")
        return headline, rows, [*values, *self.notes]


def inconclusive(failure: str) -> str:
    return Doubt.of(ConvergenceWarning, f"The check is inconclusive. {failure}")


def dependence_doubt(p: float) -> str:
    return Doubt.of(
        DependentErrorsWarning,
        "Correlated errors or process noise would explain the rejection as well as a missing term "
        f"does: allowing for them, p = {p:.2g}. Unless you know that the errors are independent, "
        "pass noise='auto'.",
    )


def with_blame(
    verdict: Check,
    run: str,
    place: tuple[Target, ...],
    chances: dict[tuple[Target, ...], float],
    name_of: Callable[[tuple[Target, ...]], str],
    hidden: list[int],
) -> Check:
    """With the place of the fault, and those that the data do not rule out.

    `hidden` are the components of a system that are not measured.
    """

    def equations_of(targets: tuple[Target, ...]) -> tuple[int, ...]:
        return tuple(index for kind, index in targets if kind == "equation")

    least, notes = _RULED_OUT * chances.get(place, 1.0), list(verdict.notes)
    if rivals := [other for other, chance in chances.items() if other != place and chance > least]:
        names = "; ".join(map(name_of, rivals[:6]))
        notes.append(f"The data do not rule out that the term is elsewhere: in {names}.")
    elif hidden:
        notes.append(
            f"Component(s) {hidden} are not measured, so a term in another equation might explain "
            "the data as well as one in the equation named here."
        )
    return replace(
        verdict,
        equation=next(iter(equations_of(place)), None),
        equations=equations_of(place),
        at_fault=name_of(place),
        region=dict(zip(coordinates_of(verdict), _region(verdict.points, verdict.discrepancy))),
        experiment=run or None,
        rivals=tuple(filter(None, map(equations_of, rivals))),
        notes=tuple(notes),
    )


def _region(points: Array, s: Samples) -> list[tuple[float, float]]:
    """The box around the points where s is both significant and at least half its largest."""
    size, significance = abs(s.mean[:, 0]), abs(s.mean / (s.std + 1e-300))[:, 0]
    size = size * (significance >= min(3.0, 0.7 * significance.max()))
    chosen = points[size >= size.max() / 2]
    return list(zip(chosen.min(axis=0).tolist(), chosen.max(axis=0).tolist()))


def p_text(check: Check) -> str:
    return f"p {'<=' if check.p_value <= LEAST_P else '='} {check.p_value:.2g}"


def coordinates_of(check: Check) -> tuple[str, ...]:
    """The names of the columns of its points."""
    return check._coordinates  # noqa: SLF001
