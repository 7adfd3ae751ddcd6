"""`Spline`, and how it stands in a network's place under the user's unchanged code.

A trace never sees the mesh. It gets the solution's *jets*, its value and derivatives at each
point, and `dde.grad` finds each derivative as the gradient of the one before.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import native
from .._types import Net
from ..discretization.collocation.jets import HIGHEST_ORDER, derivatives
from ..discretization.collocation.refusal import NoSpline
from ..linalg.arrays import Array
from ..problem.arguments import Fixed, as_integer
from .tracing import is_tracing, patched


class Spline(Fixed):
    """Piecewise polynomials that take the net's place: `CorrectedModel(data, Spline())`.

    The fit chooses the mesh and refines it until a finer one moves no answer. It meets the
    equation exactly at points of its own, so `num_domain` and `num_boundary` play no part.

    It needs an interval or a rectangle, with or without time, one equation for each output, and
    derivatives up to the fourth order. It has `fit`, and no `compile` or `train`.

    Parameters
    ----------
    outputs : int
        The number of columns of the solution: `Spline(2)` for a system of two equations.
    max_coefficients : int, optional
        The size beyond which the mesh is not refined. The default is 200,000 in one dimension,
        and 4,000 to 40,000 in several. A fit that needs more says so. Memory and time grow about
        in proportion.
    """

    _fixed = ("outputs", "max_coefficients")
    trainable_variables = ()

    def __init__(self, outputs: int = 1, max_coefficients: int | None = None) -> None:
        self.outputs = as_integer("outputs", outputs, 1)
        if max_coefficients is not None:
            max_coefficients = as_integer("max_coefficients", max_coefficients, 1)
        self.max_coefficients = max_coefficients
        self._output_transform: Any = None  # these two as on DeepXDE's nets
        self._auxiliary_vars: Any = None
        self._jets: Jets | None = None

    def apply_output_transform(self, transform: Callable[[Any, Any], Any]) -> None:
        """As for a DeepXDE net: the solution is `transform(x, y)`, with y the spline."""
        self._output_transform = native(transform)

    def apply_feature_transform(self, transform: Any) -> None:
        """Refuse: a spline is a function of the coordinates themselves."""
        raise NotImplementedError(
            "A Spline takes no feature transform: its mesh adapts to any scale. Leave the call "
            "out, and state a periodicity that it built in as dde.icbc.PeriodicBC."
        )

    def __call__(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        return self._call(inputs)

    def _call(self, inputs: tf.Tensor) -> tf.Tensor:
        if self._jets is not None:
            y = self._jets.values(inputs)
        elif not is_tracing():
            raise TypeError("A Spline holds no solution of its own; call `model.predict`.")
        else:  # a trace that only looks at the problem gets something that varies
            y = tf.matmul(tf.sin(inputs), tf.ones((inputs.shape[1], self.outputs), inputs.dtype))
        return y if self._output_transform is None else self._output_transform(inputs, y)

    def __repr__(self) -> str:
        most = self.max_coefficients
        return f"Spline({self.outputs}{f', max_coefficients={most}' if most else ''})"


class Jets:
    """Inside a trace: a table with a row for each point, and `outputs` columns for each derivative.

    `levels` gathers the part of it that each total order takes, as the user's code asks for them.
    """

    def __init__(self, table: tf.Tensor, outputs: int) -> None:
        self.table, self.outputs = table, outputs
        self.levels: list[tf.Tensor] = []
        self._functions: list[tf.Tensor] = []
        self._x: Any = None

    def given_to(self, spline: Spline) -> Any:
        """A context in which the spline has these jets."""
        return patched(spline, "_jets", self)

    def values(self, x: tf.Tensor) -> tf.Tensor:
        if self._x is not None and x is not self._x:
            raise NoSpline("the problem evaluates the solution at other points than its own")
        self._x = x
        return self._level(0)

    def _level(self, order: int) -> tf.Tensor:
        """The derivatives of one total order, as a function of x."""
        if order < len(self.levels):
            return self._functions[order]
        if order > HIGHEST_ORDER:
            raise NoSpline(f"the problem has derivatives beyond order {HIGHEST_ORDER}")
        x, dimension = self._x, self._x.shape[1]
        of_order = np.flatnonzero(derivatives(dimension, order).sum(axis=1) == order)
        width, real = len(of_order) * self.outputs, x.dtype.as_numpy_dtype
        # Tracing takes longer than a small fit. These operations have the shortest gradients.
        level = tf.slice(self.table, [0, of_order[0] * self.outputs], [-1, width])
        level.set_shape([x.shape[0], width])

        def slope(upstream: tf.Tensor) -> tf.Tensor:
            upstream, higher = tf.convert_to_tensor(upstream), self._level(order + 1)
            if dimension > 1:  # a copy of the level's columns for each coordinate
                higher = tf.matmul(higher, _shifts(dimension, order, self.outputs).astype(real))
                upstream = tf.matmul(upstream, np.tile(np.eye(width, dtype=real), dimension))
            sums = np.repeat(np.eye(dimension, dtype=real), width, axis=0)
            return upstream * higher if sums.size == 1 else tf.matmul(upstream * higher, sums)

        def zero(x: tf.Tensor) -> tuple[tf.Tensor, Any]:
            """Made of x alone, so that a gradient by the jets does not come through here."""
            return tf.matmul(x, np.zeros((dimension, width), real)), slope

        self.levels.append(level)
        self._functions.append(tf.add_n([level, tf.custom_gradient(zero)(x)]))
        return self._functions[order]


def _shifts(dimension: int, order: int, outputs: int) -> Array:
    """The matrix that picks from the next level this level's derivative along each coordinate."""
    every = derivatives(dimension, order + 1)
    lower, higher = (every[every.sum(axis=1) == total] for total in (order, order + 1))
    picks = [(higher[:, None] == lower + unit).all(axis=2) for unit in np.eye(dimension, dtype=int)]
    return np.hstack([np.kron(pick, np.eye(outputs)) for pick in picks])


def standing_for(net: Net, call: Callable[..., tf.Tensor]) -> Any:
    """A context in which a net or a spline gives what `call` gives, with no transform after it."""
    return patched(net, "_call" if isinstance(net, Spline) else "call", call)
