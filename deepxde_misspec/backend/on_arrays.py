"""Predictions of a spline, on arrays wherever the quantity has an expression."""

from collections.abc import Callable, Iterator

import numpy as np

from ..discretization.code import Quantity
from ..discretization.collocation.expressions import Expressions
from ..discretization.collocation.jets import derivatives, place_of
from ..discretization.collocation.residuals import order_of
from ..expression.evaluation import Leaves, program
from ..expression.graph import Node, apply, is_opaque, nodes_of, rewritten
from ..linalg.arrays import Array
from .evaluation import CHUNK, JetEvaluator
from .layout import Layout
from .readings import Readings


class ArrayEvaluator(JetEvaluator):
    """TensorFlow evaluates what is opaque."""

    def __init__(self, layout: Layout, expressions: Expressions, readings: Readings) -> None:
        super().__init__(layout)
        self.expressions, self._readings = expressions, readings

    def chunks(
        self, quantity: Quantity, values: Callable[[slice], Array], count: int, x: Array
    ) -> Iterator[tuple[slice, Array]]:
        nodes = self.expressions.quantity(*quantity)
        if is_opaque(nodes):
            yield from super().chunks(quantity, values, count, x)
            return
        run = program(tuple(rewritten(nodes, _exact_sign)))
        x = x if quantity[0] in ("term", "raw") else x.astype(self.layout.dtype.as_numpy_dtype)
        inputs = self.script.auxiliary(x).reshape(len(x), -1) if nodes_of(nodes, "input") else None  # type: ignore[union-attr]
        order = order_of(nodes)
        matrix = self.jets(x, order) if nodes_of(nodes, "jet") else None
        shape = (len(x), len(derivatives(x.shape[1], order)), self.script.net.outputs, -1)
        width = max(len(x) * max(run.width // 4, 1), *((0,) if matrix is None else matrix.shape))
        step = max(1, CHUNK // max(width, self.layout.size, 1))
        for start in range(0, count, step):
            chunk = values(rows := slice(start, min(start + step, count)))
            coefficients, rest = np.split(chunk, [chunk.shape[1] - self.layout.size], axis=1)
            table = None if matrix is None else (matrix @ coefficients.T).reshape(shape)

            def jets(component: int, orders: tuple[int, ...], table: Array = table) -> Array:  # type: ignore[assignment]
                return table[:, place_of(orders), component].T

            rest = np.clip(rest, *self.layout.bounds)
            found = run(Leaves(x.astype(np.float64), jets, rest[:, None], inputs))
            yield rows, np.stack([np.broadcast_to(a, (len(chunk), len(x))) for a in found], axis=2)

    def names_of(self, inputs: object, x: Array) -> tuple[str, ...]:
        names = tuple(self._readings.columns(inputs).columns)
        return names if isinstance(names[0], str) else super().names_of(inputs, x)

    def has_traced(self, quantity: Quantity) -> bool:
        return not is_opaque(self.expressions.quantity(*quantity)) or super().has_traced(quantity)


def _exact_sign(node: Node, args: list[Node]) -> Node | None:
    """How wide a sign is depends on the points, and a prediction must not."""
    return apply("sign", args[0]) if node.op == "soft_sign" else None
