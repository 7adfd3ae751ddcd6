"""Finite differences, for the few variables that are in no dense layer."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..linalg.arrays import Array
from ..linalg.jacobian import Tile
from .blocks import Block
from .layout import Part

_FLIPPED = 12  # the rows that a jump is spread over


def difference_steps(values: Array, slopes: Array, epsilon: float) -> Array:
    """The step for each free value, given how fast it moves with its whitened unknown."""
    return np.cbrt(epsilon) * np.maximum(abs(values[: len(slopes)]), 0.01 * slopes)


def differenced(
    residuals: Callable[[Array], Array],
    blocks: list[Block],
    values: Array,
    part: Part,
    steps: Array,
    bounds: Array,
    compared: bool,
    real: DTypeLike,
) -> list[tuple[Part, Tile]]:
    """The tiles of the Jacobian for one part, which may be `compared` with something."""
    indices = range(part.span.start, part.span.stop)
    slope = _smeared if compared else _slope
    slopes = [slope(residuals, values, i, steps[i], bounds[:, i], real) for i in indices]
    columns = np.column_stack(slopes)[:, None]
    return [
        (part, Tile(block.rows, part.span, np.ones((block.size, 1, 1)), columns[block.rows]))
        for block in blocks
        if columns[block.rows].any()
    ]


def _slope(
    residuals: Callable[[Array], Array],
    values: Array,
    index: int,
    step: float,
    bounds: Array,
    real: DTypeLike,
) -> Array:
    """A central difference, widened if a guess is so far off that rounding hides its effect."""
    for widening in (1.0, 1e4, 1e8, 1e12):
        below, above = values.copy(), values.copy()
        ends = np.clip(values[index] + step * widening * np.array([-1, 1]), *bounds)
        below[index], above[index] = ends.astype(real)
        upper, lower = residuals(above), residuals(below)
        if widening > 1 and not np.isfinite(upper - lower).all():
            break
        slope = (upper - lower) / (above[index] - below[index])
        clear = abs(upper - lower) > 100 * np.finfo(real).eps * abs(upper)
        if 2 * clear.sum() > np.count_nonzero(slope):
            break
    return slope


def _smeared(
    residuals: Callable[[Array], Array],
    values: Array,
    index: int,
    step: float,
    bounds: Array,
    real: DTypeLike,
) -> Array:
    """A difference that is wide enough for a jump to pass several points.

    The true derivative is a spike between the points. Spread over a few, it has the same sum.
    """
    centre, slope, flipped = residuals(values), None, 0
    for width in max(step, 1e-7 * abs(values[index])) * 2.0 ** np.arange(-6, 26):
        below, above = values.copy(), values.copy()
        below[index], above[index] = np.clip(
            values[index] + np.array([-width, width]), *bounds
        ).astype(real)
        upper, lower = residuals(above), residuals(below)
        if not np.isfinite(upper - lower).all():
            break
        clear = abs(upper + lower - 2 * centre) > 1e3 * np.finfo(real).eps * abs(centre)
        count = np.sum(clear & (abs(upper + lower - 2 * centre) > 0.2 * abs(upper - lower)))
        if count > flipped:
            slope, flipped = (upper - lower) / (above[index] - below[index]), count
        if flipped >= _FLIPPED or (flipped and width > abs(values[index]) / 4):
            break
    return _slope(residuals, values, index, step, bounds, real) if slope is None else slope
