"""The backtest, through the integrator: what is held out, and the forecast of it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..estimation.shooting.descent import descend
from ..estimation.shooting.fit import ShootingFit, polished
from ..estimation.shooting.objective import Objective
from ..estimation.shooting.terms import Trial
from ..linalg.arrays import Array
from ..model.integrated import Solved
from ..posterior.shooting.methods import laplace
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.likelihoods import NORMAL
from ..problem.statement import Statement
from ..problem.value import Problem
from .backtest import DRAWS, EARLY, FEWEST, STEPS, Backtest, HeldOut, split_of, with_memory

_FEWEST_RUNS = 3  # from which whole runs are held out


@dataclass(frozen=True)
class _Forecast:
    """For all measurements. The first row of `solutions` and `memory` is the best fit's."""

    solutions: Array
    memory: Array  # the times of correlation
    levels: Array  # (draws, sensors)


def sets_of(statement: Statement, objective: Objective) -> dict[str, Array]:
    """The rows of what each sensor measured in each run."""
    return {
        statement.labels(index, sensor)[0]: rows.start + np.flatnonzero(run.sensors == sensor)
        for index, (run, rows) in enumerate(zip(objective.problem.runs, objective.integrator.rows))
        for sensor in np.unique(run.sensors).tolist()
    }


