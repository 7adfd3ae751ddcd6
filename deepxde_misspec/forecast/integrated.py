"""`simulate`, through the integrator, which solves each draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._messages import of_kind, warn, without_numpy_warnings
from .._types import OperatorLike
from ..estimation.shooting.paths import paths_of
from ..expression.graph import ZERO, Node, nodes_of
from ..linalg.arrays import Array, rms
from ..model.prediction import corrections, run_named, warn_if_failed
from ..posterior.diagnostics import Diagnostics, inherited_doubts
from ..posterior.samples import Samples
from ..posterior.sensors import Sensor
from ..posterior.shooting.draws import Draws
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.arguments import as_number, as_points
from ..problem.first_order import evaluated
from ..problem.statement import Plan
from ..problem.value import Problem, derivative
from ..solvers.integrator.smoother import drawn_paths
from ..solvers.integrator.solver import Forcing, Integrator
from ..warnings import ExtrapolationWarning, LackOfFitWarning, LocalMinimumWarning
from . import doubts
from .proposals import Proposal, planned

_PROBES = 60  # times at which a forecast is examined


@dataclass(frozen=True)
class _Part:
    """Some draws of one posterior, with their parameters in a plan and any initial variables."""

    source: IntegratedPosterior
    plan: Plan
    integrator: Integrator
    values: Array
    initial: Array | None

    @property
    def draws(self) -> Draws:
        return self.source.draws

    def kept(self, rows: Array) -> "_Part":
        source = self.source
        source = IntegratedPosterior(
            source.solved, self.draws.at(rows), source.diagnostics, run=source.run
        )
        initial = None if self.initial is None else self.initial[rows]
        return replace(self, source=source, values=self.values[rows], initial=initial)

    def solved(self, times: Array) -> tuple[Array, Array]:
        """The variables of each draw, and the time at which it failed."""
        run, tolerance = self.plan.problem.runs[0], float(self.draws.tolerance)
        found = np.empty((len(self.values), len(times), len(self.integrator.system.variables)))
        failures = np.full(len(found), np.inf)
        for row, values in enumerate(self.values):
            initial = None if self.initial is None else self.initial[row]
            for at, path in paths_of(
                self.integrator, run, values, times, tolerance, initial=initial
            ):
                found[row, at], failures[row] = (
                    path.values[path.asked, 1],
                    min(failures[row], path.failed),
                )
        return found, failures

    def forced(self, times: Array) -> Array | float:
        """What process noise adds to each draw, to first order about the draws' median."""
        draws, run = self.draws, self.plan.problem.runs[0]
        if not draws.forced.any():
            return 0.0
        found = np.zeros((len(self.values), len(times), draws.forces.shape[1]))
        rng, times = np.random.default_rng(int(draws.seed)), np.maximum(times, run.start)
        initial = None if self.initial is None else np.median(self.initial, axis=0)
        for model in np.unique(draws.models[draws.forced]):
            rows, forcing = draws.models == model, Forcing(draws.forces[model], np.zeros(0))
            path = self.integrator.path(
                run,
                np.median(self.values, axis=0),
                times,
                float(draws.tolerance),
                forcing=forcing,
                initial=initial,
            )
            drawn = drawn_paths(path, 0 * self.values[rows], draws.noise_factors[rows], rng)
            found[rows] = np.nan_to_num(drawn - path.values[path.asked, 1])
        return found

    def at(self, times: Array, columns: Sequence[Node], variables: Array | None = None) -> Array:
        if variables is None:
            variables, failures = self.solved(times)
            warn_if_failed(failures.min())
            variables = variables + self.forced(times)
        problem = self.plan.problem
        return evaluated(
            problem, problem.as_read(columns), problem.runs[0], times, variables, self.values
        )


