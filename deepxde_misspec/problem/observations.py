"""Measurements of the solution and of the source, with their noise."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde, native
from .._types import Condition, Tensor
from ..linalg.arrays import Array
from .arguments import Fixed, as_columns, as_integer, as_operator, needs_input, present_rows
from .discrepancy import as_column
from .noise import Errors, Level, copied_rows, errors_of, level_column
from .windows import window_points, window_rule


class _Measurements(Fixed, dde.icbc.PointSetBC):
    """Checked points, values and noise. Rows with a masked or missing entry are dropped."""

    _fixed = ("noise", "equation", "operator", "errors", "name", "window")

    def __init__(self, points: Any, values: Any, component: int, noise: Any, name: Any) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f"`name` must be a non-empty string, but is {name!r}.")
        self.name: str | None = name
        x, y = as_columns("points", points), as_columns("values", values)
        if np.ndim(values) == 0:
            y = np.ma.repeat(y, len(x), axis=0)
        elif np.ndim(points) == 1 and len(y) == 1:
            x = x.T
        if y.shape != (len(x), 1):
            raise ValueError(
                f"`values` has shape {np.shape(values)}, but `points` has length {len(x)}; "
                f"expected one value per point, shape ({len(x)},) or ({len(x)}, 1). "
                "Give each measured component its own set of observations."
            )
        sigma = level_column(noise, len(x))
        kept = present_rows(
            {"points": x, "values": y} | ({} if sigma is None else {"noise": sigma})
        )
        if not kept.any():
            raise ValueError("`points` holds no observations; give at least one unmasked row.")
        rows = np.flatnonzero(kept)
        copies = rows[copied_rows(x.data[kept], y.data[kept, 0]) & (noise is not None)]
        errors = errors_of(noise, y.data[kept, 0], rows)
        self.errors: Errors = replace(errors, repeated=tuple(copies.tolist()))
        recorded = self.errors.likelihood.recorded(y.data[kept])
        super().__init__(x.data[kept], recorded, component)
        estimated: Any = None if noise is None else "unknown"
        self.noise: Level = estimated if sigma is None else sigma.data[kept, 0]


class Observations(_Measurements):
    """Measurements of the solution: a `PointSetBC` that knows its noise.

    Parameters
    ----------
    points : array_like, shape (N, dimension) or (N,)
        Where the measurements were taken. A row that is masked or missing (NaN or None) here,
        in `values` or in `noise` is left out.
    values : array_like, shape (N,) or (N, 1)
        What was measured, in your own units.
    component : int
        The column of the solution that was measured.
    noise : float, array_like of shape (N,), "unknown", "auto", Noise or None
        The standard deviation of a normal error. "unknown" has it estimated. With "auto" the data
        also choose among independent errors, correlated errors and process noise. None says that
        the values are exact. A `Noise` gives other kinds of error, or one level to several sets.
    operator : callable, optional
        What was measured, if that is no component: `operator(x, y)` is written like an equation,
        and gives an acceleration, a flux or a sum of species, say.
    name : str, optional
        How reports, warnings and plots refer to the set. By default "Observations 0", with its
        place in your list of conditions.
    window : float or array_like of shape (N,), optional
        Each value is the integral of what is observed, over that long before its time: weekly
        cases, or a day's urine. Time is the last coordinate.
    """

    def __init__(
        self,
        points: Any,
        values: Any,
        component: int = 0,
        noise: Any = None,
        operator: Any = None,
        name: str | None = None,
        window: Any = None,
    ) -> None:
        if isinstance(component, float | str):
            raise TypeError(
                f"`component` must be one whole number, but is {component!r}. Give a noise level "
                "by name, as noise=."
            )
        operator = as_operator("operator", operator, "lambda t, u: dde.grad.hessian(u, t)")
        if operator is not None and component:
            raise ValueError(
                "Give `component` or `operator`, not both: the operator gets all of y."
            )
        super().__init__(points, values, as_integer("component", component), noise, name)
        self.window = None if window is None else _windows(window, points, self.errors.rows)
        plain = operator is None and window is not None
        self.operator = partial(_output, component) if plain else operator

    def collocation_points(self, X: Any) -> Array:
        """As in DeepXDE. With a `window`, they are the nodes of its quadrature."""
        return self.points if self.window is None else window_points(self.points, self.window)

    def error(
        self, X: Any, inputs: Any, outputs: Tensor, beg: int, end: int, aux_var: Tensor = None
    ) -> tf.Tensor:
        """As in DeepXDE."""
        if self.operator is None:
            return super().error(X, inputs, outputs, beg, end, aux_var)
        if needs_input(self.operator):
            raise TypeError("An `operator` with three arguments needs a CorrectedModel.")
        return self.error_of(native(self.operator)(inputs, outputs), inputs, slice(beg, end))

    def error_of(self, result: Any, x: tf.Tensor, rows: slice) -> tf.Tensor:
        """The error, given the operator's result at the points x, of which these rows are ours."""
        found = as_column("The result of `operator`", result, x)[rows]
        if self.window is not None:
            weights = np.outer(window_rule()[1], self.window)[..., None].astype(self.points.dtype)
            found = tf.reduce_sum(tf.reshape(found, weights.shape) * weights, axis=0)
        return found - self.values


