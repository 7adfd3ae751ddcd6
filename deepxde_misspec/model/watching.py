"""DeepXDE's callbacks during `fit`. To them, each step of the solver is an iteration."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._backend import dde, native
from .._deadline import stop_now
from ..backend.code import gathered_from
from ..discretization.base import Discretization
from ..estimation.result import misfits, parameter_values
from ..linalg.arrays import Array
from ..problem.arguments import as_list
from .history import losses_of


class Callbacks:
    """The user's callbacks, and the `train_state` that they read from the model."""

    def __init__(self, model: Any, callbacks: Sequence[Any] | None, iteration: int) -> None:
        for callback in (given := native(as_list(callbacks))):
            if not isinstance(callback, dde.callbacks.Callback):
                raise TypeError(
                    f"`callbacks` holds {type(callback).__name__}; expected DeepXDE's callbacks, "
                    "as in callbacks=[dde.callbacks.VariableValue(C)]."
                )
        self._model, self._list = model, dde.callbacks.CallbackList(given)
        self.state, self.stopped = dde.model.TrainState(), False
        self.state.iteration = self.state.step = iteration

    def begin(self) -> None:
        self._model.stop_training = False
        self._list.set_model(self._model)
        self._list.on_train_begin()

    def step(self, values: Iterable[tuple[Any, Any]], losses: Array) -> None:
        """The variables have these values only while the callbacks run."""
        with _assigned(values):
            self._iterate(losses)
        if self._model.stop_training:
            self.stopped = True
            stop_now()

    def watch(self, space: Discretization, values: Array, residuals: Array) -> None:
        """A step of a spline or a net."""
        variables = gathered_from(space, "parameter_variables")
        named = parameter_values(space, values).items()
        self.step([(variables[name], value) for name, value in named], losses_at(space, residuals))

    def end(self, losses: Array) -> None:
        """The result is one iteration more: the last step may be of a start that was given up."""
        self._iterate(losses)
        self._list.on_train_end()

    def _iterate(self, losses: Array) -> None:
        self._list.on_epoch_begin()
        self._list.on_batch_begin()
        state = self.state
        state.iteration, state.step = state.iteration + 1, state.step + 1
        state.loss_train = state.loss_test = losses
        self._list.on_batch_end()
        self._list.on_epoch_end()


def losses_at(space: Discretization, residuals: Array) -> Array:
    """DeepXDE's terms, run after run."""
    misfit = np.nan_to_num(misfits(space.blocks, residuals))
    return np.concatenate([losses_of(run.space, misfit[run.blocks]) for run in space.runs])


@contextmanager
def _assigned(values: Iterable[tuple[Any, Any]]) -> Iterator[None]:
    pairs = [(variable, value, variable.numpy()) for variable, value in values]
    try:
        for variable, value, before in pairs:
            variable.assign(np.asarray(value, before.dtype))
        yield
    finally:
        for variable, _, before in pairs:
            variable.assign(before)
