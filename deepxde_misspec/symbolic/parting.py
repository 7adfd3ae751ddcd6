"""Where formulas that agree on the data part from each other."""

import numpy as np

from ..linalg.arrays import Array, rms
from .formulas.formula import Formula

_APART = 0.1  # the spread of the formulas, against their size
_FURTHEST = 3.0  # times an input's range, beyond its ends
STEP = 0.05  # of that range, from one trial to the next


def agreed_ranges(
    formulas: list[Formula], weights: Array, columns: dict[str, Array]
) -> dict[str, tuple[float, float]]:
    """How far each input can be taken beyond the data before the formulas part; else infinity."""
    table, ranges = np.array(list(columns.values())), {}
    size = rms(_values(formulas[:1], table))
    distances = np.linspace(0, _FURTHEST, round(_FURTHEST / STEP) + 1)
    for index, (name, column) in enumerate(columns.items()):
        ends = []
        for sign, edge in ((-1, column.argmin()), (1, column.argmax())):
            ray = np.tile(table[:, [edge]], len(distances))
            ray[index] += sign * distances * np.ptp(column)
            apart = _spread(formulas, weights, ray, size) > _APART
            ends.append(
                ray[index, max(int(apart.argmax()) - 1, 0)] if apart.any() else sign * np.inf
            )
        ranges[name] = (float(ends[0]), float(ends[1]))
    return ranges


def part_between(formulas: list[Formula], weights: Array, columns: dict[str, Array]) -> bool:
    """Whether they part at combinations of inputs that are each within the data's range."""
    table = np.array(list(columns.values()))
    mixed = np.random.default_rng(0).permuted(table, axis=1)
    size = rms(_values(formulas[:1], table))
    along, across = (np.mean(_spread(formulas, weights, inputs, size)) for inputs in (table, mixed))
    return bool(across > max(_APART, 2 * along))


def _values(formulas: list[Formula], table: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array(
            [formula.evaluate(list(table), list(np.array(formula.values))) for formula in formulas]
        )


def _spread(formulas: list[Formula], weights: Array, table: Array, size: float) -> Array:
    """The weighted RMS difference from the first formula, where each counts as one at most."""
    values = _values(formulas, table)
    with np.errstate(all="ignore"):
        gaps = abs(values - values[0]) / np.maximum(abs(values[0]), size or abs(values).max())
    gaps = np.where(np.isfinite(values[0]), np.minimum(np.nan_to_num(gaps, nan=1.0), 1.0), 0.0)
    return np.sqrt(np.average(gaps**2, 0, weights))
