"""A fit as DeepXDE's `LossHistory` and `TrainState`, which `dde.utils.saveplot` takes."""

import copy
from typing import Any

import numpy as np

from .._backend import dde
from ..discretization.base import Discretization
from ..estimation.result import Fit
from ..linalg.arrays import Array, rms


def with_fit(
    model: Any, losses: Array, history: dde.model.LossHistory, state: dde.model.TrainState
) -> tuple[dde.model.LossHistory, dde.model.TrainState]:
    """Copies of the records of training that go on with the `losses` of a fit, and end at it.

    A loss is the mean square of a term, without a weight, and stands for its test loss too. The
    metrics are known at the end only.
    """
    history, state = copy.deepcopy(history), copy.copy(state)
    state.set_data_train(*model.data.train_next_batch())
    state.set_data_test(*model.data.test())
    state.y_pred_train, state.y_pred_test = map(model.predict, (state.X_train, state.X_test))
    known = state.y_test is not None
    metrics = [m(state.y_test, state.y_pred_test) if known else np.nan for m in model.metrics or []]
    regularised = getattr(model.net, "regularizer", None) is not None
    rows = [np.r_[row, [0.0] * regularised] for row in losses]
    for step, row in enumerate(rows, state.step + 1):
        history.append(step, row, row, [np.nan] * len(metrics))
    state.step += len(rows)
    state.loss_train = state.loss_test = rows[-1]
    state.metrics_test = history.metrics_test[-1] = metrics
    state.disregard_best()
    state.update_best()
    return history, state


def losses_in(fit: Fit) -> Array:
    """For each step and for the result, DeepXDE's terms: 0 for one that plays no part."""
    last = [rms(fit.residuals[block.rows]) for block in fit.space.blocks]
    return np.array(
        [losses_of(fit.space, values) for values in np.nan_to_num([*fit.history, last])]
    )


def losses_of(space: Discretization, misfits: np.ndarray) -> np.ndarray:
    """The mean square of each equation and condition, from the RMS of each block."""
    problem = space.problem
    losses = np.zeros(problem.equation_count + len(problem.conditions))
    for block, misfit in zip(space.blocks, misfits):
        if block.condition is not None:
            losses[problem.equation_count + block.condition] += misfit**2
        elif block.equation is not None:
            losses[block.equation] += misfit**2
    return losses
