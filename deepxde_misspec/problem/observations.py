"""Measurements of the solution and of the source, with their noise."""

from typing import Any, Literal

import deepxde as dde
import numpy as np

from ..numerics.arrays import Array
from .arguments import Fixed, as_columns, as_integer, require_finite

Noise = Array | Literal["unknown"] | None


class _Measurements(Fixed, dde.icbc.PointSetBC):
    """Checked points, values and noise. Masked rows are dropped."""

    _fixed = ("noise", "equation")

    def __init__(self, points: Any, values: Any, component: int, noise: Any) -> None:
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
        sigma = _noise_column(noise, len(x))
        columns = {"points": x, "values": y} | ({} if sigma is None else {"noise": sigma})
        masked: Any = np.ma.getmaskarray(np.ma.hstack(list(columns.values()))).any(axis=1)
        for name, column in columns.items():
            remedy = "Drop those rows, or mask them with numpy.ma.masked_invalid."
            require_finite(name, np.where(masked[:, None], 0.0, column.data), remedy)
        if masked.all():
            raise ValueError("`points` holds no observations; give at least one unmasked row.")
        super().__init__(x.data[~masked], y.data[~masked], component)
        self.noise: Noise = noise if sigma is None else sigma.data[~masked, 0]


def _noise_column(noise: Any, count: int) -> np.ma.MaskedArray | None:
    """One standard deviation per point, or None where the noise is not given in numbers."""
    expected = "a positive standard deviation (one, or one per point), 'unknown', or None if exact"
    if noise is None or isinstance(noise, str | bool):
        if noise not in (None, "unknown"):
            raise ValueError(f"`noise` is {noise!r}; expected {expected}.")
        return None
    sigma = as_columns("noise", noise)
    if sigma.shape not in ((1, 1), (count, 1)):
        raise ValueError(
            f"`noise` has shape {np.shape(noise)} for {count} points; expected {expected}."
        )
    if (sigma.filled(1.0) <= 0).any():
        raise ValueError(f"`noise` holds {sigma.min():g}; expected {expected}.")
    return np.ma.repeat(sigma, count // len(sigma), axis=0)


class Observations(_Measurements):
    """Measurements of one component of the solution: a `PointSetBC` that knows its noise.

    Parameters
    ----------
    points : array_like, shape (N, dimension) or (N,)
        Where the measurements were taken. Rows masked here or in `values` are left out.
    values : array_like, shape (N,) or (N, 1)
        What was measured, in your own units.
    component : int
        The column of the solution that was measured.
    noise : float, array_like of shape (N,), "unknown" or None
        The standard deviation of the measurement error. "unknown" has it estimated; None says
        that the values are exact.
    """

    def __init__(self, points: Any, values: Any, component: int = 0, noise: Any = None) -> None:
        if isinstance(component, float | str):
            raise TypeError(
                f"`component` must be one whole number, but is {component!r}. Give a noise level "
                "by name, as noise=."
            )
        super().__init__(points, values, as_integer("component", component), noise)


class SourceObservations(_Measurements):
    """Measurements of the source f: the corrected residual at these points equals these values.

    Write the equation without f. It is then enforced at these points alone, and not at
    collocation points, where f is not known.

    Parameters
    ----------
    points, values, noise
        As for `Observations`.
    equation : int
        The index of the equation, in the list that your function returns.
    """

    def __init__(self, points: Any, values: Any, equation: int = 0, noise: Any = None) -> None:
        self.equation = as_integer("equation", equation)
        super().__init__(points, values, 0, noise)

    def error(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse to act as a condition on the solution, which a plain PDE would make it."""
        raise TypeError("SourceObservations need a CorrectedPDE or a CorrectedTimePDE.")
