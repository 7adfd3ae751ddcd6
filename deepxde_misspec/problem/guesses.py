"""Where each parameter starts a fit, whatever earlier fits and training have made of it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..linalg.arrays import Array
from .unknowns import Parameter

# The value at which a model last left a variable. It is kept on the variable, which models share.
_LEFT = "_misspec_left_at"


class Guesses:
    """A `Parameter`'s initial value, and the value that the user last gave a plain variable."""

    def __init__(self) -> None:
        self._values: dict[int, Array] = {}

    def of(self, unknown: Any) -> Array:
        if isinstance(unknown, Parameter):
            return np.ravel(unknown.initial)
        present = np.ravel(unknown.numpy())
        assigned = not np.array_equal(present, getattr(unknown, _LEFT, ()), equal_nan=True)
        if assigned or id(unknown) not in self._values:
            self._values[id(unknown)] = present
        return self._values[id(unknown)]

    @contextmanager
    def kept(self, unknowns: Iterable[Any]) -> Iterator[None]:
        """A context in which these unknowns may be overwritten, and their guesses stay."""
        variables = [unknown for unknown in unknowns if not isinstance(unknown, Parameter)]
        for variable in variables:
            self.of(variable)
        try:
            yield
        finally:
            for variable in variables:
                setattr(variable, _LEFT, np.ravel(variable.numpy()))
