"""A problem as its user stated it, who goes on to ask for things in the same language."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._messages import Doubt
from .._types import OperatorLike
from ..expression.graph import ZERO, Node, constant, substituted
from ..linalg.arrays import Array
from ..warnings import SetupWarning
from .arguments import as_points
from .noise import copied_rows
from .value import TIME, Problem, Run, State, Term, derivative, logged


@dataclass(frozen=True)
class Plan:
    """New conditions: a problem with one run and no measurements, and the time at which it ends.

    Each of its parameters takes the value at its place in `sources`, or if that is -1 its guess.
    """

    problem: Problem
    sources: Array
    end: float
    columns: Callable[[Any], list[Node] | None]  # as `Statement.columns`, for an operator
    times: Callable[[Any], Array]  # as `Statement.times`


class Statement(ABC):
    """What a reader makes of text, or of a DeepXDE script."""

    problem: Problem
    real: Any = np.float64  # the type whose digits the user's numbers have
    met: tuple[str, ...] = ()  # the names of the equations and conditions, which hold exactly
    names_outputs = True  # whether the states have the user's own names
    has_a_net = False  # which the integrator's solution takes the place of
    is_whole = True  # whether the problem has all the discrepancies that the user stated
    has_default_terms = False  # whether the user has said nothing of the discrepancies
    doubts: tuple[str, ...] = ()  # about the statement itself

    @abstractmethod
    def columns(self, problem: Problem, run: int, operator: OperatorLike) -> list[Node] | None:
        """What an `operator` gives, in a problem that was made from this one. None if opaque."""

    @abstractmethod
    def inputs(self, inputs: Any) -> dict[str, Node] | None:
        """The named `inputs` that a user gives to `discover`. None if opaque."""

    @abstractmethod
    def times(self, run: Run, x: ArrayLike) -> Array:
        """The user's points, if the run has a solution there."""

    @abstractmethod
    def plan(self, fitted: Problem, run: int | None, data: Any, start: float | None) -> Plan | None:
        """For `simulate`, from `start` on if that is given. None if it needs another solver."""

    def labels(self, run: int, sensor: int) -> tuple[str, str, str | None, str, int]:
        """The first fields of a `FittedSet`, for what one sensor measured in one run."""
        run_name, name = self.problem.runs[run].name, self.problem.sensors[sensor].name
        label = f"{run_name}/{name}" if run_name else name
        return label, label, name, run_name, sensor

    def continued(self, fitted: Problem, run: int, start: float) -> Plan:
        """One run, from a time on."""
        new = replace(fitted.runs[run].part(slice(0)), start=start, windows=None, reach=None)
        problem = replace(fitted, runs=(new,), constraints=None)
        columns = partial(self.columns, fitted, run)
        return Plan(problem, fitted.places[run], np.inf, columns, partial(self.times, new))

    def points(self, plans: Sequence[Any], points: Any) -> list[Array]:
        """For the arguments of `suggest`: a column of the times at which each plan is measured."""
        apart = isinstance(points, list | tuple) and len(points) == len(plans)
        apart = apart and all(np.size(point) > 1 for point in points)
        return [as_points("points", points[i] if apart else points, 1) for i in range(len(plans))]

    def force_name(self, equation: int) -> str:
        """What the process noise of an equation is reported as."""
        return self.problem.states[equation].name

    def names_in(self, run: int) -> dict[str, str]:
        """One run's own name for each of its parameters and sets of measurements."""
        names = [*self.problem.reported, *(sensor.name for sensor in self.problem.sensors)]
        return dict(zip(names, names))

    def evaluated(
        self,
        operator: OperatorLike,
        run: int,
        x: ArrayLike,
        values: Array,
        derivatives: Callable[[Array, int], Array],
    ) -> Array:
        """(draws, times, columns) of an opaque operator, for draws of the values and the jets."""
        raise NotImplementedError

    def by_collocation(self, problem: Problem, seed: int) -> Any:
        """The fit of this problem, or of its diagnosis, that a spline or a net gives."""
        raise NotImplementedError


def candidates(problem: Problem) -> dict[str, Node]:
    """What a missing term may depend on: the states, their lower derivatives and the signals."""
    found = {
        state.name + f"_{problem.time * order}" * bool(order): derivative(index, order)
        for index, state in enumerate(problem.states)
        for order in range(len(state.starts))
    }
    return found | {
        name: logged(index)
        for index, name in enumerate(problem.inputs)
        if name and any(len(run.inputs[index].times) > 1 for run in problem.runs)
    }


