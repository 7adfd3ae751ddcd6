"""An `ODE` as a `CorrectedModel` with a `Spline`, for the calls that learn a discrepancy."""

import copy
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from typing import Any

import deepxde as dde
import numpy as np
import tensorflow as tf

from ..backend.spline import Spline
from ..estimation.shooting.error_models import likeliest
from ..expression.graph import Node, constant, nodes_of, ordered, rewritten
from ..linalg.arrays import Array
from ..problem.discrepancy import Discrepancy
from ..problem.noise import Noise
from ..problem.observations import Observations, with_errors
from ..problem.pde import CorrectedPDE
from ..problem.signal import Signal
from ..problem.unknowns import Parameter
from ..problem.value import Problem, Run, Sensor, derivative
from .corrected import CorrectedModel
from .experiments import Experiments
from .ode import ODE, fitted, guesses_of, statement_of

_FAR = 1e3  # spans, for which a constant input is logged so that a forecast can go on
_RENAMED = {"mod": "floormod", "power": "pow"}
_RENAMED |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan")}


def collocated(model: Any, discrepancy: Discrepancy | None = None) -> Any:
    """Any other argument is returned as it is. The integrator's fit gives the guesses."""
    if not isinstance(model, ODE):
        return model
    if dde.config.default_float() != "float64":
        with redirect_stdout(None):  # later calls on the result need it too, so it stays
            dde.config.set_default_float("float64")
    problem, text = statement_of(model)
    guesses, unknowns = _guesses(model), []
    for own, place in zip(problem.parameters, problem.places[0]):
        if not own.per_run:
            prior = getattr(text.given.get(own.name), "prior", None)
            unknowns.append(
                Parameter(own.name, float(guesses[place]), own.lower, own.upper, prior=prior)
            )
    levels = [Noise() for _ in problem.sensors]
    runs = {run.name: _run(problem, run, unknowns, levels, discrepancy) for run in problem.runs}
    return runs[""] if "" in runs else Experiments(runs)


def _guesses(model: ODE) -> Array:
    """A wrong equation may drive a parameter off, and that is no place to start from."""
    first = guesses_of(statement_of(model)[0])
    with suppress(FloatingPointError):
        found = fitted(copy.copy(model), 0, False)[0]
        if np.all(likeliest(found.models).deviations < abs(found.point.values) + abs(first)):
            return found.point.values
    return first


def _run(
    problem: Problem, run: Run, unknowns: list[Parameter], levels: list[Noise], discrepancy: Any
) -> CorrectedModel:
    residuals = [state.residual for state in problem.states]
    readings = [sensor.reading for sensor in problem.sensors]
    driving = sorted({node.data for node in nodes_of([*residuals, *readings], "input")})
    starts = {
        derivative(index, order): start
        for index, state in enumerate(problem.states)
        for order, start in enumerate(state.starts)
    }
    free = {
        start: x
        for x, start in reversed(starts.items())
        if start.op == "value" and start.data >= len(unknowns)
    }
    if any(node in free for node in ordered([*residuals, *readings])):
        raise NotImplementedError(
            "The equations use an initial value that is not given. Name it, as in 'x(0) = x0'."
        )

    def function(nodes: Sequence[Node]) -> Callable[..., Any]:
        if driving:
            return lambda t, y, w: _tensors(
                nodes, t, y, unknowns, lambda i: w[:, driving.index(i), None]
            )
        return lambda t, y: _tensors(nodes, t, y, unknowns, None)

    def column(node: Node) -> Callable[..., Any]:
        if nodes_of([node], "input"):
            return lambda t, y, w: function([node])(t, y, w)[0]
        return lambda t, y: _tensors([node], t, y, unknowns, None)[0]

    conditions = [
        _observations(run, index, sensor, levels[index], column)
        for index, sensor in enumerate(problem.sensors)
        if index in run.sensors
    ]
    for variable, start in starts.items():
        if free.get(start) != variable:
            conditions.append(_initial(run, variable, _at_start(start, run, free), column))
    data = CorrectedPDE(
        dde.geometry.TimeDomain(run.start, max(run.times[-1], np.nextafter(run.start, np.inf))),
        function(residuals),
        conditions,
        auxiliary_var_function=_signal(problem, run, driving) if driving else None,
        discrepancy=discrepancy,
        unknowns=unknowns,
        coordinates=[problem.time],
        outputs=[state.name for state in problem.states],
    )
    return CorrectedModel(data, Spline(len(problem.states)))


