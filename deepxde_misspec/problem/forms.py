"""The learned terms of a `Formulation`: the form of each, and where a discrepancy is added."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from ..expression.graph import UNREAD, ZERO, Node, total
from .basis import Piece
from .immutable import Value

Inputs = Callable[..., Mapping[str, Any]]
# ("equation", i) or ("condition", i)
Target = tuple[str, int]
UNUSED: Target = ("nothing", 0)  # an output whose place a formula has taken


@dataclass(frozen=True)
class Network:
    """A term that only TensorFlow evaluates."""

    inputs: int
    outputs: int
    is_ours: bool  # and so known to take each point by itself
    is_default: bool  # whether a basis may take its place


@dataclass(frozen=True)
class ClosedForm:
    """A formula in its `argument`s and the parameters."""

    inputs: int
    body: Node = UNREAD


@dataclass(frozen=True)
class Expansion:
    """A sum of Gaussian processes on fixed bases. Before its weights stands what no fit moves.

    That is the middle of each input and the reciprocal of its half-width, and then for each of the
    `overlaps` with a parameter two vectors of weights, W and C. The term has the weights w - W C·w,
    so that it keeps no part of what that parameter can do.
    """

    inputs: int
    pieces: tuple[Piece, ...]
    overlaps: int = 0

    @property
    def outputs(self) -> int:
        return 1 + max(piece.output for piece in self.pieces)

    @cached_property
    def ends(self) -> list[int]:
        """Where each piece's weights start among all, and where the last end."""
        return np.cumsum([0, *(piece.size for piece in self.pieces)]).tolist()

    def description(self) -> str:
        return json.dumps([self.pieces, self.overlaps])

    @classmethod
    def described(cls, text: str, inputs: int) -> Self:
        pieces, overlaps = json.loads(text)
        return cls(inputs, tuple(Piece(o, tuple(taken), n) for o, taken, n in pieces), overlaps)

    def overlap_start(self, overlap: int) -> int:
        """Where its W stands among the term's values. C follows, and after the last the weights."""
        return 2 * self.inputs + 2 * overlap * self.ends[-1]

    def nodes(self, inputs: list[Node], fixed: int) -> list[Node]:
        """The outputs before any bounds, if the term's values stand from `fixed` on."""
        first = fixed + self.overlap_start(self.overlaps)
        held = [
            Node("stop_gradient", [Node("value", data=fixed + i)]) for i in range(2 * self.inputs)
        ]
        scaled = [
            (x - middle) * scale for x, middle, scale in zip(inputs, held, held[self.inputs :])
        ]

        def sums(start: int) -> list[Node]:
            found = [ZERO] * self.outputs
            for piece, offset in zip(self.pieces, self.ends):
                found[piece.output] += piece.expansion(scaled, start + offset)
            return found

        outputs = sums(first)
        for start in (fixed + self.overlap_start(k) for k in range(self.overlaps)):
            amount = total(
                Node(
                    "expansion",
                    [Node("row", data=(start + self.ends[-1] + at, piece.size))],
                    first + at,
                )
                for piece, at in zip(self.pieces, self.ends)
            )
            outputs = [output - amount * shape for output, shape in zip(outputs, sums(start))]
        return outputs


Form = Network | ClosedForm | Expansion
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Correction(Value, Generic[T]):
    """A term that is added to some residuals: a `Form`, or in a script the object that computes it.

    Only a script's has the user's `inputs`, `replaces` and `origin`. Only a `Formulation`'s has the
    expressions that were read from them.
    """

    name: str
    inputs: Any  # `Inputs`
    input_names: tuple[str, ...]
    targets: tuple[Target, ...]
    term: T
    of_coordinates: bool = False
    penalty: float = 0.0
    # A part of the residual, as a function of (x, y), whose place the term takes.
    replaces: Callable[..., Any] | None = None
    orthogonal: bool = False
    origin: Any = None  # the experiments in which this is one and the same object share the term
    # If the term has one output for all targets: what it is multiplied by in each.
    factors: tuple[float, ...] = ()
    auto: bool = False  # whether the data choose among its targets and its inputs
    arguments: tuple[Node, ...] = ()  # `inputs`, as read
    replaced: Node | None = None  # `replaces`, as read