def open_term(problem: Problem, inputs: dict[str, Node]) -> Term:
    """A discrepancy that the data place, and give some of these inputs."""
    every = tuple(range(len(problem.states)))
    return Term("s", tuple(inputs), tuple(inputs.values()), among=every, auto=True)


def offered(problem: Problem) -> dict[str, Node]:
    """The candidates, the time, and the inputs that the user gave any discrepancy."""
    stated = {n: x for t in problem.terms if not t.auto for n, x in zip(t.labels, t.arguments)}
    found = stated | {problem.time: TIME} | candidates(problem)
    return {name: node for node, name in {node: n for n, node in reversed(found.items())}.items()}


def opened(statement: Statement) -> tuple[Problem, list[str]]:
    """The problem in which all is open that the user has not said, and any warnings."""
    problem = statement.problem
    sensors = tuple(
        replace(sensor, correlated="auto", process_noise=True)
        if sensor.estimated and sensor.correlated is None
        else sensor
        for sensor in problem.sensors
    )
    terms = tuple(t for t in problem.terms if not (t.arguments and statement.has_default_terms))
    if all(term.source_of is not None for term in terms):
        terms += (open_term(problem, candidates(problem)),)
    return replace(
        problem,
        sensors=sensors,
        terms=terms,
        # Rows that stand twice would pass for errors that are perfectly correlated.
        runs=tuple(run.part(~repeated_rows(run)) for run in problem.runs),
    ), repetitions(problem, "each counts once")


def repeated_rows(run: Run) -> Array:
    """A mask of the measurements that are exact copies of earlier ones."""
    found = np.zeros(len(run.times), bool)
    for rows in (run.sensors == index for index in np.unique(run.sensors)):
        if len(np.unique(times := run.times[rows])) < len(times):
            found[rows] = copied_rows(times[:, None], run.values[rows])
    return found


def repetitions(problem: Problem, effect: str) -> list[str]:
    """A warning for each sensor whose rows repeat."""
    copies, doubts = np.concatenate(list(map(repeated_rows, problem.runs))), []
    for index in np.unique(sensors := problem.stacked("sensors")[copies]):
        rows = np.sort(problem.stacked("rows")[copies][sensors == index])
        text = (
            f"{len(rows)} rows of {problem.sensors[index].name} repeat earlier ones exactly, first "
            f"{', '.join(map(str, rows[:5]))}. Noisy replicates do not agree so well, so {effect}. "
            "Drop the repeated rows."
        )
        doubts.append(Doubt.of(SetupWarning, text))
    return doubts


def with_edits(
    stated: Problem, fitted: Problem, run: int, new: tuple[State, ...]
) -> tuple[State, ...]:
    """The states of a plan, with what a hypothesis changes in the user's own."""
    old, edited, planned = (
        [state.residual for state in s] for s in (stated.states, fitted.states, new)
    )
    if old == edited:
        return new
    if (
        sources := stated.sources
    ):  # what a plan has beyond the fitted equation stands for its source
        given = {f: substituted([old[i]], {f: ZERO})[0] - planned[i] for i, f in sources.items()}
        fitted = replace(fitted, states=tuple(s.substituted(given) for s in fitted.states))
        planned = [old[i] if i in sources else residual for i, residual in enumerate(planned)]
    if planned not in (old, in_run(stated, run, old)):
        raise ValueError(
            "`data` has other equations than were fitted, so a hypothesis cannot be put into them. "
            "Change only the initial values, the span or a `Signal`; or use `hypothesis.model()`."
        )
    restarted = tuple(replace(e, starts=n.starts) for e, n in zip(fitted.states, new))
    return restarted + fitted.states[len(new) :]


def in_run(problem: Problem, run: int, nodes: list[Node]) -> list[Node]:
    """With numbers for the inputs that have no name, which hold what differs between the runs."""
    known = {
        logged(index): constant(log.values[0])
        for index, (name, log) in enumerate(zip(problem.inputs, problem.runs[run].inputs))
        if not name
    }
    return substituted(nodes, known) if known else nodes
