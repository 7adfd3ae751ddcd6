"""A fit with draws about it: what a posterior holds, and what analyses are handed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..backend.code import script_of
from ..discretization.base import USE_SIMULATE, Discretization, Run
from ..discretization.code import Predictor, Quantity
from ..discretization.stack import Stack
from ..estimation.result import Fit
from ..estimation.runs import run_fits
from ..linalg.arrays import Array
from ..problem.arguments import as_points
from ..problem.unknowns import Function
from .arguments import departures
from .draws import Draws
from .inputs import TermInputs
from .samples import Samples


@dataclass(frozen=True, eq=False)
class Sampled:
    fit: Fit
    draws: Draws
    # If this is one of several runs: all of them, and its place there.
    whole: "Sampled | None" = None
    place: int = 0
    # What the warning of points outside the geometry advises. None gives no warning.
    outside_remedy: str | None = USE_SIMULATE

    @property
    def space(self) -> Discretization:
        return self.fit.space

    @property
    def runs(self) -> list["Sampled"]:
        """Each run's part. A single problem is its own only run."""
        return self._parts if isinstance(self.space, Stack) else [self]

    @cached_property
    def _parts(self) -> list["Sampled"]:
        pairs = enumerate(zip(self.space.runs, run_fits(self.fit)))
        return [Sampled(fit, self.draws.of(run.indices), self, i) for i, (run, fit) in pairs]

    @property
    def run(self) -> Run:
        """Where a run stands in the whole."""
        return (self.whole or self).space.runs[self.place]

    @cached_property
    def inputs(self) -> TermInputs:
        return TermInputs(self.space, self.draws.centre)

    @cached_property
    def drawn_space(self) -> Discretization:
        """The space that the draws are values for."""
        if self.whole is not None:
            return self.whole.drawn_space.runs[self.place].space
        return self.space.linearised(self.draws.centre) if self.draws.linear else self.space

    @property
    def evaluator(self) -> Predictor:
        self.require_one_run()
        return self.drawn_space.evaluator

    def require_one_run(self) -> None:
        if isinstance(self.space, Stack):
            raise TypeError(
                "The posterior is of several experiments, each with its own solution. Choose one, "
                f"as in posterior[{self.space.runs[0].name!r}]."
            )

    def extrapolation(self, term: str) -> Callable[[Array], list[str]]:
        """A function that says which columns of inputs leave the range where `term` was learned."""
        holders = (self.whole or self).holders(self.run.owners[term], alike=False)
        seen = np.vstack([run.inputs.seen(name) for run, name in holders])
        names, unused = self.inputs.names(term), self.inputs.unused(term)
        used = [index for index, name in enumerate(names) if name not in unused]
        return lambda x: departures(term, [names[i] for i in used], seen[:, used], x[:, used])

    def require_same_equation(self) -> None:
        """A new trace would mix these draws with whatever the user's code closes over now."""
        if not self.space.is_current():
            raise ValueError(
                "The equation or a condition no longer computes what it did when this posterior "
                "was made: a value that it uses has changed, as a loop's variable does. Set the "
                "value back, or give each equation its own with functools.partial."
            )

    def at(self, quantity: Quantity, x: ArrayLike, draws: int | None = None) -> Samples:
        """A quantity at the points x, in every draw or in so many."""
        self.require_one_run()
        points = as_points("x", x, self.space.problem.dimension)
        if self.outside_remedy:
            self.space.warn_if_outside(points, self.outside_remedy)
        return Samples(self.draws.evaluate(self.evaluator, quantity, points, draws))

    def holders(self, target: Any, alike: bool = True) -> list[tuple["Sampled", str]]:
        """The runs that have the discrepancy or Function which the user means, with its name there.

        With `alike`, the terms of several runs that only have one name count as one.
        """
        corrections = [c.name for c in self.space.unknowns.corrections]
        names, name = list(self.space.unknowns.terms), getattr(target, "name", target)
        found = [
            (run, local, whole)
            for run, place in zip(self.runs, self.space.runs)
            for local, whole in place.owners.items()
            if whole in ((corrections or names) if target is None else names)
            and (target is None or name in (whole, local))
        ]
        if isinstance(target, Function):  # several may have its name
            found = [f for f in found if target in script_of(f[0].space).functions] or found
        if len({local if alike else whole for _, local, whole in found}) != 1:
            raise ValueError(
                f"`target` is {target!r}; expected the name of a discrepancy or a Function of the "
                f"model, which has {names or 'none'}."
            )
        return [(run, local) for run, local, _ in found]
