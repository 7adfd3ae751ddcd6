"""Evaluate the solution, the discrepancy or any operator for many vectors of values at once."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import tensorflow as tf

from ..discretization.code import SOLUTION_VALUES, Quantity
from ..expression.graph import is_opaque
from ..linalg.arrays import Array
from ..problem.discrepancy import as_column, input_columns
from ..problem.unknowns import USES
from .layout import Layout
from .readings import Readings
from .script import output_transform
from .spline import Jets
from .tracing import Graph, differentiated, trace

_KEPT = 16  # graphs
CHUNK = 2**20  # numbers that go into, or come out of, one call


@dataclass(frozen=True)
class _Traced:
    graph: Graph
    order: int  # of the highest derivative in the jets that it takes; -1 if it takes none


class Evaluator:
    """A `Predictor` that traces each quantity once, by the method that has its name."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.script = layout, layout.script
        self._graphs: dict[Any, Any] = {}

        self._row_size: int | None = layout.size

    def __call__(self, quantity: Quantity, values: Array, x: Array) -> Array:
        return next(self.chunks(quantity, lambda _: values[None], 1, x))[1][0]

    def chunks(
        self, quantity: Quantity, values: Callable[[slice], Array], count: int, x: Array
    ) -> Iterator[tuple[slice, Array]]:
        inputs = self._inputs(quantity, x)
        traced = self._graph(quantity, inputs)
        packed, width = self._packer(traced, x)
        step = max(1, CHUNK // max(len(x), width))
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            yield (
                rows,
                traced.graph(tf.constant(packed(values(rows))), *inputs).numpy().astype(np.float64),
            )

    def as_returned(self, operator: Callable[..., Any], values: Array, x: Array) -> Any:
        inputs, levels = self._inputs(("operator",), x), []

        def applied(row: tf.Tensor) -> Any:
            with self._bound(row, inputs[0]) as used, self.script.at(*inputs) as (points, y):
                levels.append(used)
                return self.script.apply(operator, points, y)

        graph = trace(applied, tf.TensorSpec([self._row_size], tf.float64))
        packed = self._packer(_Traced(graph, len(levels[-1]) - 1), x)[0]
        return tf.nest.map_structure(
            lambda t: t.numpy(), graph(tf.constant(packed(values[None])[0]))
        )

    def _inputs(self, quantity: Quantity, x: Array) -> list[tf.Tensor]:
        x = x.astype(self.layout.dtype.as_numpy_dtype)
        # A plain solution can be continued beyond a logged input.
        plain = (
            quantity == SOLUTION_VALUES
            and self.script.signal
            and not output_transform(self.script.net)
        )
        auxiliary = None if quantity[0] == "term" or plain else self.script.auxiliary(x)
        return [tf.constant(array) for array in (x, auxiliary) if array is not None]

    def _packer(self, traced: _Traced, x: Array) -> tuple[Callable[[Array], Array], int]:
        """What turns rows of values into the rows that a graph takes, and how long those are."""
        return lambda values: values, self.layout.size

    @contextmanager
    def _bound(self, row: tf.Tensor, x: tf.Tensor) -> Iterator[list[Any]]:
        """Inside a trace, put one such row in place. Gives the levels of jets that get used."""
        with self.layout.bound(row):
            yield []

    def has_traced(self, quantity: Quantity) -> bool:
        return any(
            key == quantity or isinstance(key, tuple) and key[0] == quantity for key in self._graphs
        )

    def inputs_of(self, name: str) -> Quantity:
        for correction in self.script.corrections:
            if correction.name == name:
                return ("columns", correction.inputs)
        return ("arguments", name)

    def names_of(self, inputs: Any, x: Array) -> tuple[str, ...]:
        names: list[str] = []

        def probe() -> None:
            with self.script.at(x, self.script.auxiliary(x)) as (points, y):
                names[:] = input_columns(inputs, points, self.script.caller(points, y))

        trace(probe)
        return tuple(names)

    def _graph(self, quantity: Quantity, inputs: list[tf.Tensor]) -> Any:
        name: Any = quantity
        if quantity[0] == "operator":  # between two calls a script may change what it closes over
            columns = partial(self.script.columns_of, quantity[1])
            nodes = Readings(self.script).fresh(columns).nodes
            name = object() if is_opaque(nodes) else ("operator", *nodes)
        for key in (name, (name, len(inputs[0]))):
            if key in self._graphs:
                return self._graphs[key]
        try:
            key, graph = name, self._trace(quantity, inputs, None)
        except (TypeError, ValueError):  # the user's code may need the number of points
            key, graph = (name, len(inputs[0])), self._trace(quantity, inputs, len(inputs[0]))
        self._graphs[key] = graph
        for old in list(self._graphs)[:-_KEPT]:
            del self._graphs[old]
        return graph

    def _trace(self, quantity: Quantity, inputs: list[tf.Tensor], points: int | None) -> Any:
        name, *arguments = quantity
        levels: list[list[Any]] = []

        def one(values: tf.Tensor, *tensors: tf.Tensor) -> tf.Tensor:
            with self._bound(values, tensors[0]) as used:
                levels.append(used)
                if name == "term":
                    return self._term(tensors[0], *arguments)
                with self.script.at(*tensors) as (x, y):
                    return getattr(self, f"_{name}")(x, y, *arguments)

        specs = [tf.TensorSpec([points, *tensor.shape[1:]], tensor.dtype) for tensor in inputs]
        single = trace(one, tf.TensorSpec([self._row_size], tf.float64), *specs)

        def many(values: tf.Tensor, *tensors: tf.Tensor) -> tf.Tensor:
            return tf.map_fn(
                lambda row: single(row, *tensors),
                values,
                fn_output_signature=single.concrete.outputs[0].dtype,
                parallel_iterations=2,
            )

        graph = trace(many, tf.TensorSpec([None, self._row_size], tf.float64), *specs)
        return _Traced(graph, len(levels[-1]) - 1)

    def _solution(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        return y

    def _joined(self, x: tf.Tensor, y: tf.Tensor, *quantities: Quantity) -> tf.Tensor:
        return tf.concat([getattr(self, f"_{q[0]}")(x, y, *q[1:]) for q in quantities], axis=1)

    def _discrepancy(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        if not self.script.corrections:
            raise ValueError("The model has no discrepancy: it was built with discrepancy=None.")
        s = self.script.discrepancies(x, y)
        return tf.concat([s[target] for target in self.script.targets], axis=1)

    def _source(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        return tf.concat(self.script.equations(x, y), axis=1)

    def _differentiated(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        """All that the equation takes derivatives of."""
        self.script.written(x, y)
        return tf.concat([tf.reshape(ys, (tf.shape(x)[0], -1)) for ys in differentiated()], axis=1)

    def _operator(self, x: tf.Tensor, y: tf.Tensor, operator: Callable[..., Any]) -> tf.Tensor:
        return tf.concat(self.script.columns_of(operator, x, y), axis=1)

    def _measured(self, x: tf.Tensor, y: tf.Tensor, index: int) -> tf.Tensor:
        return self._operator(x, y, self.script.data.bcs[index].operator)

    def _columns(self, x: tf.Tensor, y: tf.Tensor, inputs: Any) -> tf.Tensor:
        return tf.concat(list(input_columns(inputs, x, self.script.caller(x, y)).values()), axis=1)

    def _replaced(self, x: tf.Tensor, y: tf.Tensor, term: Any) -> tf.Tensor:
        return as_column("`replace`", self.script.caller(x, y)(term), x)

    def _arguments(self, x: tf.Tensor, y: tf.Tensor, name: str) -> tf.Tensor:
        """What the equation first hands to a Function."""
        function = next(f for f in self.script.functions if f.name == name)
        uses: list[tuple[Any, Any]] = []
        token = USES.set(uses)
        try:
            self.script.written(x, y)
        finally:
            USES.reset(token)
        for unknown, inputs in uses:
            if unknown is function:
                return inputs
        raise ValueError(f"{function!r} is not called in the equation, so it has no inputs there.")

    def _output(self, x: tf.Tensor, y: tf.Tensor, name: str) -> tf.Tensor:
        """One discrepancy or Function, at the inputs that the solution gives it."""
        for correction in self.script.corrections:
            if correction.name == name:
                return self.script.added_by(correction, x, y)
        function = next(f for f in self.script.functions if f.name == name)
        return function(self._arguments(x, y, name))

    def _term(self, inputs: tf.Tensor, name: str) -> tf.Tensor:
        """One discrepancy or Function, at inputs that are given directly."""
        functions = {function.name: function for function in self.script.functions}
        return functions.get(name, self.script.terms[name])(inputs)


class JetEvaluator(Evaluator):
    """For a spline. A graph's row holds the other values, and then the jets at every point."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._row_size = None
        self.jets: Any = None

    def on(self, jets: Callable[[Array, int], Any]) -> Self:
        """The same traces on one mesh, where `jets(x, order)` maps coefficients to jets."""
        evaluator = copy.copy(self)
        evaluator.jets = jets
        return evaluator

    def _packer(self, traced: _Traced, x: Array) -> tuple[Callable[[Array], Array], int]:
        if traced.order < 0:
            return lambda values: values[:, values.shape[1] - self.layout.size :], self.layout.size
        matrix = self.jets(x, traced.order)
        count = matrix.shape[1]

        def packed(values: Array) -> Array:
            return np.hstack([values[:, count:], (matrix @ values[:, :count].T).T])

        return packed, self.layout.size + max(matrix.shape)

    @contextmanager
    def _bound(self, row: tf.Tensor, x: tf.Tensor) -> Iterator[list[Any]]:
        size = self.layout.size
        table = tf.reshape(tf.cast(row[size:], self.layout.dtype), (tf.shape(x)[0], -1))
        jets = Jets(table, self.script.net.outputs)
        with self.layout.bound(tf.ensure_shape(row[:size], [size])), jets.given_to(self.script.net):
            yield jets.levels
