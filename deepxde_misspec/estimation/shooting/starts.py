"""The search for the best minimum: several starts, each led in by a process noise that shrinks.

Under a large process noise the filter follows the data whatever the parameters, and the fit is one
of the slopes. So it has none of the minima at which a long oscillation slips by a period.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ..._deadline import out_of_time
from ...linalg.arrays import Array
from ...problem.magnitudes import Magnitudes, magnitudes
from ...problem.value import Problem, Run, Sensor, parameter
from ...solvers.integrator.solver import Forcing
from .descent import Minimum, OnStep, descend
from .effects import Variation
from .objective import Errors, Objective
from .residuals import lack_of_fit, misfit_share, plain_misfits

log = logging.getLogger(__name__)

_EQUAL = 0.1  # nats, which is more than a rough descent leaves
ROUGH = 1e-5  # the integrator's tolerance during the search
_STEPS, _LEADING_STEPS = 60, 15  # of a descent, and of one under each process noise
_ENOUGH, _LEADING_ENOUGH = 0.02, 0.5  # nats
_FIRST_FORCE = 3.0  # the change of a variable in one gap, against the error of a sensor
_SHRINKING, _LAST_FORCE = 8.0, 1e-7  # the factor from one force to the next, and the least
_FOLLOWED = 0.15  # a sensor's error, against the spread of its values
_FEWEST, _PATIENT, _MOST = 5, 12, 30  # starts: always, if the best shows a misfit, and at most
_SWAPS = 3  # pairs of parameters, the nearest in size
_SAME = 0.5  # nats, within which two starts count as having found one minimum


def first_values(problem: Problem, sizes: Magnitudes, guessed: bool = True) -> Array:
    """The user's guesses, or else the sizes. A start that is measured is its first measurement."""
    values = np.zeros(len(problem.unknowns))
    for index, unknown in enumerate(problem.parameters):
        size = sizes.parameters[index] * (
            -1 if (unknown.guess or 0) < 0 or unknown.upper <= 0 else 1
        )
        inside = unknown.lower < size < unknown.upper
        known = unknown.guess is not None and (guessed or not inside)
        values[problem.places[:, index]] = (unknown.guesses or unknown.guess) if known else size
    for (index, order), sensors in _measured_starts(problem).items():
        by_run = [
            _first_reading(run, sensors, order, sizes.parameters[index]) for run in problem.runs
        ]
        values[problem.places[:, index]] = np.median(by_run) if index in problem.varying else by_run
    return values


def _measured_starts(problem: Problem) -> dict[tuple[int, int], list[int]]:
    """By parameter and order of the derivative, the sensors of a state whose start is unknown."""
    readings: dict[int, list[int]] = {}
    for index, sensor in enumerate(problem.sensors):
        if _is_a_state(sensor):
            readings.setdefault(sensor.reading.data[0], []).append(index)
    free = {
        parameter(i): i for i, unknown in enumerate(problem.parameters) if unknown.guess is None
    }
    return {
        (free[start], order): readings[index]
        for index, state in enumerate(problem.states)
        for order, start in enumerate(state.starts)
        if index in readings and start in free
    }


def _is_a_state(sensor: Sensor) -> bool:
    return sensor.reading.op == "jet" and sensor.reading.data[1] == (0,)


def _first_reading(run: Run, sensors: list[int], order: int, size: float) -> float:
    values = run.values[np.isin(run.sensors, sensors)]
    values = values if run.windows is None else values[:0]
    return 0.0 if order else values[0] if len(values) else size


def _swapped(problem: Problem, sizes: Magnitudes, values: Array) -> Iterator[Array]:
    """With two parameters of one dimension in each other's place, as uptake and loss can be."""
    shared = [index for index, unknown in enumerate(problem.parameters) if not unknown.per_run]
    logs = np.log(sizes.parameters)
    pairs = sorted((abs(logs[i] - logs[j]), i, j) for i, j in combinations(shared, 2))
    for _, *pair in [close for close in pairs if close[0] < 1][:_SWAPS]:
        places, other = problem.places[0, pair], values.copy()
        other[places] = values[places[::-1]]
        yield other


def filterable(problem: Problem) -> Problem:
    """With normal errors of unknown levels, and a window's mean as the value at its middle."""

    def plain(run: Run) -> Run:
        if run.windows is not None:
            times, values = (
                run.times - run.windows / 2,
                run.values / np.where(run.windows, run.windows, 1),
            )
            run = replace(run, times=times, values=values, windows=None)
            run = run.part(np.argsort(times, kind="stable"))
        return replace(run, levels=np.ones(len(run.times)))

    sensors = tuple(Sensor(sensor.name, sensor.reading) for sensor in problem.sensors)
    return replace(problem, sensors=sensors, runs=tuple(map(plain, problem.runs)))


def is_lost(plain: Objective, z: Array, errors: Errors) -> bool:
    """Whether the filter follows the data, with these errors, and the equations alone do not."""
    levels = errors.levels
    if np.max(levels / plain.spreads) > _FOLLOWED:
        return False
    point = plain.at(z, errors.independent, ROUGH, differentiate=False)
    return point is None or bool(
        np.any(plain_misfits(plain, point.predictions.values) > 5 * levels)
    )


