"""A boundary value problem, a PDE or any other problem for collocation, as an immutable value.

It holds names, numbers, arrays and expressions, and nothing of TensorFlow's or DeepXDE's. In its
expressions a "jet" is an output before any derivative, an "unknown" is the name of something
learned with an index among its values, and a "function" calls a term by name.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from ..expression.graph import Node
from ..linalg.arrays import Array
from .forms import UNUSED, Correction, Form, Target
from .immutable import Value
from .noise import Errors, Level
from .windows import window_rule

SOLUTION = "solution"  # as an owner of values

# What a condition compares: an output with numbers, a normal derivative with numbers or with a
# function of the solution, two places with each other, the user's operator with zero or with
# numbers, an expression with measurements, or an equation with its measured source.
Kind = Literal[
    "value", "neumann", "robin", "periodic", "interface", "operator", "reading", "source", "other"
]


@dataclass(frozen=True, eq=False)
class Domain(Value):
    """The box around the geometry, with time last."""

    low: Array
    high: Array
    tolerance: Array  # how far from an end of each axis DeepXDE takes a point to lie on it
    shape: str  # the name of the geometry's class, unless it is that box
    has_time: bool  # whether the last axis is stated to be time

    @property
    def dimension(self) -> int:
        return len(self.low)

    @property
    def is_space_time(self) -> bool:
        return self.has_time and self.dimension > 1


@dataclass(frozen=True, eq=False)
class Condition(Value):
    """A boundary or an initial condition, or a set of measurements."""

    name: str
    kind: Kind
    batch: Array  # the points at which it takes the solution: for a window, those of each node
    component: int = 0
    holds: Literal["initially", "on the boundary", ""] = ""
    is_custom: bool = False  # a subclass may compute its error in any way
    whole_batch: bool = (
        False  # whether its error depends on all of DeepXDE's points, as a mean does
    )
    order: int = 0  # of the derivative that is given, or is periodic
    axis: int = 0  # along which it is periodic
    # The rest is for measurements.
    points: Array = field(default_factory=lambda: np.zeros(0))
    values: Array = field(default_factory=lambda: np.zeros(0))  # one for each point, or for all
    noise: Level = None
    errors: Errors = field(default=Errors(), compare=False)
    window: Array | None = None
    reading: Node | None = None
    equation: int | None = None  # whose source is measured

    @property
    def measured(self) -> bool:
        return bool(len(self.values))

    @property
    def paired(self) -> bool:
        """Whether it compares the first half of its points with the second."""
        return self.kind in ("periodic", "interface")

    @property
    def points_per_row(self) -> int:
        return 1 + self.paired if self.window is None else len(window_rule()[0])

    def _key(self) -> tuple[Any, ...]:
        e = self.errors
        return *super()._key(), e.likelihood.kind, e.correlated, e.dynamics, e.stated, e.repeated


@dataclass(frozen=True, eq=False)
class Constant(Value):
    """A row of the table of parameters."""

    name: str
    shape: tuple[int, ...] = ()
    lower: float = -np.inf
    upper: float = np.inf
    prior: Any = field(default=None, compare=False)  # a frozen distribution of SciPy's
    compared: bool = False  # whether it goes into a comparison, as the time of a switch does

    def _key(self) -> tuple[Any, ...]:
        prior = self.prior
        return *super()._key(), prior and (prior.dist.name, repr((prior.args, prior.kwds)))


@dataclass(frozen=True)
class UnknownFunction:
    name: str
    term: Form
    lower: float = -np.inf
    upper: float = np.inf
    initial: float | None = None
    in_equation: bool = True  # or else only conditions call it


@dataclass(frozen=True, eq=False)
class Unknowns(Value):
    """All that one run or several learn, beside their solutions."""

    corrections: tuple[Correction[Form], ...]
    functions: tuple[UnknownFunction, ...]
    constants: tuple[Constant, ...]
    pinned: bool  # whether a fit leaves the constants as it finds them

    @cached_property
    def terms(self) -> Mapping[str, Form]:
        """The discrepancies and then the functions, by name."""
        return {c.name: c.term for c in self.corrections} | {f.name: f.term for f in self.functions}

    @cached_property
    def parameters(self) -> Mapping[str, Constant]:
        return {constant.name: constant for constant in self.constants}

    @property
    def compared_parameters(self) -> list[str]:
        return [constant.name for constant in self.constants if constant.compared]

    @property
    def outside_equation(self) -> set[str]:
        """The functions that no equation calls."""
        return {function.name for function in self.functions if not function.in_equation}

    def function(self, name: str) -> UnknownFunction | None:
        return next((function for function in self.functions if function.name == name), None)


@dataclass(frozen=True, eq=False)
class Formulation(Unknowns):
    """The problem of one run. For a net the user's functions stay opaque, and count by identity."""

    coordinates: tuple[str, ...]
    outputs: tuple[str, ...]
    domain: Domain
    equations: tuple[Node, ...]  # the residuals as written
    transform: tuple[Node, ...] | None  # the outputs, in the jets of what represents them
    conditions: tuple[Condition, ...]
    collocation: Array  # the user's points, in the user's float
    forced_equations: tuple[int, ...]  # those on which the user has put process noise
    differentiates_step: bool
    inputs: int  # the number of columns that are given for each point
    signal: str  # the `kind` of the Signal that gives them, if one does
    corners: Array  # the times of that one's jumps and kinks, and their sizes
    # Of a `Spline`: its columns before any transform, and the size that the user allows it.
    spline_outputs: int | None
    max_coefficients: int | None
    # Of what the functions without an expression, such as a boundary's values, give at its points.
    digest: bytes

    @property
    def equation_count(self) -> int:
        return len(self.equations)

    @property
    def component_count(self) -> int:
        return len(self.outputs)

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @property
    def targets(self) -> list[Target]:
        return targets_in(self.corrections)

    @property
    def measurements(self) -> list[Condition]:
        return [condition for condition in self.conditions if condition.measured]

    @property
    def sourced_equations(self) -> set[int]:
        """Those that are written without their source, and so have no collocation points."""
        return {c.equation for c in self.conditions if c.equation is not None}

    def with_corrections(self, corrections: Iterable[Correction[Form]]) -> Self:
        """With these in the place of its own."""
        corrections = tuple(corrections)
        return replace(self, corrections=corrections, pinned=any(c.orthogonal for c in corrections))

    def without(self, name: str) -> Self:
        """Without one of its corrections."""
        return self.with_corrections(c for c in self.corrections if c.name != name)

    def with_terms(self, terms: Mapping[str, Form]) -> Self:
        """With these forms for the discrepancies and the functions of their names."""
        corrections = (replace(c, term=terms.get(c.name, c.term)) for c in self.corrections)
        functions = (replace(f, term=terms.get(f.name, f.term)) for f in self.functions)
        return replace(self, corrections=tuple(corrections), functions=tuple(functions))

    def _key(self) -> tuple[Any, ...]:
        shared = [
            condition.errors.shared or index for index, condition in enumerate(self.conditions)
        ]
        return *super()._key(), *map(shared.index, shared)


def targets_in(corrections: Iterable[Correction[Any]]) -> list[Target]:
    """What is corrected: equations in their order, then conditions."""
    targets = {target for correction in corrections for target in correction.targets}
    return sorted(targets - {UNUSED}, key=lambda target: (target[0] != "equation", target[1]))
