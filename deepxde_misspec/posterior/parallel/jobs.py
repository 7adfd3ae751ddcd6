"""Run the members of an ensemble or the chains of HMC: in parallel, elsewhere, and resumably."""

from collections.abc import Callable
from concurrent import futures
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import deepxde as dde
import numpy as np

from ... import _archive
from ..._archive import Arrays
from ..._messages import progress_bar
from ...linalg.machine import blas_threads
from ...model.collocated import collocated
from ...model.fitted import fitter_of
from .checkpoint import resumed, saver
from .remote import Remote, check_executor
from .tasks import TaskSet, Worker


def run(
    kind: type[Worker],
    model: Any,
    options: dict[str, Any],
    tasks: int,
    units: int,
    executor: futures.Executor | None,
    checkpoint: _archive.PathLike | None,
    progress: bool,
) -> TaskSet:
    """Advance each task until it has done `units`, or until Ctrl-C if there is no checkpoint."""
    build = model if callable(model) and not isinstance(model, dde.Model) else None
    check_executor(executor, build)
    fitter = fitter_of(collocated(build() if build else model))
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
        job = TaskSet(fit, {name: np.array(own, order="C") for name, own in shared.items()})
    with ExitStack() as stack:
        save = saver(checkpoint, job, settings)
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
            _drive(job, executor, advance, tasks, units, bar, save)
        except KeyboardInterrupt:
            if checkpoint is not None:
                raise
            job.interrupted = True
    job.states = {task: job.states[task] for task in range(tasks) if task in job.states}
    return job


def _drive(
    job: TaskSet,
    executor: futures.Executor,
    advance: Callable[[int, Arrays], Arrays],
    tasks: int,
    units: int,
    bar: Any,
    save: Callable[[], None],
) -> None:
    running: dict[futures.Future[Arrays], int] = {}

    def done(task: int) -> int:
        return min(int(job.states.get(task, {}).get("done", 0)), units)

    def submit(task: int) -> None:
        if done(task) < units:
            running[executor.submit(advance, task, job.states.get(task, {}))] = task

    try:
        for task in range(tasks):
            submit(task)
        while running:
            for future in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                job.states[running[future]] = future.result()
                submit(running.pop(future))
            save()
            if gained := sum(map(done, range(tasks))) - bar.n:
                bar.update(gained)
    finally:
        for future, task in running.items():
            if not future.cancel() and future.done() and future.exception() is None:
                job.states[task] = future.result()
