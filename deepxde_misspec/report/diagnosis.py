"""What `diagnose` returns."""

from dataclasses import dataclass, field
from pathlib import Path

from .._archive import PathLike
from ..hypotheses.results import Hypotheses
from ..lack_of_fit.verdict import Check
from ..posterior.base import Posterior
from ..symbolic.laws import Laws
from .backtest import Backtest
from .examiner import Examiner
from .findings import Findings
from .page import as_page, as_summary


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The outcome of `diagnose`. Print it, show it in a notebook, or `save` it as a report.

    Attributes
    ----------
    misspecified : bool
        Whether the data reject the equation as written. A right one is rejected in under 5% of
        records. Where no edit can be made, it is the verdict of `check`.
    hypotheses : Hypotheses
        The equation as written and its corrections, each with its probability.
    check : Check
        The test for a smooth missing term.
    posterior : Posterior
        That of the problem with a free term in the most probable place. Do not read the
        parameters here: the free term can do part of their work, so they may be far from their
        values under any formula. Read `hypotheses[0].parameters`, which are what the diagnosis
        prints, or `laws[0].parameters`, or `check.parameters` for the equation as written.
    laws : Laws or None
        The formulas for that term, for `simulate` and `suggest`. None only with a warning.
    backtest : Backtest or None
        `error` and `error_as_written` are the RMS errors of a forecast of the last quarter of the
        record, for each set of measurements; `worse` says whether the correction loses; `inside`
        of `count` points lie in its band. None if the record is too short, or has no noise.
    warnings : tuple of str
        What should not be trusted, each with its remedy.
    seed : int
        As given.
    """

    check: Check
    posterior: Posterior
    laws: Laws | None
    backtest: Backtest | None
    warnings: tuple[str, ...]
    seed: int
    hypotheses: Hypotheses
    _examiner: Examiner
    _findings: Findings = field(init=False)

    def __post_init__(self) -> None:
        parts = (self.check, self.posterior, self.laws, self.backtest, self.warnings, self.seed)
        object.__setattr__(self, "_findings", Findings(*parts, self.hypotheses, self._examiner))

    @property
    def misspecified(self) -> bool:
        return self._findings.rejected

    def save(self, path: PathLike) -> None:
        """Write the report to exactly this path, as one HTML file that needs no network."""
        Path(path).write_text(as_page(self._findings), encoding="utf-8")

    def __repr__(self) -> str:
        return self._findings.as_text()

    def _repr_html_(self) -> str:
        return as_summary(self._findings)
