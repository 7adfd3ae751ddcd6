"""A PDE as seen from one place: an ODE in time, whose inputs are the derivatives in space.

The edits of an ODE then apply to it as they are, and the edited ODE is a PDE again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from scipy import stats

from .._backend import dde
from .._types import Condition, Tensor
from ..backend.readings import Readings
from ..backend.script import Script, output_transform
from ..backend.spline import Spline
from ..backend.tensors import on_tensors
from ..expression.derivatives import total_derivative
from ..expression.graph import ZERO, Node, constant, jet, nodes_of, rewritten
from ..expression.symbols import Names, as_sympy
from ..problem.first_order import first_order
from ..problem.observations import Observations, on_values, reading_through
from ..problem.pde import CorrectedTimePDE, is_measured, sourced_equations
from ..problem.unknowns import Parameter
from ..problem.value import TIME, Problem, Run, Sensor, State, Unknown, derivative, logged
from ..problem.value import parameter as parameter_node


class NotEditable(Exception):
    """The problem is no PDE in time that can be read and solved for its rates."""


@dataclass(frozen=True)
class Pointwise:
    script: Script
    problem: Problem
    inputs: tuple[Node, ...]  # what each of the problem's is in the PDE

    @classmethod
    def of(cls, script: Script) -> "Pointwise":
        data = script.data
        timed = isinstance(data.geom, dde.geometry.GeometryXTime)
        if not timed or script.functions or sourced_equations(data):
            raise NotEditable
        inputs: dict[Node, Node] = {}

        def at_one_place(node: Node, _: list[Node]) -> Node | None:
            if node.op == "jet" and not any(node.data[1][:-1]):
                return derivative(node.data[0], node.data[1][-1])
            if node.op == "coordinate" and node.data == data.geom.dim - 1:
                return TIME
            if node.op == "jet" and node.data[1][-1]:
                raise NotEditable
            if node.op in ("jet", "coordinate", "input"):
                return inputs.setdefault(node, logged(len(inputs)))
            return None

        residuals = rewritten(_residuals(script), at_one_place)
        jets = [node.data for node in nodes_of(residuals, "jet")]
        states = tuple(
            State(name, residual, (ZERO,) * max((n for c, (n,) in jets if c == i), default=0))
            for i, (name, residual) in enumerate(zip(script.outputs, residuals))
        )
        if len(residuals) != script.component_count or not all(state.starts for state in states):
            raise NotEditable
        try:
            first_order(states)
        except ValueError:
            raise NotEditable from None
        sets = [
            condition for condition in data.bcs if getattr(condition, "noise", None) is not None
        ]
        read = sorted({record.component for record in sets if _is_a_sensor(record)})
        times = np.unique(np.concatenate([record.points[:, -1] for record in sets])).astype(float)
        none = np.zeros(len(times))
        run = Run("", float(data.geom.timedomain.t0), times, none.astype(int), none, none)
        problem = Problem(
            script.coordinates[-1],
            states,
            tuple(map(Unknown, script.parameters)),
            ("",) * len(inputs),
            tuple(Sensor(script.outputs[i], derivative(i)) for i in read),
            (run,),
        )
        return cls(script, problem, tuple(inputs))

    @property
    def takes_states(self) -> bool:
        """A function of all outputs would see a further one."""
        whole = (dde.icbc.OperatorBC, dde.icbc.PointSetOperatorBC, dde.icbc.RobinBC)
        seen = (isinstance(c, whole) or getattr(c, "operator", None) for c in self.script.data.bcs)
        return output_transform(self.script.net) is None and not any(seen)

    def in_the_pde(self, nodes: Sequence[Node]) -> list[Node]:
        space = self.script.data.geom.dim - 1

        def rule(node: Node, _: list[Node]) -> Node | None:
            if node.op == "jet":
                return jet(node.data[0], [0] * space + [node.data[1][0]])
            if node.op == "input":
                return self.inputs[node.data]
            return Node("coordinate", data=space) if node == TIME else None

        return rewritten(nodes, rule)

    def function(self, nodes: Sequence[Node], constants: Sequence[Any]) -> Any:
        """Some expressions, as DeepXDE calls an equation."""
        roots = self.in_the_pde(nodes)

        def with_inputs(x: Tensor, y: Tensor, inputs: Any) -> list[Any]:
            def leaf(node: Node, _: list[Any]) -> Tensor:
                if node.op == "value":
                    return 1 * constants[node.data]
                return inputs[:, node.data : node.data + 1]

            return on_tensors(roots, x, y, leaf)

        if nodes_of(roots, "input"):
            return with_inputs
        return lambda x, y: with_inputs(x, y, None)

    def constants(self, edited: Problem, values: dict[str, float]) -> list[Any]:
        """The user's own, and a `Parameter` for each new one, which starts at these values."""
        old = list(self.script.parameters.values())
        return old + [_with_prior(unknown, values) for unknown in edited.parameters[len(old) :]]

    def data(self, edited: Problem, constants: list[Any], like: Any = None) -> Any:
        """The edited PDE, under the conditions of the fitted problem or of another."""
        like = like or self.script.data
        readings = {
            sensor.nominal.data[0]: sensor.reading for sensor in edited.sensors if sensor.nominal
        }

        def as_read(condition: Condition) -> Any:
            if not (_is_a_sensor(condition) and condition.component in readings):
                return condition
            return reading_through(condition, self.column(readings[condition.component], constants))

        empty = [
            dde.icbc.IC(like.geom, lambda x: 0 * x[:, :1], lambda _, on: on, index)
            for index, state in enumerate(edited.states)
            if state.added
        ]
        return CorrectedTimePDE(
            like.geom,
            self.function([state.residual for state in edited.states], constants),
            [*map(as_read, like.bcs), *empty],
            discrepancy=None,
            unknowns=constants,
            auxiliary_var_function=like.auxiliary_var_fn,
            coordinates=self.script.coordinates,
            outputs=[state.name for state in edited.states],
        )

    def column(self, node: Node, constants: Sequence[Any]) -> Tensor:
        """An `operator` for an expression that has no logged input."""
        columns = self.function([node], constants)
        return lambda x, y: columns(x, y)[0]

    def spline(self, edited: Problem) -> Spline:
        found = Spline(len(edited.states), getattr(self.script.net, "max_coefficients", None))
        if transform := output_transform(self.script.net):
            found.apply_output_transform(transform)
        return found

    def in_symbols(self, edited: Problem, nodes: Sequence[Node]) -> list[sympy.Expr]:
        def keyed(node: Node, _: list[Node]) -> Node | None:
            return Node("unknown", data=(-1, node.data)) if node.op == "value" else None

        script = self.script
        names = Names(
            script.coordinates,
            [state.name for state in edited.states],
            script.input_names(Readings(script).inputs),
            bool(script.signal),
            {-1: [unknown.name for unknown in edited.parameters]},
        )
        return as_sympy(rewritten(self.in_the_pde(nodes), keyed), names, dde.config.real(np))


