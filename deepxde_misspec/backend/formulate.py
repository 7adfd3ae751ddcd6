"""Read a script into a `Formulation`."""

import hashlib
import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import dde
from .._types import Geometry
from ..expression.graph import UNREAD, Node, constant, rewritten
from ..linalg.arrays import Array
from ..problem.forms import ClosedForm, Correction, Form, Network
from ..problem.formulation import Condition, Constant, Domain, Formulation, Kind, UnknownFunction
from ..problem.geometry import bounding_box, edge_tolerance
from ..problem.observations import (
    Observations,
    SourceObservations,
    is_windowed,
    measures_operator,
    on_values,
)
from ..problem.pde import condition_name, is_measured
from ..problem.perceptron import Perceptron
from ..problem.value import argument
from .basis import BasisTerm
from .reader import Reading
from .readings import Readings, values_at
from .script import Script, output_transform
from .spline import Spline

_PROBES = 5  # at which a condition that has no points is looked at
_KINDS: dict[type, Kind] = {
    SourceObservations: "source",
    dde.icbc.NeumannBC: "neumann",
    dde.icbc.RobinBC: "robin",
    dde.icbc.PeriodicBC: "periodic",
    dde.icbc.Interface2DBC: "interface",
    dde.icbc.OperatorBC: "operator",
    dde.icbc.PointSetOperatorBC: "operator",
}
# The classes whose errors we know how to write as expressions.
_KNOWN = {*_KINDS, Observations, dde.icbc.PointSetBC, dde.icbc.DirichletBC, dde.icbc.IC} - {
    dde.icbc.Interface2DBC
}


def domain_of(geometry: Geometry) -> Domain:
    shapes, (low, high) = dde.geometry, bounding_box(geometry)
    space = geometry.geometry if isinstance(geometry, shapes.GeometryXTime) else geometry
    shape = "" if isinstance(space, shapes.Interval | shapes.Rectangle) else type(space).__name__
    has_time = isinstance(geometry, shapes.GeometryXTime | shapes.TimeDomain)
    return Domain(low, high, edge_tolerance(low, high), shape, has_time)


