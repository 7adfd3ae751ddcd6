"""A problem's residuals as named blocks, and the batches of points that they are taken at."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..linalg.arrays import Array
from ..linalg.markov import predecessors
from ..problem.forms import Target
from ..problem.formulation import Formulation
from ..problem.likelihoods import NORMAL, Likelihood
from ..problem.noise import Errors, Level


@dataclass(frozen=True, eq=False)
class Block:
    """The residuals of one equation, condition, set of observations or penalty."""

    name: str
    rows: slice  # in the vector of all residuals
    points: Array  # one for each row
    # The points of its batch that its rows depend on: several slices for a pair or a window.
    sources: tuple[slice, ...]
    noise: Level = None
    errors: Errors = Errors()
    values: Array = field(default_factory=lambda: np.zeros(0))  # what was measured, if anything
    equation: int | None = None
    condition: int | None = None
    component: int | None = None  # set if the rows compare this component with values
    penalty: tuple[str, int] | None = None  # the correction and its column, if they penalise one
    # Whether a collocation meets these rows exactly, and each row's share of the domain.
    constrained: bool = False
    weights: Array | None = None
    give: float = 1e-13  # stands for no slack at all, in the standard deviation of a held row
    smooths: bool = False  # the rows are a prior on the solution, whose amplitude is estimated

    # If a white force acts on these rows of an equation, the time that they span.
    duration: float = 0.0
    timed: bool = True  # whether the last coordinate is one along which errors can be correlated

    @property
    def forced(self) -> bool:
        return self.duration > 0

    @cached_property
    def observed(self) -> Array:
        """A mask of the rows that are not censored."""
        return self.likelihood.observed(self.values) if self.measured else np.ones(self.size, bool)

    @cached_property
    def predecessors(self) -> tuple[Array, Array]:
        """For each row, the one before it at its sensor and the time between them."""
        return predecessors(self.points, self.observed & self.timed)

    @cached_property
    def increments(self) -> Array | None:
        """If the values may be a running total of counts: what each row adds to the one before."""
        previous, gaps = self.predecessors
        if not self.noisy or np.any(self.values % 1) or np.isfinite(gaps).sum() < 4:
            return None
        added = self.values - self.values[previous]
        if min(added.min(), self.values.min()) < 0 or not added.any():
            return None
        return np.maximum(np.where(np.isfinite(gaps), added, self.values), 1.0)

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def measured(self) -> bool:
        return bool(len(self.values))

    @property
    def likelihood(self) -> Likelihood:
        return self.errors.likelihood

    @cached_property
    def unit(self) -> float:
        """The error in the user's units that a noise level of one stands for."""
        return 1.0 if self.likelihood is NORMAL else self.likelihood.unit(self.values)

    @property
    def exact(self) -> bool:
        return self.noise is None and not (self.smooths or self.forced)

    @property
    def noisy(self) -> bool:
        return self.measured and not self.exact

    @property
    def estimated(self) -> bool:
        return isinstance(self.noise, str)

    def belongs_to(self, target: Target) -> bool:
        kind, index = target
        return getattr(self, kind) == index


@dataclass(frozen=True)
class Batch:
    """Points at which the solution is taken together.

    The blocks of a sweep have no point in common, so one backward pass differentiates them all.
    """

    points: Array
    sweeps: list[list[Block]]

    @property
    def blocks(self) -> list[Block]:
        return [block for sweep in self.sweeps for block in sweep]


