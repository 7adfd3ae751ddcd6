"""What `CorrectedModel` and `Experiments` have in common."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from deepxde.model import TrainState

from .._messages import Doubt, announce, kind_of
from ..diagnostics.report import OUT_OF_TIME
from ..estimation.result import Fit
from ..estimation.summary import FitReport
from ..problem.arguments import as_fraction, as_integer
from .fitter import Fitter
from .watching import Callbacks

_STOPPED = "A callback stopped the fit, and this is its best so far. Leave it out to go on."


class Fitted:
    """What goes wherever a model goes."""

    _fitter: Fitter
    _watched: TrainState | None = None  # what callbacks see as `train_state` during a fit


def fit_and_report(
    model: Fitted,
    seed: int,
    max_steps: int,
    tolerance: float | None,
    warm: bool,
    refine: bool,
    progress: bool,
    callbacks: Any,
    iteration: int = 0,
) -> FitReport:
    """What `fit` does, with the user's arguments. Callbacks count on from the `iteration`."""
    max_steps = as_integer("max_steps", max_steps, 1)
    if tolerance is not None:
        tolerance = as_fraction("tolerance", tolerance)
    fitter = fitter_of(model)
    solve = partial(
        fitter.solve, fitter.space(verify=True), seed, progress, max_steps, tolerance, warm, refine
    )
    if callbacks is None:
        fitter.adopt(fit := solve())
    else:
        fit = _watched_fit(model, solve, Callbacks(model, callbacks, iteration))
    announce(fit.warnings)
    assert fit.report is not None
    return fit.report


def _watched_fit(model: Fitted, solve: Callable[..., Fit], callbacks: Callbacks) -> Fit:
    model._watched = callbacks.state  # noqa: SLF001
    try:
        callbacks.begin()
        fit = solve(callbacks.step)
        if callbacks.stopped and fit.report:
            doubts = [_STOPPED if own == OUT_OF_TIME else own for own in fit.warnings]
            doubts = [Doubt.of(kind_of(old), new) for old, new in zip(fit.warnings, doubts)]
            fit = replace(fit, report=replace(fit.report, warnings=tuple(doubts)))
        fitter_of(model).adopt(fit)
        callbacks.end(fit)
        return fit
    finally:
        model._watched = None  # noqa: SLF001


def fitter_of(model: Any) -> Fitter:
    """What makes the fits of the user's `model` argument."""
    if not isinstance(model, Fitted):
        raise TypeError(
            f"`model` is {type(model).__name__}; expected a CorrectedModel or Experiments, or what "
            "`ode` returns. For a dde.Model, call correct(model) first."
        )
    return model._fitter  # noqa: SLF001