class Formulator:
    """Without `readings`, each of the user's functions stays opaque."""

    def __init__(
        self,
        script: Script,
        widths: Mapping[str, int],
        variables: Sequence[tuple[str, Any]],
        readings: Readings | None,
    ) -> None:
        """`widths` are the terms' numbers of inputs. The `variables` come with their owners."""
        self.script, self._widths, self.readings = script, widths, readings
        self._variables = variables
        self.unlearned: set[int] = set()  # the trainable variables that were met, by id

    def using(self, readings: Readings) -> "Formulator":
        return Formulator(self.script, self._widths, self._variables, readings)

    def named(self, reading: Reading) -> list[Node]:
        """With names for what is learned, and numbers for any other variable."""

        def rule(node: Node, args: list[Node]) -> Node | None:
            match node.op, node.data:
                case "function", key:
                    return Node("function", args, reading.unknowns[key].name)
                case "unknown", (key, index):
                    if entry := self._entry(variable := reading.unknowns[key], index):
                        return entry
                    self.unlearned |= {id(variable)} if variable.trainable else set()
                    return constant(np.ravel(variable.numpy())[index])
            return None

        return rewritten(reading.nodes, rule)

    def _entry(self, variable: Any, index: int = 0) -> Node | None:
        """None for a variable that is not learned."""
        sizes: Counter[str] = Counter()
        for owner, learned in self._variables:
            if learned is variable:
                return Node("unknown", data=(owner, sizes[owner] + index))
            sizes[owner] += learned.shape.num_elements()
        return None

    def formulation(self) -> Formulation:
        script, data, readings = self.script, self.script.data, self.readings
        equations = [_unread(data.pde)] * script.equation_count
        if readings:
            equations = self.named(readings.equation())
        transform = None
        if (function := output_transform(script.net)) is not None:
            transform = (_unread(function),) * script.component_count
            if readings and (reading := readings.transform(script.net)):
                transform = tuple(self.named(reading))
        rows = script.condition_rows()
        return Formulation(
            corrections=tuple(map(self._correction, script.corrections)),
            functions=tuple(map(self._function, script.functions)),
            constants=tuple(map(self._constant, script.parameters)),
            pinned=script.pinned,
            coordinates=script.coordinates,
            outputs=script.outputs,
            domain=domain_of(data.geom),
            equations=tuple(equations),
            transform=transform,
            conditions=tuple(self._condition(i, data.train_x[own]) for i, own in enumerate(rows)),
            collocation=data.train_x[sum(data.num_bcs) :],
            forced_equations=tuple(script.forced_equations),
            differentiates_step=script.differentiates_step,
            inputs=readings.inputs if readings else 0,
            signal=script.signal.kind if script.signal else "",
            corners=np.array(script.signal.corners() if script.signal else [[], []]),
            spline_outputs=script.net.outputs if isinstance(script.net, Spline) else None,
            max_coefficients=getattr(script.net, "max_coefficients", None),
            digest=self._digest(),
        )

    def _form(self, name: str, outputs: int) -> Form:
        term, inputs = self.script.terms[name], self._widths.get(name, 0)
        if isinstance(term, BasisTerm):
            return term.form
        if isinstance(term, Perceptron):
            return Network(inputs, term.outputs, True, term.is_default)
        if not hasattr(term, "as_node"):
            return Network(inputs, outputs, False, False)
        arguments = list(map(argument, range(term.inputs)))
        return ClosedForm(term.inputs, term.as_node(arguments, self._entry))

    def _correction(self, stated: Correction[Any]) -> Correction[Form]:
        arguments, replaced = [_unread(stated.inputs)], stated.replaces and _unread(stated.replaces)
        if readings := self.readings:
            arguments = self.named(readings.columns(stated.inputs))
            replaced = stated.replaces and self.named(readings.column(stated.replaces))[0]
        form = self._form(stated.name, 1 if stated.factors else len(stated.targets))
        read = replace(stated, term=form, arguments=tuple(arguments), replaced=replaced)
        return replace(read, inputs=None, replaces=None, origin=None)

    def _function(self, stated: Any) -> UnknownFunction:
        name, term = stated.name, self.script.terms[stated.name]
        # A forecast's script may have another Function of this name than the one that was learned.
        limits = term.function if isinstance(term, BasisTerm) else stated
        form, in_equation = self._form(name, 1), name not in self.script.outside_equation
        return UnknownFunction(name, form, limits.lower, limits.upper, limits.initial, in_equation)

    def _constant(self, name: str) -> Constant:
        stated, variable = self.script.parameters[name], self.script.parameter_variables[name]
        known = {
            key: getattr(stated, key) for key in ("lower", "upper", "prior") if hasattr(stated, key)
        }
        compared = id(variable) in self.script.compared
        return Constant(name, tuple(variable.shape), **known, compared=compared)

    def _condition(self, index: int, batch: Array) -> Condition:
        stated = self.script.data.bcs[index]
        kind = _kind_of(stated)
        found = Condition(
            condition_name(index, stated),
            kind,
            batch,
            getattr(stated, "component", 0),
            "initially"
            if isinstance(stated, dde.icbc.IC)
            else "on the boundary"
            if hasattr(stated, "on_boundary")
            else "",
            is_custom=type(stated) not in _KNOWN,
            whole_batch=index in self.script.whole_batch,
            order=getattr(stated, "derivative_order", int(kind in ("neumann", "robin"))),
            axis=getattr(stated, "component_x", 0),
        )
        if not is_measured(stated):
            return found
        reading = _unread(stated.operator) if kind == "reading" else None
        if reading and self.readings:
            reading = self.named(self.readings.column(stated.operator))[0]
        return replace(
            found,
            points=stated.points,
            values=np.ravel(stated.values),
            noise=getattr(stated, "noise", None),
            errors=getattr(stated, "errors", found.errors),
            window=stated.window if is_windowed(stated) else None,
            reading=reading,
            equation=stated.equation if kind == "source" else None,
        )

    def _digest(self) -> bytes:
        """A function that is not one of the points alone counts by its identity."""
        data, digest = self.script.data, hashlib.blake2b(digest_size=16)
        diagonal = np.linspace(*bounding_box(data.geom), _PROBES).astype(data.train_x.dtype)
        functions = [(data.auxiliary_var_fn, data.train_x)]
        for condition, rows in zip(data.bcs, self.script.condition_rows()):
            if function := getattr(condition, "func", None):  # DeepXDE wraps it in a cache
                points = data.train_x[rows] if rows.stop > rows.start else diagonal
                functions.append((inspect.unwrap(function), points))
        for function, points in functions:
            if function is not None:
                values = values_at(function, points) if self.readings else None
                digest.update(str(id(function)).encode() if values is None else values)
        return digest.digest()


def _kind_of(condition: Any) -> Kind:
    if on_values(condition):
        return "value"
    if measures_operator(condition):
        return "reading"
    return next((kind for cls, kind in _KINDS.items() if isinstance(condition, cls)), "other")


def _unread(function: Any) -> Node:
    return Node(UNREAD.op, data=(*UNREAD.data, id(function)))
