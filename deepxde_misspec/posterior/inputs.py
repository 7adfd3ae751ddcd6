"""The inputs of learned terms: their names, and the values that the data reach."""

from dataclasses import dataclass

import numpy as np

from ..discretization.base import Discretization
from ..discretization.code import SOLUTION_VALUES
from ..linalg.arrays import Array
from ..problem.forms import Target


@dataclass(frozen=True)
class TermInputs:
    """What a problem's discrepancies and Functions receive, at one vector of values."""

    space: Discretization
    values: Array

    def in_equation(self) -> list[str]:
        """The discrepancies and Functions that have a value at every point."""
        problem = self.space.problem
        return [name for name in problem.terms if name not in problem.outside_equation]

    def names(self, term: str) -> tuple[str, ...]:
        problem = self.space.problem
        for correction in problem.corrections:
            if correction.name == term:
                return correction.input_names
        if term in problem.outside_equation:
            count = problem.terms[term].inputs
            return tuple(f"a{i}" for i in range(count))
        # A Function's arguments have no names, but are mostly coordinates or the state.
        x = self.reached()
        state = self.space.evaluator(SOLUTION_VALUES, self.values, x)

        known = dict(zip([*problem.coordinates, *problem.outputs], [*x.T, *state.T]))
        return tuple(
            next((label for label in known if np.allclose(known[label], column, 1e-5, 0)), f"a{i}")
            for i, column in enumerate(self.at(term, x).T)
        )

    def unused(self, term: str) -> dict[str, float]:
        """The inputs that the data did not choose, each with a value that it takes."""
        pieces = getattr(self.space.unknowns.terms[term], "pieces", None)
        names = self.names(term)
        used = (
            {index for piece in pieces for index in piece.inputs} if pieces else range(len(names))
        )
        if len(used) == len(names):
            return {}
        middles = np.median(self.seen(term), axis=0)
        return {name: float(middles[i]) for i, name in enumerate(names) if i not in used}

    def at(self, term: str, x: Array) -> Array:
        """One column for each input, at the points x."""
        evaluator = self.space.evaluator
        return evaluator(evaluator.inputs_of(term), self.values, x)

    def seen(self, term: str) -> Array:
        """The inputs on which a term was learned. Those that a condition gives count too."""
        given = [b.points for b in self.space.blocks if b.condition is not None and not b.measured]
        x = np.vstack([self.reached(), *given])
        if self.space.problem.domain.is_space_time:
            x = x[x[:, -1] <= self.reached()[:, -1].max()]
        return self.at(term, x)

    def covered(self, target: Target | None) -> Array:
        """The `reached` points within the measurements' own extent, and the measurements."""
        x = self.reached(20_000, target)
        measured = [b.points for b in self.space.blocks if b.measured and b.equation is None]
        if not measured or (target and target[0] == "condition"):
            return x
        points = np.vstack(measured)
        low, high = points.min(axis=0), points.max(axis=0)
        return np.vstack([np.where(high > low, np.clip(x, low, high), x), points])

    def reached(self, count: int = 2000, target: Target | None = None) -> Array:
        """Points at which an equation (or the target) is enforced, among the measurements."""
        blocks = [block for block in self.space.blocks if not block.smooths]
        concerned = [
            b for b in blocks if (b.belongs_to(target) if target else b.equation is not None)
        ]
        points = np.unique(np.vstack([block.points for block in concerned or blocks]), axis=0)
        if measured := [b.points for b in blocks if b.measured and b.equation is None]:
            low, high = np.vstack(measured).min(axis=0), np.vstack(measured).max(axis=0)
            margin = np.where(high > low, 0.02 * (high - low), np.inf)
            near = ((points >= low - margin) & (points <= high + margin)).all(axis=1)
            points = points[near] if near.sum() >= 10 else points
        return points[np.sort(np.random.default_rng(0).permutation(len(points))[:count])]
