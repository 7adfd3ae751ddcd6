"""An initial value problem with its measurements, as an immutable value.

It holds names, numbers, arrays and expressions, and nothing of TensorFlow's or DeepXDE's. The
leaves of its expressions are `TIME`, `derivative`, `parameter` and `logged`, and they may `call` a
term.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..expression.graph import ONE, ZERO, Node, jet, nodes_of, rewritten, substituted
from ..linalg.arrays import Array
from .basis import Piece
from .censoring import Censored
from .immutable import Value
from .likelihoods import KINDS, SCALES, Likelihood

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


def call(term: int, arguments: Sequence[Node]) -> Node:
    """One of the terms, at these values of its inputs."""
    return Node("function", arguments, term)


def argument(index: int) -> Node:
    """In the body of a term, one of its inputs."""
    return Node("argument", data=index)


@dataclass(frozen=True, eq=False)
class Unknown(Value):
    """A row of the table of parameters. With `per_run`, each run has a value of its own."""

    name: str
    guess: float | None = None
    lower: float = -np.inf
    upper: float = np.inf
    prior: Array | None = None  # its quantiles at `PRIOR_KNOTS`
    per_run: bool = False
    # That of a normal prior about the guess. Above a bound of zero, it is in the logarithm.
    width: float | None = None
    guesses: tuple[float, ...] = ()  # if each run has its own
    names: tuple[str, ...] = ()  # if each run's value is reported: under which
    term: int | None = None  # the one whose weight or constant it is
    hidden: bool = False  # whether it is left out of reports, as a weight is
    # "normal" or "lognormal", if it is the typical value about which each run draws its own.
    varies: str = ""
    follows: tuple[str, ...] = ()  # if it is the slope of a parameter along a column: their names


@dataclass(frozen=True, eq=False)
class Sensor(Value):
    """What is measured, and what is known of its errors. The runs share its noise level."""

    name: str
    reading: Node
    kind: str = "normal"
    limits: tuple[float, float] = (-np.inf, np.inf)
    estimated: bool = True  # whether the level is
    correlated: bool | str | None = None  # "auto" if the data decide, None if it was not said
    process_noise: bool = False  # whether the data may choose it
    pool: int | None = None  # the sensors that have the same one have one level
    kind_stated: bool = True  # whether the user has given a Noise
    nominal: Node | None = None  # what the user said that it reads, if it reads something else

    @property
    def any_scale(self) -> bool:
        """Whether the data may choose its kind, among the `SCALES`."""
        return self.process_noise and not self.kind_stated

    @cached_property
    def likelihood(self) -> Likelihood:
        plain = KINDS.get(self.kind) or SCALES[self.kind]
        return Censored(plain, *self.limits) if np.isfinite(self.limits).any() else plain


@dataclass(frozen=True, eq=False)
class Log(Value):
    """An input: straight or cubic between its samples, and level beyond.

    A straight one jumps at a repeated time.
    """

    times: Array
    values: Array
    cubic: bool = False

    def at(self, times: Array) -> Array:
        """At a jump, the value after it."""
        if self.cubic:
            return self._spline(np.clip(times, self.times[0], self.times[-1]))
        return np.interp(times, self.times, self.values)

    def taylor(self, times: Array) -> Array:
        """(times, 4): the coefficients of its polynomial from each of these times on."""
        found = np.zeros((len(times), 4))
        found[:, 0] = self.at(times)
        if self.cubic:
            inside = (self.times[0] <= times) & (times < self.times[-1])
            for order, factorial in ((1, 1), (2, 2), (3, 6)):
                found[inside, order] = self._spline(times[inside], order) / factorial
        else:
            gaps = np.diff(self.times)
            slopes = np.r_[0, np.diff(self.values) / np.where(gaps > 0, gaps, np.inf), 0]
            found[:, 1] = slopes[np.searchsorted(self.times, times, "right")]
        return found

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline  # slow to import

        return CubicSpline(self.times, self.values)


@dataclass(frozen=True, eq=False)
class Run(Value):
    """One experiment. Its measurements stand in the order of time."""

    name: str
    start: float  # the time of the initial values
    times: Array
    sensors: Array  # the index of each measurement's
    values: Array
    levels: Array  # of the noise, or 1 where it is estimated
    inputs: tuple[Log, ...] = ()
    # If any measurement is the integral of its reading: over how long before its time, or zero.
    windows: Array | None = None
    reach: tuple[float, float] | None = None  # the times that the user means to ask for
    rows: Array | None = field(default=None, compare=False)  # in the user's table or arrays
    covariates: tuple[float, ...] = ()

    @property
    def end(self) -> float:
        return float(self.times[-1]) if len(self.times) else self.start

    def part(self, rows: slice | Array) -> "Run":
        """With some of its measurements alone."""
        columns = ("times", "sensors", "values", "levels", "windows", "rows")
        present = {name: array for name in columns if (array := getattr(self, name)) is not None}
        return replace(self, **{name: column[rows] for name, column in present.items()})


@dataclass(frozen=True, eq=False)
class State(Value):
    """Its order is the number of `starts`: its initial value, then those of its derivatives.

    In those, an earlier state stands for its own initial value.
    """

    name: str
    residual: Node  # of its equation
    starts: tuple[Node, ...]
    added: bool = False  # whether the user's equations lack it, so that it is no output

    def substituted(self, new: Mapping[Node, Node]) -> "State":
        """With other expressions in the places of some nodes."""
        residual, *starts = substituted([self.residual, *self.starts], new)
        return replace(self, residual=residual, starts=tuple(starts))


@dataclass(frozen=True, eq=False)
class Basis(Value):
    """The Gaussian processes of a free term, and their priors."""

    pieces: tuple[Piece, ...]
    box: Array  # the middle and the half-width of each input's range
    table: Array  # for each piece, the logarithms of its size, its length and its smoothness
    level: float  # the term before its bounds, where all weights are zero
    size: float  # at which the term would rival the others of its equation


@dataclass(frozen=True, eq=False)
class Term(Value):
    """An unknown function: a discrepancy that is added to residuals, or one that they call."""

    name: str
    labels: tuple[str, ...]  # of its inputs
    arguments: tuple[Node, ...] = ()  # a discrepancy's inputs
    shares: tuple[float, ...] = ()  # its factor in each residual; none if it is called
    body: Node = ZERO  # in its `argument`s and the parameters
    basis: Basis | None = None  # if the body is one
    bounds: tuple[float, float] = (-np.inf, np.inf)
    guess: float | None = None  # a typical value
    among: tuple[int, ...] = ()  # the equations among which the data are to place it
    auto: bool = False  # whether the data choose among its inputs
    replaced: Node = ZERO  # the part of a residual whose place it takes
    gate: Node = ONE  # zero in the runs that lack it
    # If it is the measured source of an equation: the index of that, and a rough first curve.
    source_of: int | None = None
    sketch: Node = ZERO


@dataclass(frozen=True, eq=False)
class Problem(Value):
    """A system of ODEs, its parameters, its sensors and its runs."""

    time: str
    states: tuple[State, ...]
    parameters: tuple[Unknown, ...]
    inputs: tuple[str, ...]
    sensors: tuple[Sensor, ...]
    runs: tuple[Run, ...]
    terms: tuple[Term, ...] = ()
    forced: tuple[int, ...] = ()  # the equations that are known to have process noise
    # Rows of weights on the parameters. Their prior makes each such sum standard normal.
    constraints: Array | None = None
    covariates: tuple[str, ...] = ()  # the columns that have one number for each run

    def evaluated(self, nodes: Sequence[Node]) -> list[Node]:
        """With each term's body in the place of its calls."""

        def inlined(node: Node, args: list[Node]) -> Node | None:
            if node.op != "function":
                return None
            body = [self.terms[node.data].body]
            return rewritten(body, lambda n, _: args[n.data] if n.op == "argument" else None)[0]

        return rewritten(nodes, inlined) if self.terms else list(nodes)

    def calls(self, index: int) -> list[Node]:
        """Those of one term. A discrepancy has one."""
        if self.terms[index].arguments:
            return [call(index, self.terms[index].arguments)]
        roots = [*(s.residual for s in self.states), *(s.reading for s in self.sensors)]
        return [node for node in nodes_of(roots, "function") if node.data == index]

    @cached_property
    def discrepancies(self) -> tuple[Node, ...]:
        """What is added to each residual."""
        sums = [ZERO] * len(self.states)
        for index, term in enumerate(self.terms):
            for equation, share in enumerate(term.shares):
                sums[equation] += share * term.gate * (call(index, term.arguments) - term.replaced)
        return tuple(sums)

    @cached_property
    def corrected(self) -> tuple[State, ...]:
        """The states, with the terms in their equations."""
        residuals = self.evaluated(
            [s.residual + d for s, d in zip(self.states, self.discrepancies)]
        )
        return tuple(
            replace(state, residual=residual, starts=tuple(self.evaluated(state.starts)))
            for state, residual in zip(self.states, residuals)
        )

    @property
    def is_free(self) -> bool:
        """Whether it has a discrepancy. The terms that the equations call are part of those."""
        return any(term.arguments for term in self.terms)

    @property
    def constant_count(self) -> int:
        """Of the parameters of its equations and sensors, without slopes along a column."""
        return sum(unknown.term is None and not unknown.follows for unknown in self.parameters)

    @property
    def sources(self) -> dict[int, Node]:
        """By equation, those that are measured."""
        every = enumerate(term.source_of for term in self.terms)
        return {equation: call(index, [TIME]) for index, equation in every if equation is not None}

    @property
    def outputs(self) -> list[Node]:
        return [derivative(index) for index, state in enumerate(self.states) if not state.added]

    def as_read(self, nodes: Sequence[Node]) -> list[Node]:
        """With what the sensors read in the place of what they should."""
        readings = {sensor.nominal: sensor.reading for sensor in self.sensors}
        return [readings.get(node, node) for node in nodes]

    @cached_property
    def readings(self) -> tuple[Node, ...]:
        return tuple(self.evaluated([sensor.reading for sensor in self.sensors]))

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

    def with_input(self, name: str, logs: Sequence[Log]) -> tuple[Self, Node]:
        """Another problem, and its new input, which has a log for each run."""
        runs = tuple(replace(r, inputs=(*r.inputs, log)) for r, log in zip(self.runs, logs))
        return replace(self, inputs=(*self.inputs, name), runs=runs), logged(len(self.inputs))

    def with_term(self, state: str, term: Node) -> Self:
        """Another problem, with a term added to the right side of one state's equation."""
        if state not in (names := [old.name for old in self.states]):
            raise ValueError(f"`state` is {state!r}; expected one of {names}.")
        changed = (
            replace(old, residual=old.residual - term) if old.name == state else old
            for old in self.states
        )
        return replace(self, states=tuple(changed))

    @property
    def names(self) -> set[str]:
        """All that are taken."""
        named = (*self.states, *self.parameters, *self.sensors)
        return {self.time, *self.inputs, *self.reported, *(item.name for item in named)}  # type: ignore[attr-defined]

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
    def varying(self) -> Array:
        """The indices of the parameters that have random effects."""
        return np.flatnonzero([bool(unknown.varies) for unknown in self.parameters])

    def with_varying_starts(self) -> Self:
        """If any parameter varies, so do the initial values that each run has to itself."""
        if not len(self.varying):
            return self
        parameters, sensors, values = (
            list(self.parameters),
            *map(self.stacked, ("sensors", "values")),
        )
        for index, state in enumerate(self.states):
            read = [
                i for i, sensor in enumerate(self.sensors) if sensor.reading == derivative(index)
            ]
            positive = bool(read) and bool(np.all(values[np.isin(sensors, read)] > 0))
            for order, start in enumerate(state.starts):
                if (
                    start.op == "value"
                    and (unknown := parameters[start.data]).per_run
                    and not unknown.names
                ):
                    varies = "lognormal" if positive and not order else "normal"
                    parameters[start.data] = replace(
                        unknown, per_run=False, hidden=True, varies=varies
                    )
        return replace(self, parameters=tuple(parameters))

    @cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        """The parameter of each unknown value."""
        return tuple(p for p in self.parameters for _ in range(len(self.runs) if p.per_run else 1))

    @cached_property
    def reported(self) -> dict[str, int]:
        """The place of each value that has a name for the user."""
        found: dict[str, int] = {}
        for unknown, places in zip(self.parameters, self.places.T.tolist()):
            found |= zip(
                unknown.names or [unknown.name] * (not unknown.per_run and not unknown.hidden),
                places,
            )
        return found

    @cached_property
    def free_places(self) -> Array:
        """Those of the unknown values that belong to no term. They stand first."""
        return np.flatnonzero([unknown.term is None for unknown in self.unknowns])

    def stacked(self, column: str) -> Array:
        """A column of the measurements of all runs."""
        return np.concatenate([getattr(run, column) for run in self.runs])