def _residuals(script: Script) -> list[Node]:
    """With the derivatives carried out, and the parameters numbered."""
    reading, variables = Readings(script).equation(), list(script.parameter_variables.values())
    places = {id(variable): index for index, variable in enumerate(variables)}
    if any(variable.shape.rank for variable in variables):
        raise NotEditable

    def rule(node: Node, args: list[Node]) -> Node | None:
        match node.op, node.data:
            case "derivative", axis:
                return total_derivative(args[0], axis)
            case "unknown", (key, _) if key in places:
                return parameter_node(places[key])
            case "unknown", (key, index):
                return constant(np.ravel(reading.unknowns[key].numpy())[index])
            case "function" | "opaque" | "soft_sign", _:
                raise NotEditable
        return None

    return rewritten(reading.nodes, rule)


def _is_a_sensor(condition: Condition) -> bool:
    """Whether it holds noisy measurements of one output."""
    plain = isinstance(condition, Observations) and is_measured(condition) and on_values(condition)
    return plain and condition.noise is not None


def _with_prior(unknown: Unknown, values: dict[str, float]) -> Parameter:
    start = values.get(unknown.name, unknown.guess or 0.0)
    if unknown.lower == 0:
        prior = stats.lognorm(unknown.width, scale=unknown.guess)
        return Parameter(unknown.name, start, 0.0, prior=prior)
    return Parameter(unknown.name, start, prior=(unknown.guess, unknown.width))
