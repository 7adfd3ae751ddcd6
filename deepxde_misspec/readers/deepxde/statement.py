"""A DeepXDE model, of which the user asks for things with functions of tensors."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from ..._backend import dde
from ..._messages import warn
from ..._types import Tensor
from ...backend.assembly import assemble
from ...backend.prediction import differentiable
from ...backend.script import Script, output_transform
from ...backend.spline import Spline, standing_for
from ...expression.graph import Node, nodes_of
from ...linalg.arrays import Array
from ...problem.arguments import as_points
from ...problem.first_order import first_order
from ...problem.pde import condition_name, corrected_copy, points_of, require_plan
from ...problem.statement import Plan, Statement, with_edits
from ...problem.unknowns import variable_of
from ...problem.value import Problem, Run, State, derivative
from ...warnings import ExtrapolationWarning
from ..text_statement import TextStatement
from .merging import Merger
from .runs import NotIntegrable, RunReader, Stated

_NONE = np.zeros(0)


def read(
    stated: Mapping[str, Stated], by_collocation: Callable[..., Any]
) -> "ModelStatement | None":
    """None unless the runs are initial value problems with noisy measurements, and can be read."""
    with suppress(NotIntegrable):
        return ModelStatement(Merger(stated), by_collocation)
    return None


class ModelStatement(Statement):
    def __init__(self, merger: Merger, by_collocation: Callable[..., Any]) -> None:
        self.problem, self._merger, self._by_collocation = merger.problem(), merger, by_collocation
        scripts, self.real, self.is_whole = merger.scripts, dde.config.real(np), merger.is_whole
        self.names_outputs = bool(scripts[0].data.outputs)
        self.has_a_net = not all(isinstance(script.net, Spline) for script in scripts)
        self.has_default_terms = all(
            discrepancy.is_default for j in scripts for discrepancy in j.data.discrepancies
        )
        self.met = tuple(
            f"{run}/{name}" if run else name
            for run, reader in zip(merger.names, merger.readers)
            for name in (
                *(
                    condition_name(i, condition)
                    for i, condition in enumerate(reader.script.data.bcs)
                    if i not in reader.measurements
                ),
                *map(self.force_name, range(len(reader.orders))),
            )
        )

    def __reduce__(self) -> tuple[type, tuple[Problem]]:
        """The user's functions of tensors cannot leave their process."""
        return TextStatement, (self.problem,)

    def force_name(self, equation: int) -> str:
        return f"equation {equation}"

    def names_in(self, run: int) -> dict[str, str]:
        return self._merger.called[run]

    def labels(self, run: int, sensor: int) -> tuple[str, str, str | None, str, int]:
        stated, (_, place) = self.problem.sensors[sensor], self._merger.sets[sensor]
        outputs = dict(zip(self.problem.outputs, (state.name for state in self.problem.states)))
        name, output = self.problem.runs[run].name, outputs.get(stated.reading)
        named = getattr(self._merger.scripts[run].data.bcs[place], "name", None) or output is None
        return (
            stated.name,
            stated.name if named else f"{name}/{output}".removeprefix("/"),
            output,
            name,
            place,
        )

    def losses(self, misfits: Array, run: int | None = None) -> Array:
        """DeepXDE's terms of one run or of all, from the RMS misfit of each sensor."""
        scripts = self._merger.scripts
        found = [np.zeros(script.equation_count + len(script.data.bcs)) for script in scripts]
        for (own, place), misfit in zip(self._merger.sets, misfits):
            found[own][scripts[own].equation_count + place] = misfit**2
        return np.concatenate(found) if run is None else found[run]

    def assignments(self, values: Array, run: int | None = None) -> list[tuple[tf.Variable, float]]:
        """The variables of one run or of all, each with its value among these."""
        return [
            (
                variable_of(self._merger.scripts[index].parameters[name]),
                values[self.problem.reported[whole]],
            )
            for index, names in enumerate(self._merger.called)
            for whole, name in names.items()
            if run in (None, index) and whole in self.problem.reported
        ]

    def columns(self, problem: Problem, run: int, operator: Any) -> list[Node] | None:
        return _columns(self._merger.readers[run], operator)

    def shaped(self, run: int, operator: Any) -> tuple[list[Node] | None, Any]:
        """Its columns, and the shape of each tensor that it returns, in its own structure."""
        shapes: list[Any] = [None]
        return _columns(self._merger.readers[run], operator, shapes), shapes[0]

    def inputs(self, inputs: Any) -> dict[str, Node] | None:
        readings = [reader.readings.columns(inputs) for reader in self._merger.readers]
        with suppress(NotIntegrable):
            every = [
                reader.bound(reading) for reader, reading in zip(self._merger.readers, readings)
            ]
            orders = self._merger.readers[0].orders
            if all(other == every[0] for other in every) and all(
                node.data[1][0] < orders[node.data[0]] for node in nodes_of(every[0], "jet")
            ):
                return dict(zip(readings[0].columns, every[0]))
        return None

    def times(self, run: Run, x: Any) -> Array:
        times = _covered(self._merger.scripts[self._merger.names.index(run.name)], x)
        low, high = run.reach or (-np.inf, np.inf)
        outside = (times < low - 0.01 * (high - low)) | (times > high + 0.01 * (high - low))
        if outside.any():
            warn(
                f"{outside.sum()} point(s) lie outside the geometry, first {times[outside][0]:g}. "
                "Nothing there was examined. To forecast, use `simulate`.",
                ExtrapolationWarning,
            )
        return times

    def points(self, plans: Sequence[Any], points: Any) -> list[Array]:
        return points_of(plans, points)

    def plan(self, fitted: Problem, run: int | None, data: Any, start: float | None) -> Plan | None:
        require_plan(data)
        data, old = (
            corrected_copy(data, None, getattr(data, "unknowns", None), process_noise=False),
            self._merger.scripts[run or 0],
        )
        if data.geom.dim != 1:
            return None
        spline = Spline(old.component_count)
        if not data.bcs and start is None:
            spline.apply_output_transform(output_transform(old.net))
        plan = None
        with suppress(NotIntegrable, ValueError):  # another solver says what is wrong with `data`
            new = assemble(data, spline)
            run = self._run_for(new) if run is None else run
            plan = self._planned(
                fitted, run, RunReader(new, self._leaves(run, new), self._merger.functions), start
            )
        if plan is None:
            return None
        states = with_edits(self.problem, fitted, run or 0, plan.problem.states)
        return replace(plan, problem=replace(plan.problem, states=states))

    def _run_for(self, new: Script) -> int:
        """The run whose unknowns a new problem is to get."""
        wanted, merger = set(map(id, new.parameters.values())), self._merger
        counts = [len(wanted.intersection(map(id, j.parameters.values()))) for j in merger.scripts]
        runs = [run for run, count in enumerate(counts) if count == max(counts)]
        for name in new.parameters:
            if len({id(merger.scripts[run].parameters.get(name)) for run in runs}) > 1:
                raise TypeError(
                    f"The experiments do not share {name!r}, so it is not clear whose to use. "
                    f"Choose one, as in simulate(posterior[{merger.names[runs[0]]!r}], data)."
                )
        return runs[0]

    def _leaves(self, run: int, new: Script) -> dict[int, Node]:
        """A new problem's unknowns are matched by name."""
        leaves, old = dict(self._merger.leaves[run]), self._merger.scripts[run].parameter_variables
        for name, variable in new.parameter_variables.items():
            if name not in old or variable.shape.rank:
                raise NotIntegrable
            leaves[id(variable)] = leaves[id(old[name])]
        return leaves

    def _planned(self, fitted: Problem, run: int, reader: RunReader, start: float | None) -> Plan:
        old, logs = self._merger.readers[run], reader.logs
        if reader.orders != old.orders or len(logs) != len(old.logs) or reader.sources:
            raise NotIntegrable
        starts = [state.starts for state in fitted.states][: len(reader.orders)]
        if start is None:
            start, given = reader.initial_values()
            if start is None or reader.measurements or len(given) < sum(reader.orders):
                raise NotIntegrable
            starts = [
                tuple(given[derivative(i, n)] for n in range(order))
                for i, order in enumerate(reader.orders)
            ]
        states = tuple(map(State, (s.name for s in fitted.states), reader.residuals, starts))
        inputs = (*logs, *fitted.runs[run].inputs[len(logs) :])
        new = Run(
            "",
            start,
            _NONE,
            np.zeros(0, int),
            _NONE,
            _NONE,
            inputs,
            reach=(reader.low, reader.high),
        )
        problem = replace(fitted, states=states, runs=(new,), constraints=None)
        first_order(problem.corrected)
        return Plan(
            problem,
            fitted.places[run],
            reader.high,
            partial(_columns, reader),
            partial(_covered, reader.script),
        )

    def evaluated(
        self,
        operator: Any,
        run: int,
        x: Any,
        values: Array,
        derivatives: Callable[[Array, int], Array],
    ) -> Array:
        script, x, known, draw = (
            self._merger.scripts[run],
            as_points("x", x, 1),
            dict[Any, Array](),
            0,
        )

        def derivative_in_draw(points: Array, orders: tuple[int, ...]) -> Array:
            if (key := (points.tobytes(), orders)) not in known:
                known[key] = derivatives(points, orders[0])
            return known[key][draw]

        graph = by_tensorflow(script, partial(script.columns_of, operator), x, derivative_in_draw)
        before, found = [(v, v.numpy()) for v, _ in self.assignments(values[0])], []
        try:
            for draw, row in enumerate(values):  # noqa: B007
                for variable, value in self.assignments(row):
                    variable.assign(self.real(value))
                found.append(np.hstack(graph()))
        finally:
            for variable, value in before:
                variable.assign(value)
        return np.array(found, float)

    def by_collocation(self, problem: Problem, seed: int) -> Any:
        stated = self.problem
        then, now = (
            [*(s.correlated for s in version.sensors), *(t.auto for t in version.terms)]
            for version in (stated, problem)
        )
        return self._by_collocation(seed, then != now)


