"""Test an equation, find what it lacks, and try the correction on the record itself."""

from collections.abc import Callable
from typing import Any

from .._deadline import limited_to, out_of_time
from .._messages import Doubt, announce, of_kind, progress_bar, without_numpy_warnings
from ..model.integrated import integrated
from ..posterior.base import Posterior
from ..problem.arguments import as_integer
from ..symbolic.discover import Options, laws_of
from ..symbolic.law import refit_of, search_of
from ..symbolic.laws import Laws, is_corrected
from ..warnings import (
    BoundWarning,
    ConvergenceWarning,
    ExtrapolationWarning,
    IdentifiabilityWarning,
    LocalMinimumWarning,
)
from .backtest import Backtest
from .diagnosis import Diagnosis
from .examiner import Examiner, Tick
from .integrated import IntegratedExaminer

_COVERED = 0.6  # the share of a backtest's points in its 95% band, below which that is too narrow


@without_numpy_warnings
def diagnose(
    model: Any, seed: int = 0, *, time_limit: float | None = None, progress: bool = True
) -> Diagnosis:
    """Test the equation, find what is missing and its formula, and backtest the correction.

    Unless you have stated a `Discrepancy` or a `Function`, it uses `Discrepancy("auto")`. Noise of
    an unknown level counts as "auto". The model is not changed.

    Parameters
    ----------
    model : CorrectedModel, Experiments or ODE
        It need not be fitted, nor have a discrepancy.
    seed : int
        The same seed gives the same result.
    time_limit : float, optional
        Seconds. When they run out, the steps that are left are cut short or skipped, with a
        warning.
    progress : bool
        Show a progress bar.
    """
    seed, laws, tested = as_integer("seed", seed), None, None
    with limited_to(time_limit), progress_bar("diagnose", 4, progress) as bar:
        bar.miniters = 0  # so that its clock runs within a step

        def step(name: str) -> Callable[[], Any]:
            bar.set_postfix_str(name, refresh=False)
            bar.update()
            return lambda: bar.update(0)

        examiner = _examiner(model, seed, step("testing the equation"))
        verdict, posterior = examiner.verdict, examiner.posterior(step("fitting the missing term"))
        doubts: list[str] = [note for note in verdict.notes if isinstance(note, Doubt)]
        free_doubts = list(posterior.diagnostics.warnings)
        if not out_of_time():
            laws, failure = _laws(posterior, verdict.p_value, seed, step("searching for formulas"))
            doubts += laws.warnings if laws else failure
        if laws and (refit := refit_of(laws[0])):  # its estimates are those that are printed
            kinds = (IdentifiabilityWarning, BoundWarning, LocalMinimumWarning)
            free_doubts = [own for own in free_doubts if own not in of_kind(free_doubts, *kinds)]
            if is_corrected(laws):
                doubts = [own for own in doubts if own not in of_kind(doubts, BoundWarning)]
            # The estimates themselves say which of a law's constants are not determined.
            constants = [repr(name) for own in refit.names for name in own]
            found = of_kind(search_of(laws[0]).ranking.refitter.report(refit).warnings, *kinds)
            free_doubts += [own for own in found if not any(name in own for name in constants)]
        doubts += free_doubts
        if laws and not out_of_time():
            tested, failure = _backtest(examiner, laws, step("backtesting"))
            doubts = failure + doubts
        if out_of_time():
            text = "The time ran out, so the diagnosis is not complete. Raise `time_limit`."
            doubts.insert(0, Doubt.of(ConvergenceWarning, text))
    announce(warnings := tuple(dict.fromkeys(doubts)))
    return Diagnosis(verdict, posterior, laws, tested, warnings, seed, examiner)


def _examiner(model: Any, seed: int, tick: Tick) -> Examiner:
    solver = integrated(model, anew=True)
    if solver and (solver.statement.is_whole or solver.statement.has_default_terms):
        return IntegratedExaminer(solver.statement, seed, tick)
    from .traced import TracedExaminer

    return TracedExaminer(model, seed, tick)


def _laws(
    posterior: Posterior, p_value: float, seed: int, on_step: Callable[[], Any]
) -> tuple[Laws | None, list[str]]:
    try:
        return laws_of(posterior, Options(), seed, on_step, p_value), []
    except (FloatingPointError, ValueError) as error:
        return None, [Doubt.of(ConvergenceWarning, f"No formula was found. {error}")]


def _backtest(examiner: Examiner, laws: Laws, tick: Tick) -> tuple[Backtest | None, list[str]]:
    if (refit := refit_of(laws[0])) is None:
        return None, []
    try:
        written = examiner.written
        found = examiner.backtest(written, refit.fit if is_corrected(laws) else written, tick)
    except FloatingPointError as error:
        text = f"The backtest failed: {error}. Do not trust the correction beyond the data."
        return None, [Doubt.of(ExtrapolationWarning, text)]
    if found and found.worse:
        text = (
            f"The correction forecasts worse than the equation as written: in the backtest its "
            f"error is {found.ratio:.2g} times as large. Do not trust it beyond the data."
        )
    elif found and found.inside < _COVERED * found.count and found.count - found.inside > 2:
        text = (
            f"In the backtest only {found.inside} of {found.count} points lie in the 95% band. Do "
            "not trust the band of a forecast."
        )
    else:
        return found, []
    return found, [Doubt.of(ExtrapolationWarning, text)]
