"""Keep an unfinished run in a file, and take it up again."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ... import _archive
from ...estimation.summary import report_header, saved_report
from ...model import snapshot
from ...model.fitter import Fitter
from .tasks import TaskSet


def saver(
    path: _archive.PathLike | None, job: TaskSet, settings: dict[str, Any]
) -> Callable[..., None]:
    """A function that writes the checkpoint, but spends at most a tenth of the time on that."""
    if path is None:
        return lambda force=False: None
    fixed, report = job.packed(), report_header(job.fit.report)
    due, written = 0.0, None

    def save(force: bool = False) -> None:
        nonlocal due, written
        reached = {task: int(state["done"]) for task, state in job.states.items()}
        if reached != written and (force or time.monotonic() >= due):
            start = time.monotonic()
            arrays = dict(fixed)
            for task, state in job.states.items():
                arrays |= _archive.nested(f"task/{task}", state)
            header = {"settings": settings, "tasks": list(job.states), "report": report}
            _archive.write(path, "checkpoint", header, arrays)
            due, written = start + 10 * (time.monotonic() - start), reached

    return save


def resumed(path: _archive.PathLike, fitter: Fitter, settings: dict[str, Any]) -> TaskSet:
    """The run that a checkpoint holds, if it was made for this model with these settings."""
    header, arrays = _archive.read(path, "checkpoint")
    fit = snapshot.unpack(fitter.space(verify=True), arrays, path)
    saved = header["settings"]
    if changed := [name for name in settings if saved.get(name) != settings[name]]:
        raise ValueError(
            f"The checkpoint {path} was made with {changed[0]}={saved.get(changed[0])!r}, not "
            f"{settings[changed[0]]!r}. Use the same arguments, or another path."
        )
    report = saved_report(header["report"])
    fit = replace(fit, report=report)
    if not fitter.has_weights:  # as the unbroken run would have left it
        if report.refined and fit.home is None:  # the chains use the net, and the model a spline
            fitter.fitted(settings["seed"], progress=False)
        else:
            fitter.adopt(fit)
    states = {task: _archive.under(f"task/{task}", arrays) for task in header["tasks"]}
    return TaskSet(fit, _archive.under("shared", arrays), states)
