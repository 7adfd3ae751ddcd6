"""Read the user's TensorFlow code as an expression.

The code is traced once, with a marker in the place of each derivative and each unknown. The graph
is then run on arrays of nodes in which a single row stands for all points. So slices, joins and
products with matrices take NumPy's own functions. Whatever has no rule, or mixes the points,
becomes an opaque node.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde
from ..expression.graph import Node, constant, is_opaque, jet, total
from ..linalg.arrays import Array
from ..problem.unknowns import STAND_IN, Parameter, variable_of
from .operations import POINT_COUNTS, NoRule, evaluated, lifted, one_row
from .tracing import FORWARD_DERIVATIVE, patched, trace

_LARGEST = 512  # entries for each point, beyond which a tensor is left to TensorFlow


@dataclass(frozen=True)
class Reading:
    """The columns that a function returns, by name or by position."""

    columns: dict[Any, Node]
    unknowns: dict[int, Any]  # the variables and Functions that the nodes refer to, by key

    @property
    def nodes(self) -> list[Node]:
        return list(self.columns.values())


class Markers:
    """Inside a trace: operations that stand for derivatives, unknowns and calls of the net."""

    def __init__(self, x: tf.Tensor) -> None:
        self.x, self.unknowns = x, dict[int, Any]()
        self.rules: dict[str, Callable[..., Array]] = {}  # by the operation's name

    def _marked(self, like: Any, rule: Callable[..., Array], *others: tf.Tensor) -> tf.Tensor:
        result = tf.identity_n([like, *others])[0]
        self.rules[result.op.name] = rule
        return result

    @contextmanager
    def derivatives(self) -> Iterator[None]:
        """Tracing a real derivative takes longer than a small fit."""
        gradients = tf.gradients

        def reverse(ys: Any, xs: Any, *args: Any, **options: Any) -> Any:
            sources = tf.nest.flatten(xs)
            options.pop("unconnected_gradients", None)
            if len(sources) == 1 and sources[0] is self.x and not args and not options:
                return [self._marked(self.x, _gradient, *tf.nest.flatten(ys))]
            found = gradients(ys, xs, *args, **options)
            return [g if g is None else self._marked(g, _no_rule) for g in found]

        def forward(ys: tf.Tensor, axis: int) -> tf.Tensor:
            along = np.frompyfunc(lambda node: Node("derivative", [node], axis), 1, 1)
            return self._marked(ys, along)

        token = FORWARD_DERIVATIVE.set(forward)
        try:
            with patched(tf, "gradients", reverse):
                yield
        finally:
            FORWARD_DERIVATIVE.reset(token)

    @contextmanager
    def learned(self) -> Iterator[None]:
        def stand_in(unknown: Any, inputs: tf.Tensor | None) -> tf.Tensor:
            if isinstance(unknown, Parameter):  # without the clipping at its bounds
                return tf.convert_to_tensor(variable_of(unknown))
            self.unknowns[id(unknown)] = unknown
            like = tf.zeros((inputs.shape[0], 1), inputs.dtype)  # type: ignore[union-attr]
            return self._marked(like, lambda _, a: _calls("function", [id(unknown)], a), inputs)

        token = STAND_IN.set(stand_in)
        try:
            yield
        finally:
            STAND_IN.reset(token)

    def solution(self, y: tf.Tensor) -> Callable[..., tf.Tensor]:
        """What stands for the net, which a delay calls at other points."""
        kinds = [("solution", component) for component in range(y.shape[1])]

        def call(inputs: tf.Tensor, **_: Any) -> tf.Tensor:
            if inputs is self.x:
                return y
            like = tf.zeros((inputs.shape[0], y.shape[1]), y.dtype)
            return self._marked(like, lambda _, a: _calls("opaque", kinds, a), inputs)

        return call


def read(function: Callable[..., Any], dimension: int, outputs: int, inputs: int) -> Reading:
    """`function(x, y, auxiliary, markers)` gives a list or a dict of tensors, a row for each point.

    A list's tensors may have several columns. A column that depends on the number of points is
    opaque, which shows when the function is read for two such numbers.
    """
    first, second = (_read(function, count, dimension, outputs, inputs) for count in POINT_COUNTS)
    columns = {
        key: node if _alike(node, second.columns[key]) else Node("opaque", [node], ("batch",))
        for key, node in first.columns.items()
    }
    return Reading(columns, first.unknowns)


def _alike(one: Node, other: Node) -> bool:
    return one == other or is_opaque([one])


def _read(
    function: Callable[..., Any], points: int, dimension: int, outputs: int, inputs: int
) -> Reading:
    results: dict[Any, tf.Tensor] = {}
    markers: list[Markers] = []

    def traced(x: tf.Tensor, y: tf.Tensor, auxiliary: tf.Tensor) -> None:
        markers[:] = [Markers(x)]
        with markers[0].derivatives(), markers[0].learned():
            found = function(x, y, auxiliary if inputs else None, markers[0])
        results.update(found if isinstance(found, dict) else enumerate(found))

    real = dde.config.real(tf)
    specs = [tf.TensorSpec([points, width], real) for width in (dimension, outputs, inputs)]
    graph = trace(traced, *specs).concrete.graph
    rows = (
        [Node("coordinate", data=axis) for axis in range(dimension)],
        [jet(component, [0] * dimension) for component in range(outputs)],
        [Node("input", data=column) for column in range(inputs)],
    )
    known = {tensor.name: np.array([row], object) for tensor, row in zip(graph.inputs, rows)}
    known |= _captured(graph, markers[0].unknowns)
    for op in graph.get_operations():
        if op.outputs and op.outputs[0].name not in known:
            known |= _outputs(op, [known[tensor.name] for tensor in op.inputs], markers[0])
    columns: dict[Any, Node] = {}
    for key, tensor in results.items():
        if tensor.shape.rank not in (1, 2) or tensor.shape[0] != points:
            raise ValueError(f"expected one row for each point, but got shape {tensor.shape}")
        for node in lifted(known[tensor.name]).ravel():
            columns[key if isinstance(key, str) else len(columns)] = node
    return Reading(columns, markers[0].unknowns)


def _captured(graph: Any, unknowns: dict[int, Any]) -> dict[str, Any]:
    """The variables and the large constants that the code closes over."""
    variables, found = {id(v.handle): v for v in graph.variables}, {}
    for outer, inner in graph.captures:
        if (variable := variables.get(id(outer))) is not None:
            if (size := variable.shape.num_elements()) <= _LARGEST:
                unknowns[id(variable)] = variable
                entries = [Node("unknown", data=(id(variable), index)) for index in range(size)]
                found[inner.name] = np.array(entries, object).reshape(variable.shape)
        elif outer.dtype.is_numpy_compatible:
            found[inner.name] = np.asarray(outer)
    return found


def _outputs(op: tf.Operation, args: list[Any], markers: Markers) -> dict[str, Any]:
    try:
        shapes = [one_row(tensor.shape, _LARGEST) for tensor in op.outputs]
        if op.name in markers.rules:
            return {op.outputs[0].name: markers.rules[op.name](*map(lifted, args))}
        return dict(zip((tensor.name for tensor in op.outputs), evaluated(op, args, shapes)))
    except NoRule:
        # Tables go into the hash, so that a change of them is seen.
        tables = hash(tuple(a.tobytes() for a in args if a.dtype != object))
        symbolic = (a.ravel() for a in args if a.dtype == object)
        nodes = list(dict.fromkeys(node for nodes in symbolic for node in nodes))
        return {t.name: _opaque(t, nodes, (op.type, i, tables)) for i, t in enumerate(op.outputs)}


def _opaque(tensor: tf.Tensor, args: Sequence[Node], data: tuple) -> Array:
    try:
        shape = one_row(tensor.shape, _LARGEST)
    except NoRule:
        shape = ()
    entries = [Node("opaque", args, (*data, index)) for index in range(int(np.prod(shape)))]
    return np.array(entries, object).reshape(shape)


def _gradient(x: Array, *ys: Array) -> Array:
    """As `tf.gradients` has it: of the sum of all columns, along each coordinate."""
    summed = total(constant(node) for y in ys for node in y.ravel())
    return np.array([[Node("derivative", [summed], axis) for axis in range(x.shape[1])]], object)


def _calls(op: str, kinds: list[Any], arguments: Array) -> Array:
    rows = np.atleast_2d(arguments)
    return np.array([[Node(op, list(row), kind) for kind in kinds] for row in rows], object)


def _no_rule(*_: Array) -> Array:
    raise NoRule
