"""Expressions along the solution of a fit, where its data reach."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...expression.graph import Node
from ...linalg.arrays import Array, extent
from ...problem.first_order import evaluated
from ...problem.value import TIME, Run
from ...solvers.integrator.smoother import drawn_paths
from ...solvers.integrator.solver import Forcing, Integrator, Path
from .objective import Objective, Point

_FEWEST = 12  # points in each run


def forcing_of(objective: Objective, forcing: Forcing | None, index: int) -> Forcing | None:
    """That of one run."""
    return forcing and replace(forcing, levels=forcing.levels[objective.integrator.rows[index]])


def reached(run: Run, count: int) -> Array:
    """Times that are spread evenly in part, and in part as the measurements are."""
    times = np.unique(np.r_[run.start, run.times])
    shares = (np.linspace(0, 1, len(times)) + (times - times[0]) / (np.ptp(times) or 1.0)) / 2
    return np.interp(np.linspace(0, 1, max(count, _FEWEST)), shares, times)


def paths_of(
    integrator: Integrator,
    run: Run,
    values: Array,
    times: Array,
    tolerance: float,
    forcing: Forcing | None = None,
    differentiate: bool = False,
    initial: Array | None = None,
) -> list[tuple[Array, Path]]:
    """That from the run's start on and that before it, each with a mask of its times."""
    early = times < run.start
    later = partial(integrator.path, forcing=forcing, differentiate=differentiate, initial=initial)
    earlier = partial(
        integrator.backwards, differentiate=differentiate or bool(forcing), initial=initial
    )
    sides = ((~early, later), (early, earlier))
    return [(rows, side(run, values, times[rows], tolerance)) for rows, side in sides if rows.any()]


def variables_at(
    objective: Objective,
    point: Point,
    forcing: Forcing | None,
    tolerance: float,
    index: int,
    times: Array,
) -> tuple[Array, float]:
    """(1, times, variables) on one run's likeliest path, and the time at which that failed."""
    problem, rng = objective.problem, np.random.default_rng(0)
    found, failed = np.empty((1, len(times), len(objective.sizes.variables))), np.inf
    run, asked, forcing = (
        problem.runs[index],
        point.by_run[index],
        forcing_of(objective, forcing, index),
    )
    for rows, path in paths_of(objective.integrator, run, asked, times, tolerance, forcing):
        found[:, rows] = drawn_paths(path, np.zeros((1, path.slopes.shape[3])), np.zeros(1), rng)
        failed = min(failed, path.failed)
    return found, failed


class Solution:
    """The likeliest path of each run at one point. Under a forcing the data steer it."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        forcing: Forcing | None,
        tolerance: float,
        count: int = 200,
    ) -> None:
        self.problem = problem = objective.problem
        self._values = point.by_run
        self.times = [reached(run, count // len(problem.runs)) for run in problem.runs]
        self._variables = [
            variables_at(objective, point, forcing, tolerance, *run_times)[0]
            for run_times in enumerate(self.times)
        ]

    def __call__(self, columns: Sequence[Node]) -> Array:
        """A row for each of the `times`, run after run."""
        every = zip(self.problem.runs, self.times, self._variables, self._values[:, None])
        found = np.vstack([evaluated(self.problem, columns, *arguments)[0] for arguments in every])
        return np.nan_to_num(found, posinf=0, neginf=0)

    def box(self, index: int) -> Array:
        """The middle and the half-width of each input of a term. That of the time has its reach."""
        inputs, first = self.inputs(index), self.problem.calls(index)[0]
        for time in (end for run in self.problem.runs for end in run.reach or ()):
            inputs = np.vstack([inputs, np.where([x == TIME for x in first.args], time, inputs[0])])
        return np.array(extent(inputs))

    def inputs(self, index: int) -> Array:
        """Those of a term, in all its calls and in the runs that have it."""
        rows = self([self.problem.terms[index].gate])[:, 0] != 0
        return np.vstack([self(call.args)[rows] for call in self.problem.calls(index)])
