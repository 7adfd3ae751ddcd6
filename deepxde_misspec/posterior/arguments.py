"""The arguments with which a user calls a learned term, and the range that the data reached."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._messages import figure, warn
from ..linalg.arrays import Array
from ..problem.arguments import as_points
from ..warnings import ExtrapolationWarning
from .samples import Samples

_MARGIN = 0.05  # how far inputs may leave their learned range, as a fraction of it


def as_function(
    name: str,
    names: Sequence[str],
    unused: dict[str, float],
    outside: Callable[[Array], list[str]] | None,
    values: Callable[[Array], Samples],
) -> Callable[..., Samples]:
    """What `Posterior.function` returns. An input that is `unused` may be left out."""

    def learned(*columns: Any, **named: Any) -> Samples:
        nonlocal outside
        if columns[1:] or named or np.shape(columns[:1])[2:] != (len(names),):
            named = {n: value for n, value in unused.items() if n in names[len(columns) :]} | named
        x = stacked_inputs(name, names, columns, named)[0]
        if outside and (found := outside(x)):
            outside = None  # an ODE solver would repeat the warning at every step
            warn(
                f"The call takes the {found[0]}. The term only goes on smoothly there, and its "
                "band does not cover that. Use a law from `discover`, or add data.",
                ExtrapolationWarning,
            )
        return values(x)

    return learned


def departures(term: str, names: Sequence[str], seen: Array, inputs: Array) -> list[str]:
    """The columns of a term's inputs that leave the range of those that were `seen`."""
    ranges = zip(seen.min(axis=0), seen.max(axis=0), _MARGIN * np.ptp(seen, axis=0))
    return [
        f"input {name!r} of {term!r} from {_range(new.min(), new.max())}, outside the "
        f"range {_range(low, high)} on which it was learned"
        for name, new, (low, high, margin) in zip(names, inputs.T, ranges)
        if new.min() < low - margin or new.max() > high + margin
    ]


def _range(*ends: float) -> str:
    return " to ".join(map(figure, ends))


def stacked_inputs(
    owner: str, names: Sequence[str], columns: Sequence[Any], named: Any
) -> tuple[Array, tuple[int, ...]]:
    """Inputs given by position or by name, as one row for each point, and the shape they had."""
    if len(columns) == 1 and not named and np.ndim(columns[0]) == 2 and len(names) > 1:
        return as_points("inputs", columns[0], len(names)), np.shape(columns[0])[:1]
    if len(columns) > len(names) or set(named) != set(names[len(columns) :]):
        raise TypeError(f"{owner} takes the inputs {tuple(names)}, each once, by position or name.")
    arrays = [np.asarray(a) for a in (*columns, *(named[name] for name in names[len(columns) :]))]
    shapes = [array.shape for array in arrays]
    # A flat array beside a column of its length holds the same points, and does not span a grid.
    arrays = [a[:, None] if a.ndim == 1 and (len(a), 1) in shapes else a for a in arrays]
    try:
        spread = np.broadcast_arrays(*arrays)
    except ValueError as error:
        raise ValueError(
            f"{owner} got inputs of shapes {shapes}; expected shapes that broadcast together."
        ) from error
    table = np.column_stack([array.ravel() for array in spread])
    return as_points("inputs", table, len(names)), spread[0].shape
