"""Each set of measurements beside its fit, and each term's inputs, as a plot needs them."""

from collections.abc import Callable
from dataclasses import dataclass

from ..linalg.arrays import Array
from .samples import Samples


@dataclass(frozen=True)
class FittedSet:
    name: str  # as in a fit's report
    label: str  # its own name if the user gave one, and else its output's
    output: str | None  # what was measured, if that has a name
    run: str
    place: int  # among the run's conditions or columns
    coordinates: tuple[str, ...]
    points: Array
    values: Array
    fitted: Array
    curve: Callable[[Array], Samples] | None  # at any points
