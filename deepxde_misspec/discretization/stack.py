"""Several runs as one space. Each keeps its own solution, mesh and traces."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..linalg.arrays import Array
from ..linalg.arrow import Arrow, ArrowJacobian, Strip
from ..linalg.markov import Whitening
from ..problem.formulation import SOLUTION, Unknowns
from .base import Discretization, Run
from .layout import Order, Part
from .prior import Prior, blank_prior
from .traits import NET, SPLINE
from .unknowns import merged


class Stack(Discretization):
    """The values hold the solutions, then the terms, then the parameters. Rows go run by run."""

    def __init__(self, spaces: Mapping[str, Discretization]) -> None:
        unknowns, names = merged({name: space.code for name, space in spaces.items()})
        layout = _order(spaces, unknowns, names)
        self._runs: list[Run] = []
        blocks: list[Any] = []
        row = solved = 0
        for name, space in spaces.items():
            owners, solution_size = names[name], space.layout.span(SOLUTION).stop
            others = dict.fromkeys(p.owner for p in space.layout.parts if p.owner != SOLUTION)
            spans = [
                slice(solved, solved + solution_size),
                *(layout.span(owners[o]) for o in others),
            ]
            if len(indices := np.r_[tuple(spans)]) != space.layout.size:
                raise ValueError(
                    f"The experiment {name!r} shares a Discrepancy that has other inputs or "
                    "outputs there than in an earlier one. Give it its own, or its `equations`."
                )
            places = (
                slice(row, row + space.size),
                slice(len(blocks), len(blocks) + len(space.blocks)),
            )
            self._runs.append(run := Run(name, space, indices, *places, owners))
            blocks += [
                replace(b, name=run.label(b.name), rows=_moved(b.rows, row)) for b in space.blocks
            ]
            row, solved = row + space.size, solved + solution_size
        self.traits = NET if any(space.traits is NET for space in spaces.values()) else SPLINE
        super().__init__(layout, blocks, self._runs[0].space.trusted)
        uses = np.bincount(np.concatenate([run.indices for run in self._runs]))
        self._shared = np.flatnonzero(uses[: layout.free_size] > 1)
        self._priors: tuple[Prior, list[Prior]] | None = None

    @property
    def runs(self) -> list[Run]:
        return self._runs

    def mapped(self, change: Callable[[Any], Discretization]) -> "Stack":
        return Stack({run.name: change(run.space) for run in self.runs})

    @cached_property
    def _blanks(self) -> tuple[Prior, list[tuple[Prior, Array, Array]]]:
        """Blank priors. A run's comes with the places of its groups and its parameters."""
        whole, by_run = blank_prior(self.layout, np.zeros(self.layout.size)), []
        for run in self.runs:
            blank = blank_prior(run.space.layout, np.zeros(len(run.indices)))
            groups = np.zeros(len(blank.kinds), int)
            groups[blank.group] = whole.group[free(run)]
            by_run.append(
                (blank, groups, np.searchsorted(whole.scalars, run.indices[blank.scalars]))
            )
        return whole, by_run

    def priors(self, prior: Prior) -> list[Prior]:
        """Each run's part of a prior."""
        if (latest := self._priors) is None or latest[0] is not prior:
            by_run = [
                replace(
                    blank,
                    centre=prior.centre[run.indices],
                    gain=prior.gain[free(run)],
                    pivot=prior.pivot[free(run)],
                    prior_stds=prior.prior_stds[groups],
                    references=prior.references[groups],
                    tables=prior.tables[rows],
                    shapes=prior.shapes[groups],
                )
                for run, (blank, groups, rows) in zip(self.runs, self._blanks[1])
            ]
            self._priors = latest = (prior, by_run)
        return latest[1]

    def joined(self, priors: list[Prior]) -> Prior:
        """The prior of which these are the parts. Where they disagree, the first counts."""
        whole = blank_prior(self.layout, np.zeros(self.layout.size))
        for run, (_, groups, rows), run_prior in list(zip(self.runs, self._blanks[1], priors))[
            ::-1
        ]:
            whole.centre[run.indices], whole.tables[rows] = run_prior.centre, run_prior.tables
            whole.gain[free(run)], whole.pivot[free(run)] = run_prior.gain, run_prior.pivot
            whole.prior_stds[groups], whole.references[groups] = (
                run_prior.prior_stds,
                run_prior.references,
            )
            whole.shapes[groups] = run_prior.shapes
        return whole

    def residuals(self, values: Array) -> Array:
        return np.concatenate([run.space.residuals(values[run.indices]) for run in self.runs])

    def jacobian(
        self, prior: Prior, z: Array, sigma: Array, whitening: Whitening | None = None
    ) -> ArrowJacobian:
        place = np.full(len(z), -1)
        place[self._shared] = np.arange(len(self._shared))
        strips, tiles = [], []
        for run, own_prior in zip(self.runs, self.priors(prior)):
            columns = free(run)
            run_whitening = whitening.part(run.rows) if whitening else None
            found = run.space.jacobian(own_prior, z[columns], sigma[run.rows], run_whitening)
            border, kept = np.zeros((run.space.size, len(self._shared))), []
            for tile in found.tiles:
                start = tile.columns.start
                span = _moved(tile.columns, int(columns[start]) - start)
                tiles.append(replace(tile, rows=_moved(tile.rows, run.rows.start), columns=span))
                if place[span.start] < 0:
                    kept.append(tile)
                else:
                    border[tile.rows, _moved(span, place[span.start] - span.start)] = tile.dense()
            strips.append(
                Strip(replace(found, tiles=kept), border, run.rows, columns, place[columns] < 0)
            )
        return ArrowJacobian(strips, self._shared, tiles, (self.size, len(z)))

    def factorise(self, jacobian: ArrowJacobian) -> Arrow:
        parts = [run.space.factorise(s.jacobian) for run, s in zip(self.runs, jacobian.strips)]
        return Arrow(jacobian, parts, int(np.isin(self._shared, self._blanks[0].scalars).sum()))

    def layer_inputs(self, values: Array) -> dict[Part, Array]:
        inputs: dict[Part, list[Array]] = {}
        for run in self.runs:
            for part, layer_input in run.space.layer_inputs(values[run.indices]).items():
                inputs.setdefault(self.layout.part_at(run.indices[part.span.start]), []).append(
                    layer_input
                )
        return {part: np.vstack(column) for part, column in inputs.items()}

    def linearised(self, about: Array) -> "Stack":
        by_space = {run.space: about[run.indices] for run in self.runs}
        return self.mapped(lambda space: space.linearised(by_space[space]))

    def is_current(self) -> bool:
        return all(run.space.is_current() for run in self.runs)

    def prepare(self, values: Array) -> None:
        for run in self.runs:
            run.space.prepare(values[run.indices])

    def unenforced(self) -> str | None:
        found = ((run.name, run.space.unenforced()) for run in self.runs)
        return next((f"In the experiment {name!r}: {why}" for name, why in found if why), None)

    @property
    def order(self) -> int:
        return max(run.space.order for run in self.runs)

    @property
    def step_bytes(self) -> int:
        return sum(run.space.step_bytes for run in self.runs)

    def threads(self) -> Any:
        return max((run.space for run in self.runs), key=lambda space: space.order).threads()

    def __str__(self) -> str:
        kinds = {str(run.space) for run in self.runs}
        each = kinds.pop() if len(kinds) == 1 else self.traits.name
        return f"{each} for each of {len(self.runs)} experiments"


