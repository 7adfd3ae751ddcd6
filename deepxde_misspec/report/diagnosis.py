"""What `diagnose` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import Any, NoReturn

from .._archive import PathLike
from .._messages import without_numpy_warnings
from ..hypotheses import files
from ..hypotheses.results import Hypotheses, source_of, summary_of
from ..lack_of_fit.verdict import Check
from ..posterior.base import Posterior
from ..posterior.shooting.posterior import IntegratedPosterior
from ..symbolic.laws import Laws
from .backtest import Backtest
from .examiner import Examiner
from .findings import Findings
from .page import as_page, as_summary

_VIEWS: dict[str, Callable[[Findings], Any]] = {
    "verdict": attrgetter("rejected"),
    "text": Findings.as_text,
    "summary": as_summary,
    "page": as_page,
}
_PUBLIC = ("check", "posterior", "laws", "backtest", "warnings", "seed", "hypotheses")


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The outcome of `diagnose`. Print it, show it in a notebook, or `save` it as a report.

    It pickles. The copy of a DeepXDE model's then takes tables and text, as that of `ode` does.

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
    _views: dict[str, Any] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        parts = (self.check, self.posterior, self.laws, self.backtest, self.warnings, self.seed)
        object.__setattr__(self, "_findings", Findings(*parts, self.hypotheses, self._examiner))

    def _view(self, name: str) -> Any:
        if name not in self._views:
            self._views[name] = without_numpy_warnings(_VIEWS[name])(self._findings)
        return self._views[name]

    @property
    def misspecified(self) -> bool:
        return self._view("verdict")

    def save(self, path: PathLike) -> None:
        """Write the report to exactly this path, as one HTML file that needs no network."""
        Path(path).write_text(self._view("page"), encoding="utf-8")

    def __repr__(self) -> str:
        return self._view("text")

    def _repr_html_(self) -> str:
        return self._view("summary")

    def __getstate__(self) -> dict[str, Any]:
        """The report goes as it reads now. What lives in TensorFlow stays behind."""
        state = {name: getattr(self, name) for name in _PUBLIC}
        if not isinstance(self.posterior, IntegratedPosterior):
            members = [
                (summary_of(hypothesis), source_of(hypothesis)) for hypothesis in self.hypotheses
            ]
            state["hypotheses"] = files.restored(*files.packed(members, self.hypotheses.untried))
            state |= {name: _LeftBehind(name) for name in ("posterior", "laws")}
        return state | {"_views": {name: self._view(name) for name in _VIEWS}}


@dataclass(frozen=True)
class _LeftBehind:
    name: str

    def __getattr__(self, attribute: str) -> NoReturn:
        raise AttributeError(
            "A pickled diagnosis of a spline or a net has no `posterior` and no `laws`, and so no "
            f"{attribute!r} of them. Call `diagnosis.posterior.save` where it was made."
        )
