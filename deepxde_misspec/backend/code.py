"""A script, behind the interfaces by which solvers call on the user's code."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np
import tensorflow as tf

from ..discretization.base import Discretization
from ..discretization.blocks import Batch, Block
from ..discretization.code import Code
from ..discretization.collocation.code import SplineCode
from ..discretization.collocation.expressions import Expressions
from ..discretization.collocation.jets import inputs_at
from ..expression.graph import UNREAD, Node
from ..linalg.arrays import Array
from ..problem.forms import Correction, Expansion, Form
from ..problem.formulation import Formulation
from ..problem.pde import contains
from .basis import BasisTerm
from .layout import Layout
from .on_arrays import ArrayEvaluator
from .pointwise import Pointwise
from .readings import Readings
from .script import Script

Space = TypeVar("Space", bound=Discretization)


class ScriptCode(Code):
    layout: Layout

    def __init__(self, layout: Layout) -> None:
        self.layout, self.script, self.problem = layout, layout.script, layout.problem

    def of(self, script: Script) -> Self:
        """For a script that has the same functions. It keeps what was read of them."""
        return type(self)(Layout(script, readings=self.layout.formulator.readings))

    @property
    def readings(self) -> Readings:
        """The user's functions as a spline has kept them, or else as they are now."""
        return self.layout.formulator.readings or Readings(self.script)

    def auxiliary(self, points: Array) -> Array | None:
        return self.script.auxiliary(points)

    def auxiliary_fails_at(self, points: Array) -> bool:
        return self.script.auxiliary_fails_at(points)

    def contains(self, points: Array) -> Array:
        return contains(self.script.data.geom, points)

    def identities(self) -> list[tuple[str, Any]]:
        return self.script.identities

    def stated(self, name: str) -> Correction[Any]:
        return next(c for c in self.script.corrections if c.name == name)

    def following(self, problem: Formulation) -> Self:
        script = self.script

        def term(name: str, form: Form) -> Any:
            if form == self.problem.terms.get(name):
                return script.terms[name]
            assert isinstance(form, Expansion), "any other term is made in a script"
            return BasisTerm(form, problem.function(name))

        def correction(new: Correction[Form]) -> Correction[Any]:
            old = self.stated(new.name) if new.inputs is None else new
            users = {"inputs": old.inputs, "replaces": old.replaces, "origin": old.origin}
            return replace(new, term=term(new.name, new.term), **users)

        corrections = tuple(map(correction, problem.corrections))
        changed = (f for f in problem.functions if f.term != self.problem.terms[f.name])
        stand_ins = {**script.stand_ins, **{f.name: term(f.name, f.term) for f in changed}}
        return self.of(
            replace(script, corrections=corrections, stand_ins=stand_ins, pinned=problem.pinned)
        )

    def linearised(self, about: Array) -> Self:
        return type(self)(self.layout.linearised(about))

    def reads(self, name: str, variables: set[int]) -> bool:
        return id(self.script.parameter_variables[name]) in variables


class SplineScript(ScriptCode, SplineCode):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.unlearned, self._named = layout.formulator.unlearned, layout.formulator.named

    def chosen(self, index: int, points: Array) -> Array:
        return self.script.data.bcs[index].collocation_points(points.astype(self.layout.real))

    def normals(self, index: int, points: Array) -> Array:
        return self.script.data.bcs[index].geom.boundary_normal(points)

    def given(self, block: Block, points: Array) -> Node | Array:
        assert block.condition is not None
        condition = self.script.data.bcs[block.condition]

        def read(function: Callable[..., Any]) -> Node:
            """The user's function also gets the points, and may take numbers from them."""
            key = points[block.sources[0]].tobytes()
            nodes = self._named(self.readings.once(key, condition, lambda x, y: [function(x, y)]))
            return nodes[0] if len(nodes) == 1 else UNREAD

        match self.problem.conditions[block.condition].kind:
            case "operator":
                return read(lambda x, y: condition.func(x, y, block.points))
            case "robin":
                return read(lambda x, y: condition.func(block.points, y) + tf.zeros_like(y[:, :1]))
        values = partial(condition.func, block.points, 0, block.size, None)
        with tf.GradientTape() as tape:
            given = values()
        if tape.watched_variables() or isinstance(given, tf.Variable):
            return read(lambda x, y: values() + 0 * y[:, :1])
        return np.ravel(given).astype(np.float64)

    def read(self, name: str, function: Callable[..., Any]) -> list[Node]:
        readings = self.readings
        if name == "operator":
            return self._named(readings.fresh(partial(self.script.columns_of, function)))
        return self._named((readings.columns if name == "columns" else readings.column)(function))

    def read_again(self) -> Self:
        return type(self)(self.layout.read_again())

    def traced(self, batch: Batch, fixed: bool) -> Pointwise:
        return Pointwise(self.layout, batch, inputs_at(self, batch.points), fixed)

    def predictor(self, jets: Callable[[Array, int], Any]) -> ArrayEvaluator:
        return self._evaluator.on(jets)

    @cached_property
    def _evaluator(self) -> ArrayEvaluator:
        return ArrayEvaluator(self.layout, Expressions(self), self.readings)


def code_of(space: Discretization) -> ScriptCode:
    """Of a single run."""
    assert isinstance(space.code, ScriptCode)
    return space.code


def script_of(space: Discretization) -> Script:
    return code_of(space).script


def for_script(space: Space, script: Script, trusted: bool = True) -> Space:
    """The same representation, for a script with other terms, points or measurements."""
    return space.for_code(code_of(space).of(script), trusted)


def gathered_from(space: Discretization, what: str) -> dict[str, Any]:
    """A `Script`'s mapping, such as "parameters", for all runs by their names in the whole."""
    found: dict[str, Any] = {}
    for run in space.runs:
        for name, item in getattr(script_of(run.space), what).items():
            found.setdefault(run.owners[name], item)
    return found