class Arrangement:
    """The blocks and the batches of a problem. Conditions come first."""

    def __init__(self, problem: Formulation, points: Sequence[Array] | None = None) -> None:
        """`points` are those of each condition and then of collocation: by default, the user's."""
        self.problem = problem
        self.blocks: list[Block] = []
        self.size = 0
        points = points or [*(c.batch for c in problem.conditions), problem.collocation]
        self.points, spans = _stacked(dict(enumerate(points)), problem.collocation)
        *self._spans, self._inside = spans.values()
        self.batches = self._condition_batches()
        self.condition_size = self.size
        self.batches += self._equation_batches()

    def _add(
        self, name: str, points: Array, *sources: slice, at: Array | None = None, **details: Any
    ) -> Block:
        """Its rows stand `at` some points, or else at those of its first source."""
        count = sources[0].stop - sources[0].start
        block = Block(
            name,
            slice(self.size, self.size + count),
            points[sources[0]] if at is None else at,
            sources,
            **details,
        )
        self.blocks.append(block)
        self.size += count
        return block

    def _add_condition(self, index: int, points: Array, rows: slice) -> Block:
        condition = self.problem.conditions[index]
        count = (rows.stop - rows.start) // condition.points_per_row
        starts = (rows.start + part * count for part in range(condition.points_per_row))
        return self._add(
            condition.name,
            points,
            *(slice(start, start + count) for start in starts),
            at=None if condition.window is None else condition.points,
            noise=condition.noise,
            errors=condition.errors,
            values=np.resize(condition.values, count * condition.measured).astype(np.float64),
            condition=index,
            timed=self.problem.dimension == 1 or self.problem.domain.has_time,
            equation=condition.equation,
            component=condition.component if condition.kind == "value" else None,
        )

    def _condition_batches(self) -> list[Batch]:
        """One batch for all conditions on values, which need no derivative; one for each other."""
        spans, conditions = self._spans, self.problem.conditions
        groups: list[list[int]] = [[]]
        for index, condition in enumerate(conditions):
            if spans[index].stop > spans[index].start and condition.kind != "source":
                if condition.kind == "value" and ("condition", index) not in self.problem.targets:
                    groups[0].append(index)
                else:
                    groups.append([index])
        batches = []
        for group in filter(None, groups):
            points, rows = _stacked({i: self.points[spans[i]] for i in group}, self.points)
            if conditions[group[0]].whole_batch:
                points, rows = self.points, {group[0]: spans[group[0]]}
            batches.append(
                Batch(points, [[self._add_condition(i, points, rows[i]) for i in group]])
            )
        return batches

    def _equation_batches(self) -> list[Batch]:
        """One batch for collocation points and measured sources, and one for each penalty."""
        problem, spans, sourced = self.problem, self._spans, self.problem.sourced_equations
        sources = {i: c.equation for i, c in enumerate(problem.conditions) if c.kind == "source"}
        wanted: dict[Any, Array] = {index: self.points[spans[index]] for index in sources}
        if len(sourced) < problem.equation_count and len(inside := self.points[self._inside]):
            wanted["collocation"] = inside
        points, rows = _stacked(wanted, self.points)
        sweeps = []
        for equation in range(problem.equation_count):
            if equation in sourced:
                enforced = [index for index in sources if sources[index] == equation]
                sweeps.append([self._add_condition(i, points, rows[i]) for i in enforced])
            elif "collocation" in rows:
                name = f"equation {equation}"
                sweeps.append([self._add(name, points, rows["collocation"], equation=equation)])
        batches = [Batch(points, sweeps)] if sweeps else []
        for correction in problem.corrections:
            kind, index = correction.targets[0]
            where = self.points[spans[index]] if kind == "condition" else points
            if correction.penalty and len(where):
                noise, every = (
                    np.full(len(where), np.sqrt(len(where) / correction.penalty)),
                    slice(0, len(where)),
                )
                columns = ((correction.name, i) for i in range(len(correction.targets)))
                sweeps = [
                    [
                        self._add(
                            "penalty on {}[{}]".format(*c), where, every, noise=noise, penalty=c
                        )
                    ]
                    for c in columns
                ]
                batches.append(Batch(where, sweeps))
        return batches


def _stacked(parts: dict[Any, Array], like: Array) -> tuple[Array, dict[Any, slice]]:
    """Some sets of points, stacked in the float of others, and where each now stands."""
    ends = np.cumsum([0, *map(len, parts.values())]).tolist()
    rows = {key: slice(*ends[i : i + 2]) for i, key in enumerate(parts)}
    return np.vstack([like[:0], *parts.values()]).astype(like.dtype), rows


def gathered(factor: Array, sources: Sequence[slice]) -> Array:
    """A factor at the points that a block's rows depend on."""
    if len(sources) == 1:
        return factor[sources[0]]
    return np.concatenate([factor[source] for source in sources], axis=1)