def shrinking_forces(plain: Objective, further: Callable[[], bool] = bool) -> Iterator[Errors]:
    """For a `filterable` problem. Under the first the filter follows any data.

    The last no longer moves a stable solution. Chaos needs `further` ones.
    """
    runs, force = plain.problem.runs, _FIRST_FORCE
    longest = max(len(np.unique(run.times)) for run in runs)
    gap = max(run.end - run.start for run in runs) / longest or 1.0
    while force * longest > 1 or (force > _LAST_FORCE and further()):
        forcing = Forcing(force * plain.variable_sizes / np.sqrt(gap), plain.spreads[plain.sensors])
        yield replace(plain.first_errors(), forcing=forcing)
        force /= _SHRINKING


class Search:
    """The minima of one objective, under independent errors."""

    def __init__(
        self, objective: Objective, rng: np.random.Generator, max_steps: int, on_step: OnStep
    ) -> None:
        self.objective, self.rng, self.max_steps, self.on_step = objective, rng, max_steps, on_step

    def minima(self) -> list[Minimum]:
        """The best first, once that is confirmed."""
        found: list[Minimum] = []
        misfit, mixed = True, bool(self.objective.effects)
        for count, z in enumerate(self._starts(found), 1):
            for attempt in (self.direct, self.led_in):
                wanted = attempt == self.direct or misfit or (count == 1 and not mixed)
                if wanted and (minimum := attempt(z)):
                    found.append(minimum)
                    found.sort(key=lambda fitted: fitted.cost)
                    misfit = self._may_miss(minimum) if found[0] is minimum else misfit
            repeats = sum(other.cost < found[0].cost + _SAME for other in found)
            least = (_PATIENT if misfit else _FEWEST) // (1 + mixed)  # random effects cost far more
            confirmed = count >= least and repeats >= 2 + misfit
            if confirmed or (found and out_of_time()):
                break
        log.info("%d starts led to the costs %s", count, [round(other.cost, 1) for other in found])
        # Among equals, the user's guesses say which is meant.
        equal = [other for other in found if other.cost < found[0].cost + _EQUAL]
        first = self.objective.transform.inverse(
            first_values(self.objective.problem, self.objective.sizes)
        )
        guessed = [unknown.guess is not None for unknown in self.objective.problem.unknowns]
        equal.sort(
            key=lambda other: round(float(np.linalg.norm((other.point.z - first)[guessed])), 1)
        )
        return equal + found[len(equal) :]

    def _may_miss(self, minimum: Minimum) -> bool:
        """On a short record no test tells a wrong minimum from a large noise."""
        if self.objective.effects:  # a run that is lost shows, since the others are followed
            return misfit_share(self.objective, minimum) > 2 * _FOLLOWED
        large = misfit_share(self.objective, minimum) > _FOLLOWED and self.objective.estimated.any()
        return bool(large or lack_of_fit(self.objective, minimum))

    def direct(self, z: Array, variation: Variation | None = None) -> Minimum | None:
        errors = self.objective.first_errors()
        errors = replace(errors, variation=variation or errors.variation)
        return descend(
            self.objective, z, errors, ROUGH, min(_STEPS, self.max_steps), _ENOUGH, self.on_step
        )

    def continued(self, minimum: Minimum) -> Minimum | None:
        """From the minimum of a part of the record. It is led in if it misses far more."""
        found = self.direct(minimum.point.z)
        if found is None or np.any(found.errors.levels > 2 * minimum.errors.levels):
            others = filter(None, [found, self.led_in(minimum.point.z)])
            found = min(others, key=lambda other: other.cost, default=None)
        return found

    def led_in(self, z: Array) -> Minimum | None:
        plain, led = self._plain, False
        last = plain.first_errors()

        def further() -> bool:
            return led and is_lost(plain, z, last)

        for errors in shrinking_forces(plain, further):
            steps = min(_LEADING_STEPS, self.max_steps)
            errors = replace(errors, variation=last.variation)
            if minimum := descend(plain, z, errors, ROUGH, steps, _LEADING_ENOUGH, self.on_step):
                z, last, led = minimum.point.z, minimum.errors, True
        return self.direct(z, last.variation) if led else None

    @cached_property
    def _plain(self) -> Objective:
        return Objective(filterable(self.objective.problem), self.objective.sizes)

    def _starts(self, found: list[Minimum]) -> Iterator[Array]:
        """The guesses, the sizes, swaps in the best, and then random ones about those."""
        problem, transform = self.objective.problem, self.objective.transform
        centres = [first_values(problem, plain := self.objective.sizes)]
        if any(unknown.guess is not None for unknown in problem.parameters):
            plain = magnitudes(problem, guessed=False)
            centres.append(first_values(problem, plain, guessed=False))
        starts = [transform.inverse(values) for values in centres]
        yield from starts
        if found:
            yield from map(transform.inverse, _swapped(problem, plain, found[0].point.values))
        moved = np.ones(len(problem.parameters))
        moved[[index for index, _ in _measured_starts(problem)]] = 0.0
        signless = moved * [unknown.guess is None for unknown in problem.parameters]
        for count in range(len(starts), _MOST):
            centre = found[0].point.z if found and count % 3 == 2 else starts[count % len(starts)]
            steps, signs = np.zeros(len(centre)), np.ones(len(centre))
            steps[problem.places] = moved * self.rng.normal(0, 1 + count / _MOST, len(moved))
            flipped = signless * self.rng.random(len(moved)) * (count >= _FEWEST) > 0.75
            signs[problem.places] = np.where(flipped, -1, 1)
            yield signs * np.clip(centre, min(starts[0].min(initial=0), -10), None) + steps
