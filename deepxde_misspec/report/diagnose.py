"""Test an equation, find what it lacks, and try the correction on the record itself."""

from collections.abc import Callable
from concurrent import futures
from typing import Any

from .._deadline import limited_to, out_of_time, seconds_left, share_of_time
from .._messages import Doubt, announce, listed, of_kind, progress_bar, without_numpy_warnings
from ..diagnostics.common import OUT_OF_TIME
from ..hypotheses.results import Hypotheses, with_search
from ..model.integrated import integrated
from ..posterior.base import Posterior
from ..posterior.parallel.driver import require_executor
from ..problem.arguments import as_integer
from ..symbolic.discover import Options, laws_of
from ..symbolic.law import refit_of, search_of
from ..symbolic.laws import Laws, is_corrected
from ..symbolic.search.search import TIME_LIMIT
from ..warnings import (
    BoundWarning,
    ConvergenceWarning,
    ExtrapolationWarning,
    IdentifiabilityWarning,
    LackOfFitWarning,
    LocalMinimumWarning,
    SetupWarning,
)
from .backtest import Backtest
from .comparison import Comparison, comparison_of, if_shown
from .diagnosis import Diagnosis
from .examiner import Examiner, Tick
from .integrated import IntegratedExaminer

_SEARCHING = 0.9  # of the time. The rest is for the estimates and the backtest.
_COVERED = 0.6  # the share of a backtest's points in its 95% band, below which that is too narrow


@without_numpy_warnings
def diagnose(
    model: Any,
    seed: int = 0,
    *,
    forms: Any = None,
    time_limit: float | None = None,
    executor: futures.Executor | None = None,
    progress: bool = True,
) -> Diagnosis:
    """Weigh the ways in which the equation may be wrong, and backtest the likeliest correction.

    They are a term, a hidden state, a delay, a change in time and a fault of a sensor. Unless you
    have stated a `Discrepancy` or a `Function`, the term is that of `Discrepancy("auto")`. Noise of
    an unknown level counts as "auto". The model is not changed.

    Parameters
    ----------
    model : CorrectedModel, Experiments or ODE
        It need not be fitted, nor have a discrepancy.
    seed : int
        The same seed gives the same result.
    forms : sequence of str or sympy.Expr, optional
        Your own formulas for the missing term, as `discover` takes them.
    time_limit : float, optional
        Seconds. When they run out, the steps that are left are cut short or skipped, with a
        warning.
    executor : concurrent.futures.Executor, optional
        Spreads the refits of the edits over its workers, with the same result.
    progress : bool
        Show a progress bar.
    """
    seed, laws, tested, failure = as_integer("seed", seed), None, None, list[str]()
    require_executor(executor)
    with limited_to(time_limit), progress_bar("diagnose", 5, progress) as bar:
        bar.miniters = 0  # so that its clock runs within a step

        def step(name: str) -> Callable[[], Any]:
            bar.set_postfix_str(name, refresh=False)
            bar.update()
            return lambda: bar.update(0)

        with share_of_time(_SEARCHING):
            examiner = _examiner(model, seed, step("testing the equation"), executor)
            posterior = examiner.posterior(step("fitting the missing term"))
            if not out_of_time():
                tick = step("searching for formulas")
                laws, failure = _laws(posterior, forms, examiner.verdict.p_value, seed, tick)
            step("weighing the hypotheses")
            hypotheses = with_search(examiner.hypotheses(posterior, laws), laws, posterior)
            late = out_of_time() or examiner.was_late
        if comparison := if_shown(comparison_of(hypotheses, examiner.written), laws):
            doubts = failure + _of_hypotheses(examiner, comparison, laws)
            best = comparison.source.fit
            fits: tuple[Any, ...] = (examiner.written if comparison.is_corrected else best, best)
        else:
            doubts, refit = (
                failure + _of_laws(examiner, posterior, laws),
                laws and refit_of(laws[0]),
            )
            corrected = refit.fit if laws and refit and is_corrected(laws) else examiner.written
            fits = (examiner.written, corrected) if refit else ()
        if fits and not out_of_time():
            tested, failure = _backtest(examiner, fits, step("backtesting"))
            doubts = failure + doubts
        if late or out_of_time():
            doubts.insert(0, _incomplete(hypotheses))
    announce(warnings := tuple(dict.fromkeys(doubts)))
    return Diagnosis(
        examiner.verdict, posterior, laws, tested, warnings, seed, hypotheses, examiner
    )


