"""The fit of one edited problem. It is a function of plain values, so any worker can make it."""

import time
from collections.abc import Callable, Iterable
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from .._deadline import limited_to, out_of_time, seconds_left
from ..estimation.shooting.descent import descend
from ..estimation.shooting.gaussian import linearised
from ..estimation.shooting.objective import Errors, Objective
from ..estimation.shooting.residuals import misfit_share
from ..estimation.shooting.starts import ROUGH, Search
from ..estimation.shooting.terms import NEAR, Trial
from ..linalg.arrays import Array
from ..linalg.machine import blas_threads
from ..problem.magnitudes import Magnitudes
from ..problem.value import Problem

_FIRST_STEPS, _STEPS = 4, 30  # from each start, and then from the best
_ENOUGH = 0.05  # nats
_RESTING = 0.01  # of a parameter's size: a distance from its bound that counts as none


@dataclass(frozen=True)
class Refit:
    problem: Problem
    sizes: Magnitudes
    starts: list[Array]  # of the values
    led: bool  # whether a process noise is to lead it in, if it does not follow the data otherwise
    errors: Errors | None = None  # if they are about known
    released: Array | None = None  # a further start, if a parameter of the others is on a bound

    def promise(self) -> float:
        """The cost that one linearisation at its first start expects."""
        objective = Objective(self.problem, self.sizes)
        z, errors = (
            objective.transform.inverse(self.starts[0]),
            self.errors or objective.first_errors(),
        )
        point = objective.at(z, errors, ROUGH)
        return linearised(objective, point, errors, np.inf).cost if point else np.inf

    def __call__(self) -> Trial | None:
        objective = Objective(self.problem, self.sizes)
        starts = list(map(objective.transform.inverse, self.starts))
        errors = self.errors or objective.first_errors()
        firsts = (descend(objective, z, errors, ROUGH, _FIRST_STEPS, _ENOUGH) for z in starts)
        found = min(filter(None, firsts), key=attrgetter("cost"), default=None)
        if found and found.promised > _ENOUGH:
            found = descend(objective, found.point.z, found.errors, ROUGH, _STEPS, _ENOUGH) or found
        if self.released is not None:
            z = objective.transform.inverse(self.released)
            other = descend(objective, z, errors, ROUGH, _STEPS, _ENOUGH)
            found = min(filter(None, [found, other]), key=attrgetter("cost"), default=None)
        if self.led and (found is None or misfit_share(objective, found) > NEAR):
            led = Search(objective, np.random.default_rng(0), _STEPS, None).led_in(starts[0])
            found = min(filter(None, [found, led]), key=attrgetter("cost"), default=None)
        return Trial(objective, found) if found else None


def off_their_bounds(trial: Trial) -> Array | None:
    """Its values, with those that rest on a bound set to their sizes. None if there are none.

    A wrong equation often drives a parameter there. An edit may need it again, but a descent from
    the bound stays in a local minimum.
    """
    transform, point = trial.objective.transform, trial.minimum.point
    effects = np.linalg.norm(trial.minimum.squares.jacobian, axis=0) * point.slopes
    typical, slopes = transform(np.zeros(len(point.z)))
    resting = transform.bounded & (effects < 1) & (point.slopes < _RESTING * slopes)
    return np.where(resting, typical, point.values) if resting.any() else None


def results_of(
    jobs: Iterable[Callable[[], Any]], executor: futures.Executor | None, tick: Callable[[], object]
) -> list[Any]:
    """In their order. A job that fails gives None, and one that finds no time left, False."""
    found, run = [], partial(_run, time.time() + seconds_left())
    for result in executor.map(run, jobs) if executor else map(run, jobs):
        found.append(result)
        tick()
    return found


def _run(end: float, job: Callable[[], Any]) -> Any:
    """A worker knows nothing of the caller's settings."""
    with limited_to(max(end - time.time(), 1e-9)), blas_threads(1), np.errstate(all="ignore"):
        if out_of_time():
            return False
        with suppress(ArithmeticError, ValueError):
            return job()
    return None
