"""`Parameter` and `Function`, for equations that are written in PyTorch."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
import torch

from ..problem import unknowns
from ..problem.bounds import bounded
from ..problem.perceptron import Perceptron
from .mirrors import tensor_for
from .opaque import mapped
from .translation import NETS, TRANSLATING, counterpart, placeholder


def _is_ours() -> bool:
    """Whether this is the package's own code inside a trace, which is written for TensorFlow."""
    return not TRANSLATING.get() and not tf.executing_eagerly()


def _arithmetic(name: str, operation: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Any, *others: Any) -> Any:
        if _is_ours():
            return getattr(unknowns.Parameter, name)(self, *others)
        return operation(*map(_as_tensor, (self, *others)))

    return method


def _as_tensor(item: Any) -> Any:
    if not isinstance(item, Parameter):
        return torch.as_tensor(item) if isinstance(item, np.ndarray) else item
    if TRANSLATING.get():
        return placeholder(unknowns.Parameter.__pos__(item))
    return tensor_for(unknowns.variable_of(item)).clamp(item.lower, item.upper)


class Parameter(unknowns.Parameter):
    __doc__ = unknowns.Parameter.__doc__

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = mapped(
            lambda item: _as_tensor(item) if isinstance(item, Parameter) else item,
            (args, kwargs or {}),
        )
        return function(*args, **kwargs)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in unknowns.OPERATORS and method == "__call__" and not _is_ours():
            plain = (
                column.item() if isinstance(column, np.generic) else column for column in inputs
            )
            return unknowns.OPERATORS[ufunc](*map(_as_tensor, plain))
        return super().__array_ufunc__(ufunc, method, *inputs, **options)


for _name in ("pos", "neg", "abs", "add", "sub", "mul", "truediv", "pow", "lt", "gt", "le", "ge"):
    _operation = getattr(operator, _name)
    setattr(Parameter, f"__{_name}__", _arithmetic(f"__{_name}__", _operation))
    if hasattr(Parameter, _reflection := f"__r{_name}__"):
        setattr(
            Parameter, _reflection, _arithmetic(_reflection, lambda a, b, f=_operation: f(b, a))
        )


class Function(unknowns.Function):
    __doc__ = unknowns.Function.__doc__

    def __call__(self, *columns: Any) -> Any:
        """The values, shape (N, 1), at inputs of shape (N, k) each."""
        if _is_ours():
            return super().__call__(*columns)
        if TRANSLATING.get():
            return placeholder(super().__call__(*map(counterpart, columns)))
        inputs = torch.column_stack([torch.as_tensor(column) for column in columns])
        if unknowns.network_of(self) is None:
            super().__call__(inputs.detach().numpy())
        raw = term_at(unknowns.network_of(self), inputs)
        return bounded(self, raw, lambda name, tensor: getattr(torch, name)(tensor))


def term_at(term: Any, inputs: torch.Tensor) -> torch.Tensor:
    """The network of a discrepancy or a Function."""
    if not isinstance(term, Perceptron):
        return _original(term)(inputs)
    *hidden, (kernel, bias) = zip(*[iter(tensors_of(term))] * 2)
    inputs = inputs.to(kernel.dtype)
    for weights, offsets in hidden:
        inputs = torch.tanh(inputs @ weights + offsets)
    return inputs @ kernel + bias


def tensors_of(term: Any) -> list[torch.Tensor]:
    if isinstance(term, Perceptron):
        return list(map(tensor_for, term.trainable_variables))
    return list(_original(term).parameters())


def _original(twin: Any) -> torch.nn.Module:
    return next(net for net, known in NETS.items() if known is twin)
