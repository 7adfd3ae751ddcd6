"""An initial value problem with its measurements, as an immutable value.

It holds names, numbers, arrays and expressions, and nothing of TensorFlow's or DeepXDE's. The
leaves of its expressions are `TIME`, `derivative`, `parameter` and `logged`.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..expression.graph import Node, jet
from ..linalg.arrays import Array
from .censoring import Censored
from .likelihoods import KINDS, Likelihood

TIME = Node("coordinate", data=0)
# The values of a standard normal variable at which a prior's quantiles are kept.
PRIOR_KNOTS = np.linspace(-7, 7, 141)


def derivative(state: int, order: int = 0) -> Node:
    """A state, or one of its derivatives."""
    return jet(state, [order])


def parameter(index: int) -> Node:
    return Node("value", data=index)


def logged(index: int) -> Node:
    """One of the inputs."""
    return Node("input", data=index)


class _Value:
    """A frozen dataclass that is compared by its contents. Its arrays are read-only copies."""

    def __post_init__(self) -> None:
        for name, content in list(vars(self).items()):
            if isinstance(content, np.ndarray):
                object.__setattr__(self, name, frozen := content.copy())
                frozen.flags.writeable = False

    def _contents(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]

    def _key(self) -> tuple[Any, ...]:
        return tuple(a.tobytes() if isinstance(a, np.ndarray) else a for a in self._contents())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._contents()


@dataclass(frozen=True, eq=False)
class Unknown(_Value):
    """A row of the table of parameters. With `per_run`, each run has a value of its own."""

    name: str
    guess: float | None = None
    lower: float = -np.inf
    upper: float = np.inf
    prior: Array | None = None  # its quantiles at `PRIOR_KNOTS`
    per_run: bool = False


@dataclass(frozen=True, eq=False)
class Sensor(_Value):
    """What is measured, and what is known of its errors. The runs share its noise level."""

    name: str
    reading: Node
    kind: str = "normal"
    limits: tuple[float, float] = (-np.inf, np.inf)
    estimated: bool = True  # whether the level is
    correlated: bool | str | None = None  # "auto" if the data decide, None if it was not said
    process_noise: bool = False  # whether the data may choose it

    @cached_property
    def likelihood(self) -> Likelihood:
        plain = KINDS[self.kind]
        return Censored(plain, *self.limits) if np.isfinite(self.limits).any() else plain


@dataclass(frozen=True, eq=False)
class Log(_Value):
    """An input: straight between its samples, and level beyond. At a repeated time it jumps."""

    times: Array
    values: Array

    def at(self, times: Array) -> Array:
        """At a jump, the value after it."""
        return np.interp(times, self.times, self.values)


@dataclass(frozen=True, eq=False)
class Run(_Value):
    """One experiment. Its measurements stand in the order of time."""

    name: str
    start: float  # the time of the initial values
    times: Array
    sensors: Array  # the index of each measurement's
    values: Array
    levels: Array  # of the noise, or 1 where it is estimated
    inputs: tuple[Log, ...] = ()

    def part(self, rows: slice | Array) -> "Run":
        """With some of its measurements alone."""
        columns = ("times", "sensors", "values", "levels")
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})


@dataclass(frozen=True, eq=False)
class State(_Value):
    """Its order is the number of `starts`: its initial value, then those of its derivatives."""

    name: str
    residual: Node  # of its equation
    starts: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Problem(_Value):
    """A system of ODEs, its parameters, its sensors and its runs."""

    time: str
    states: tuple[State, ...]
    parameters: tuple[Unknown, ...]
    inputs: tuple[str, ...]
    sensors: tuple[Sensor, ...]
    runs: tuple[Run, ...]

    def with_parameter(self, unknown: Unknown) -> tuple[Self, Node]:
        """Another problem, and the expression of its new parameter."""
        self._require_new(unknown.name)
        return replace(self, parameters=(*self.parameters, unknown)), parameter(
            len(self.parameters)
        )

    def with_state(self, name: str, start: Node) -> tuple[Self, Node]:
        """Another problem, and its new state, which is constant until it gets a term."""
        self._require_new(name)
        index = len(self.states)
        state = State(name, derivative(index, 1), (start,))
        return replace(self, states=(*self.states, state)), derivative(index)

    def with_term(self, state: str, term: Node) -> Self:
        """Another problem, with a term added to the right side of one state's equation."""
        if state not in (names := [old.name for old in self.states]):
            raise ValueError(f"`state` is {state!r}; expected one of {names}.")
        changed = (
            replace(old, residual=old.residual - term) if old.name == state else old
            for old in self.states
        )
        return replace(self, states=tuple(changed))

    def _require_new(self, name: str) -> None:
        if name in (
            self.time,
            *self.inputs,
            *(s.name for s in self.states),
            *(p.name for p in self.parameters),
        ):
            raise ValueError(f"The problem has a {name!r} already; choose another name.")

    @cached_property
    def places(self) -> Array:
        """For each run and parameter, its place among all the unknown values."""
        widths = np.array([len(self.runs) if p.per_run else 1 for p in self.parameters], int)
        return np.cumsum(widths) - widths + np.arange(len(self.runs))[:, None] % widths

    @cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        """The parameter of each unknown value."""
        return tuple(p for p in self.parameters for _ in range(len(self.runs) if p.per_run else 1))

    def stacked(self, column: str) -> Array:
        """A column of the measurements of all runs."""
        return np.concatenate([getattr(run, column) for run in self.runs])