def _at_start(start: Node, run: Run, free: dict[Node, Node]) -> Node:
    """With the inputs as numbers, and an unknown initial value as the solution there."""

    def rule(node: Node, _: list[Node]) -> Node | None:
        if node.op == "input":
            return constant(run.inputs[node.data].at(np.array(run.start)))
        return free.get(node)

    return rewritten([start], rule)[0]


def _initial(run: Run, variable: Node, start: Node, column: Callable[[Node], Any]) -> Observations:
    state, (order,) = variable.data
    if start.op == "constant" and not order:
        return Observations([run.start], [start.data], state)
    return Observations([run.start], [0.0], operator=column(variable - start))


def _observations(
    run: Run, index: int, sensor: Sensor, level: Noise, column: Callable[[Node], Any]
) -> Observations:
    rows, plain = (
        run.sensors == index,
        sensor.reading.op == "jet" and sensor.reading.data[1] == (0,),
    )
    limit, ceiling = (own if np.isfinite(own) else None for own in sensor.limits)
    noise = Noise(
        sensor.kind,
        None if sensor.estimated else run.levels[rows],
        sensor.correlated,
        limit,
        ceiling,
    )
    where = {"component": sensor.reading.data[0]} if plain else {"operator": column(sensor.reading)}
    found = Observations(run.times[rows], run.values[rows], noise=noise, name=sensor.name, **where)
    shared = level if sensor.estimated else None
    return with_errors(found, shared=shared, dynamics=sensor.process_noise)


def _signal(problem: Problem, run: Run, driving: list[int]) -> Signal:
    """One log for all inputs, in which a jump takes two rows."""
    logs = [run.inputs[index] for index in driving]
    varying = [log.times for log in logs if len(log.times) > 1]
    end = run.times[-1] + (0 if varying else _FAR * (run.times[-1] - run.start))
    times = np.unique(np.concatenate([[run.start, end], *varying]))
    after = np.column_stack([log.at(times) for log in logs])
    before = after.copy()
    for column, log in enumerate(logs):
        jumps = np.flatnonzero(np.diff(log.times) == 0)
        before[np.searchsorted(times, log.times[jumps]), column] = log.values[jumps]
    rows = np.stack([before, after], axis=1).reshape(-1, len(logs))
    return Signal(np.repeat(times, 2), rows, names=[problem.inputs[index] for index in driving])


def _tensors(
    nodes: Sequence[Node], t: Any, y: Any, unknowns: list[Parameter], logged: Any
) -> list[Any]:
    """The columns that DeepXDE would compute for these expressions."""
    found: dict[Node, Any] = {}
    for node in ordered(nodes):
        args = [found[arg] for arg in node.args]
        match node.op, node.data:
            case "constant", value:
                found[node] = tf.constant(value, t.dtype)
            case "coordinate", _:
                found[node] = t
            case "value", index:
                found[node] = +unknowns[index]
            case "input", index:
                found[node] = logged(index)
            case "jet", (state, (order,)):
                found[node] = dde.grad.jacobian(y, t, i=state) if order else y[:, state : state + 1]
                for _ in range(order - 1):
                    found[node] = dde.grad.jacobian(found[node], t)
            case "where", _:
                found[node] = tf.where(tf.not_equal(args[0], 0), *args[1:])
            case op, _:
                found[node] = tf.cast(getattr(tf.math, _RENAMED.get(op, op))(*args), t.dtype)
    return [found[node] + tf.zeros_like(t) for node in nodes]
