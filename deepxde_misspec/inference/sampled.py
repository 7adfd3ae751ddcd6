"""A fit with draws about it: what a posterior holds, and what analyses are handed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..fitting.result import Fit
from ..graphs.evaluation import Evaluator, Quantity
from ..problem.arguments import as_points
from ..spaces.space import Space
from .draws import Draws
from .inputs import TermInputs
from .samples import Samples


@dataclass(frozen=True)
class Sampled:
    fit: Fit
    draws: Draws

    @property
    def space(self) -> Space:
        return self.fit.space

    @cached_property
    def inputs(self) -> TermInputs:
        return TermInputs(self.space, self.draws.centre)

    @cached_property
    def evaluator(self) -> Evaluator:
        linear = self.draws.linear
        return (self.space.linearised(self.draws.centre) if linear else self.space).evaluator

    def require_same_equation(self) -> None:
        """A new trace would mix these draws with whatever the user's code closes over now."""
        if not self.space.is_current():
            raise ValueError(
                "The equation or a condition no longer computes what it did when this posterior "
                "was made: a value that it uses has changed, as a loop's variable does. Set the "
                "value back, or give each equation its own with functools.partial."
            )

    def at(self, quantity: Quantity, x: Any, draws: int | None = None) -> Samples:
        """A quantity at the points x, in every draw or in so many."""
        points = as_points("x", x, self.space.joint.data.geom.dim)
        self.space.warn_if_outside(points)
        return Samples(self.draws.evaluate(self.evaluator, quantity, points, draws))

    def target(self, target: Any) -> str:
        """The name of the discrepancy or Function that the user means."""
        joint = self.space.joint
        corrections = [c.name for c in joint.corrections]
        names = corrections + [f.name for f in joint.functions]
        if target is None and len(corrections or names) == 1:
            return names[0]
        if (name := getattr(target, "name", target)) not in names:
            raise ValueError(
                f"`target` is {target!r}; expected the name of a discrepancy or a Function of the "
                f"model, which has {names or 'none'}."
            )
        return name