def free(run: Run) -> Array:
    """The indices of the values that a fit moves."""
    return run.indices[: run.space.layout.free_size]


def _moved(span: slice, shift: int) -> slice:
    return slice(span.start + shift, span.stop + shift)


def _order(
    spaces: Mapping[str, Discretization], unknowns: Unknowns, names: dict[str, dict[str, str]]
) -> Order:
    solutions = [part for space in spaces.values() for part in space.layout.owned(SOLUTION)]
    others: dict[str, list[Part]] = {}
    for run, space in spaces.items():
        for local_name, name in names[run].items():
            if local_name != SOLUTION and name not in others:
                others[name] = [
                    replace(part, owner=name) for part in space.layout.owned(local_name)
                ]
    owners = sorted(others, key=lambda name: name in unknowns.parameters)
    parts = solutions + [part for name in owners for part in others[name]]

    def read() -> Array:
        solved, learned = [], dict[str, Array]()
        for run, space in spaces.items():
            values = space.layout.read()
            solved.append(values[space.layout.span(SOLUTION)])
            for own, name in names[run].items():
                learned.setdefault(name, values[space.layout.span(own)])
        return np.concatenate([*solved, *(learned[name] for name in owners)])

    moved = len(parts) - unknowns.pinned * len(unknowns.parameters)
    return Order(parts, moved, unknowns, next(iter(spaces.values())).layout.real, read)