def by_tensorflow(
    script: Script, function: Callable[[Any, Any], Any], x: Array, derivative: Callable[..., Array]
) -> Callable[[], Any]:
    """A graph of `function(x, y)`, where `derivative(points, orders)` gives the solution."""
    x, solution = (
        x.astype(dde.config.real(np)),
        differentiable(derivative, script.component_count, None),
    )

    @tf.function(autograph=False)
    def graph() -> Any:
        with standing_for(script.net, solution), script.at(x, script.auxiliary(x)) as (points, y):
            try:
                return function(points, y)
            finally:
                dde.grad.clear()

    return graph


def _covered(script: Script, x: Any) -> Array:
    times = as_points("x", x, 1)[:, 0].astype(float)
    if script.signal:
        script.signal.require_covers(times)
    return times


def _columns(
    reader: RunReader, operator: Any, shapes: list[Any] | None = None
) -> list[Node] | None:
    if not callable(operator):
        raise TypeError(f"`operator` must be a function of (x, y), but is {operator!r}.")
    script = reader.script

    def columns(x: Any, y: Tensor) -> list[Any]:
        if shapes is not None:
            found = script.apply(operator, x, y)
            shapes[0] = tf.nest.map_structure(lambda array: np.empty([0, *array.shape[1:]]), found)
        return script.columns_of(operator, x, y)

    with suppress(NotIntegrable):
        return reader.bound(reader.readings.fresh(columns))
    return None