def _output(component: int, x: Any, y: Any) -> tf.Tensor:
    y = y[0] if isinstance(y, tuple) else y
    if component >= y.shape[1]:
        raise ValueError(f"`component` is {component}; expected one of the {y.shape[1]} outputs.")
    return y[:, component : component + 1]


def _windows(window: Any, points: Any, rows: Any) -> Array:
    """Those of the rows that are kept."""
    lengths = as_columns("window", window).filled(np.nan)
    if lengths.shape not in ((1, 1), (len(as_columns("points", points)), 1)):
        raise ValueError(
            f"`window` has shape {np.shape(window)}; expected one number, or one per point."
        )
    kept = lengths[rows if len(lengths) > 1 else 0 * rows, 0]
    if not np.all(np.isfinite(kept) & (kept > 0)):
        raise ValueError(
            f"`window` holds {kept.min():g}; expected positive lengths of time, or None."
        )
    return kept


def is_windowed(condition: Condition) -> bool:
    return getattr(condition, "window", None) is not None and isinstance(condition, Observations)


class SourceObservations(_Measurements):
    """Measurements of the source f: the corrected residual at these points equals these values.

    Write the equation without f. The integrator learns f as a function of time. Collocation
    enforces the equation at these points alone, since f is not known elsewhere.

    Parameters
    ----------
    points, values, noise, name
        As for `Observations`.
    equation : int
        The index of the equation, in the list that your function returns.
    """

    def __init__(
        self,
        points: Any,
        values: Any,
        equation: int = 0,
        noise: Any = None,
        name: str | None = None,
    ) -> None:
        self.equation = as_integer("equation", equation)
        super().__init__(points, values, 0, noise, name)

    def error(self, *args: Any, **kwargs: Any) -> Tensor:
        """Refuse to act as a condition on the solution, which a plain PDE would make it."""
        raise TypeError("SourceObservations need a CorrectedPDE or a CorrectedTimePDE.")


def measures_operator(condition: Condition) -> bool:
    return isinstance(condition, Observations) and condition.operator is not None


def on_values(condition: Condition) -> bool:
    """Whether a condition compares one component of the solution with numbers."""
    plain = isinstance(condition, dde.icbc.PointSetBC | dde.icbc.DirichletBC | dde.icbc.IC)
    return plain and not (measures_operator(condition) or isinstance(condition, SourceObservations))


def with_noise(condition: Condition, noise: Any) -> Any:
    """A copy with this noise if the condition is one of DeepXDE's own and holds data.

    An operator that is set to one value throughout is a constraint, such as a slope of zero.
    """
    if type(condition) is dde.icbc.PointSetBC:
        return Observations(condition.points, condition.values.numpy(), condition.component, noise)
    if type(condition) is not dde.icbc.PointSetOperatorBC or not np.ptp(condition.values.numpy()):
        return condition
    like, noisy = (
        Observations(condition.points, condition.values.numpy(), 0, noise),
        copy.copy(condition),
    )
    noisy.points, noisy.values, noisy.noise, noisy.errors = (
        like.points,
        like.values,
        like.noise,
        like.errors,
    )
    return noisy


def with_open_errors(condition: Condition) -> Any:
    """A copy in which the data choose the model of the errors, if only their level was open."""
    errors = getattr(condition, "errors", None)
    if errors is None or not isinstance(condition.noise, str) or errors.correlated or errors.stated:
        return condition
    return with_errors(condition, correlated="auto", dynamics=True)


def with_errors(condition: Condition, **changes: Any) -> Any:
    """A copy of some measurements, with these fields of their `Errors` changed."""
    return _changed(condition, errors=replace(condition.errors, **changes))


def reading_through(condition: Condition, operator: Any) -> Any:
    """A copy of some observations that measures this operator."""
    return _changed(condition, operator=operator)


def without_copies(condition: Condition) -> Any:
    """The condition without the rows that repeat earlier ones exactly."""
    errors = getattr(condition, "errors", None)
    if errors is None or not errors.repeated:
        return condition
    return restricted(condition, ~np.isin(errors.rows, errors.repeated))


def restricted(condition: Condition, rows: np.ndarray) -> Any:
    """A copy of some noisy measurements with the rows of this mask alone."""
    noise, errors = condition.noise, condition.errors
    return _changed(
        condition,
        points=condition.points[rows],
        values=tf.constant(condition.values.numpy()[rows]),
        noise=noise if isinstance(noise, str) else noise[rows],
        errors=replace(errors, rows=errors.rows[rows]),
        window=condition.window[rows] if is_windowed(condition) else None,
    )


def _changed(condition: Condition, **attributes: Any) -> Any:
    other = copy.copy(condition)
    vars(other).update(attributes)
    return other
