"""The `Posterior` of a model from `ode`."""

import zlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NoReturn

import numpy as np

from ... import _archive
from ..._messages import Tabular, with_doubts, with_kinds, without_numpy_warnings
from ...diagnostics.shooting import noise_levels, process_noise, shared
from ...estimation.shooting.objective import Objective
from ...estimation.summary import number
from ...expression.graph import Node
from ...linalg.arrays import Array
from ...model.ode import ODE, statement_of
from ...model.prediction import columns_of, evaluated, only_run, run_named, times_in
from ...problem.magnitudes import magnitudes
from ...problem.noise import Noise, level_column
from ...problem.value import Run, derivative
from ..diagnostics import Diagnostics, summary_of
from ..samples import Samples
from .draws import Draws

KIND = "posterior of an ODE from text"


class ODEPosterior(Tabular):
    """It has the attributes and the methods of `Posterior`. An `operator` is text.

    Noise levels are named after their columns, and process noise after its state.
    """

    def __init__(
        self,
        model: ODE,
        objective: Objective,
        draws: Draws,
        diagnostics: Diagnostics,
        statistics: dict[str, Array] | None = None,
        run: int | None = None,
    ) -> None:
        self.model, self.diagnostics = model, diagnostics
        self._objective, self._draws, self._statistics, self._run = (
            objective,
            draws,
            statistics or {},
            run,
        )
        problem, positive = objective.problem, (0.0, np.inf)
        bounds = {own.name: (own.lower, own.upper) for own in problem.parameters}
        self.parameters = {
            name: Samples(own, _bounds=bounds[name])
            for name, own in shared(problem, draws.values).items()
        }
        levels = zip(problem.sensors, noise_levels(objective, draws.levels).T)
        self.noise = {sensor.name: Samples(own, _bounds=positive) for sensor, own in levels}
        times = draws.correlation_times[draws.models]
        self.correlation_time = {
            own.name: Samples(times, _bounds=positive) for own in problem.sensors if own.correlated
        }
        forces = [
            process_noise(objective, draws.errors(objective, i)) for i in range(len(draws.forces))
        ]
        drawn = zip(problem.states, np.array(forces)[draws.models].T * draws.noise_factors)
        self.process_noise = {
            s.name: Samples(own, _bounds=positive) for s, own in drawn if draws.forces.any()
        }

    @without_numpy_warnings
    def predict(self, x: Any, operator: Any = None, *, noise: Any = False) -> Samples:
        """The states at the times x; or `operator`, an expression in the names of the equations."""
        return self._at(x, columns_of(statement_of(self.model)[1], operator), noise)

    @without_numpy_warnings
    def predict_rates(self, x: Any) -> Samples:
        """Each state's highest derivative."""
        states = self._objective.problem.states
        return self._at(x, [derivative(i, len(own.starts)) for i, own in enumerate(states)], False)

    def predict_discrepancy(self, *_: Any) -> NoReturn:
        """Refuse: the model has none."""
        raise ValueError(
            "A model from `ode` has no discrepancy. `diagnose(model).posterior` has one, and "
            "`discover(model)` gives its formulas."
        )

    function = predict_discrepancy

    def _solutions(self, x: Any) -> tuple[Run, Array, Array, Array]:
        """The run, the times, and the draws of the variables there and of the run's parameters."""
        problem = self._objective.problem
        index = only_run(problem, "posterior") if self._run is None else self._run
        times = times_in(problem, problem.runs[index], x)
        variables = self._draws.variables(self._objective, index, times)
        return problem.runs[index], times, variables, self._draws.values[:, problem.places[index]]

    def _at(self, x: Any, columns: list[Node], noise: Any) -> Samples:
        found = evaluated(self._objective.problem, columns, *self._solutions(x))
        if noise is False or noise is None:
            return Samples(found)
        rng = np.random.default_rng(zlib.crc32(found[0].tobytes()))  # the same for the same call
        pairs = zip(columns, np.moveaxis(found, 2, 0))
        return Samples(np.stack([self._measured(*pair, noise, rng) for pair in pairs], axis=2))

    def _measured(self, column: Node, values: Array, noise: Any, rng: np.random.Generator) -> Array:
        """With True, a column that no sensor reads stays as it is."""
        if noise is True:
            sensor = next((s for s in self._objective.problem.sensors if s.reading == column), None)
            return (
                values
                if sensor is None
                else sensor.likelihood.drawn(values, self.noise[sensor.name].draws[:, None], rng)
            )
        if (level := level_column(noise, values.shape[1])) is None:
            raise ValueError(
                f"`noise` is {noise!r}; expected True, numbers, or a Noise with a level."
            )
        return (noise if isinstance(noise, Noise) else Noise()).likelihood.drawn(
            values, level.data.T, rng
        )

    def _quantities(self) -> dict[str, Samples]:
        groups = {
            "noise": self.noise,
            "correlation time": self.correlation_time,
            "process noise": self.process_noise,
        }
        return self.parameters | {
            f"{label} of {name}": own
            for label, group in groups.items()
            for name, own in group.items()
        }

    def to_arviz(self, x: Any = None) -> Any:
        """As `Posterior.to_arviz`."""
        from ..export import data_tree

        problem, fields, points = self._objective.problem, {}, {}
        draws = {
            n: s.draws
            for n, s in self._quantities().items()
            if n in self.parameters or np.ptp(s.draws)
        }
        if x is not None:
            found = np.moveaxis(self.predict(x).draws, 2, 0)
            fields = {state.name: own for state, own in zip(problem.states, found)}
            points = {problem.time: np.ravel(x)}
        statistics = dict(self._statistics)
        chains = statistics.pop("chain", np.zeros(len(self._draws.values), int))
        return data_tree(draws, statistics, chains, fields, points)

    def save(self, path: _archive.PathLike) -> None:
        """Write everything to one file, at exactly this path. `load` reads it."""
        if self._run is not None:
            raise ValueError(
                "This is one run's part of a posterior, or a simulation. Save the whole posterior."
            )
        arrays = _archive.nested("draws", vars(self._draws)) | _archive.nested(
            "model", _identity(self.model)
        )
        arrays |= _archive.nested("statistics", self._statistics)
        _archive.write(path, KIND, {"diagnostics": with_kinds(asdict(self.diagnostics))}, arrays)

    def __getitem__(self, name: Any) -> "ODEPosterior":
        """The part that belongs to one run."""
        run = run_named(self._objective.problem, name)
        return ODEPosterior(
            self.model, self._objective, self._draws, self.diagnostics, self._statistics, run
        )

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        rows = [("unknown", "mean", "std", "95% interval")] + [
            (name, number(own.mean), number(own.std), " to ".join(map(number, own.interval())))
            for name, own in self._quantities().items()
            if name in self.parameters or np.mean(own.draws > 0) > 0.5
        ]
        headline, notes = summary_of(self.diagnostics)
        return f"Posterior by {headline}", rows, notes


