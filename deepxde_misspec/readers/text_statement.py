"""A model from text, of which the user asks for things in text and with tables."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._messages import warn
from ..expression.graph import Node
from ..linalg.arrays import Array
from ..problem.arguments import as_points
from ..problem.statement import Plan, Statement
from ..problem.value import Log, Problem, Run
from ..warnings import SetupWarning
from .equations import Equations
from .table import Table
from .text import log_of, require_covered, start_of
from .writing import lines_of, parsed_in

_NONE = np.zeros(0)


class TextStatement(Statement):
    """Of any problem. Its text is written from it, and has the names of its sensors too."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def lines(self) -> list[str]:
        return lines_of(self.problem)

    def _expression(self, text: str) -> Node:
        return parsed_in(self.problem, text)

    def _start_of(self, times: Array) -> float:
        return float(times.min())

    def _free_starts(self) -> list[tuple[int, str, int]]:
        """For each initial value that is fitted and has no name: its parameter, state and order."""
        problem = self.problem
        return [
            (start.data, state.name, order)
            for state in problem.states
            for order, start in enumerate(state.starts)
            if start.op == "value" and problem.parameters[start.data].name not in problem.reported
        ]

    def columns(self, problem: Problem, run: int, operator: Any) -> list[Node]:
        given = list(operator) if isinstance(operator, list | tuple) else [operator]
        if not given or not all(isinstance(item, str) for item in given):
            raise TypeError(
                f"`operator` is {operator!r}; for a model from `ode`, expected text in the names "
                f"of its equations, such as '2*{problem.states[0].name}', or a list of such texts."
            )
        return list(map(self._expression, given))

    def inputs(self, inputs: Any) -> dict[str, Node]:
        named = (
            inputs
            if isinstance(inputs, Mapping)
            else {name: name for name in np.ravel(inputs).tolist()}
        )
        if not named or not all(isinstance(n, str) and n.isidentifier() for n in named):
            raise TypeError(
                f"`inputs` is {inputs!r}; for a model from `ode`, expected a list of its names, or "
                "a dict from new names to expressions, such as {'total': 'x + y'}."
            )
        return dict(zip(named, self.columns(self.problem, 0, list(named.values()))))

    def times(self, run: Run, x: ArrayLike) -> Array:
        times = as_points("x", x, 1)[:, 0]
        if times.min() < run.start:
            raise ValueError(
                f"`x` holds {times.min():g}, but the solution starts at {run.start:g}. Ask for "
                "times from there on."
            )
        for name, log in zip(self.problem.inputs, run.inputs):
            require_covered(name, run.name, log, run.start, times.max())
        return times

    def plan(self, fitted: Problem, run: int | None, data: Any, start: float | None) -> Plan:
        """An unknown initial value is its column's first value, or else that of the fitted run."""
        (table := Table(data, "data")).require("time", fitted.time)
        times = table.numbers(fitted.time)
        if not (known := ~np.isnan(times)).any():
            raise ValueError(
                f"The column {fitted.time!r} of `data` is empty; expected the first and last time."
            )
        named = list(filter(None, self.problem.inputs))
        if lacking := [name for name in named if name not in table.names]:
            raise ValueError(
                f"`data` has no column {lacking[0]!r}; expected one for each of {tuple(named)}."
            )
        logs = [
            log_of(name, "", times[known], table.numbers(name)[known])
            if name in table.names
            else _unstated(fitted, run, index)
            for index, name in enumerate(fitted.inputs)
        ]
        first = self._start_of(times[known]) if start is None else start
        sources, parameters = fitted.places[run or 0].copy(), list(fitted.parameters)
        for index, name, order in self._free_starts() if start is None else ():
            given = table.numbers(name)[times == first] if name in table.names else _NONE
            if not order and not np.isnan(given).all():
                sources[index] = -1
                parameters[index] = replace(parameters[index], guess=float(np.nanmean(given)))
            elif run is None and not parameters[index].varies:
                raise ValueError(
                    f"`data` gives no value of {name!r} at {first:g}, and each run has its own. "
                    f"Give it, or take one run's, as in experiment={fitted.runs[0].name!r}."
                )
        new = Run("", first, _NONE, np.zeros(0, int), _NONE, _NONE, tuple(logs))
        problem = replace(fitted, parameters=tuple(parameters), runs=(new,), constraints=None)
        columns = partial(self.columns, problem, 0)
        return Plan(problem, sources, float(np.nanmax(times)), columns, partial(self.times, new))


def _unstated(fitted: Problem, run: int | None, index: int) -> Log:
    """An input that a plan does not give: as the run has it, or else the mean of a covariate."""
    if run is not None or (name := fitted.inputs[index]) not in fitted.covariates:
        return fitted.runs[run or 0].inputs[index]
    mean = np.mean([run.inputs[index].values[0] for run in fitted.runs])
    text = (
        f"A parameter follows {name!r}, which `data` lacks, so it counts as the mean, {mean:.3g}."
    )
    warn(f"{text} Add that column.", SetupWarning)
    return Log(np.zeros(1), np.array([mean]))


class TypedStatement(TextStatement):
    """With the text that the user typed, and so with its definitions."""

    def __init__(self, problem: Problem, text: Equations) -> None:
        self.problem, self._text = problem, text

    @property
    def lines(self) -> list[str]:
        return [line.text.strip() for line in self._text.lines]

    def _expression(self, text: str) -> Node:
        return self._text.expression(text)

    def _start_of(self, times: Array) -> float:
        return start_of("", self._text, times)
