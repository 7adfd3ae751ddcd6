"""The named blocks that the residuals of a problem come in."""

from dataclasses import dataclass

from ..numerics.arrays import Array
from ..problem.discrepancy import Target
from ..problem.observations import Noise


@dataclass(frozen=True, eq=False)
class Block:
    """The residuals of one equation, condition, set of observations or penalty."""

    name: str
    rows: slice  # in the vector of all residuals
    points: Array  # one for each row
    # The points of its batch that its rows depend on: one slice, or two for a paired condition.
    sources: tuple[slice, ...]
    noise: Noise = None
    measured: bool = False
    equation: int | None = None
    condition: int | None = None
    component: int | None = None  # set if the rows compare this component with values

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def exact(self) -> bool:
        return self.noise is None

    @property
    def estimated(self) -> bool:
        return isinstance(self.noise, str)

    def belongs_to(self, target: Target) -> bool:
        kind, index = target
        return getattr(self, kind) == index
