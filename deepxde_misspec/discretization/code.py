"""What a solver may ask of the user's code, beyond what its `Formulation` holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self

from ..linalg.arrays import Array
from ..problem.forms import Correction
from ..problem.formulation import Formulation
from .layout import Order

# A tuple: the name of something that can be predicted, and its arguments.
Quantity = tuple[Any, ...]
SOLUTION_VALUES: Quantity = ("solution",)
DISCREPANCY: Quantity = ("discrepancy",)
SOURCE: Quantity = ("source",)


class Predictor(Protocol):
    def __call__(self, quantity: Quantity, values: Array, x: Array) -> Array:
        """The quantity at the points x for one vector of values, shape (points, columns)."""

    def chunks(
        self, quantity: Quantity, values: Callable[[slice], Array], count: int, x: Array
    ) -> Iterator[tuple[slice, Array]]:
        """The quantity for `count` vectors, a few at a time. `values` makes them on demand."""

    def as_returned(self, operator: Callable[..., Any], values: Array, x: Array) -> Any:
        """An operator's result with its own structure, shape and type, as DeepXDE gives it."""

    def inputs_of(self, name: str) -> Quantity:
        """The quantity that holds the inputs of one discrepancy or Function."""

    def names_of(self, inputs: Any, x: Array) -> tuple[str, ...]:
        """The names of the columns that an `inputs` function gives."""

    def has_traced(self, quantity: Quantity) -> bool:
        """Whether it can give the quantity without reading the user's code again."""


class Code(ABC):
    """A problem, the order of its values, and the calls on the user's code. None shows a tensor."""

    problem: Formulation
    layout: Order

    @abstractmethod
    def auxiliary(self, points: Array) -> Array | None:
        """The values of `auxiliary_var_function`, if the problem has one."""

    @abstractmethod
    def auxiliary_fails_at(self, points: Array) -> bool:
        """That function may be a table that has only the problem's own points."""

    @abstractmethod
    def contains(self, points: Array) -> Array:
        """Which points lie in the geometry or on its boundary."""

    @abstractmethod
    def identities(self) -> list[tuple[str, Any]]:
        """The name of each unknown, with what is the same in any runs that may share it."""

    @abstractmethod
    def stated(self, name: str) -> Correction[Any]:
        """A correction with the user's functions, which a problem that lacks it needs."""

    @abstractmethod
    def following(self, problem: Formulation) -> Self:
        """For a problem that differs from this one's in its corrections or its terms' forms."""

    @abstractmethod
    def linearised(self, about: Array) -> Self:
        """With each network linear in its weights about these values."""

    @abstractmethod
    def reads(self, name: str, variables: set[int]) -> bool:
        """Whether a parameter's variable is among these, which are given by their ids."""
