"""Draws of the unknowns and of the errors, and the solutions that go with them."""

from dataclasses import dataclass, replace

import numpy as np

from ...estimation.shooting.effects import Variation
from ...estimation.shooting.objective import Errors, Objective
from ...estimation.shooting.paths import forcing_of, paths_of
from ...linalg.arrays import Array
from ...model.prediction import warn_if_failed
from ...problem.value import Problem
from ...solvers.integrator.smoother import drawn_paths
from ...solvers.integrator.solver import Forcing

DRAWN = ("values", "levels", "models", "spreads", "effects")  # the fields with a row for each draw


@dataclass(frozen=True)
class Draws:
    """Each has one of some models of the errors. All fields are arrays, as a file holds them."""

    centre: Array  # the values at the minimum
    values: Array  # (draws, unknowns)
    changes: Array  # the same to first order, less the centre; no rows if the draws are exact
    levels: Array  # (draws, sensors)
    models: Array  # the index of each draw's
    correlation_times: Array  # of each model
    forces: Array  # (models, variables), which go with the model's `forced_levels`
    forced_levels: Array  # (models, sensors)
    tolerance: Array
    seed: Array
    # These have a column for each parameter that varies between the runs.
    spreads: Array  # (draws, varying)
    effects: Array  # (draws, runs, varying): each run's own values
    modes: Array  # (runs, varying): those at the minimum

    def of_run(self, problem: Problem, run: int) -> Array:
        """(draws, parameters)."""
        found = self.values[:, problem.places[run]]
        found[:, problem.varying] = self.effects[:, run]
        return found

    def of_a_new_run(self, objective: Objective, rng: np.random.Generator) -> Array:
        """Likewise. What is not shared and does not vary is as the first run has it."""
        found = self.values[:, objective.problem.places[0]]
        if model := objective.effects:
            deviations = self.spreads * rng.standard_normal(self.spreads.shape)
            found[:, model.columns] = model.moved(found[:, model.columns], deviations)
        return found

    def errors(
        self,
        objective: Objective,
        model: int,
        levels: Array | None = None,
        spreads: Array | None = None,
    ) -> Errors:
        spreads = np.median(self.spreads, axis=0) if spreads is None else spreads
        reference = self.forced_levels[model]
        forcing = Forcing(self.forces[model], reference[objective.sensors] * objective.given)
        return Errors(
            reference if levels is None else levels,
            float(self.correlation_times[model]),
            forcing if self.forces[model].any() else None,
            Variation(spreads, self.modes) if len(spreads) else None,
        )

    def at(self, rows: Array) -> "Draws":
        """Some of them."""
        changes = self.changes[rows] if len(self.changes) else self.changes
        picked = {name: getattr(self, name)[rows] for name in DRAWN}
        return replace(self, changes=changes, **picked)

    def spaced(self, count: int) -> "Draws":
        """At most so many, from all parts of any chains."""
        return self.at(
            np.linspace(0, len(self.values) - 1, min(count, len(self.values))).astype(int)
        )

    @property
    def forced(self) -> Array:
        """Which draws have process noise."""
        return np.asarray(self.forces[self.models].any(axis=1))

    @property
    def noise_factors(self) -> Array:
        """For each draw, that on its model's process noise."""
        return np.exp(np.log(self.levels / self.forced_levels[self.models]).mean(axis=1))

    def variables(self, objective: Objective, index: int, times: Array) -> Array:
        """(draws, times, variables) in one run. Under process noise the data steer the path."""
        integrator, places = objective.integrator, objective.problem.places[index]
        run, rng = objective.problem.runs[index], np.random.default_rng([int(self.seed), index])
        changes = (self.changes if len(self.changes) else self.values - self.centre)[:, places]
        every, centre = self.of_run(objective.problem, index), self.centre[places]
        if model := objective.effects:
            centre[model.columns] = modes = self.modes[index]
            moves = model.deviations(modes, self.effects[:, index])
            changes[:, model.columns] = moves * np.where(model.lognormal, modes, 1.0)
        found = np.empty((len(self.values), len(times), len(integrator.system.variables)))
        tolerance = float(self.tolerance)
        groups, failed = np.where(self.forced, self.models, -1), np.inf
        for group in np.unique(groups).tolist():
            rows = np.flatnonzero(groups == group)
            if group < 0 and not len(self.changes):
                for row in rows:
                    values = every[row]
                    for at, path in paths_of(integrator, run, values, times, tolerance):
                        found[row, at], failed = (
                            path.values[path.asked, 1],
                            min(failed, path.failed),
                        )
                continue
            forcing = None if group < 0 else self.errors(objective, group).forcing
            forcing = forcing_of(objective, forcing, index)
            for at, path in paths_of(integrator, run, centre, times, tolerance, forcing, True):
                found[np.ix_(rows, at)] = drawn_paths(
                    path, changes[rows], self.noise_factors[rows], rng
                )
                failed = min(failed, path.failed)
        warn_if_failed(failed)
        return found
