"""Test an equation, find what it lacks, and try the correction on the record itself."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._deadline import limited_to, out_of_time
from .._messages import Doubt, announce, of_kind, progress_bar, without_numpy_warnings
from ..diagnostics.report import report
from ..estimation.result import Fit, Trail, default_tolerance
from ..estimation.spline_fit import SplineFitter
from ..estimation.summary import MAX_STEPS
from ..estimation.terms.location import Search, open_corrections
from ..lack_of_fit.check import examined
from ..lack_of_fit.hypotheses import Comparison
from ..lack_of_fit.testing import LEVEL
from ..model.collocated import collocated
from ..model.fitted import Fitted
from ..model.fitter import Fitter
from ..model.opened import opened
from ..posterior.gaussian.laplace import linearised_posterior
from ..posterior.posterior import Posterior
from ..problem.arguments import as_integer
from ..symbolic.discover import Options, laws_of
from ..symbolic.law import refit_of
from ..symbolic.laws import Laws, is_corrected
from ..warnings import (
    BoundWarning,
    ConvergenceWarning,
    ExtrapolationWarning,
    IdentifiabilityWarning,
    LocalMinimumWarning,
)
from .backtest import Backtest, backtest
from .diagnosis import Diagnosis

_DRAWS = 1000
_SURE = 0.9999  # the probability from which a term is taken to depend on time itself
_COVERED = 0.6  # the share of a backtest's points in its 95% band, below which that is too narrow


@without_numpy_warnings
def diagnose(
    model: Fitted, seed: int = 0, *, time_limit: float | None = None, progress: bool = True
) -> Diagnosis:
    """Test the equation, find what is missing and its formula, and backtest the correction.

    Unless you have stated a `Discrepancy` or a `Function`, it uses `Discrepancy("auto")`. Noise of
    an unknown level counts as "auto". The model is not changed.

    Parameters
    ----------
    model : CorrectedModel or Experiments
        It need not be fitted, nor have a discrepancy.
    seed : int
        The same seed gives the same result.
    time_limit : float, optional
        Seconds. When they run out, the steps that are left are cut short or skipped, with a
        warning.
    progress : bool
        Show a progress bar.
    """
    fitter, seed = opened(collocated(model)), as_integer("seed", seed)
    laws = tested = None
    with limited_to(time_limit), progress_bar("diagnose", 4, progress) as bar:
        bar.miniters = 0  # so that its clock runs within a step

        def step(name: str) -> Callable[[], Any]:
            bar.set_postfix_str(name, refresh=False)
            bar.update()
            return lambda: bar.update(0)

        verdict, fits = examined(fitter, seed, step("testing the equation"))
        on_step = step("fitting the missing term")
        fit = fits.null if out_of_time() else _with_term(fitter, fits, seed, on_step)
        posterior = linearised_posterior(
            replace(fit, report=fit.report or report(fit)), _DRAWS, seed
        )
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
            constants = [repr(own.name) for term in refit.terms for own in term.constants]
            found = of_kind(report(refit.fit).warnings, *kinds)
            free_doubts += [own for own in found if not any(name in own for name in constants)]
        doubts += free_doubts
        if laws and not out_of_time():
            tested, failure = _backtest(fits.null, laws, seed, step("backtesting"))
            doubts = failure + doubts
        if out_of_time():
            text = "The time ran out, so the diagnosis is not complete. Raise `time_limit`."
            doubts.insert(0, Doubt.of(ConvergenceWarning, text))
    announce(warnings := tuple(dict.fromkeys(doubts)))
    return Diagnosis(verdict, posterior, laws, tested, warnings, seed, fits.null)


def _with_term(fitter: Fitter, fits: Comparison, seed: int, on_step: Callable[[], Any]) -> Fit:
    """The fit with a free term. It goes on from those of the test, where they can serve."""
    space, null, found = fitter.space(), fits.null, fits.corrected
    corrections = open_corrections(space)
    if found.location and corrections and space.joint.corrections[1:] == ():
        spline = SplineFitter(
            np.random.default_rng(seed), Trail(MAX_STEPS, on_step), default_tolerance(null.space)
        )
        unstated = all(
            len(own.targets) == space.joint.equation_count and not own.factors
            for own in corrections.values()
        )
        with suppress(FloatingPointError), null.space.threads():
            term, chances = found.space.joint.corrections[0], found.location.inputs
            # On one record, time can stand for any state that moves one way.
            doubtful = (
                term.of_coordinates
                and min(chances.get(name, 0.0) for name in found.space.joint.coordinates) < _SURE
            )
            if fits.p < LEVEL and unstated and term.auto and not doubtful:
                return replace(spline.refined(found), location=found.location)
            return spline.located(Search(corrections), null)
    return fitter.solve(space, seed, False)


def _laws(
    posterior: Posterior, p_value: float, seed: int, on_step: Callable[[], Any]
) -> tuple[Laws | None, list[str]]:
    try:
        return laws_of(posterior, Options(), seed, on_step, p_value), []
    except (FloatingPointError, ValueError) as error:
        return None, [Doubt.of(ConvergenceWarning, f"No formula was found. {error}")]


def _backtest(
    written: Fit, laws: Laws, seed: int, on_step: Callable[[], Any]
) -> tuple[Backtest | None, list[str]]:
    if (refit := refit_of(laws[0])) is None:
        return None, []
    try:
        found = backtest(written, refit.fit if is_corrected(laws) else written, seed, on_step)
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
