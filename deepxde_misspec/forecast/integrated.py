"""`simulate` for a model from `ode`: the integrator solves each draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._messages import Doubt, announce, of_kind
from ..estimation.shooting.objective import Objective
from ..linalg.arrays import Array
from ..model.ode import statement_of
from ..model.prediction import run_named, times_in, warn_if_failed
from ..posterior.diagnostics import Diagnostics, inherited_doubts
from ..posterior.shooting.draws import Draws
from ..posterior.shooting.posterior import ODEPosterior, parts_of
from ..problem.arguments import as_number
from ..problem.value import Run
from ..readers.equations import Equations
from ..readers.table import Table
from ..readers.text import log_of, start_of
from ..solvers.integrator.smoother import drawn_paths
from ..solvers.integrator.solver import Forcing
from ..warnings import ConvergenceWarning, LackOfFitWarning, LocalMinimumWarning

_NONE = np.zeros(0)


@dataclass(frozen=True)
class _Plan:
    """A run without measurements, and for each draw its parameters and any initial variables."""

    run: Run
    end: float
    values: Array
    initial: Array | None


class Simulation(ODEPosterior):
    def __init__(
        self, source: ODEPosterior, draws: Draws, plan: _Plan, diagnostics: Diagnostics
    ) -> None:
        super().__init__(source.model, parts_of(source)[0], draws, diagnostics, run=0)
        self._plan = plan

    def _solutions(self, x: Any) -> tuple[Run, Array, Array, Array]:
        plan, times = self._plan, times_in(self._objective.problem, self._plan.run, x)
        variables, failures = _solved(self._objective, self._draws, plan, times)
        warn_if_failed(failures.min())
        return (
            plan.run,
            times,
            variables + _forced_parts(self._objective, self._draws, plan, times),
            plan.values,
        )

    def __getitem__(self, name: Any) -> ODEPosterior:
        raise KeyError(f"A simulation has one run, and no {name!r}. Call its `predict`.")


def simulation(
    source: ODEPosterior, data: Any, until: Any, experiment: Any, count: int
) -> Simulation:
    """For the arguments of `simulate`."""
    objective, whole, index = parts_of(source)
    problem, text = statement_of(source.model)
    if isinstance(source, Simulation):
        raise ValueError("`posterior` is a simulation; pass the posterior that it came from.")
    index = run_named(problem, experiment) if experiment is not None else index
    index = 0 if len(problem.runs) == 1 else index
    draws = _chosen(
        whole, np.linspace(0, len(whole.values) - 1, min(count, len(whole.values))).astype(int)
    )
    if until is None:
        plan = _new_run(objective, text, draws, Table(data, "data"), index)
    elif index is None:
        raise ValueError(
            f"`until` goes on from one run; choose it, as in experiment={problem.runs[0].name!r}."
        )
    else:
        plan = _continued(objective, draws, data, as_number("until", until), index)
    failures = _solved(objective, draws, plan, times_in(problem, plan.run, [plan.end]))[1]
    solved, doubts = np.flatnonzero(np.isinf(failures)), inherited_doubts(source.diagnostics)
    if len(solved) < len(failures):
        effect = "are left out, so the band is too narrow" if len(solved) else "give NaN from there"
        message = (
            f"{len(failures) - len(solved)} of {len(failures)} draws could not be solved and "
            f"{effect}. They blow up, the first near {failures.min():.4g}; shorten the time span."
        )
        doubts.append(Doubt.of(ConvergenceWarning, message))
    kept = solved if len(solved) else np.arange(len(failures))
    plan = replace(
        plan, values=plan.values[kept], initial=None if plan.initial is None else plan.initial[kept]
    )
    notes = of_kind(source.diagnostics.warnings, LackOfFitWarning, LocalMinimumWarning)
    diagnostics = Diagnostics(
        "simulate", len(kept), not doubts, (*doubts, *notes), failed=len(failures) - len(solved)
    )
    announce(diagnostics.warnings)
    return Simulation(source, _chosen(draws, kept), plan, diagnostics)


def _chosen(draws: Draws, rows: Array) -> Draws:
    changes = draws.changes[rows] if len(draws.changes) else draws.changes
    return replace(
        draws,
        values=draws.values[rows],
        changes=changes,
        levels=draws.levels[rows],
        models=draws.models[rows],
    )


def _unmeasured(objective: Objective, start: float, table: Table) -> Run:
    problem = objective.problem
    for name in problem.inputs:
        if name not in table.names:
            raise ValueError(
                f"`data` has no column {name!r}; expected one for each of {problem.inputs}."
            )
    times = table.numbers(problem.time)
    known = ~np.isnan(times)
    logs = tuple(
        log_of(name, "", times[known], table.numbers(name)[known]) for name in problem.inputs
    )
    return Run("", start, _NONE, np.zeros(0, int), _NONE, _NONE, logs)


def _continued(objective: Objective, draws: Draws, data: Any, until: float, index: int) -> _Plan:
    problem = objective.problem
    old = problem.runs[index]
    if not until > (end := float(old.times[-1])):
        raise ValueError(f"`until` is {until:g}; expected a time after the record's end, {end:g}.")
    run = replace(old.part(slice(0)), start=end)
    if data is not None:
        (table := Table(data, "data")).require("time", problem.time)
        run = _unmeasured(objective, end, table)
    initial = draws.variables(objective, index, old.times[-1:])[:, 0]
    return _Plan(run, until, draws.values[:, problem.places[index]], initial)


def _new_run(
    objective: Objective, text: Equations, draws: Draws, table: Table, index: int | None
) -> _Plan:
    """An unknown initial value is its column's first value, or else that of the fitted run."""
    problem = objective.problem
    table.require("time", problem.time)
    times = table.numbers(problem.time)
    if np.isnan(times).all():
        raise ValueError(
            f"The column {problem.time!r} of `data` is empty; expected the first and last time."
        )
    run = _unmeasured(objective, start_of("", text, times[~np.isnan(times)]), table)
    values = draws.values[:, problem.places[index or 0]].copy()
    for column, (name, order) in enumerate(text.free_starts, len(text.parameters)):
        given = (
            table.numbers(name)[times == run.start] if name in table.names and not order else _NONE
        )
        if not np.isnan(given).all():
            values[:, column] = np.nanmean(given)
        elif index is None:
            raise ValueError(
                f"`data` gives no value of {name!r} at {run.start:g}, and each run has its own. "
                f"Give it, or take one run's, as in experiment={problem.runs[0].name!r}."
            )
    return _Plan(run, float(np.nanmax(times)), values, None)


