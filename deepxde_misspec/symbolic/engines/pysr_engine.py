"""Genetic programming by PySR, in a process of its own.

Importing PySR starts Julia, which takes over signals and does not mix well with TensorFlow.
"""

import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from ..formulas.formula import FUNCTIONS
from . import operon_engine
from .engine import EngineError, Front, Task

_WORKER = Path(__file__).with_name("pysr_worker.py")
# Julia compiles the search before PySR's own clock starts.
_START_SECONDS = 300.0
_INSTALL = (
    'Run `python -c "import pysr"` once, with a network connection, to install Julia and its '
    "packages"
)
_RETRY = "Try another `seed` or fewer `operators`"
_FRAME = re.compile(r"\s*(Stacktrace:|\[\d+\] (?!signal)|@ |$)")  # a line of Julia's stack traces
_QUOTED = 1000  # characters of an error

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_shared: ContextVar["_Process | None"] = ContextVar("pysr", default=None)


def is_installed() -> bool:
    """Whether PySR is there, found without importing it."""
    return importlib.util.find_spec("pysr") is not None


def request(task: Task, folder: str) -> dict[str, dict[str, Any]]:
    """The arguments of ``PySRRegressor`` and of its ``fit``."""
    return {
        "regressor": {
            "binary_operators": [name for name in task.operators if name not in FUNCTIONS],
            "unary_operators": [name for name in task.operators if name in FUNCTIONS],
            "niterations": 40,
            "max_evals": 1_000_000,
            "maxsize": 20,
            "timeout_in_seconds": task.seconds,
            # PySR comes compiled for 32 bits. The task is scaled, and we refit every constant.
            "precision": 32,
            "print_precision": 12,
            "random_state": task.seed,
            "deterministic": True,
            "parallelism": "serial",
            "progress": False,
            "verbosity": 0,
            "output_directory": folder,
        },
        "fit": {
            "X": task.inputs.tolist(),
            "y": task.values.tolist(),
            "weights": task.weights.tolist(),
            "variable_names": task.names,
        },
    }


def with_one_julia(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the searches within one call share a process, which ends with the call."""

    @wraps(function)
    def sharing(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with ExitStack() as stack:
            if _shared.get() is None:
                stack.callback(_shared.reset, _shared.set(stack.enter_context(closing(_Process()))))
            return function(*args, **kwargs)

    return sharing


@with_one_julia
def search(task: Task) -> Front:
    """PySR's front of accuracy against complexity."""
    if not is_installed():
        raise _error("engine='pysr' needs PySR, which is not installed", "Run `pip install pysr`")
    process = _shared.get()
    assert process is not None
    return process.search(task)


class _Process:
    """The worker, which starts at the first search and again after a failure."""

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._worker: subprocess.Popen[str] | None = None

    def search(self, task: Task) -> Front:
        try:
            answer = self._exchange(task)
            if "error" not in answer:
                return Front([str(text) for text in answer["front"]], answer["seconds"])
            message = _without_frames(answer["error"]) + self._printed()
            if answer["started"]:
                raise _error(f"PySR's search failed ({message})", _RETRY)
            raise _error(f"PySR could not start ({message})", _INSTALL)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._worker = None
        with suppress(OSError):  # a request may be left in the pipe of a worker that has died
            self._stack.close()

    def _start(self) -> subprocess.Popen[str]:
        enter = self._stack.enter_context
        self._folder = enter(tempfile.TemporaryDirectory(prefix="deepxde-misspec-"))
        self._log = Path(self._folder, "output.txt")
        environment = {
            **os.environ,
            "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
            # Otherwise a missing Julia starts a download that has no time-out.
            "PYTHON_JULIAPKG_OFFLINE": "yes",
            "JULIA_PKG_OFFLINE": "true",
        }
        with self._log.open("ab") as log:
            # -P keeps this folder's modules from shadowing those that PySR imports.
            worker = subprocess.Popen(
                [sys.executable, "-P", str(_WORKER)],
                cwd=self._folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                encoding="utf-8",
                errors="replace",
            )
        self._stack.callback(worker.wait)
        enter(worker)
        self._stack.callback(worker.kill)
        return worker

    def _exchange(self, task: Task) -> dict[str, Any]:
        worker = self._worker = self._worker or self._start()
        assert worker.stdin is not None and worker.stdout is not None
        self._logged = self._log.stat().st_size
        limit, overdue = task.seconds + _START_SECONDS, threading.Event()

        def stop() -> None:
            overdue.set()
            worker.kill()

        watchdog = threading.Timer(min(limit, threading.TIMEOUT_MAX), stop)
        watchdog.start()
        try:
            with suppress(OSError):  # it has died, as its answer will show
                print(json.dumps(request(task, self._folder)), file=worker.stdin, flush=True)
            # Python's own start, as in a sitecustomize, may print before the worker takes over.
            line = next((line for line in worker.stdout if line.startswith('{"')), "")
        finally:
            watchdog.cancel()
        if overdue.is_set():
            raise _error(f"PySR gave no answer in {limit:.0f} s", _INSTALL)
        if not line:
            cause = f"exit status {worker.wait()}{self._printed()}"
            raise _error(f"PySR's process died ({cause})", "Check that it has enough memory")
        return json.loads(line)

    def _printed(self) -> str:
        """What it has printed since the latest request: Julia reports some errors only there."""
        text = _without_frames(self._log.read_bytes()[self._logged :].decode(errors="replace"))
        return text and f"; it printed: {text}"


def _without_frames(text: str) -> str:
    """An error on one line. Of a long one, its start and its end."""
    text = " ".join(line.strip() for line in text.splitlines() if not _FRAME.match(line))
    return text if len(text) <= _QUOTED else f"{text[: _QUOTED // 2]} … {text[-_QUOTED // 2 :]}"


def _error(cause: str, remedy: str) -> EngineError:
    other = "operon" if operon_engine.is_installed() else "sums"
    return EngineError(f"{cause}. {remedy}, or pass engine={other!r}.")
