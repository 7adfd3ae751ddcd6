"""What `CorrectedModel` and `Experiments` have in common."""

from typing import Any

from .._messages import announce
from ..estimation.result import FitReport
from ..problem.arguments import as_fraction, as_integer
from .fitter import Fitter


class Fitted:
    """What goes wherever a model goes."""

    _fitter: Fitter


def fit_and_report(
    fitter: Fitter,
    seed: int,
    max_steps: int,
    tolerance: float | None,
    warm: bool,
    refine: bool,
    progress: bool,
) -> FitReport:
    """What `fit` does, with the user's arguments."""
    max_steps = as_integer("max_steps", max_steps, 1)
    if tolerance is not None:
        tolerance = as_fraction("tolerance", tolerance)
    fit = fitter.solve(
        fitter.space(verify=True), seed, progress, max_steps, tolerance, warm, refine
    )
    fitter.adopt(fit)
    announce(fit.warnings)
    assert fit.report is not None
    return fit.report


def fitter_of(model: Any) -> Fitter:
    """What makes the fits of the user's `model` argument."""
    if not isinstance(model, Fitted):
        raise TypeError(
            f"`model` is {type(model).__name__}; expected a CorrectedModel or Experiments. For a "
            "dde.Model, call correct(model) first."
        )
    return model._fitter  # noqa: SLF001
