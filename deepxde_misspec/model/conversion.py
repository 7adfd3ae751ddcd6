"""`correct`, which turns an existing DeepXDE model into a `CorrectedModel`."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

from .._backend import dde
from .._types import PDEData
from ..problem.arguments import as_list
from ..problem.discrepancy import Discrepancy
from ..problem.observations import with_noise
from ..problem.pde import EVERY_EQUATION, corrected_copy, require_supported
from .corrected import CorrectedModel, training_records
from .fitted import fitter_of


def correct(
    model: dde.Model,
    discrepancy: Any = EVERY_EQUATION,
    unknowns: Any = None,
    *,
    noise: Any = None,
    coordinates: Any = None,
    outputs: Any = None,
    process_noise: Any = None,
) -> CorrectedModel:
    """The `CorrectedModel` for an existing model, with its points, its net and its `compile`.

    Parameters
    ----------
    model : dde.Model
        A model of a `dde.data.PDE` or `TimePDE`. The two models share one net and one set of
        points, so that `data.add_anchors` later in the script reaches the new model.
    discrepancy, unknowns, coordinates, outputs, process_noise
        As for `CorrectedPDE`. The model's `external_trainable_variables` count as unknowns.
    noise : float, "unknown", "auto" or Noise, optional
        The noise of the model's plain `PointSetBC` conditions, which otherwise count as exact,
        and of each `PointSetOperatorBC` whose values are not all the same.
    """
    if not isinstance(model, dde.Model):
        raise TypeError(f"`model` is {type(model).__name__}; expected a dde.Model.")
    stated = {"coordinates": coordinates, "outputs": outputs, "process_noise": process_noise}
    data = corrected_data(model.data, discrepancy, unknowns, noise=noise, **stated)
    trained, corrected = _is_trained(model), CorrectedModel(data, model.net)
    history, state = training_records(model)
    corrected.losshistory, corrected.train_state = copy.deepcopy(history), copy.copy(state)
    fitter_of(corrected).has_weights = trained
    if model.train_step is not None:
        _compile_like(corrected, model)
    return corrected


def corrected_data(
    data: PDEData,
    discrepancy: Any,
    unknowns: Any,
    *,
    noise: Any = None,
    coordinates: Any = None,
    outputs: Any = None,
    process_noise: Any = None,
) -> PDEData:
    """For the arguments of `correct`. It goes on sharing its points with `data`."""
    require_supported(data)
    conditions = None
    if noise is not None:
        conditions = _with_noise(data.bcs, noise)
        if isinstance(discrepancy, Discrepancy | list | tuple):
            discrepancy = [_by_index(correction, data.bcs) for correction in as_list(discrepancy)]
    unknowns = [*getattr(data, "unknowns", []), *as_list(unknowns)]
    stated = {"coordinates": coordinates, "outputs": outputs, "process_noise": process_noise}
    return corrected_copy(data, discrepancy, unknowns, conditions, linked=True, **stated)


def _is_trained(model: dde.Model) -> bool:
    """`restore` leaves the iteration at zero, but not the biases, which start there."""
    if training_records(model)[1].iteration > 0:
        return True
    if isinstance(model, CorrectedModel) and fitter_of(model).has_weights:
        return True
    return any("bias" in v.name and v.numpy().any() for v in getattr(model.net, "weights", []))


def _by_index(discrepancy: Any, conditions: Any) -> Any:
    """The same discrepancy, naming its condition by a place that outlasts `_with_noise`."""
    for index, condition in enumerate(conditions):
        given = getattr(discrepancy, "condition", None)
        if given is condition or given is getattr(condition, "original", condition):
            discrepancy = copy.copy(discrepancy)
            vars(discrepancy)["condition"] = index
    return discrepancy


def _with_noise(conditions: Any, noise: Any) -> list[Any]:
    noisy = [with_noise(condition, noise) for condition in conditions]
    if all(new is old for new, old in zip(noisy, conditions)):
        raise ValueError(
            "`noise` is for plain PointSetBC conditions and a PointSetOperatorBC that holds data, "
            "and the model has none. State the measurements as Observations(points, values, "
            "noise=...)."
        )
    return noisy


def _compile_like(corrected: CorrectedModel, model: dde.Model) -> None:
    """DeepXDE keeps the optimiser and the loss only inside the functions that it compiled."""

    def enclosed(function: Callable[..., Any], name: str) -> Any:
        return inspect.getclosurevars(getattr(function, "python_function", function)).nonlocals[
            name
        ]

    optimizer = model.opt_name
    if not dde.optimizers.is_external_optimizer(optimizer):
        used = enclosed(model.train_step, "opt")
        optimizer = type(used).from_config(used.get_config())
    external = model.external_trainable_variables
    if isinstance(model, CorrectedModel):
        external = list(fitter_of(model).script.parameters.values())
    corrected.compile(
        optimizer,
        loss=enclosed(enclosed(model.outputs_losses_train, "outputs_losses"), "loss_fn"),
        metrics=model.metrics,
        loss_weights=model.loss_weights,
        external_trainable_variables=external,
        verbose=0,
    )
