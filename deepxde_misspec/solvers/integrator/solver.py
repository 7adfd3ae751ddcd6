"""The integrator, as the rest of the package sees it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ...expression.graph import Node, rewritten
from ...expression.switches import switches
from ...linalg.arrays import Array
from ...problem.first_order import first_order
from ...problem.value import TIME, Log, Problem, Run, State, derivative
from .sweep import sweep
from .tape import recorded
from .windows import Windows

TOLERANCE = 1e-7  # relative, for each step
# A trial that blows up or rings must end soon: the steps it may take, and more for each stop.
_STEPS, _STEPS_PER_STOP = 20_000, 100
_NOTHING, _NO_ROWS, _NO_HISTORY = np.zeros(0), np.zeros((0, 2)), np.zeros((0, 2, 0, 0))


@dataclass(frozen=True)
class Forcing:
    """White noise on the equations, against the noise of the sensors."""

    forces: Array  # for each variable, the standard deviation of its integral over a unit of time
    levels: Array  # for each measurement, the standard deviation of its error


@dataclass(frozen=True)
class Predictions:
    """For all measurements. Under a forcing, each is predicted from those before it."""

    values: Array
    jacobian: Array  # by all unknown values; it has no columns if it was not asked for
    variances: Array | None  # of the innovations


@dataclass(frozen=True)
class Path:
    """The variables at some times, with NaN from where the integration `failed`.

    Under a forcing, the measurements are among the times. The second axis of each array then is for
    before and after them, and otherwise has one entry twice.
    """

    values: Array  # (times, 2, variables)
    slopes: Array  # (times, 2, variables, parameters)
    transitions: Array  # (times, 2, variables, variables), from the time before
    covariances: Array  # likewise
    asked: Array  # where the times that were asked for stand
    failed: float  # infinity if it did not


class Integrator:
    """Solves one problem for any values of its unknowns.

    `scales` gives for each parameter a change that matters, for the error of the sensitivities.
    """

    def __init__(self, problem: Problem, scales: Array) -> None:
        self.problem, self.system = problem, first_order(problem.corrected)
        self._windows = Windows.of(problem)
        self._totals = self._windows and Integrator(self._windows.problem, scales)
        tape, self._constants = recorded(
            self.system, problem.readings, len(problem.parameters), len(problem.inputs)
        )
        self._tape, self._scales = tuple(tape), np.array(scales, float)
        ends = np.cumsum([0, *(len(run.times) for run in problem.runs)]).tolist()
        self.rows = [slice(*ends[i : i + 2]) for i in range(len(problem.runs))]
        self._stops = [
            (run.times - run.start, run.sensors.astype(np.int64)) for run in problem.runs
        ]
        self._inputs = [self._inputs_of(run, run.start, run.end) for run in problem.runs]

    def predict(
        self,
        values: Array,
        tolerance: float = TOLERANCE,
        forcing: Forcing | None = None,
        differentiate: bool = True,
    ) -> Predictions | None:
        """None if a run has no solution for these values."""
        found = self.by_run(values[self.problem.places], tolerance, forcing, differentiate)
        return found and replace(found, jacobian=self.by_values(found.jacobian))

    def by_values(self, jacobian: Array) -> Array:
        """From a Jacobian by each run's own parameters."""
        if jacobian.shape[1] in (0, count := len(self.problem.unknowns)):
            return jacobian
        found = np.zeros((len(jacobian), count))
        for rows, places in zip(self.rows, self.problem.places):
            found[rows, places] = jacobian[rows]
        return found

    def by_run(
        self, table: Array, tolerance: float, forcing: Forcing | None, differentiate: bool = True
    ) -> Predictions | None:
        """For a row of parameters for each run. The Jacobian is by those of a measurement's run."""
        if self._windows and self._totals:
            totals, of = self._totals.by_run(table, tolerance, None, differentiate), self._windows
            return totals and Predictions(of(totals.values), of(totals.jacobian), None)
        problem, count = self.problem, self.rows[-1].stop
        scales = self._scales if differentiate or forcing else _NOTHING
        found, forces = (
            np.empty((count, 2 + len(scales))),
            forcing.forces**2 if forcing else _NOTHING,
        )
        # The search for random effects solves each trial many times, so it gives up sooner.
        spare = _STEPS // 20 if len(problem.varying) and tolerance > TOLERANCE else _STEPS
        for index, (rows, inputs) in enumerate(zip(self.rows, self._inputs)):
            measured = _measured(problem.runs[index], forcing.levels[rows]) if forcing else _NO_ROWS
            steps = spare + _STEPS_PER_STOP * (rows.stop - rows.start + len(inputs[1]))
            parameters = np.ascontiguousarray(table[index])
            failed = sweep(
                self._tape, self._constants, inputs, parameters, scales, _NOTHING,
                *self._stops[index], measured, forces, tolerance, steps, found[rows], _NO_HISTORY,
            )  # fmt: skip
            if failed < np.inf:
                return None
        if not np.isfinite(found[:, 0].sum() + found[:, 2:].sum()):
            return None
        return Predictions(found[:, 0], found[:, 2:], found[:, 1] if forcing else None)

    def path(
        self,
        run: Run,
        parameters: Array,
        times: Array,
        tolerance: float = TOLERANCE,
        *,
        differentiate: bool = False,
        forcing: Forcing | None = None,
        initial: Array | None = None,
    ) -> Path:
        """Of any run, at times from its start on. `initial` replaces the initial values.

        The `levels` of a forcing are those of this run's measurements.
        """
        count, sensors, measured = len(self.system.variables), np.full(len(times), -1), _NO_ROWS
        if forcing:
            times, sensors = np.r_[run.times, times], np.r_[run.sensors, sensors]
        order = np.argsort(times, kind="stable")
        if forcing:
            measured = np.zeros((len(times), 2))
            measured[: len(run.times)] = _measured(run, forcing.levels)
            measured = measured[order]
        scales = self._scales if differentiate or forcing else _NOTHING
        forces = forcing.forces**2 if forcing else _NOTHING
        history = np.full((len(times), 2, count, 1 + len(scales) + 2 * len(forces)), np.nan)
        inputs = self._inputs_of(run, run.start, times.max())
        steps = 20 * _STEPS + _STEPS_PER_STOP * (len(times) + len(inputs[1]))
        failed = sweep(
            self._tape, self._constants, inputs, np.array(parameters, float), scales,
            _NOTHING if initial is None else np.array(initial, float), times[order] - run.start,
            sensors[order].astype(np.int64), measured, forces, tolerance, steps,
            np.empty((len(times), 2 + len(scales))), history,
        )  # fmt: skip
        parts = np.split(history, np.cumsum([1, len(scales), len(forces)]), axis=3)
        asked = np.argsort(order)[len(run.times) if forcing else 0 :]
        return Path(parts[0][..., 0], *parts[1:], asked, run.start + failed)  # type: ignore[call-arg, arg-type]

    def backwards(
        self,
        run: Run,
        parameters: Array,
        times: Array,
        tolerance: float,
        differentiate: bool,
        initial: Array | None,
    ) -> Path:
        """As `path`, at times before the run's start."""
        logs = tuple(Log(-log.times[::-1], log.values[::-1], log.cubic) for log in run.inputs)
        mirrored = replace(run.part(slice(0)), start=-run.start, inputs=logs)
        found = self._mirrored.path(
            mirrored, parameters, -times, tolerance, differentiate=differentiate, initial=initial
        )
        return replace(found, failed=-found.failed if found.failed < np.inf else np.inf)

    @cached_property
    def _mirrored(self) -> "Integrator":
        """The same variables, as states of first order in minus the time."""
        system = self.system
        renamed = {TIME: -TIME} | {x: derivative(i) for i, x in enumerate(system.variables)}
        rates, starts = (
            rewritten(nodes, lambda node, _: renamed.get(node))
            for nodes in (system.rates, system.starts)
        )
        states = tuple(
            State(str(i), derivative(i, 1) + rate, (start,))
            for i, (rate, start) in enumerate(zip(rates, starts))
        )
        runs = tuple(replace(run.part(slice(0)), windows=None) for run in self.problem.runs)
        return Integrator(
            replace(self.problem, states=states, sensors=(), terms=(), runs=runs), self._scales
        )

    def _inputs_of(self, run: Run, start: float, end: float) -> tuple[float, Array, Array]:
        """The fields of `Inputs`. A narrow pulse in the equations gets knots too."""
        sudden = _sudden_changes(self.system.rates, start, end, len(self._scales))
        knots = np.unique(np.concatenate([[start], sudden, *(log.times for log in run.inputs)]))
        knots = knots[knots >= start]
        lines = np.zeros((len(knots), 4, len(run.inputs)))
        for column, log in enumerate(run.inputs):
            lines[:, :, column] = log.taylor(knots)
        return float(start), np.r_[knots - start, np.inf], lines


def _measured(run: Run, levels: Array) -> Array:
    return np.column_stack([run.values, levels**2])


@lru_cache(256)
def _sudden_changes(rates: tuple[Node, ...], start: float, end: float, parameters: int) -> Array:
    """Those whose times do not depend on the parameters."""
    with np.errstate(all="ignore"):
        return switches(rates, 0, np.array([start]), np.array([end]), np.full(parameters, np.nan))