class Holdout:
    """The last quarter of the runs, but for their first values; or else that of the times."""

    def __init__(self, statement: Statement, whole: Objective, seed: int) -> None:
        self._statement, self._whole, self._seed = statement, whole, seed
        self._sets, self._times = sets_of(statement, whole), whole.problem.stacked("times")
        runs = whole.problem.runs
        kept = min(round(EARLY * len(runs)), len(runs) - 1)
        self._pools = _shared_levels(whole.problem, kept)
        self._runs: tuple[str, ...]
        if self._pools is None:
            self._runs, ends = (), [split_of(run.times) for run in runs]
        else:
            order = max(len(state.starts) for state in whole.problem.states)
            self._runs = tuple(run.name for run in runs[kept:])
            ends = [np.inf] * kept + [np.unique(run.times)[:order][-1] for run in runs[kept:]]
        self.late = self._times > np.repeat(ends, [len(run.times) for run in runs])
        for rows in () if self._runs else self._sets.values():
            self.late[rows] &= np.sum(~self.late[rows]) >= FEWEST  # else the set keeps all
        # A measured source drives the forecast, so none of it is held out.
        driving = [s.reading in whole.problem.sources.values() for s in whole.problem.sensors]
        self.late &= ~np.array(driving)[whole.sensors]
        self._split = max(filter(np.isfinite, ends), default=np.inf)

    def early(self, trial: Trial) -> Trial:
        """The same problem, fitted without what is held out."""
        problem, errors, rows = trial.problem, trial.minimum.errors, self._whole.integrator.rows
        runs = tuple(run.part(~self.late[row]) for run, row in zip(problem.runs, rows))
        sensors = tuple(
            replace(s, pool=pool) for s, pool in zip(problem.sensors, self._pools or ())
        )
        problem = replace(problem, runs=runs, sensors=sensors or problem.sensors)
        objective = Objective(problem, trial.objective.sizes)
        forcing = errors.forcing and replace(
            errors.forcing, levels=errors.forcing.levels[~self.late]
        )
        errors = replace(errors, levels=errors.levels[objective.leaders], forcing=forcing)
        if not (found := descend(objective, trial.minimum.point.z, errors, 1e-6, STEPS, 0.01)):
            raise FloatingPointError("the equation has no solution for the early measurements")
        return Trial(objective, found)

    def refitted(self, fit: ShootingFit) -> ShootingFit:
        trial = self.early(Trial(fit.objective, fit.minimum))
        return polished(trial.objective, trial.minimum, STEPS, fit.tolerance, None)

    def backtest(
        self, written: ShootingFit | None, chosen: ShootingFit, form: str | None
    ) -> Backtest:
        """Of two fits to the early measurements."""
        whole, rng, ours = self._whole, np.random.default_rng(self._seed), self._forecast(chosen)
        theirs = _Forecast(np.full((1, len(self.late)), np.inf), np.zeros(1), ours.levels)
        with suppress(FloatingPointError):  # the equation as written may well blow up
            theirs = (
                ours if written is chosen else self._forecast(written, 2) if written else theirs
            )

        def held_out(rows: Array) -> HeldOut:
            sensor = chosen.problem.sensors[index := whole.sensors[rows[0]]]
            held = np.isin(np.arange(len(self.late)), rows) & self.late
            remembers = bool(sensor.correlated) and sensor.likelihood is NORMAL
            (as_written, _), (means, rho) = (
                with_memory(
                    whole.neighbours,
                    self._times,
                    whole.measured,
                    held,
                    f.solutions,
                    f.memory * remembers,
                )
                for f in (theirs, ours)
            )
            spreads = ours.levels[:, [index]] * whole.given[held] * np.sqrt(1 - rho[1:] ** 2)
            drawn = sensor.likelihood.drawn(means[1:], spreads, rng)
            return HeldOut(
                self._times[held, None],
                whole.measured[held],
                sensor.likelihood.recorded(as_written[0]),
                sensor.likelihood.recorded(means[0]),
                np.nanquantile(drawn, [0.025, 0.975], axis=0),
                float(whole.measured[rows].std()) or 1.0,
            )

        found = {name: held_out(rows) for name, rows in self._sets.items() if self.late[rows].any()}
        split = float(self._times[~self.late].max()) if self._runs else self._split
        return Backtest(split, found, self._runs, form)

    def _forecast(self, early: ShootingFit, count: int = DRAWS) -> _Forecast:
        errors, problem = early.minimum.errors, early.problem
        posterior = laplace(Solved(self._statement, early), count, self._seed)
        drawn = posterior.draws
        if drawn.forced.any() or errors.forcing or errors.variation:
            solutions = self._along_paths(posterior)
        else:
            every = zip(self._whole.problem.runs, problem.runs)
            runs = tuple(replace(run, inputs=fitted.inputs) for run, fitted in every)
            whole = Objective(replace(problem, runs=runs), early.objective.sizes)
            if (point := whole.at(early.point.z, errors.independent, early.tolerance)) is None:
                raise FloatingPointError("the equation has no solution to the end of the record")
            changes = np.vstack([0 * early.point.z, drawn.changes])
            solutions = point.predictions.values + changes @ point.predictions.jacobian.T
        if not np.isfinite(solutions[0]).all():
            raise FloatingPointError("the equation has no solution to the end of the record")
        memory = np.r_[errors.correlation_time, drawn.correlation_times[drawn.models]]
        return _Forecast(solutions, memory, drawn.levels)

    def _along_paths(self, posterior: IntegratedPosterior) -> Array:
        """A run that is held out may be far from the typical one, so each draw of it is solved."""
        solved, drawn, whole = posterior.solved, posterior.draws, self._whole
        readings = list(solved.fit.problem.readings)
        if self._runs and drawn.spreads.size and not drawn.forced.any():
            posterior = IntegratedPosterior(
                solved, replace(drawn, changes=drawn.changes[:0]), posterior.diagnostics
            )
        found = np.zeros((1 + len(drawn.values), len(self.late)))
        for index, (run, rows) in enumerate(zip(whole.problem.runs, whole.integrator.rows)):
            if self.late[rows].any():
                best = solved.at(index, run.times, readings, quiet=True)[None]
                every = np.concatenate([best, posterior.part(index).at(run.times, readings)])
                found[:, rows] = every[:, np.arange(len(run.times)), run.sensors]
        return found


def _shared_levels(problem: Problem, kept: int) -> list[int] | None:
    """Each sensor's pool, so that a run that is held out has the noise of one that is kept.

    None if such a run has a parameter or a kind of sensor of its own, and so cannot be forecast.
    """
    starts = {node.data for state in problem.states for node in state.starts if node.op == "value"}
    unshared = any(p.per_run and i not in starts for i, p in enumerate(problem.parameters))
    if (
        len(problem.runs) < _FEWEST_RUNS
        or unshared
        or any("/" in name for name in problem.reported)
    ):
        return None
    sensors = problem.sensors
    pools = [len(sensors) + i if s.pool is None else s.pool for i, s in enumerate(sensors)]
    seen = np.unique(np.concatenate([run.sensors for run in problem.runs[:kept]])).tolist()
    donors = {(sensors[i].reading, sensors[i].kind, sensors[i].estimated): pools[i] for i in seen}
    for index, sensor in enumerate(sensors):
        if index not in seen:
            if (key := (sensor.reading, sensor.kind, sensor.estimated)) not in donors:
                return None
            pools[index] = donors[key]
    held = problem.runs[kept:]
    whole = all(set(run.sensors) == set(run.sensors[run.times == run.times[0]]) for run in held)
    return pools if whole else None
