"""What a user's function takes from its surroundings, which a trace turns into constants."""

import dis
import inspect
import numbers
from collections.abc import Callable, Mapping
from functools import cache, partial
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np
import tensorflow as tf

from ..problem.unknowns import Function, Parameter

_LIBRARIES = ("builtins", "deepxde", "math", "numpy", "scipy", "tensorflow")
# These never change, or a graph reads them anew on each call.
_LIVE = (ModuleType, type, np.ufunc, Parameter, Function, tf.Variable, tf.keras.layers.Layer)


def contents(
    item: Any,
    aliases: Mapping[int, Any] = MappingProxyType({}),
    opaque: Callable[[Any], Any] = lambda _: object(),
    within: tuple[int, ...] = (),
) -> Any:
    """A value that is equal on two calls only if a trace of `item` would be the same.

    `aliases` stand for some objects, by their `id`. `opaque` is for those that cannot be looked
    into, and by default equals nothing.
    """
    if item is None or isinstance(item, numbers.Number | str):
        return repr(item)
    if isinstance(item, np.ndarray | tf.Tensor):
        return item.shape, hash(np.asarray(item).tobytes())
    library = callable(item) and str(getattr(item, "__module__", "")).split(".")[0] in _LIBRARIES
    if id(item) in within or isinstance(item, _LIVE) or library:
        return aliases.get(id(item), id(item))
    if isinstance(item, list | tuple):
        parts = item
    elif isinstance(item, dict):
        parts = list(item.items())
    elif isinstance(item, partial):
        parts = (item.func, item.args, item.keywords)
    elif isinstance(item, FunctionType):
        used = {name: item.__globals__.get(name) for name in _names(item.__code__)}
        cells = [_held(cell) for cell in item.__closure__ or ()]
        parts = (id(item.__code__), used, cells, item.__defaults__, item.__kwdefaults__)
    else:
        return opaque(item)
    return [contents(part, aliases, opaque, (*within, id(item))) for part in parts]


def stated(data: Any) -> list[Any]:
    """The `contents` of each of the user's functions in a problem, as far as they can be seen."""
    functions = [data.pde, data.auxiliary_var_fn]
    functions += [getattr(bc, name, None) for bc in data.bcs for name in ("func", "operator")]
    functions += [discrepancy.inputs for discrepancy in data.discrepancies]
    return [contents(own and inspect.unwrap(own), opaque=id) for own in functions]


@cache
def _names(code: CodeType) -> list[str]:
    """The global names that some code, or a function inside it, reads."""
    inner = [name for own in code.co_consts if isinstance(own, CodeType) for name in _names(own)]
    return [op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"] + inner


def _held(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable is not assigned yet
        return None
