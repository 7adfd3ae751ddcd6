"""The user's functions in one problem, each read once as an expression."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import sympy
import tensorflow as tf

from .._backend import dde
from .._types import Net
from ..expression.graph import UNREAD
from ..expression.symbols import Names, as_sympy
from ..problem.discrepancy import as_column, input_columns
from ..problem.unknowns import Function
from .reader import Markers, Reading, read
from .script import Script, output_transform
from .spline import standing_for
from .tracing import patched


class Readings:
    """A reading keeps what the function closed over at the time, whatever changes later."""

    def __init__(self, script: Script) -> None:
        self.script = script
        self._kept: dict[Any, tuple[Any, Reading]] = {}
        auxiliary = script.data.auxiliary_var_fn and script.auxiliary(script.data.train_x)
        self.inputs = 0 if auxiliary is None else int(np.prod(auxiliary.shape[1:]))
        self._flat = auxiliary is not None and auxiliary.ndim != 2

    def fresh(self, function: Callable[[Any, Any], Any], count: int = 1) -> Reading:
        """Of `function(x, y)`. If it cannot be traced at any points, `count` opaque columns."""
        script, net = self.script, self.script.net

        def traced(x: tf.Tensor, y: tf.Tensor, auxiliary: Any, markers: Markers) -> Any:
            with (
                patched(net, "_auxiliary_vars", auxiliary[:, 0] if self._flat else auxiliary),
                standing_for(net, markers.solution(y)),
            ):
                return function(x, y)

        # The user's code may hold tables for its own points. TensorFlow then evaluates it, and
        # reports any real fault.
        with suppress(Exception):
            return read(traced, script.data.geom.dim, script.component_count, self.inputs)
        return Reading(dict.fromkeys(range(count), UNREAD), {})

    def once(self, key: Any, source: Any, function: Callable[..., Any], count: int = 1) -> Reading:
        """`source` is the user's object, which `function` calls."""
        if (key := (key, id(source))) not in self._kept:
            self._kept[key] = source, self.fresh(function, count)
        return self._kept[key][1]

    def equation(self) -> Reading:
        script = self.script
        return self.once("equation", script.data.pde, script.written, script.equation_count)

    def columns(self, inputs: Any) -> Reading:
        """Of a discrepancy's `inputs`, by name."""
        call = self.script.caller
        return self.once("inputs", inputs, lambda x, y: input_columns(inputs, x, call(x, y)))

    def column(self, operator: Any) -> Reading:
        """Of an operator that is measured or replaced."""
        call = self.script.caller
        return self.once("column", operator, lambda x, y: [as_column("", call(x, y)(operator), x)])

    def transform(self, net: Net) -> Reading | None:
        if (transform := output_transform(net)) is None:
            return None
        return self.once(
            "transform", transform, lambda x, y: [transform(x, y)], self.script.component_count
        )


def written_equations(script: Script, reading: Reading | None = None) -> list[sympy.Expr]:
    """The residuals as the user wrote them, or those of another reading, in the user's names."""
    reading = reading or Readings(script).equation()
    learned = {id(variable): name for name, variable in script.parameter_variables.items()}
    unknowns: dict[int, Any] = {}
    for key, unknown in reading.unknowns.items():
        if isinstance(unknown, Function):
            unknowns[key] = unknown.name
        elif key not in learned:
            unknowns[key] = np.ravel(unknown.numpy()).tolist()
        else:
            places = ([*place] for place in np.ndindex(*unknown.shape))
            unknowns[key] = [f"{learned[key]}{place or ''}" for place in places]
    inputs = script.input_names(Readings(script).inputs)
    names = Names(script.coordinates, script.outputs, inputs, bool(script.signal), unknowns)
    return as_sympy(reading.nodes, names, dde.config.real(np))


def fingerprints(script: Script) -> list[Any]:
    """For each of the user's functions, a value that changes if what it computes does."""
    readings, data, points = Readings(script), script.data, script.data.train_x
    found: list[Any] = [readings.equation().nodes, values_at(data.auxiliary_var_fn, points)]
    for condition, rows in zip(data.bcs, script.condition_rows()):
        if operator := getattr(condition, "operator", None):
            found.append(readings.column(operator).nodes)
        elif isinstance(condition, dde.icbc.OperatorBC | dde.icbc.PointSetOperatorBC):
            again = readings.fresh(lambda x, y, c=condition, r=rows: [c.func(x, y, points[r])])  # type: ignore[misc]
            found.append(again.nodes)
        elif hasattr(condition, "func"):
            probes = points[rows] if rows.stop > rows.start else points[:3]
            found.append(values_at(inspect.unwrap(condition.func), probes))
    return found + [readings.columns(d.inputs).nodes for d in data.discrepancies if d.inputs]


def values_at(function: Callable[..., Any], points: Any) -> Any:
    """Of a function of the coordinates alone; None for any other, or if it reads an unknown."""
    with suppress(Exception), tf.GradientTape() as tape:
        found = function(points)
        if not tape.watched_variables() and not isinstance(found, tf.Variable):
            return (
                np.asarray(found, float).tobytes() if np.ndim(found) or np.isscalar(found) else None
            )
    return None
