"""Read one DeepXDE problem as the equations, the initial values and the measurements of a run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from ..._backend import dde
from ..._types import Condition
from ...backend.reader import Reading
from ...backend.readings import Readings
from ...backend.script import Script
from ...expression.derivatives import partial_derivatives, total_derivative
from ...expression.evaluation import Leaves, program
from ...expression.graph import ZERO, Node, apply, constant, nodes_of, rewritten, substituted
from ...linalg.arrays import Array
from ...problem.geometry import bounding_box
from ...problem.observations import Observations, SourceObservations, measures_operator
from ...problem.pde import sourced_equations
from ...problem.value import TIME, Log, call, derivative

_AT_POINTS = (Observations, dde.icbc.PointSetBC, dde.icbc.PointSetOperatorBC)
_AT_ENDS = (dde.icbc.IC, dde.icbc.DirichletBC, dde.icbc.NeumannBC, dde.icbc.OperatorBC)


class NotIntegrable(Exception):
    """The problem is no initial value problem, or a part of it is opaque."""


@dataclass(frozen=True)
class Stated:
    """One model, with the first guess of each parameter."""

    script: Script
    guesses: Mapping[str, Array]


class RunReader:
    """`leaves` has the expression of each parameter by its variable's id, and `terms` the index of
    each Function by its name. The measured sources are the terms that follow those.
    """

    def __init__(
        self, script: Script, leaves: Mapping[int, Node], terms: Mapping[str, int]
    ) -> None:
        self.script, self.readings, self._leaves, self._terms = (
            script,
            Readings(script),
            leaves,
            terms,
        )
        data = script.data
        self.low, self.high = (float(end[0]) for end in bounding_box(data.geom))
        plain = isinstance(data.geom, dde.geometry.Interval) and not script.whole_batch
        if (
            not plain
            or script.equation_count != script.component_count
            or script.differentiates_step
        ):
            raise NotIntegrable
        if data.auxiliary_var_fn is not None and not script.signal:
            raise NotIntegrable
        exact = [
            condition
            for condition in data.bcs
            if type(condition) in _AT_POINTS and getattr(condition, "noise", None) is None
        ]
        if any(
            np.ptp(condition.points) for condition in exact
        ):  # exact values along the way are constraints
            raise NotIntegrable
        sourced = sorted(sourced_equations(data))
        self.sources = {i: call(len(terms) + place, [TIME]) for place, i in enumerate(sourced)}
        written = enumerate(self.bound(self.readings.equation()))
        self.residuals = [residual - self.sources.get(i, ZERO) for i, residual in written]
        jets = [node.data for node in nodes_of(self.residuals, "jet")]
        self.orders = [
            max((order for component, (order,) in jets if component == state), default=0)
            for state in range(script.component_count)
        ]
        if not all(self.orders):
            raise NotIntegrable

    def bound(self, reading: Reading) -> list[Node]:
        """In the leaves of a problem, and with the derivatives carried out."""

        def rule(node: Node, args: list[Node]) -> Node | None:
            match node.op, node.data:
                case "derivative", _ if not nodes_of(args, "function"):
                    return total_derivative(args[0], 0)
                case "function", key if reading.unknowns[key].name in self._terms:
                    return call(self._terms[reading.unknowns[key].name], args)
                case "unknown", (key, _) if key in self._leaves:
                    return self._leaves[key]
                case "unknown", (key, index) if not reading.unknowns[key].trainable:
                    return constant(np.ravel(reading.unknowns[key].numpy())[index])
                case "soft_sign", _:  # the integrator locates the jump
                    return apply("sign", args[0])
                case "derivative" | "function" | "unknown" | "opaque", _:
                    raise NotIntegrable
            return None

        return rewritten(reading.nodes, rule)

    def one(self, function: Callable[[Any, Any], Any]) -> Node:
        if len(found := self.bound(self.readings.fresh(function))) != 1:
            raise NotIntegrable
        return found[0]

    @property
    def logs(self) -> list[Log]:
        return self.script.signal.logs() if self.script.signal else []

    @property
    def measurements(self) -> dict[int, Any]:
        """The conditions that have noise, by their places."""
        every = enumerate(self.script.data.bcs)
        return {
            index: condition
            for index, condition in every
            if getattr(condition, "noise", None) is not None
        }

    def reading_of(self, condition: Condition) -> Node:
        """What a condition compares with its values."""
        if type(condition) is SourceObservations and condition.noise is not None:
            return self.sources[condition.equation]
        if type(condition) not in _AT_POINTS or not isinstance(
            getattr(condition, "component", 0), int | np.integer
        ):
            raise NotIntegrable
        if measures_operator(condition):
            return self.bound(self.readings.column(condition.operator))[0]
        if isinstance(condition, dde.icbc.PointSetOperatorBC):
            return self.one(lambda x, y: [condition.func(x, y, condition.points)])
        return derivative(condition.component)

    def initial_values(self) -> tuple[float | None, dict[Node, Node]]:
        """Their time, and the expression of each that is given. It may hold those that are not."""
        found = [
            held
            for i, bc in enumerate(self.script.data.bcs)
            if i not in self.measurements
            for held in self._held(bc)
        ]
        found += [(self.low, held) for held in self._held_by_transform()]
        if not found:
            return None, {}
        times = [time for time, _ in found]
        if np.ptp(times) > 1e-6 * (self.high - self.low):
            raise NotIntegrable
        variables = [derivative(i, n) for i, order in enumerate(self.orders) for n in range(order)]
        return times[0], _solved([held for _, held in found], variables, times[0])

    def _held(self, condition: Condition) -> list[tuple[float, Node]]:
        """The times at which an exact condition holds, each with its residual."""
        if type(condition) not in _AT_ENDS:
            reading, points = self.reading_of(condition), condition.points[:, 0].tolist()
            if getattr(condition, "window", None) is not None:
                raise NotIntegrable
            values = np.unique(np.asarray(condition.values))
            return [(points[0], reading - float(value)) for value in values]
        x = condition.filter(np.array([[self.low], [self.high]], dde.config.real(np)))
        if len(x) != 1 or not np.isclose(x[0, 0], self.low, 0, 1e-6 * (self.high - self.low)):
            raise NotIntegrable
        if isinstance(condition, dde.icbc.OperatorBC):
            return [(self.low, self.one(lambda t, y: [condition.func(t, y, x)]))]
        u = derivative(condition.component)
        u = -total_derivative(u, 0) if isinstance(condition, dde.icbc.NeumannBC) else u
        with tf.GradientTape() as tape:
            given = condition.func(x, 0, 1, None)
        if not tape.watched_variables() and not isinstance(given, tf.Variable):
            return [(self.low, u - float(np.ravel(given)[0]))]
        return [(self.low, u - self.one(lambda t, y: [condition.func(x, 0, 1, None) + 0 * t]))]

    def _held_by_transform(self) -> list[Node]:
        """A transform a(t) + b(t) N holds initial values if b vanishes at the start alone."""
        if (reading := self.readings.transform(self.script.net)) is None:
            return []
        found, times = [], np.linspace(self.low, self.high, 257)[1:, None]
        for state, node in enumerate(self.bound(reading)):
            factor = partial_derivatives([node], [derivative(state)])[0][0]
            if nodes_of([node], "jet") != [derivative(state)] or nodes_of(
                [factor], "jet", "value", "input"
            ):
                raise NotIntegrable
            if not abs(np.sign(program((factor,))(Leaves(times))[0]).mean()) == 1:
                raise NotIntegrable
            for order in range(self.orders[state] + 1):
                if nodes_of(start := substituted([node], {TIME: constant(self.low)}), "jet"):
                    break
                found.append(derivative(state, order) - start[0])
                node = total_derivative(node, 0)
        return found


def _solved(conditions: list[Node], variables: list[Node], time: float) -> dict[Node, Node]:
    """By elimination: each condition gives one variable in which it is linear."""
    known: dict[Node, Node] = {}
    for condition in dict.fromkeys(substituted(conditions, {TIME: constant(time)})):
        residual = substituted([condition], known)[0]
        present = nodes_of([residual], "jet")
        slopes = [slope[0] for slope in partial_derivatives([residual], present)]
        linear = [(x, s) for x, s in zip(present, slopes) if s != ZERO and not nodes_of([s], "jet")]
        if not linear or not set(present) <= set(variables) or nodes_of([residual], "function"):
            raise NotIntegrable
        variable, slope = linear[0]
        start = -substituted([residual], {variable: ZERO})[0] / slope
        known = dict(zip(known, substituted(list(known.values()), {variable: start})))
        known[variable] = start
    return known
