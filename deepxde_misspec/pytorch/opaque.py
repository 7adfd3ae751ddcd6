"""What cannot be translated is computed by PyTorch itself, from inside TensorFlow's graph."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import torch
from torch.overrides import TorchFunctionMode

from .._backend import dde, users_dde
from ..discretization.collocation.jets import HIGHEST_ORDER, derivatives
from ..linalg.arrays import Array
from .mirrors import mirrored, variable_for

Function = Callable[..., Sequence[torch.Tensor]]


def by_torch(function: Function, inputs: list[Any], shapes: list[Any]) -> list[tf.Tensor]:
    """Its results have the default float, and derivatives of any order."""
    real, count = dde.config.real(np), len(inputs)

    def run(*arrays: Array) -> list[Array]:
        with torch.enable_grad():
            found = function(
                *(torch.from_numpy(np.array(array)).requires_grad_() for array in arrays)
            )
        return [tensor.detach().numpy().astype(real) for tensor in found]

    def pulled_back(*tensors: torch.Tensor) -> Sequence[torch.Tensor]:
        sources, weights = tensors[:count], tensors[count:]
        total = sum((output * weight).sum() for output, weight in zip(function(*sources), weights))
        return _gradients(total + 0 * sum(source.sum() for source in sources), sources)

    @tf.custom_gradient
    def operation(*tensors: tf.Tensor) -> tuple[list[tf.Tensor], Callable[..., Any]]:
        found = tf.numpy_function(run, tensors, [tf.as_dtype(real)] * len(shapes), stateful=False)
        found = [
            tf.ensure_shape(tensor, shape) for tensor, shape in zip(tf.nest.flatten(found), shapes)
        ]

        def gradient(*weights: Any) -> list[tf.Tensor]:
            given = [tf.zeros_like(y) if w is None else w for w, y in zip(weights, found)]
            return by_torch(pulled_back, [*tensors, *given], [tensor.shape for tensor in tensors])

        return found, gradient

    return tf.nest.flatten(operation(*map(tf.convert_to_tensor, inputs)))


def _gradients(total: Any, sources: Sequence[torch.Tensor]) -> Sequence[torch.Tensor]:
    return torch.autograd.grad(total, sources, create_graph=True, materialize_grads=True)


class _Substituted(TorchFunctionMode):
    """Some tensors stand in the place of others."""

    def __init__(self, old: Sequence[torch.Tensor], new: Sequence[torch.Tensor]) -> None:
        super().__init__()
        self._new = dict(zip(map(id, old), new))

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = mapped(
            lambda tensor: self._new.get(id(tensor), tensor), (args, kwargs or {})
        )
        return function(*args, **kwargs)


def mapped(function: Callable[[Any], Any], given: Any) -> Any:
    """On all that plain lists, tuples and dicts hold."""
    if type(given) in (list, tuple):
        return type(given)(mapped(function, item) for item in given)
    if type(given) is dict:
        return {key: mapped(function, item) for key, item in given.items()}
    return function(given)


def leaves(given: Any) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, given)
    return found


def as_a_whole(
    function: Callable[..., Any], points: Array, x: tf.Tensor, y: tf.Tensor, *inputs: Any
) -> Any:
    """A function that is written like an equation, and leaves PyTorch on its way, as for NumPy.

    It gets the Taylor polynomial of the solution. A trial at some `points` shows which derivatives
    and which variables it needs.
    """

    def result(orders: Any, x: torch.Tensor, jets: Sequence[torch.Tensor], *more: Any) -> Any:
        moved = x.clone()
        factors = (
            math.prod(
                (moved - x)[:, [axis]] / (n + 1)
                for axis in range(len(order))
                for n in range(order[axis])
            )
            for order in orders
        )
        try:
            return function(moved, sum(jet * factor for jet, factor in zip(jets, factors)), *more)
        finally:
            users_dde.grad.clear()

    every, rng = derivatives(x.shape[1], HIGHEST_ORDER), np.random.default_rng(0)

    def sample(like: tf.Tensor) -> torch.Tensor:
        values = rng.uniform(0.5, 1, (len(points), *like.shape[1:])).astype(points.dtype)
        return torch.from_numpy(values).requires_grad_()

    jets, known = [sample(y) for _ in every], mirrored()
    trial = result(every, torch.tensor(points, requires_grad=True), jets, *map(sample, inputs))
    total = sum(leaf.sum() for leaf in leaves(trial))
    slopes = torch.autograd.grad(total, [*jets, *known], allow_unused=True)  # type: ignore[arg-type]
    top = max(
        sum(order) for order, s in zip(every, [jets[0], *slopes[1:]]) if s is not None and s.any()
    )
    orders = derivatives(x.shape[1], int(top))
    used = [tensor for tensor, slope in zip(known, slopes[len(jets) :]) if slope is not None]

    def flat(x: torch.Tensor, *rest: torch.Tensor) -> list[torch.Tensor]:
        with _Substituted(used, rest[: len(used)]):
            rest = rest[len(used) :]
            return leaves(result(orders, x, rest[: len(orders)], *rest[len(orders) :]))

    sources = [x, *map(variable_for, used), *(_jet(x, y, order) for order in orders), *inputs]
    found = iter(by_torch(flat, sources, [[x.shape[0], *leaf.shape[1:]] for leaf in leaves(trial)]))
    return mapped(lambda _: next(found), trial)


def _jet(x: tf.Tensor, y: tf.Tensor, orders: Array) -> tf.Tensor:
    columns = [y[:, index : index + 1] for index in range(y.shape[1])]
    for axis in np.repeat(np.arange(len(orders)), orders).tolist():
        columns = [dde.grad.jacobian(column, x, i=0, j=axis) for column in columns]
    return tf.concat(columns, axis=1)