def _incomplete(hypotheses: Hypotheses) -> str:
    untried = f" Not tried in full: {listed(hypotheses.untried)}." if hypotheses.untried else ""
    text = f"The time ran out, so the diagnosis is not complete.{untried} Raise `time_limit`."
    return Doubt.of(ConvergenceWarning, text)


def _of_hypotheses(examiner: Examiner, comparison: Comparison, laws: Laws | None) -> list[str]:
    """The doubts about the data, and about the estimates that are printed."""
    first, notes = comparison.first, examiner.verdict.notes
    doubts = [*of_kind(notes, SetupWarning), *of_kind(laws.warnings if laws else (), SetupWarning)]
    doubts += [] if first.kinds else of_kind(notes, LocalMinimumWarning)
    reported = comparison.posterior.diagnostics.warnings
    # The verdict speaks of the misfit, and repeated rows have their own warning.
    said = [OUT_OF_TIME, *of_kind(reported, SetupWarning)]
    said += of_kind(reported, LackOfFitWarning) if "unknown" in first.kinds else []
    return doubts + comparison.doubts() + [doubt for doubt in reported if doubt not in said]


def _of_laws(examiner: Examiner, posterior: Posterior, laws: Laws | None) -> list[str]:
    doubts: list[str] = [note for note in examiner.verdict.notes if isinstance(note, Doubt)]
    doubts, free_doubts = (
        doubts + list(laws.warnings if laws else ()),
        list(posterior.diagnostics.warnings),
    )
    if laws and (refit := refit_of(laws[0])):  # its estimates are those that are printed
        kinds = (IdentifiabilityWarning, BoundWarning, LocalMinimumWarning)
        free_doubts = [doubt for doubt in free_doubts if doubt not in of_kind(free_doubts, *kinds)]
        if is_corrected(laws):
            doubts = [doubt for doubt in doubts if doubt not in of_kind(doubts, BoundWarning)]
        # The estimates themselves say which of a law's constants are not determined.
        constants = [repr(name) for names in refit.names for name in names]
        found = of_kind(search_of(laws[0]).ranking.refitter.report(refit).warnings, *kinds)
        free_doubts += [doubt for doubt in found if not any(name in doubt for name in constants)]
    return doubts + free_doubts


def _examiner(model: Any, seed: int, tick: Tick, executor: futures.Executor | None) -> Examiner:
    solver = integrated(model, anew=True)
    if solver and (solver.statement.is_whole or solver.statement.has_default_terms):
        return IntegratedExaminer(solver.statement, seed, tick, executor)
    from .traced import TracedExaminer

    return TracedExaminer(model, seed, tick)


def _laws(
    posterior: Posterior, forms: Any, p_value: float, seed: int, on_step: Callable[[], Any]
) -> tuple[Laws | None, list[str]]:
    try:
        return laws_of(
            posterior,
            Options(forms=forms, time_limit=min(TIME_LIMIT, seconds_left() / 3)),
            seed,
            on_step,
            p_value,
        ), []
    except (FloatingPointError, ValueError) as error:
        if "`forms`" in str(error):  # the user's own mistake
            raise
        return None, [Doubt.of(ConvergenceWarning, f"No formula was found. {error}")]


def _backtest(
    examiner: Examiner, fits: tuple[Any, ...], tick: Tick
) -> tuple[Backtest | None, list[str]]:
    """Of the fit as written and the corrected one."""
    try:
        found = examiner.backtest(fits[0], fits[1], tick)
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
