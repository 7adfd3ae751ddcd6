"""Run a function that is written for PyTorch on TensorFlow's tensors.

It gets placeholders: tensors of the right shape and without values, each of which carries its
counterpart. A mode sees every call that they or a learned variable go into.
"""

import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any

import numpy as np
import tensorflow as tf
import torch
from torch.overrides import TorchFunctionMode

from .._backend import dde, users_dde
from .._types import Net, Tensor
from ..backend.tracing import patched
from ..linalg.arrays import Array
from .mirrors import variable_for
from .opaque import as_a_whole, by_torch, leaves, mapped
from .operations import ANY_COUNT, real, translated_call

TRANSLATING: ContextVar[bool] = ContextVar("translating", default=False)
NETS: "weakref.WeakKeyDictionary[torch.nn.Module, Any]" = weakref.WeakKeyDictionary()  # their twins

_COUNTERPART = "_misspec_counterpart"
_NEED_VALUES = ("numpy", "item", "tolist", "__array__", "__bool__", "__float__", "__int__")
_IN_PLACE = ("__iadd__", "__isub__", "__imul__", "__itruediv__", "__idiv__", "__ipow__")


class _NeedsValues(Exception):
    """The code has asked for the numbers in a placeholder."""


def placeholder(tensor: Tensor) -> Any:
    """Anything but a tensor of TensorFlow's stays as it is."""
    if not tf.is_tensor(tensor):
        return tensor
    with torch._C.DisableTorchFunction():  # noqa: SLF001
        zero = torch.from_numpy(np.zeros((), tf.as_dtype(tensor.dtype).as_numpy_dtype))
        found = zero.expand([ANY_COUNT if n is None else n for n in tensor.shape])
    setattr(found, _COUNTERPART, tensor)
    return found


def counterpart(item: Any) -> Any:
    """Of a placeholder or a variable. Another tensor has none, and gives its values."""
    if not isinstance(item, torch.Tensor):
        return item
    if hasattr(item, _COUNTERPART):
        return getattr(item, _COUNTERPART)
    with torch._C.DisableTorchFunction():  # noqa: SLF001
        return variable_for(item) if _is_variable(item) else item.detach().cpu().numpy()


def _is_variable(item: Any) -> bool:
    return isinstance(item, torch.Tensor) and item.requires_grad and item.is_leaf


class _Translation(TorchFunctionMode):
    def __init__(self, first: Any) -> None:
        """`first` is a tensor with a row for each point, if there is one."""
        super().__init__()
        self._first = first

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = mapped(_plain, (args, kwargs or {}))
        name, given = _name_of(function), leaves((args, kwargs))
        if not any(hasattr(item, _COUNTERPART) for item in given):
            found = function(*args, **kwargs)
            learned = any(getattr(leaf, "grad_fn", None) for leaf in leaves(found))
            if not (any(map(_is_variable, given)) and (learned or name == "detach")):
                return found
        elif name in _NEED_VALUES:
            raise _NeedsValues
        elif name in ("zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"):
            return function(*args, **kwargs)
        in_place = name in (*_IN_PLACE, "__setitem__") or name.endswith("_") > name.endswith("__")
        plain = name[3:-2] if name in _IN_PLACE else name.strip("_")
        found = None
        if plain != "requires_grad" or in_place:
            with suppress(TypeError):
                found = translated_call(plain, *mapped(self.lifted, (args, kwargs)))
        if found is None:
            found = self._opaque(function, args, kwargs, in_place)
        if not in_place:
            return mapped(placeholder, found)
        setattr(args[0], _COUNTERPART, found)
        return args[0]

    def lifted(self, item: Any) -> Any:
        """A tensor of either kind as TensorFlow's."""
        if not isinstance(item, torch.Tensor):
            return item
        if not isinstance(found := counterpart(item), np.ndarray):
            return tf.convert_to_tensor(found)
        convert = real if found.dtype.kind == "f" else tf.constant
        if found.shape[:1] == (ANY_COUNT,) and self._first.shape[0] is None:
            shape = tf.concat(
                [tf.shape(self._first)[:1], tf.constant(found.shape[1:], tf.int32)], 0
            )
            whole = tf.broadcast_to(convert(found[:1]), shape)
            return tf.ensure_shape(whole, [None, *found.shape[1:]])
        return convert(found)

    def _opaque(self, function: Any, args: Any, kwargs: dict[str, Any], in_place: bool) -> Any:
        """A call that gives no tensor, as for a shape, has its answer from the placeholders."""
        given = leaves((args, kwargs))
        sources = [item for item in given if hasattr(item, _COUNTERPART) or _is_variable(item)]

        def called(*tensors: torch.Tensor) -> Any:
            new = {id(old): tensor.to(old.dtype).clone() for old, tensor in zip(sources, tensors)}
            own_args, options = mapped(lambda item: new.get(id(item), item), (args, kwargs))
            found = function(*own_args, **options)
            return own_args[0] if in_place else tuple(found) if isinstance(found, tuple) else found

        if not any(map(torch.is_tensor, leaves(trial := called(*sources)))):
            return function(*args, **kwargs)
        shapes = [[None if n == ANY_COUNT else n for n in leaf.shape] for leaf in leaves(trial)]
        inputs = [real(self.lifted(source)) for source in sources]
        found = iter(by_torch(lambda *tensors: leaves(called(*tensors)), inputs, shapes))
        kinds = {torch.bool: tf.bool, torch.int64: tf.int64}
        return mapped(
            lambda item: tf.cast(next(found), kinds.get(item.dtype, inputs[0].dtype)), trial
        )


def _plain(item: Any) -> Any:
    """A `Parameter` as its tensor."""
    return +item if hasattr(item, "__torch_function__") and not torch.is_tensor(item) else item


def _name_of(function: Any) -> str:
    """That of a property, where this reads one."""
    name = getattr(function, "__name__", "")
    return function.__self__.__name__ if name == "__get__" else name


def translated(function: Any, points: Array | None = None) -> Any:
    """The same function, of TensorFlow's tensors. `points` are given if it is like an equation."""
    if hasattr(function, _COUNTERPART):
        return function

    @wraps(function)
    def in_tensorflow(*args: Any) -> Any:
        try:
            return _run(function, args)
        except _NeedsValues:
            if points is None:
                raise TypeError(
                    "A condition or a transform takes the numbers out of a tensor, as with numpy() "
                    "or item(); expected PyTorch's own functions, such as torch.where."
                ) from None
        return as_a_whole(function, points, *args)

    setattr(in_tensorflow, _COUNTERPART, function)
    return in_tensorflow


def _run(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    mode, token = _Translation(args[0]), TRANSLATING.set(True)
    with ExitStack() as stack:
        stack.callback(TRANSLATING.reset, token)
        stack.callback(users_dde.grad.clear)
        for net, twin in list(NETS.items()):  # as a delay calls it
            stack.enter_context(patched(net, "forward", partial(_through, twin)))
        with mode:
            found = mapped(_plain, function(*map(placeholder, args)))
        return mapped(mode.lifted, found)


def _through(net: Net, x: torch.Tensor) -> torch.Tensor:
    return placeholder(net(tf.cast(counterpart(x), dde.config.real(tf))))