class Simulation(IntegratedPosterior):
    """Its draws may come from several laws. It has the parameters that they all have."""

    def __init__(self, parts: list[_Part], diagnostics: Diagnostics, continues: bool) -> None:
        first = parts[0].source
        super().__init__(first.solved, first.draws, diagnostics, run=first.run)
        self._parts, self._continues = parts, continues
        added = first.problem.reported.keys() - first.solved.statement.problem.reported.keys()
        for group in ("parameters", "variation", "noise", "correlation_time", "process_noise"):
            every = [getattr(part.source, group) for part in parts]
            # Constants of one name mean other things in other formulas.
            names = [
                n
                for n in every[0]
                if all(n in by_name for by_name in every) and not (parts[1:] and n in added)
            ]
            setattr(self, group, {n: _joined([by_name[n] for by_name in every]) for n in names})

    @property
    def problem(self) -> Problem:
        return self._parts[0].plan.problem

    @property
    def index(self) -> int:
        return 0

    def _times(self, x: ArrayLike) -> Array:
        plan = self._parts[0].plan
        times, run = as_points("x", x, 1)[:, 0], plan.problem.runs[0]
        margin = 0.01 * (plan.end - run.start)
        if (outside := (times < run.start - margin) | (times > plan.end + margin)).any():
            remedy = doubts.BEYOND_UNTIL if self._continues else doubts.BEYOND_DATA
            text = (
                f"{outside.sum()} point(s) lie outside the forecast, first {times[outside][0]:g}."
            )
            warn(f"{text} Nothing there was examined. {remedy}", ExtrapolationWarning)
        return plan.times(times)

    def at(self, x: ArrayLike, columns: Sequence[Node]) -> Array:
        times = self._times(x)
        return np.concatenate([part.at(times, columns) for part in self._parts])

    def reading(self, x: ArrayLike, name: str, place: int | None) -> Array:
        """That of the sensor of this name, or else in this place. Without a place, a state's.

        Models that are compared may number their states and their parameters differently.
        """
        problem = self.solved.fit.problem
        if place is None:
            return self.at(x, [derivative([s.name for s in problem.states].index(name))])[..., 0]
        named = [sensor for sensor in problem.sensors if sensor.name == name]
        sensor = named[0] if named else problem.sensors[min(place, len(problem.sensors) - 1)]
        return self.at(x, [sensor.nominal or sensor.reading])[..., 0]

    @without_numpy_warnings
    def predict(
        self, x: ArrayLike, operator: OperatorLike = None, *, noise: Any = False
    ) -> Samples:
        """Each part has its own states, and its own kind of noise."""
        if operator is not None and self.columns(operator) is None:
            return super().predict(x, operator, noise=noise)
        times, found = self._times(x), []
        for part, outputs in zip(self._parts, shared_outputs(self._parts)):
            columns = outputs if operator is None else part.plan.columns(operator) or []
            drawn = part.at(times, columns)
            if noise is not False and noise is not None:
                drawn = part.source.with_noise(drawn, x, columns, operator is not None, noise).draws
            found.append(drawn)
        return Samples(np.concatenate(found))

    def _each(self, x: ArrayLike, columns_of: Callable[[Problem], Sequence[Node]]) -> Samples:
        times = self._times(x)
        return Samples(
            np.concatenate([p.at(times, columns_of(p.plan.problem)) for p in self._parts])
        )

    def columns(self, operator: OperatorLike) -> list[Node] | None:
        return self._parts[0].plan.columns(operator)

    def free_values(self) -> Array:
        return np.concatenate(
            [p.draws.values[:, p.source.problem.free_places] for p in self._parts]
        )

    @without_numpy_warnings
    def predict_discrepancy(self, x: ArrayLike) -> Samples:
        return self._each(x, corrections)

    def sensors(self, columns: Sequence[Node]) -> list[Sensor]:
        return [
            replace(
                alike[0],
                **{n: np.concatenate([getattr(s, n) for s in alike]) for n in ("levels", "memory")},
            )
            for alike in zip(*(part.source.sensors(columns) for part in self._parts))
        ]

    def function(self, target: Any = None) -> Callable[..., Samples]:
        def inputs(source: IntegratedPosterior) -> tuple[str, ...]:
            return source.problem.terms[source.terms_named(target)[0]].labels

        # The free term may have other inputs than the laws, and is then no function of theirs.
        sources = [part.source for part in self._parts]
        functions = [
            source.function(target) for source in sources if inputs(source) == inputs(sources[0])
        ]
        return lambda *columns, **named: _joined([f(*columns, **named) for f in functions])

    def save(self, path: Any) -> None:
        raise ValueError(
            "A simulation has no model to be loaded into. Save the posterior that it came from, "
            "or the arrays that `predict` gives."
        )

    def __getitem__(self, name: Any) -> IntegratedPosterior:
        raise KeyError(f"A simulation has one run, and no {name!r}. Call its `predict`.")


def shared_outputs(parts: list[_Part]) -> list[list[Node]]:
    """For each part, the outputs that all have, in the order of the first."""
    every = [
        {s.name: derivative(i) for i, s in enumerate(part.plan.problem.states) if not s.added}
        for part in parts
    ]
    return [
        [by_name[n] for n in every[0] if all(n in other for other in every)] for by_name in every
    ]


def _joined(parts: list[Samples]) -> Samples:
    return parts[0] if len(parts) == 1 else Samples(np.concatenate([part.draws for part in parts]))


