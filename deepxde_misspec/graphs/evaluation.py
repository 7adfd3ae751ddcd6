"""Evaluate the solution, the discrepancy or any operator for many vectors of values at once."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from ..numerics.arrays import Array
from ..problem.discrepancy import as_column, input_columns
from ..problem.unknowns import USES
from .closures import contents
from .layout import Layout
from .tracing import trace

_KEPT = 16  # graphs
_CHUNK = 2**20  # numbers that go into, or come out of, one call

# A tuple: the name of a method below that builds the quantity, and that method's arguments.
Quantity = tuple[Any, ...]
SOLUTION_VALUES: Quantity = ("solution",)
DISCREPANCY: Quantity = ("discrepancy",)
SOURCE: Quantity = ("source",)


class Evaluator:
    """Traces each quantity once, for any number of points and of vectors."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.joint = layout, layout.joint
        self._graphs: dict[Any, Any] = {}

    def __call__(self, quantity: Quantity, values: Array, x: Array) -> Array:
        """The quantity at the points x for one vector of values, shape (points, columns)."""
        return next(self.chunks(quantity, lambda _: values[None], 1, x))[1][0]

    def chunks(
        self, quantity: Quantity, values: Callable[[slice], Array], count: int, x: Array
    ) -> Iterator[tuple[slice, Array]]:
        """The quantity for `count` vectors, a few at a time. `values` makes them on demand."""
        x = x.astype(self.layout.dtype.as_numpy_dtype)
        auxiliary = None if quantity[0] == "term" else self.joint.auxiliary(x)
        inputs = [tf.constant(array) for array in (x, auxiliary) if array is not None]
        graph = self._graph(quantity, inputs)
        step = max(1, _CHUNK // max(len(x), self.layout.size))
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            yield rows, graph(tf.constant(values(rows)), *inputs).numpy().astype(np.float64)

    def has_traced(self, quantity: Quantity) -> bool:
        return any(quantity in (key, key[0]) for key in self._graphs)

    def inputs_of(self, name: str) -> Quantity:
        """The quantity that holds the inputs of one discrepancy or Function."""
        for correction in self.joint.corrections:
            if correction.name == name:
                return ("columns", correction.inputs)
        return ("arguments", next(f for f in self.joint.functions if f.name == name))

    def names_of(self, inputs: Any, x: Array) -> tuple[str, ...]:
        """The names of the columns that an `inputs` function gives."""
        names: list[str] = []

        def probe() -> None:
            with self.joint.at(x, self.joint.auxiliary(x)) as (points, y):
                names[:] = input_columns(inputs, points, self.joint.state(y))

        trace(probe)
        return tuple(names)

    def _graph(self, quantity: Quantity, inputs: list[tf.Tensor]) -> Any:
        # Between two calls a script may change what its operator closes over.
        operator = quantity[1] if quantity[0] == "operator" else None
        for key in (quantity, (quantity, len(inputs[0]))):
            if key in self._graphs and self._graphs[key][1] == contents(operator):
                return self._graphs[key][0]
        try:
            key, graph = quantity, self._trace(quantity, inputs, None)
        except (TypeError, ValueError):  # the user's code may need the number of points
            key, graph = (quantity, len(inputs[0])), self._trace(quantity, inputs, len(inputs[0]))
        self._graphs = dict([*self._graphs.items(), (key, (graph, contents(operator)))][-_KEPT:])
        return graph

    def _trace(self, quantity: Quantity, inputs: list[tf.Tensor], points: int | None) -> Any:
        name, *arguments = quantity

        def one(values: tf.Tensor, *tensors: tf.Tensor) -> tf.Tensor:
            with self.layout.bound(values):
                if name == "term":
                    return self._term(tensors[0], *arguments)
                with self.joint.at(*tensors) as (x, y):
                    return getattr(self, f"_{name}")(x, y, *arguments)

        specs = [tf.TensorSpec([points, *tensor.shape[1:]], tensor.dtype) for tensor in inputs]
        single = trace(one, self.layout.spec, *specs)

        def many(values: tf.Tensor, *tensors: tf.Tensor) -> tf.Tensor:
            return tf.map_fn(
                lambda own: single(own, *tensors),
                values,
                fn_output_signature=single.concrete.outputs[0].dtype,
                parallel_iterations=2,
            )

        return trace(many, tf.TensorSpec([None, self.layout.size], tf.float64), *specs)

    def _solution(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        return y

    def _joined(self, x: tf.Tensor, y: tf.Tensor, *quantities: Quantity) -> tf.Tensor:
        return tf.concat([getattr(self, f"_{q[0]}")(x, y, *q[1:]) for q in quantities], axis=1)

    def _discrepancy(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        if not self.joint.corrections:
            raise ValueError("The model has no discrepancy: it was built with discrepancy=None.")
        s = self.joint.discrepancies(x, y)
        return tf.concat([s[target] for target in self.joint.targets], axis=1)

    def _source(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        return tf.concat(self.joint.equations(x, y), axis=1)

    def _operator(self, x: tf.Tensor, y: tf.Tensor, operator: Callable[..., Any]) -> tf.Tensor:
        result = self.joint.apply(operator, x, y)
        if isinstance(result, tuple) and callable(result[-1]):  # a forward-mode derivative
            result = result[0]
        columns = result if isinstance(result, list | tuple) else [result]
        what = "The result of `operator`"
        return tf.concat(
            [
                c if tf.is_tensor(c) and c.shape.rank == 2 else as_column(what, c, x)
                for c in columns
            ],
            axis=1,
        )

    def _columns(self, x: tf.Tensor, y: tf.Tensor, inputs: Any) -> tf.Tensor:
        return tf.concat(list(input_columns(inputs, x, self.joint.state(y)).values()), axis=1)

    def _arguments(self, x: tf.Tensor, y: tf.Tensor, function: Any) -> tf.Tensor:
        """What the equation first hands to a Function."""
        uses: list[tuple[Any, Any]] = []
        token = USES.set(uses)
        try:
            self.joint.written(x, y)
        finally:
            USES.reset(token)
        for unknown, inputs in uses:
            if unknown is function:
                return inputs
        raise ValueError(f"{function!r} is not called in the equation, so it has no inputs there.")

    def _output(self, x: tf.Tensor, y: tf.Tensor, name: str) -> tf.Tensor:
        """One discrepancy or Function, at the inputs that the solution gives it."""
        for correction in self.joint.corrections:
            if correction.name == name:
                return correction(x, self.joint.state(y))
        function = next(f for f in self.joint.functions if f.name == name)
        return function(self._arguments(x, y, function))

    def _term(self, inputs: tf.Tensor, name: str) -> tf.Tensor:
        """One discrepancy or Function, at inputs that are given directly."""
        functions = {function.name: function for function in self.joint.functions}
        return functions.get(name, self.joint.terms[name])(inputs)
