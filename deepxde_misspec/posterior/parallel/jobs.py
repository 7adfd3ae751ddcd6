"""Run the members of an ensemble or the chains of HMC: in parallel, elsewhere, and resumably."""

from collections.abc import Callable
from concurrent import futures
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ... import _archive
from ..._archive import Arrays
from ..._messages import progress_bar
from ...estimation.summary import report_header
from ...linalg.machine import blas_threads
from ...model.fitted import fitter_of
from .checkpoint import resumed
from .driver import drive, saver
from .remote import Remote, check_executor
from .tasks import TaskSet, Worker


def run(
    kind: type[Worker],
    model: tuple[Any, Any],
    options: dict[str, Any],
    tasks: int,
    units: int,
    executor: futures.Executor | None,
    checkpoint: _archive.PathLike | None,
    progress: bool,
) -> TaskSet:
    """Advance each task until it has done `units`, or until Ctrl-C if there is no checkpoint.

    `model` is the model, and then the user's argument, which may be a function that builds it.
    """
    build = None if model[1] is model[0] else model[1]
    check_executor(executor, build)
    fitter = fitter_of(model[0])
    settings = {"method": kind.label, **options}
    if checkpoint is not None and Path(checkpoint).exists():
        job = resumed(checkpoint, fitter, settings)
    else:
        if (option := kind.needs_net(options)) and not fitter.space().traits.in_weights:
            raise NotImplementedError(
                f"{option} works on a net's weights, and a Spline has none. Leave it out, or use a "
                "network such as dde.nn.FNN."
            )
        fit = fitter.fitted(options["seed"], progress, refine=option is None)

        fit = kind.preferred(fit, partial(fitter.fitted, options["seed"], progress, False))
        # A file keeps an array's values but not its strides, on which rounding depends. In one
        # order, a resumed run and a run elsewhere have the very draws of an unbroken one.
        shared = kind.prepare(fit, options)
        job = TaskSet(fit, {name: np.array(array, order="C") for name, array in shared.items()})
    with ExitStack() as stack:
        header = {"settings": settings, "report": report_header(job.fit.report)}
        save = saver(checkpoint, "checkpoint", job.states, lambda: (header, job.packed()))
        save()  # a path that cannot be written fails now, not after the work
        stack.callback(save, force=True)
        bar = stack.enter_context(progress_bar(kind.label, tasks * units, progress, kind.unit))
        if executor is None or build is None:
            worker = kind(job.fit, job.shared, options)
            stack.enter_context(blas_threads(1))
            executor = executor or stack.enter_context(futures.ThreadPoolExecutor(worker.threads))
            stack.callback(worker.stopped.set)
            advance: Callable[[int, Arrays], Arrays] = worker.advance
        else:
            advance = Remote(kind, build, job.packed(), options)
        try:
            drive(job.states, executor, advance, tasks, units, bar, save)
        except KeyboardInterrupt:
            if checkpoint is not None:
                raise
            job.interrupted = True
    job.states = {task: job.states[task] for task in range(tasks) if task in job.states}
    return job
