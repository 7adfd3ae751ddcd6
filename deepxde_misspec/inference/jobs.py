"""Run the members of an ensemble or the chains of HMC: in parallel, elsewhere, and resumably.

A run is a set of independent tasks. A task's state is a dict of arrays, and a worker advances it
by a short stretch. The result depends on the state alone, so it is the same on any executor and
after any interruption.
"""

import os
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from concurrent import futures
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import deepxde as dde
import psutil
import tensorflow as tf

from .. import _archive
from .._archive import Arrays
from .._messages import progress_bar
from ..model import CorrectedModel, as_model
from ..solver import snapshot
from ..solver.fit import Fit
from ..solver.objective import Problem, blas_threads
from ..solver.report import FitReport, saved_report


class Worker:
    """Advances tasks of one run. Threads share it."""

    label: ClassVar[str]
    unit: ClassVar[str]

    def __init__(self, problem: Problem, fit: Fit, shared: Arrays, options: dict[str, Any]) -> None:
        self.problem, self.fit, self.shared, self.options = problem, fit, shared, options
        # Set when the run is abandoned. A long stretch should then raise.
        self.stopped = threading.Event()

    @classmethod
    def prepare(cls, problem: Problem, fit: Fit, options: dict[str, Any]) -> Arrays:
        """What all tasks need, worked out once."""
        return {}

    def advance(self, task: int, state: Arrays) -> Arrays:
        """The next state, from an empty one at first. "done" counts the units finished."""
        raise NotImplementedError


@dataclass
class Run:
    """The tasks of one call, with what they share."""

    problem: Problem
    fit: Fit
    shared: Arrays
    report: FitReport
    states: dict[int, Arrays] = field(default_factory=dict)
    interrupted: bool = False

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.report.warnings

    def packed(self) -> Arrays:
        """What stays the same through the run."""
        arrays = snapshot.pack(self.problem, self.fit.state.values, self.fit)
        return arrays | _archive.nested("shared", self.shared)


def run(
    kind: type[Worker],
    model: Any,
    options: dict[str, Any],
    tasks: int,
    units: int,
    executor: futures.Executor | None,
    checkpoint: _archive.PathLike | None,
    progress: bool,
) -> Run:
    """Advance each task until it has done `units`, or until Ctrl-C if there is no checkpoint."""
    build = model if callable(model) and not isinstance(model, dde.Model) else None
    _check_executor(executor, build)
    model = as_model(build() if build else model)
    settings = {"method": kind.label, **options}
    if checkpoint is not None and Path(checkpoint).exists():
        job = _resumed(checkpoint, model, settings)
    else:
        problem, fit, report = model._fitted(options["seed"], progress)
        job = Run(problem, fit, kind.prepare(problem, fit, options), report)
    with ExitStack() as stack:
        save = _saver(checkpoint, job, settings)
        save()  # a path that cannot be written fails now, not after the work
        stack.callback(save, force=True)
        bar = stack.enter_context(progress_bar(kind.label, tasks * units, progress, kind.unit))
        if executor is None or build is None:
            worker = kind(job.problem, job.fit, job.shared, options)
            stack.enter_context(blas_threads(1))
            executor = executor or stack.enter_context(
                futures.ThreadPoolExecutor(_threads(job.problem))
            )
            stack.callback(worker.stopped.set)
            advance: Callable[[int, Arrays], Arrays] = worker.advance
        else:
            advance = _Remote(kind, build, job.packed(), options)
        try:
            _drive(job, executor, advance, tasks, units, bar, save)
        except KeyboardInterrupt:
            if checkpoint is not None:
                raise
            job.interrupted = True
    job.states = {task: job.states[task] for task in range(tasks) if task in job.states}
    return job


def _drive(
    job: Run,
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


def _threads(problem: Problem) -> int:
    """One for each core, if the memory holds as many fits."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, psutil.virtual_memory().available // (3 * problem.gram_bytes)))


def _check_executor(executor: Any, build: Any) -> None:
    if executor is None or isinstance(executor, futures.ThreadPoolExecutor):
        return
    if not isinstance(executor, futures.Executor):
        raise TypeError(
            f"`executor` is {type(executor).__name__}; expected a concurrent.futures.Executor. "
            "For Dask, pass client.get_executor()."
        )
    if build is None:
        raise TypeError(
            "With `executor`, `model` must be a function that builds the model: a model cannot "
            "be sent to another process."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "`executor` forks its processes, and TensorFlow hangs after a fork. Create it with "
            "mp_context=multiprocessing.get_context('spawn')."
        )
    if isinstance(executor, futures.ProcessPoolExecutor):
        try:
            pickle.dumps(build)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"`model` cannot be sent to a process pool ({error}). Define the function at the "
                "top level of a module, and bind its arguments with functools.partial."
            ) from None


class _Remote:
    """Advances a task in another process, which builds the model once for each run."""

    _lock = threading.Lock()
    _workers: ClassVar[dict[str, Worker]] = {}

    def __init__(
        self, kind: type[Worker], build: Any, arrays: Arrays, options: dict[str, Any]
    ) -> None:
        self.kind, self.build, self.arrays, self.options = kind, build, arrays, options
        self.key = uuid.uuid4().hex
        self.float, self.autodiff = dde.config.default_float(), dde.config.autodiff

    def __call__(self, task: int, state: Arrays) -> Arrays:
        with self._lock:
            if self.key not in self._workers:
                self._workers.clear()
                self._workers[self.key] = self._built()
            worker = self._workers[self.key]
        with blas_threads(1):
            return worker.advance(task, state)

    def _built(self) -> Worker:
        if dde.config.default_float() != self.float:
            dde.config.set_default_float(self.float)
            tf.keras.config.set_dtype_policy(self.float)
        dde.config.autodiff = self.autodiff
        problem = as_model(self.build())._problem()
        problem, fit = snapshot.unpack(problem, self.arrays, "The fit that this worker was sent")
        return self.kind(problem, fit, _archive.under("shared", self.arrays), self.options)


def _saver(
    path: _archive.PathLike | None, job: Run, settings: dict[str, Any]
) -> Callable[..., None]:
    """A function that writes the checkpoint, but spends at most a tenth of the time on that."""
    if path is None:
        return lambda force=False: None
    fixed, report = job.packed(), asdict(job.report)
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


def _resumed(path: _archive.PathLike, model: CorrectedModel, settings: dict[str, Any]) -> Run:
    header, arrays = _archive.read(path, "checkpoint")
    problem, fit = snapshot.unpack(model._problem(verify=True), arrays, path)
    saved = header["settings"]
    if changed := [name for name in settings if saved.get(name) != settings[name]]:
        raise ValueError(
            f"The checkpoint {path} was made with {changed[0]}={saved.get(changed[0])!r}, not "
            f"{settings[changed[0]]!r}. Use the same arguments, or another path."
        )
    report = saved_report(header["report"])
    if not model._has_weights:  # as the unbroken run would have left it
        model._adopt(problem, fit, report)
    states = {task: _archive.under(f"task/{task}", arrays) for task in header["tasks"]}
    return Run(problem, fit, _archive.under("shared", arrays), report, states)