def parts_of(posterior: ODEPosterior) -> tuple[Objective, Draws, int | None]:
    """With the run that it predicts for, if one was chosen."""
    return posterior._objective, posterior._draws, posterior._run  # noqa: SLF001


def loaded(path: _archive.PathLike, model: ODE) -> ODEPosterior:
    header, arrays = _archive.read(path, KIND)
    saved, problem = _archive.under("model", arrays), statement_of(model)[0]
    for name, now in _identity(model).items():
        before = saved.get(name, np.zeros(0))
        if now.shape != before.shape or not (
            np.allclose(now, before, 1e-9, 0) if now.dtype == float else np.all(now == before)
        ):
            raise ValueError(
                f"{path} comes from a different model: its {name} are not the same. Call `ode` "
                "with the same text, table and options as before."
            )
    return ODEPosterior(
        model,
        Objective(problem, magnitudes(problem)),
        Draws(**_archive.under("draws", arrays)),
        Diagnostics(**with_doubts(header["diagnostics"])),
        _archive.under("statistics", arrays),
    )


def _identity(model: ODE) -> dict[str, Array]:
    """What the user stated, apart from guesses, spaces and comments."""
    problem, text = statement_of(model)
    lines = [" ".join(own.text + "'" * own.order for own in line.tokens) for line in text.lines]
    logs = [np.r_[log.times, log.values] for run in problem.runs for log in run.inputs]
    limits = [
        np.r_[own.lower, own.upper, [] if own.prior is None else own.prior[50:91:10]]
        for own in problem.parameters
    ]
    return {
        "equations": np.array(lines),
        "parameters": np.array([own.name for own in problem.parameters], str),
        "bounds and priors": np.concatenate([np.zeros(0), *limits]),
        "runs": np.array([f"{run.name}: {len(run.times)}" for run in problem.runs]),
        "measurements": np.column_stack(
            [problem.stacked(n) for n in ("times", "sensors", "values", "levels")]
        ),
        "inputs": np.concatenate([np.zeros(0), *logs]),
        "kinds of noise": np.array(
            [
                f"{s.name}: {s.kind}, {s.limits[0]:.9g} to {s.limits[1]:.9g}, {s.estimated}, "
                f"{s.correlated}"
                for s in problem.sensors
            ]
        ),
    }
