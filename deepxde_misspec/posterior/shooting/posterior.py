"""The `Posterior` of a problem that the integrator solves."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _archive
from ..._messages import with_doubts, with_kinds, without_numpy_warnings
from ..._types import OperatorLike
from ...diagnostics.shooting import noise_levels, process_noise
from ...estimation.shooting.paths import Solution, reached
from ...estimation.summary import errors_in_words, number
from ...expression.evaluation import Leaves, program
from ...expression.graph import Node, nodes_of, rewritten
from ...linalg.arrays import Array
from ...model.integrated import Integrated, Solved, require_same, unpacked
from ...model.prediction import corrections, only_run, run_named
from ...problem.first_order import evaluated
from ...problem.value import Problem, Run, derivative
from ..arguments import as_function, departures
from ..base import Posterior
from ..diagnostics import Diagnostics, summary_of
from ..fitted_sets import FittedSet
from ..samples import Samples
from ..sensors import Sensor, measured
from .draws import Draws
from .valley import along_the_valley

KIND = "posterior of an integrator"
_POSITIVE = (0.0, np.inf)


class IntegratedPosterior(Posterior):
    def __init__(
        self,
        solved: Solved,
        draws: Draws,
        diagnostics: Diagnostics,
        statistics: dict[str, Array] | None = None,
        run: int | None = None,
    ) -> None:
        """With a `run`, it is that run's part."""
        self.solved, self.draws, self.diagnostics, self.run = solved, draws, diagnostics, run
        self._bent: dict[int, Draws] = {}
        self._statistics, self._is_a_part = statistics or {}, run is not None
        objective, problem, statement = solved.fit.objective, solved.fit.problem, solved.statement

        def named(every: dict[str, Samples]) -> dict[str, Samples]:
            names = {} if run is None else statement.names_in(run)
            known = {*statement.problem.reported, *(sensor.name for sensor in problem.sensors)}
            return {
                names.get(n, n): samples
                for n, samples in every.items()
                if n in names or run is None or n not in known
            }

        bounds = [(unknown.lower, unknown.upper) for unknown in problem.unknowns]
        values = self._values()
        self.parameters = named(
            {n: Samples(values[:, i], _bounds=bounds[i]) for n, i in problem.reported.items()}
        )
        spreads = zip((problem.parameters[i] for i in problem.varying), draws.spreads.T)
        self.variation = named(
            {p.name: Samples(spread, _bounds=_POSITIVE) for p, spread in spreads if not p.hidden}
        )
        levels = zip(problem.sensors, noise_levels(objective, draws.levels).T)
        self.noise = named(
            {sensor.name: Samples(level, _bounds=_POSITIVE) for sensor, level in levels}
        )
        times = Samples(draws.correlation_times[draws.models], _bounds=_POSITIVE)
        self.correlation_time = named({s.name: times for s in problem.sensors if s.correlated})
        forces = np.array(
            [process_noise(objective, draws.errors(objective, i)) for i in range(len(draws.forces))]
        )
        self.process_noise = {
            statement.force_name(index): Samples(
                force[draws.models] * draws.noise_factors, _bounds=_POSITIVE
            )
            for index, force in enumerate(forces.T)
            if force.any()
        }

    def _values(self) -> Array:
        """The draws of the unknowns. A run's part has its own in the place of the typical ones."""
        problem, found = self.solved.fit.problem, self.draws.values
        if self.run is not None and len(problem.varying):
            (found := found.copy())[:, problem.places[0, problem.varying]] = self.draws.effects[
                :, self.run
            ]
        return found

    @property
    def problem(self) -> Problem:
        """That whose solutions it predicts."""
        return self.solved.fit.problem

    @property
    def index(self) -> int:
        """That of the run which it predicts."""
        return only_run(self.problem, "posterior") if self.run is None else self.run

    def solutions(self, x: ArrayLike) -> tuple[Run, Array, Array, Array]:
        """The run, the times, and the draws of the variables there and of the run's parameters."""
        run = self.problem.runs[self.index]
        times = self.solved.statement.times(run, x)
        variables = self.draws.variables(self.solved.fit.objective, self.index, times)
        return run, times, variables, self.draws.of_run(self.problem, self.index)

    def at(self, x: ArrayLike, columns: Sequence[Node]) -> Array:
        """(draws, times, columns)."""
        return evaluated(self.problem, self.problem.as_read(columns), *self.solutions(x))

    @without_numpy_warnings
    def predict(
        self, x: ArrayLike, operator: OperatorLike = None, *, noise: Any = False
    ) -> Samples:
        statement = self.solved.statement
        columns = self.problem.outputs if operator is None else self.columns(operator)
        if columns is None:
            values, run = self.free_values(), self.run or 0
            found = statement.evaluated(operator, run, x, values, self._derivatives)
        else:
            found = self.at(x, columns)
        if noise is False or noise is None:
            return Samples(found)
        return self.with_noise(found, x, columns, operator is not None, noise)

    def columns(self, operator: OperatorLike) -> list[Node] | None:
        return self.solved.statement.columns(self.problem, self.index, operator)

    def free_values(self) -> Array:
        """The draws of the values that belong to no term."""
        return self._values()[:, self.problem.free_places]

    def _derivatives(self, x: Array, order: int) -> Array:
        return self.at(x, [derivative(i, order) for i in range(len(self.problem.states))])

    def sensors(self, columns: Sequence[Node]) -> list[Sensor]:
        """Those that read one of these expressions at an instant, in this run if it has any."""
        objective, problem = self.solved.fit.objective, self.solved.fit.problem
        levels, times = (
            noise_levels(objective, self.draws.levels),
            self.draws.correlation_times[self.draws.models],
        )
        runs = [run for i, run in enumerate(problem.runs) if self.run in (None, i)]
        used = np.concatenate(
            [r.sensors[slice(None) if r.windows is None else r.windows == 0] for r in runs]
        )
        return [
            Sensor(
                ("solution", column),
                sensor.likelihood,
                objective.counts[i],
                levels[:, i],
                times * bool(sensor.correlated),
            )
            for column, node in enumerate(columns)
            for i, sensor in enumerate(problem.sensors)
            if node in (sensor.reading, sensor.nominal) and i in used
        ]

    def with_noise(
        self, found: Array, x: ArrayLike, columns: list[Node] | None, asked: bool, noise: Any
    ) -> Samples:
        sensors = self.sensors(columns or ())
        if noise is True and asked and not sensors:
            raise ValueError(
                "An operator has no noise of its own, unless that very quantity was measured; "
                "give `noise` as a number."
            )
        # The same call gives the same errors; other points or another quantity get their own.
        points = np.asarray(x, float).reshape(-1, 1)
        seed = zlib.crc32(points.tobytes() + found[0].tobytes())
        return Samples(measured(found, points, ("solution",), noise, sensors, seed))

    @without_numpy_warnings
    def predict_rates(self, x: ArrayLike) -> Samples:
        states = self.problem.states
        return Samples(self.at(x, [derivative(i, len(s.starts)) for i, s in enumerate(states)]))

    @without_numpy_warnings
    def predict_discrepancy(self, x: ArrayLike) -> Samples:
        return Samples(self.at(x, corrections(self.problem)))

    @without_numpy_warnings
    def predict_source(self, x: ArrayLike, *, noise: Any = False) -> Samples:
        sources = self.solved.fit.problem.sources if self.problem is self.solved.fit.problem else {}
        columns = [sources.get(i, s.residual) for i, s in enumerate(self.problem.corrected)]
        found = self.at(x, columns)
        plain = noise is False or noise is None or (noise is True and not sources)
        return Samples(found) if plain else self.with_noise(found, x, columns, False, noise)

    @cached_property
    def solution(self) -> Solution:
        """That of the fit."""
        fit = self.solved.fit
        return Solution(fit.objective, fit.point, fit.minimum.errors.forcing, fit.tolerance, 600)

    def terms_named(self, target: Any) -> list[int]:
        """Those of the discrepancy or the Function that the user means, one for each output."""
        terms, name = self.solved.fit.problem.terms, getattr(target, "name", target)
        added = [term for term in terms if term.arguments]
        learned = added or [term for term in terms if term.source_of is None]
        names = {term.name for term in learned} if target is None else {name}
        if len(names) != 1 or not (found := [i for i, t in enumerate(terms) if t.name in names]):
            raise ValueError(
                f"`target` is {target!r}; expected the name of a discrepancy or a Function of the "
                f"model, which has {list(dict.fromkeys(term.name for term in terms)) or 'none'}."
            )
        return found

    def outside(self, index: int, inputs: Array) -> list[str]:
        """Which columns of a term's inputs leave the range where it was learned."""
        term = self.solved.fit.problem.terms[index]
        used = [node.data for node in nodes_of([term.body], "argument")]
        seen = self.solution.inputs(index)[:, used]
        return departures(term.name, [term.labels[i] for i in used], seen, inputs[:, used])

    def term_at(self, index: int, inputs: Array, count: int | None = None) -> Array:
        """(draws, rows), at these rows of its inputs."""
        problem = self.solved.fit.problem
        body = rewritten(
            [problem.terms[index].body],
            lambda node, _: Node("coordinate", data=node.data) if node.op == "argument" else None,
        )
        values = self.draws.spaced(count or len(self.draws.values)).of_run(problem, self.run or 0)
        found = program(tuple(body))(Leaves(inputs, values=values[:, None]))[0]
        return np.broadcast_to(found, (len(values), len(inputs)))

    def terms_along_the_fit(self, count: int) -> list[Array]:
        """The draws of each term, at so many of the inputs that it had."""
        every = [self.solution.inputs(i) for i in range(len(self.solved.fit.problem.terms))]
        return [
            self.term_at(i, inputs[:: -(-len(inputs) // count)]) for i, inputs in enumerate(every)
        ]

    def function(self, target: Any = None) -> Callable[..., Samples]:
        indices = self.terms_named(target)
        term = self.solved.fit.problem.terms[indices[0]]
        used = {node.data for node in nodes_of([term.body], "argument")}
        middles = np.median(self.solution.inputs(indices[0]), axis=0).tolist()
        unused = {name: middles[i] for i, name in enumerate(term.labels) if i not in used}

        def values(x: Array) -> Samples:
            return Samples(np.stack([self.term_at(i, x) for i in indices], 2), _bounds=term.bounds)

        return as_function(
            term.name, term.labels, unused, partial(self.outside, indices[0]), values
        )

    def _fitted_sets(self) -> list[FittedSet]:
        fit, few, found = self.solved.fit, self.spaced(200), []
        for index, (run, rows) in enumerate(zip(fit.problem.runs, fit.objective.integrator.rows)):
            for place in np.unique(run.sensors).tolist() if self.run in (None, index) else ():
                sensor, taken = fit.problem.sensors[place], run.sensors == place
                fitted, curve = fit.point.predictions.values[rows][taken], None
                if run.windows is None or not run.windows[taken].any():
                    fitted = self.solved.at(index, run.times[taken], [sensor.reading])[:, 0]
                    curve = partial(_curve, few.part(index), sensor.reading)
                labels = self.solved.statement.labels(index, place)
                found.append(
                    FittedSet(
                        *labels,
                        (fit.problem.time,),
                        run.times[taken, None],
                        run.values[taken],
                        fitted,
                        curve,
                    )
                )
        return found

    def _term_inputs(self, target: Any) -> tuple[str, tuple[str, ...], Array]:
        term = self.solved.fit.problem.terms[index := self.terms_named(target)[0]]
        return term.name, term.labels, self.solution.inputs(index)

    def _quantities(self) -> dict[str, Samples]:
        groups = {
            "variation": self.variation,
            "noise": self.noise,
            "correlation time": self.correlation_time,
            "process noise": self.process_noise,
        }
        return self.parameters | {
            f"{label} of {name}": samples
            for label, group in groups.items()
            for name, samples in group.items()
        }

    def to_arviz(self, x: ArrayLike | None = None) -> Any:
        from ..export import data_tree

        fields, points = {}, {}
        draws = {
            n: s.draws
            for n, s in self._quantities().items()
            if n in self.parameters or np.ptp(s.draws)
        }
        for column, unknown in enumerate(self.problem.parameters[i] for i in self.problem.varying):
            for index, run in enumerate(
                self.problem.runs * (self.run is None and not unknown.hidden)
            ):
                draws[f"{run.name}/{unknown.name}"] = self.draws.effects[:, index, column]
        if x is not None or not draws:
            x = reached(self.problem.runs[self.index], 100) if x is None else x
            found = np.moveaxis(self.predict(x).draws, 2, 0)
            fields = {state.name: path for state, path in zip(self.problem.states, found)}
            points = {self.problem.time: np.ravel(x)}
        statistics = dict(self._statistics)
        count = len(next(iter((draws | fields).values())))
        chains = statistics.pop("chain", np.arange(count) * self.diagnostics.chains // count)
        return data_tree(draws, statistics, chains, fields, points)

    def save(self, path: _archive.PathLike) -> None:
        if self.run is not None:
            raise ValueError("This is one experiment's part of a posterior. Save the whole one.")
        _archive.write(path, KIND, *self.packed())

    def packed(self) -> tuple[dict[str, Any], _archive.Arrays]:
        header, arrays = self.solved.packed()
        arrays |= _archive.nested("draws", vars(self.draws))
        arrays |= _archive.nested("statistics", self._statistics)
        header["diagnostics"] = with_kinds(asdict(self.diagnostics))
        return header, arrays

    def __getitem__(self, name: Any) -> "IntegratedPosterior":
        return self.part(run_named(self.problem, name))

    def by_collocation(self, seed: int) -> Posterior:
        """Laplace's posterior of the same model on a spline or a net, for what needs those."""
        from ..gaussian.laplace import linearised_posterior

        fit = self.solved.statement.by_collocation(self.solved.fit.problem, seed)
        return linearised_posterior(fit, max(self.diagnostics.draws, 200), seed)

    def spaced(self, count: int) -> "IntegratedPosterior":
        """With at most so many of its draws."""
        return IntegratedPosterior(
            self.solved, self.draws.spaced(count), self.diagnostics, run=self.run
        )

    def for_solving(self, count: int) -> "IntegratedPosterior":
        """Likewise, with draws that can each be solved: they follow a curved valley."""
        if count not in self._bent:
            self._bent[count] = along_the_valley(self.solved.fit, self.draws.spaced(count))
        return IntegratedPosterior(self.solved, self._bent[count], self.diagnostics, run=self.run)

    def part(self, run: int) -> "IntegratedPosterior":
        return IntegratedPosterior(self.solved, self.draws, self.diagnostics, self._statistics, run)

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        shown: dict[bytes, list[Any]] = {}  # what several sensors share stands once
        for name, samples in self._quantities().items():
            if name in self.parameters:
                shown[name.encode()] = [samples, name]
            elif np.mean(samples.draws > 0) > 0.5 and np.ptp(samples.draws):
                shown.setdefault(samples.draws.tobytes(), [samples]).append(name)
        rows = [("unknown", "mean", "std", "95% interval")] + [
            (
                name + f" and {len(more)} more" * bool(more),
                number(samples.mean),
                number(samples.std),
                " to ".join(map(number, samples.interval())),
            )
            for samples, name, *more in shown.values()
        ]
        (headline, notes), report = summary_of(self.diagnostics), self.solved.report
        notes = [*errors_in_words(report), *report.notes, *notes]
        return f"Posterior by {headline}", rows if shown else [], notes


def _curve(posterior: IntegratedPosterior, reading: Node, x: Array) -> Samples:
    return Samples(posterior.at(x, [reading])[..., 0])


def loaded(path: _archive.PathLike, solver: Integrated | None) -> IntegratedPosterior:
    header, arrays = _archive.read(path, KIND)
    if solver is None:
        raise ValueError(
            f"{path} comes from a different model, which is an initial value problem. Build the "
            "model with the script that made the file."
        )
    require_same(solved := unpacked(solver.statement, header, arrays), path)
    return with_draws(solved, header, arrays)


def with_draws(
    solved: Solved, header: dict[str, Any], arrays: _archive.Arrays
) -> IntegratedPosterior:
    """The reverse of `packed`."""
    return IntegratedPosterior(
        solved,
        Draws(**_archive.under("draws", arrays)),
        Diagnostics(**with_doubts(header["diagnostics"])),
        _archive.under("statistics", arrays),
    )
