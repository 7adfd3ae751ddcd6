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
from ..expression.graph import Node
from ..expression.symbols import Names, as_sympy
from ..problem.discrepancy import as_column, input_columns
from ..problem.unknowns import Function
from .joint import Joint, output_transform
from .reader import Markers, Reading, read
from .spline import standing_for
from .tracing import patched

UNREAD = Node("opaque", data=("unread",))


class Readings:
    """A reading keeps what the function closed over at the time, whatever changes later."""

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        self._kept: dict[Any, tuple[Any, Reading]] = {}
        auxiliary = joint.data.auxiliary_var_fn and joint.auxiliary(joint.data.train_x)
        self.inputs = 0 if auxiliary is None else int(np.prod(auxiliary.shape[1:]))
        self._flat = auxiliary is not None and auxiliary.ndim != 2

    def fresh(self, function: Callable[[Any, Any], Any], count: int = 1) -> Reading:
        """Of `function(x, y)`. If it cannot be traced at any points, `count` opaque columns."""
        joint, net = self.joint, self.joint.net

        def traced(x: tf.Tensor, y: tf.Tensor, auxiliary: Any, markers: Markers) -> Any:
            with (
                patched(net, "_auxiliary_vars", auxiliary[:, 0] if self._flat else auxiliary),
                standing_for(net, markers.solution(y)),
            ):
                return function(x, y)

        # The user's code may hold tables for its own points. TensorFlow then evaluates it, and
        # reports any real fault.
        with suppress(Exception):
            return read(traced, joint.data.geom.dim, joint.component_count, self.inputs)
        return Reading(dict.fromkeys(range(count), UNREAD), {})

    def once(self, key: Any, source: Any, function: Callable[..., Any], count: int = 1) -> Reading:
        """`source` is the user's object, which `function` calls."""
        if (key := (key, id(source))) not in self._kept:
            self._kept[key] = source, self.fresh(function, count)
        return self._kept[key][1]

    def equation(self) -> Reading:
        joint = self.joint
        return self.once("equation", joint.data.pde, joint.written, joint.equation_count)

    def columns(self, inputs: Any) -> Reading:
        """Of a discrepancy's `inputs`, by name."""
        call = self.joint.caller
        return self.once("inputs", inputs, lambda x, y: input_columns(inputs, x, call(x, y)))

    def column(self, operator: Any) -> Reading:
        """Of an operator that is measured or replaced."""
        call = self.joint.caller
        return self.once("column", operator, lambda x, y: [as_column("", call(x, y)(operator), x)])

    def transform(self, net: Net) -> Reading | None:
        if (transform := output_transform(net)) is None:
            return None
        return self.once(
            "transform", transform, lambda x, y: [transform(x, y)], self.joint.component_count
        )


def written_equations(joint: Joint, reading: Reading | None = None) -> list[sympy.Expr]:
    """The residuals as the user wrote them, or those of another reading, in the user's names."""
    reading = reading or Readings(joint).equation()
    learned = {id(variable): name for name, variable in joint.parameter_variables.items()}
    unknowns: dict[int, Any] = {}
    for key, unknown in reading.unknowns.items():
        if isinstance(unknown, Function):
            unknowns[key] = unknown.name
        elif key not in learned:
            unknowns[key] = np.ravel(unknown.numpy()).tolist()
        else:
            places = ([*place] for place in np.ndindex(*unknown.shape))
            unknowns[key] = [f"{learned[key]}{place or ''}" for place in places]
    inputs = joint.input_names(Readings(joint).inputs)
    names = Names(joint.coordinates, joint.outputs, inputs, bool(joint.signal), unknowns)
    return as_sympy(reading.nodes, names, dde.config.real(np))


def fingerprints(joint: Joint) -> list[Any]:
    """For each of the user's functions, a value that changes if what it computes does."""
    readings, data, points = Readings(joint), joint.data, joint.data.train_x
    found: list[Any] = [readings.equation().nodes, _values(data.auxiliary_var_fn, points)]
    for condition, rows in zip(data.bcs, joint.condition_rows()):
        if operator := getattr(condition, "operator", None):
            found.append(readings.column(operator).nodes)
        elif isinstance(condition, dde.icbc.OperatorBC | dde.icbc.PointSetOperatorBC):
            again = readings.fresh(lambda x, y, c=condition, r=rows: [c.func(x, y, points[r])])  # type: ignore[misc]
            found.append(again.nodes)
        elif hasattr(condition, "func"):
            probes = points[rows] if rows.stop > rows.start else points[:3]
            found.append(_values(inspect.unwrap(condition.func), probes))
    return found + [readings.columns(d.inputs).nodes for d in data.discrepancies if d.inputs]


def _values(function: Callable[..., Any], points: Any) -> Any:
    """Of a function of the coordinates alone; None for any other, or if it reads an unknown."""
    with suppress(Exception), tf.GradientTape() as tape:
        found = function(points)
        if not tape.watched_variables() and not isinstance(found, tf.Variable):
            return (
                np.asarray(found, float).tobytes() if np.ndim(found) or np.isscalar(found) else None
            )
    return None
