"""What collocation asks of the user's code: further expressions, and what has none."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, Self

from ...expression.graph import Node
from ...linalg.arrays import Array
from ..blocks import Batch, Block
from ..code import Code, Predictor
from .jets import Inputs, Slopes


class BatchResiduals(Protocol):
    """The residuals of one batch, as a function of the solution's jets at its points."""

    on_arrays: bool  # whether they are computed from expressions
    fixed: bool  # whether they serve only the batch's own points
    order: int  # of the highest derivative that they take
    softens: bool  # whether they hold a sign
    reads_inputs: bool

    @property
    def reads_values(self) -> bool:
        """Whether they depend on anything that is learned, other than the solution."""

    def __call__(self, values: Array, jets: Array, inputs: Inputs) -> Array:
        """Those of all sweeps, one after another."""

    def slopes(self, values: Array, jets: Array, inputs: Inputs) -> Slopes: ...

    def unlearned(self) -> set[int]:
        """The ids of the trainable variables that they read and that are not learned."""


class SplineCode(Code):
    """Its expressions are like those of its `problem`: they know of no layout."""

    unlearned: set[int]  # the ids of the trainable variables that reading took for constants

    @abstractmethod
    def chosen(self, index: int, points: Array) -> Array:
        """The points that a condition takes, if it is offered these."""

    @abstractmethod
    def normals(self, index: int, points: Array) -> Array:
        """Of the boundary on which a condition holds."""

    @abstractmethod
    def given(self, block: Block, points: Array) -> Node | Array:
        """What the function of a block's condition gives, in a batch that has these points."""

    @abstractmethod
    def read(self, name: str, function: Callable[..., Any]) -> list[Node]:
        """The columns of a user's function, in the quantity "operator", "columns" or "replaced"."""

    @abstractmethod
    def read_again(self) -> Self:
        """With the user's functions as they are now."""

    @abstractmethod
    def traced(self, batch: Batch, fixed: bool) -> BatchResiduals:
        """For an opaque batch: at its own points if `fixed`, and else at any number of them."""

    @abstractmethod
    def predictor(self, jets: Callable[[Array, int], Any]) -> Predictor:
        """On one mesh, where `jets(x, order)` maps coefficients to jets."""
