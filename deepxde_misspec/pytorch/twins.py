"""The twins, for TensorFlow, of what a user has built with DeepXDE's `pytorch` backend."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
import torch

from .._backend import dde, users_dde
from .._types import Condition, Net, PDEData
from ..backend.script import feature_transform, output_transform
from ..backend.spline import Spline
from ..backend.tracing import storage, trace
from ..linalg.arrays import Array
from ..problem.pde import sharing_points
from .mirrors import mirror, synchronise, variable_for
from .translation import NETS, translated

_ACTIVATIONS = ("tanh", "sin", "sigmoid", "relu", "elu", "selu", "gelu", "silu")
_HOOKS = ("on_train_begin", "on_epoch_begin", "on_batch_begin")
_HOOKS += ("on_batch_end", "on_epoch_end", "on_train_end")  # type: ignore[assignment]


def twin_of(given: Any, points: Array | None = None) -> Any:
    """Whatever is not PyTorch's stays as it is. `points` are for a function like an equation."""
    if isinstance(given, list | tuple):
        found = list(map(twin_of, given))
        return given if all(a is b for a, b in zip(found, given)) else found
    if isinstance(given, torch.Tensor):
        return variable_for(given) if given.requires_grad else given
    if isinstance(given, users_dde.data.Data):
        return _data(given)
    if isinstance(given, users_dde.callbacks.Callback):
        return _callback(given)
    if kind := _twin_class(given, "icbc"):
        return _condition(given, kind)
    return translated(given, points) if _is_the_users(given) else given


def _is_the_users(function: Callable[..., Any]) -> bool:
    while isinstance(function, partial):
        function = function.func
    ours = getattr(function, "__module__", None) or ""
    return callable(function) and not ours.startswith("deepxde_misspec")


def _twin_class(given: Any, part: str) -> Any:
    """That of the nearest of its classes that this part of DeepXDE defines."""
    kinds = (kind for kind in type(given).__mro__ if kind.__module__.startswith(f"deepxde.{part}"))
    return next((getattr(getattr(dde, part), kind.__name__, None) for kind in kinds), None)


def _data(data: PDEData) -> PDEData:
    kind = _twin_class(data, "data")
    if kind not in (dde.data.PDE, dde.data.TimePDE):
        return object.__new__(kind)  # which is refused by its name
    if type(data).losses is not users_dde.data.PDE.losses:
        raise NotImplementedError(
            f"{type(data).__name__} overrides `losses`, which the correction replaces. State the "
            "extra terms as equations or as dde.icbc.OperatorBC."
        )
    return sharing_points(data, timed=kind is dde.data.TimePDE)


def _condition(condition: Condition, kind: Any) -> Condition:
    """It keeps the `original`, which `train` uses."""
    if not type(condition).error.__module__.startswith("deepxde."):
        error = staticmethod(translated(condition.error))
        kind = type(type(condition).__name__, (kind,), {"error": error})
    twin = object.__new__(kind)
    vars(twin).update(vars(condition), original=condition)
    if hasattr(condition, "values"):
        twin.values = tf.constant(condition.values.detach().cpu().numpy())
    for name in {"func", "boundary_normal"} & vars(condition).keys():
        function = getattr(condition, name)
        if function.__code__.co_filename == _WRAPPERS if hasattr(function, "__code__") else False:
            # DeepXDE has wrapped a function of NumPy's points, and keeps its results by their id.
            inner = dde.utils.return_tensor(translated(inspect.unwrap(function)))
            setattr(twin, name, dde.icbc.boundary_conditions.npfunc_range_autocache(inner))
        else:
            setattr(twin, name, translated(function))
    return twin


_WRAPPERS = users_dde.icbc.boundary_conditions.__file__


def _callback(callback: Any) -> Any:
    def hook(name: str) -> None:
        synchronise()
        getattr(callback, name)()

    twin = dde.callbacks.Callback()
    vars(twin).update({name: partial(hook, name) for name in _HOOKS}, set_model=callback.set_model)
    return twin


def twin_net(net: Net, points: Array) -> Net:
    """An FNN or a PFNN has a twin with its weights. For any other net a spline solves."""
    if not isinstance(net, torch.nn.Module):
        return net
    if net not in NETS:
        NETS[net] = _dense(net, points) or Spline(_raw_outputs(net, points))
    twin = NETS[net]
    transforms = [("_output_transform", output_transform(net))]
    transforms += [("_input_transform", feature_transform(net))] * (not isinstance(twin, Spline))
    for name, transform in transforms:
        if getattr(getattr(twin, name), "__wrapped__", None) is not transform:
            setattr(twin, name, transform and translated(transform))
    return twin


def _raw_outputs(net: Net, points: Array) -> int:
    before, net._output_transform = output_transform(net), None  # noqa: SLF001
    try:
        return net(torch.tensor(points[:2], requires_grad=True)).shape[1]
    finally:
        net._output_transform = before  # noqa: SLF001


def _dense(net: Net, points: Array) -> Net:
    known = {users_dde.nn.activations.get(name): name for name in _ACTIVATIONS}
    kind, given = type(net), getattr(net, "activation", None)
    names: Any = (
        [known.get(item) for item in given] if isinstance(given, list) else known.get(given)
    )
    if kind not in (users_dde.nn.FNN, users_dde.nn.PFNN) or None in np.ravel(names).tolist():
        return None
    layers = list(net.linears if kind is users_dde.nn.FNN else net.layers)
    linears = [module for module in net.modules() if isinstance(module, torch.nn.Linear)]
    sizes: list[Any] = [
        [linear.out_features for linear in layer]
        if isinstance(layer, torch.nn.ModuleList)
        else layer.out_features
        for layer in layers
    ]
    sizes = [linears[0].in_features, *sizes[:-1], int(np.sum(sizes[-1]))]
    twin = getattr(dde.nn, kind.__name__)(sizes, names, "zeros")
    trace(lambda: twin(tf.zeros((2, sizes[0]), dde.config.real(tf))))
    weights = [weights for linear in linears for weights in (linear.weight, linear.bias)]
    variables = list(map(storage, twin.trainable_variables))
    if [tuple(weight.shape)[::-1] for weight in weights] != [
        tuple(variable.shape) for variable in variables
    ]:
        return None
    for weight, variable in zip(weights, variables):
        mirror(weight, variable, transposed=weight.ndim == 2)
    return twin
