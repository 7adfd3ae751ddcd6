"""DeepXDE's callbacks during `fit`. To them, each step of the solver is an iteration."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import deepxde as dde
import numpy as np
from deepxde.model import TrainState

from .._deadline import stop_now
from ..discretization.base import Discretization
from ..estimation.result import Fit, misfits, parameter_values
from ..linalg.arrays import Array
from ..problem.arguments import as_list
from .history import losses_of


class Callbacks:
    """The user's callbacks, and the `train_state` that they read from the model."""

    def __init__(self, model: Any, callbacks: Any, iteration: int) -> None:
        for callback in (given := as_list(callbacks)):
            if not isinstance(callback, dde.callbacks.Callback):
                raise TypeError(
                    f"`callbacks` holds {type(callback).__name__}; expected DeepXDE's callbacks, "
                    "as in callbacks=[dde.callbacks.VariableValue(C)]."
                )
        self._model, self._list = model, dde.callbacks.CallbackList(given)
        self.state, self.stopped = TrainState(), False
        self.state.iteration = self.state.step = iteration

    def begin(self) -> None:
        self._model.stop_training = False
        self._list.set_model(self._model)
        self._list.on_train_begin()

    def step(self, space: Discretization, values: Array, residuals: Array) -> None:
        """The parameters have their present values only while the callbacks run."""
        with _assigned(space, values):
            self._iterate(space, residuals)
        if self._model.stop_training:
            self.stopped = True
            stop_now()

    def end(self, fit: Fit) -> None:
        """The result is one iteration more: the last step may be of a start that was given up."""
        self._iterate(fit.space, fit.residuals)
        self._list.on_train_end()

    def _iterate(self, space: Discretization, residuals: Array) -> None:
        self._list.on_epoch_begin()
        self._list.on_batch_begin()
        state, misfit = self.state, np.nan_to_num(misfits(space.blocks, residuals))
        state.iteration, state.step = state.iteration + 1, state.step + 1
        state.loss_train = state.loss_test = np.concatenate(
            [losses_of(run.space, misfit[run.blocks]) for run in space.runs]
        )
        self._list.on_batch_end()
        self._list.on_epoch_end()


@contextmanager
def _assigned(space: Discretization, values: Array) -> Iterator[None]:
    variables = space.joint.parameter_variables
    before = {name: variable.numpy() for name, variable in variables.items()}
    try:
        for name, value in parameter_values(space, values).items():
            variables[name].assign(value.astype(before[name].dtype))
        yield
    finally:
        for name, value in before.items():
            variables[name].assign(value)
