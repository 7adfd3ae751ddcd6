"""Take an unfinished run up again."""

from dataclasses import replace
from typing import Any

from ... import _archive
from ...estimation.summary import saved_report
from ...model import snapshot
from ...model.fitter import Fitter
from .driver import saved_states
from .tasks import TaskSet


def resumed(path: _archive.PathLike, fitter: Fitter, settings: dict[str, Any]) -> TaskSet:
    """The run that a checkpoint holds, if it was made for this model with these settings."""
    header, arrays = _archive.read(path, "checkpoint")
    fit = snapshot.unpack(fitter.space(verify=True), arrays, path)
    states = saved_states(path, header, arrays, settings)
    report = saved_report(header["report"])
    fit = replace(fit, report=report)
    if not fitter.has_weights:  # as the unbroken run would have left it
        if report.refined and fit.home is None:  # the chains use the net, and the model a spline
            fitter.fitted(settings["seed"], progress=False)
        else:
            fitter.adopt(fit)
    return TaskSet(fit, _archive.under("shared", arrays), states)
