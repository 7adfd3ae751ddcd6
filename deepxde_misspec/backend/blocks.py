"""A problem's residuals as named blocks, and the batches of points that they are taken at."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde
from ..linalg.arrays import Array
from ..linalg.markov import predecessors
from ..problem.discrepancy import Correction, Target
from ..problem.likelihoods import NORMAL, Likelihood
from ..problem.noise import Errors, Level
from ..problem.observations import SourceObservations, is_windowed, on_values
from ..problem.pde import condition_name, is_measured, sourced_equations
from .joint import Joint, points_per_row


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
    """Points that go through the networks together.

    `errors(x, y)` gives one column for each sweep. The blocks of a sweep have no point in
    common, so one backward pass differentiates them all.
    """

    points: Array
    sweeps: list[list[Block]]
    errors: Callable[[tf.Tensor, tf.Tensor], list[tf.Tensor]]


class Arrangement:
    """The blocks and the batches of a problem, at the points that it has. Conditions come first."""

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        self.blocks: list[Block] = []
        self.size = 0
        self.points: Array = joint.data.train_x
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
        bc = self.joint.data.bcs[index]
        count = (rows.stop - rows.start) // points_per_row(bc)
        starts = (rows.start + part * count for part in range(points_per_row(bc)))
        sourced = isinstance(bc, SourceObservations)
        return self._add(
            condition_name(index, bc),
            points,
            *(slice(start, start + count) for start in starts),
            at=bc.points if is_windowed(bc) else None,
            noise=getattr(bc, "noise", None),
            errors=getattr(bc, "errors", Errors()),
            values=np.resize(np.ravel(bc.values), count).astype(np.float64)
            if is_measured(bc)
            else np.zeros(0),
            condition=index,
            timed=points.shape[1] == 1
            or isinstance(self.joint.data.geom, dde.geometry.GeometryXTime),
            equation=bc.equation if sourced else None,
            component=bc.component if on_values(bc) else None,
        )

    def _condition_batches(self) -> list[Batch]:
        """One batch for all conditions on values, which need no derivative; one for each other."""
        spans = self.joint.condition_rows()
        groups: list[list[int]] = [[]]
        for index, bc in enumerate(self.joint.data.bcs):
            if spans[index].stop > spans[index].start and not isinstance(bc, SourceObservations):
                if on_values(bc) and ("condition", index) not in self.joint.targets:
                    groups[0].append(index)
                else:
                    groups.append([index])
        batches = []
        for group in filter(None, groups):
            points, rows = _stacked(self.points, {index: spans[index] for index in group})
            if group[0] in self.joint.whole_batch:
                points, rows = self.points, {group[0]: spans[group[0]]}
            blocks = [self._add_condition(index, points, rows[index]) for index in group]
            batches.append(Batch(points, [blocks], partial(_conditions, self.joint, points, rows)))
        return batches

    def _equation_batches(self) -> list[Batch]:
        """One batch for collocation points and measured sources, and one for each penalty."""
        joint, bcs = self.joint, self.joint.data.bcs
        spans = joint.condition_rows()
        sourced = sourced_equations(joint.data)
        wanted: dict[Any, slice] = {
            i: spans[i] for i, bc in enumerate(bcs) if isinstance(bc, SourceObservations)
        }
        inside = slice(sum(joint.data.num_bcs), len(self.points))
        if len(sourced) < joint.equation_count and inside.stop > inside.start:
            wanted["collocation"] = inside
        points, rows = _stacked(self.points, wanted)
        sweeps = []
        for equation in range(joint.equation_count):
            if equation in sourced:
                enforced = [i for i in rows if i != "collocation" and bcs[i].equation == equation]
                sweeps.append([self._add_condition(i, points, rows[i]) for i in enforced])
            elif "collocation" in rows:
                name = f"equation {equation}"
                sweeps.append([self._add(name, points, rows["collocation"], equation=equation)])
        batches = [Batch(points, sweeps, partial(_equations, joint, sweeps))] if sweeps else []
        for correction in joint.corrections:
            kind, index = correction.targets[0]
            where = self.points[spans[index]] if kind == "condition" else points
            if correction.penalty and len(where):
                noise = np.full(len(where), np.sqrt(len(where) / correction.penalty))
                sweeps = [
                    [
                        self._add(
                            f"penalty on {correction.name}[{i}]",
                            where,
                            slice(0, len(where)),
                            noise=noise,
                        )
                    ]
                    for i in range(len(correction.targets))
                ]
                batches.append(Batch(where, sweeps, partial(_penalty, joint, correction)))
        return batches


def _stacked(points: Array, spans: dict[Any, slice]) -> tuple[Array, dict[Any, slice]]:
    """Some spans of the points, stacked, and where each now stands."""
    ends = np.cumsum([0] + [span.stop - span.start for span in spans.values()]).tolist()
    rows = {key: slice(*ends[i : i + 2]) for i, key in enumerate(spans)}
    return np.vstack([points[:0], *(points[span] for span in spans.values())]), rows


def _conditions(
    joint: Joint, points: Array, rows: dict[int, slice], x: tf.Tensor, y: tf.Tensor
) -> list[tf.Tensor]:
    return [tf.concat([joint.condition(i, points, x, y, row) for i, row in rows.items()], axis=0)]


def _equations(
    joint: Joint, sweeps: list[list[Block]], x: tf.Tensor, y: tf.Tensor
) -> list[tf.Tensor]:
    residuals = joint.equations(x, y)

    def error(block: Any) -> tf.Tensor:
        residual = residuals[block.equation]
        # Collocation points stand last, so one trace serves any number of them.
        rows = block.sources[0] if block.measured else slice(block.sources[0].start, None)
        part = residual if block.size == x.shape[0] else residual[rows]
        return part - joint.data.bcs[block.condition].values if block.measured else part

    return [tf.concat([error(block) for block in sweep], axis=0) for sweep in sweeps]


def _penalty(joint: Joint, correction: Correction, x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
    return tf.split(correction(x, joint.caller(x, y)), len(correction.targets), axis=1)