def simulation(
    sources: list[tuple[IntegratedPosterior, int]],
    data: Any,
    until: float | None,
    experiment: str | None = None,
    ends_free: bool = False,
    end: float = np.inf,
) -> Simulation | None:
    """So many draws of each posterior, or None if the integrator cannot solve `data`.

    With `ends_free`, the sources are laws but for the last, which is the free term. Nothing after
    `end` matters. The warnings are not announced.
    """
    total = sum(count for _, count in sources)
    parts, paths, failures, cautions, notes = list[_Part](), [], list[float](), [], list[str]()
    remark, free_failed = "", False  # the former is added to the warnings that the free term causes
    for place, (source, count) in enumerate(sources, 1):
        if isinstance(source, Simulation):
            raise ValueError("`posterior` is a simulation; pass the posterior that it came from.")
        source = (
            source if experiment is None else source.part(run_named(source.problem, experiment))
        )
        if (part := _planned(source.for_solving(count), data, until)) is None:
            return None
        times = np.linspace(part.plan.problem.runs[0].start, min(part.plan.end, end), _PROBES)
        variables, failed = part.solved(part.plan.times(times))
        solved, failures = (
            np.flatnonzero(np.isinf(failed)),
            [*failures, *failed[np.isfinite(failed)]],
        )
        if ends_free and place == len(sources):
            remark, free_failed = doubts.FREE_DRAWS.format(count / total), len(solved) < len(failed)
        if len(solved):
            part, variables = part.kept(solved), variables[solved]
            # The laws share their data and their inputs, so the first is examined for them all.
            if not parts or remark:
                notes += doubts.followed(_transfer_doubts(part, times, variables), remark)
            parts.append(part)
            paths.append((times, variables))
        cautions += inherited_doubts(source.diagnostics)
        notes += of_kind(source.diagnostics.warnings, LackOfFitWarning, LocalMinimumWarning)
    count = sum(len(part.values) for part in parts)
    cautions += doubts.followed(doubts.failure_doubts(failures, count), remark * free_failed)
    if paths:
        outputs = shared_outputs(parts)
        drawn = [
            part.at(t, output, x) for part, output, (t, x) in zip(parts, outputs, paths) if output
        ]
        sizes = np.ptp(parts[0].source.solution(outputs[0] or [ZERO]), axis=0)
        tails = doubts.tail_doubts(times, np.concatenate(drawn), sizes) if drawn else []
        notes += doubts.followed(tails, remark)
    warnings = tuple(dict.fromkeys([*cautions, *notes]))
    diagnostics = Diagnostics("simulate", count or 1, not cautions, warnings, failed=len(failures))
    assert part is not None
    return Simulation(
        parts or [part.kept(np.array([failed.argmax()]))], diagnostics, until is not None
    )


def is_solvable(source: IntegratedPosterior, data: Any) -> bool:
    return _planned(source.spaced(2), data, None) is not None


def _planned(source: IntegratedPosterior, data: Any, until: float | None) -> _Part | None:
    fit, statement, draws = source.solved.fit, source.solved.statement, source.draws
    problem, initial = fit.problem, None
    index = 0 if len(problem.runs) == 1 else source.run
    plan: Plan | None
    if isinstance(data, Proposal):
        plan = planned(data, statement, problem, index or 0)
    elif until is None:
        plan = statement.plan(problem, index, data, None)
    elif problem.sources:
        raise ValueError(doubts.NO_SOURCE)
    elif index is None:
        raise ValueError(
            f"`until` goes on from one run; choose it, as in experiment={problem.runs[0].name!r}."
        )
    elif not (until := as_number("until", until)) > (start := problem.runs[index].end):
        raise ValueError(
            f"`until` is {until:g}; expected a time after the record's end, {start:g}."
        )
    else:
        plan = (
            statement.continued(problem, index, start)
            if data is None
            else statement.plan(problem, index, data, start)
        )
        plan = plan and replace(plan, end=until)
        initial = draws.variables(fit.objective, index, np.array([start]))[:, 0]
    if plan is None:
        return None
    guesses = [unknown.guess or 0.0 for unknown in plan.problem.parameters]
    rng = np.random.default_rng(int(draws.seed))
    drawn = (
        draws.of_a_new_run(fit.objective, rng) if index is None else draws.of_run(problem, index)
    )
    if (
        index is None and not fit.objective.effects
    ):  # the plan may have chosen a run by its unknowns
        drawn = draws.values[:, plan.sources]
    values = np.where(plan.sources < 0, guesses, drawn)
    return _Part(source, plan, Integrator(plan.problem, np.ones(len(guesses))), values, initial)


def _transfer_doubts(part: _Part, times: Array, variables: Array) -> list[str]:
    """Whether the terms that were learned on one solution can be trusted on this one."""
    problem, source, found = part.plan.problem, part.source, []

    def median(columns: Sequence[Node]) -> Array:
        return np.median(part.at(times, columns, variables), axis=0)

    for index, term in enumerate(problem.terms):
        used = [term.arguments[n.data] for n in nodes_of([term.body], "argument") if term.arguments]
        if (
            used
            and not nodes_of(used, "jet", "input")
            and _differs(source, times, median(problem.outputs))
        ):
            found.append(doubts.blind(term.name))
        for call in problem.calls(index) if term.source_of is None else ():
            found += map(doubts.extrapolates, source.outside(index, median(call.args)))
    return found


def _differs(source: IntegratedPosterior, times: Array, new: Array) -> bool:
    """Whether a solution is another than the fitted one, where their times overlap."""
    run = source.problem.runs[index := source.run or 0]
    if (rows := (run.start <= times) & (times < run.end)).sum() < 2:
        return False
    old = source.solved.at(index, times[rows], source.problem.outputs)
    return any(rms(a - b) > doubts.SAME * np.ptp(b) for a, b in zip(new[rows].T, old.T))
