"""What `CorrectedModel` and `Experiments` have in common."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from .._backend import dde
from .._messages import Doubt, announce, kind_of
from ..diagnostics.common import OUT_OF_TIME
from ..estimation.result import Fit
from ..estimation.shooting.objective import Objective, Point
from ..estimation.shooting.residuals import plain_misfits
from ..estimation.summary import FitReport
from ..linalg.arrays import Array
from ..problem.arguments import as_fraction, as_integer
from .fitter import Fitter
from .solver import ModelSolver
from .watching import Callbacks, losses_at

_STOPPED = "A callback stopped the fit, and this is its best so far. Leave it out to go on."


class Fitted:
    """What goes wherever a model goes."""

    _fitter: Fitter
    _watched: dde.model.TrainState | None = None  # what callbacks see as `train_state` during a fit

    def _integrated(self, anew: bool) -> ModelSolver | None:
        found = self._fitter.integrated()
        return (
            found
            if anew or (found and found.statement.is_whole and not self._fitter.current())
            else None
        )


def fit_and_report(
    model: Fitted,
    seed: int,
    max_steps: int,
    tolerance: float | None,
    warm: bool,
    refine: bool,
    progress: bool,
    callbacks: Sequence[Any] | None,
    iteration: int = 0,
) -> FitReport:
    """What `fit` does, with the user's arguments. Callbacks count on from the `iteration`."""
    max_steps = as_integer("max_steps", max_steps, 1)
    if tolerance is not None:
        tolerance = as_fraction("tolerance", tolerance)
    fitter = fitter_of(model)
    watchers = None if callbacks is None else Callbacks(model, callbacks, iteration)
    model._watched = watchers and watchers.state  # noqa: SLF001
    try:
        if refine and (solver := fitter.integrated()) and solver.statement.is_whole:
            report = _integrated(
                solver, as_integer("seed", seed), progress, max_steps, warm, watchers
            )
        else:
            arguments = (
                fitter.space(verify=True),
                seed,
                progress,
                max_steps,
                tolerance,
                warm,
                refine,
            )
            report = _traced(fitter, partial(fitter.solve, *arguments), watchers)
    finally:
        model._watched = None  # noqa: SLF001
    announce(report.warnings)
    return report


def _integrated(
    solver: ModelSolver,
    seed: int,
    progress: bool,
    max_steps: int,
    warm: bool,
    callbacks: Callbacks | None,
) -> FitReport:
    statement = solver.statement

    def losses(objective: Objective, point: Point) -> Array:
        return statement.losses(plain_misfits(objective, point.predictions.values))

    def watch(objective: Objective, point: Point) -> None:
        if callbacks:
            callbacks.step(statement.assignments(point.values), losses(objective, point))

    if callbacks:
        callbacks.begin()
    solved = solver.solve(
        seed, progress, max_steps, None, solver.present() if warm else None, watch
    )
    solver.adopt(solved := replace(solved, saved=_told(solved.report, callbacks)))
    if callbacks:
        callbacks.end(losses(solved.fit.objective, solved.fit.point))
    return solved.report


def _traced(fitter: Fitter, solve: Callable[..., Fit], callbacks: Callbacks | None) -> FitReport:
    if callbacks:
        callbacks.begin()
    fit = solve(callbacks and callbacks.watch)
    assert fit.report is not None
    fitter.adopt(fit := replace(fit, report=(report := _told(fit.report, callbacks))))
    if callbacks:
        callbacks.end(losses_at(fit.space, fit.residuals))
    return report


def _told(report: FitReport, callbacks: Callbacks | None) -> FitReport:
    """A callback stops a fit as if its time had run out."""
    if not (callbacks and callbacks.stopped):
        return report
    doubts = (
        Doubt.of(kind_of(doubt), _STOPPED) if doubt == OUT_OF_TIME else doubt
        for doubt in report.warnings
    )
    return replace(report, warnings=tuple(doubts))


def fitter_of(model: Any) -> Fitter:
    """What makes the fits of the user's `model` argument."""
    if not isinstance(model, Fitted):
        raise TypeError(
            f"`model` is {type(model).__name__}; expected a CorrectedModel or Experiments, or what "
            "`ode` returns. For a dde.Model, call correct(model) first."
        )
    return model._fitter  # noqa: SLF001
