"""Advance tasks in other processes."""

import pickle
import threading
import uuid
from concurrent import futures
from typing import Any, ClassVar

import tensorflow as tf

from ... import _archive
from ..._archive import Arrays
from ..._backend import dde
from ...linalg.machine import blas_threads
from ...model import snapshot
from ...model.fitted import fitter_of
from .driver import require_executor
from .tasks import Worker

_KEPT = 4  # models in one process, since the tasks of several runs may take turns there


def check_executor(executor: Any, build: Any) -> None:
    """Refuse an executor that cannot run the model that `build` makes."""
    if executor is None or isinstance(executor, futures.ThreadPoolExecutor):
        return
    require_executor(executor)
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


class Remote:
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
                self._workers[self.key] = self._built()
            worker = self._workers[self.key] = self._workers.pop(self.key)  # the latest stands last
            for old in list(self._workers)[:-_KEPT]:
                del self._workers[old]
        with blas_threads(1):
            return worker.advance(task, state)

    def _built(self) -> Worker:
        if dde.config.default_float() != self.float:
            dde.config.set_default_float(self.float)
            tf.keras.config.set_dtype_policy(self.float)
        dde.config.autodiff = self.autodiff
        space = fitter_of(self.build()).space()
        fit = snapshot.unpack(space, self.arrays, "The fit that this worker was sent")
        return self.kind(fit, _archive.under("shared", self.arrays), self.options)