def _solved(objective: Objective, draws: Draws, plan: _Plan, times: Array) -> tuple[Array, Array]:
    """The variables of each draw, and the time at which it failed."""
    paths = [
        objective.integrator.path(
            plan.run,
            values,
            times,
            float(draws.tolerance),
            initial=None if plan.initial is None else plan.initial[row],
        )
        for row, values in enumerate(plan.values)
    ]
    return np.array([own.values[own.asked, 1] for own in paths]), np.array(
        [own.failed for own in paths]
    )


def _forced_parts(objective: Objective, draws: Draws, plan: _Plan, times: Array) -> Array:
    """What process noise adds to each draw, to first order about the draws' mean."""
    found = np.zeros((len(plan.values), len(times), draws.forces.shape[1]))
    rng, initial = (
        np.random.default_rng(int(draws.seed)),
        None if plan.initial is None else plan.initial.mean(axis=0),
    )
    for model in np.unique(draws.models[draws.forced]):
        rows, forcing = draws.models == model, Forcing(draws.forces[model], _NONE)
        path = objective.integrator.path(
            plan.run,
            np.median(plan.values, axis=0),
            times,
            float(draws.tolerance),
            forcing=forcing,
            initial=initial,
        )
        drawn = drawn_paths(path, 0 * plan.values[rows], draws.noise_factors[rows], rng)
        found[rows] = drawn - path.values[path.asked, 1]
    return found
