"""Advance some tasks on an executor, and keep their states in a file."""

import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

from ... import _archive
from ..._archive import Arrays

States = dict[int, Arrays]  # each has the number of units that are "done"


def drive(
    states: States,
    executor: futures.Executor,
    advance: Callable[[int, Arrays], Arrays],
    tasks: int,
    units: int,
    bar: Any,
    save: Callable[[], None],
) -> None:
    """Until each task has done so many `units`."""
    running: dict[futures.Future[Arrays], int] = {}

    def done(task: int) -> int:
        return min(int(states.get(task, {}).get("done", 0)), units)

    def submit(task: int) -> None:
        if done(task) < units:
            running[executor.submit(advance, task, states.get(task, {}))] = task

    try:
        for task in range(tasks):
            submit(task)
        while running:
            for future in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                states[running[future]] = future.result()
                submit(running.pop(future))
            save()
            if gained := sum(map(done, range(tasks))) - bar.n:
                bar.update(gained)
    finally:
        for future, task in running.items():
            if not future.cancel() and future.done() and future.exception() is None:
                states[task] = future.result()


def saver(
    path: _archive.PathLike | None,
    kind: str,
    states: States,
    fixed: Callable[[], tuple[dict[str, Any], Arrays]],
) -> Callable[..., None]:
    """A function that writes the checkpoint, but spends at most a tenth of the time on that."""
    if path is None:
        return lambda force=False: None
    (header, shared), due, written = fixed(), 0.0, None

    def save(force: bool = False) -> None:
        nonlocal due, written
        reached = {task: int(state["done"]) for task, state in states.items()}
        if reached != written and (force or time.monotonic() >= due):
            start, arrays = time.monotonic(), dict(shared)
            for task, state in states.items():
                arrays |= _archive.nested(f"task/{task}", state)
            _archive.write(path, kind, header | {"tasks": list(states)}, arrays)
            due, written = start + 10 * (time.monotonic() - start), reached

    return save


def saved_states(
    path: _archive.PathLike, header: dict[str, Any], arrays: Arrays, settings: dict[str, Any]
) -> States:
    """Those of a checkpoint, if it was made with these settings."""
    saved = header["settings"]
    if changed := [name for name in settings if saved.get(name) != settings[name]]:
        raise ValueError(
            f"The checkpoint {path} was made with {changed[0]}={saved.get(changed[0])!r}, not "
            f"{settings[changed[0]]!r}. Use the same arguments, or another path."
        )
    return {task: _archive.under(f"task/{task}", arrays) for task in header["tasks"]}


def require_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, futures.Executor):
        raise TypeError(
            f"`executor` is {type(executor).__name__}; expected a concurrent.futures.Executor. "
            "For Dask, pass client.get_executor()."
        )
