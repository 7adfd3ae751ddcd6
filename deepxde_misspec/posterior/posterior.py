"""The `Posterior` of a spline or a net."""

import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _archive
from .._backend import dde
from .._messages import with_doubts, with_kinds
from .._types import OperatorLike, Tensor
from ..backend.candidates import candidate_inputs, highest_orders
from ..backend.code import for_script, script_of
from ..discretization.base import Discretization
from ..discretization.code import DISCREPANCY, SOLUTION_VALUES, SOURCE, Quantity
from ..estimation.result import Fit, noise_levels
from ..estimation.summary import errors_in_words, number
from ..linalg.arrays import Array
from ..model import snapshot
from ..model.fitted import Fitted, fitter_of
from ..problem.arguments import as_points
from ..problem.discrepancy import coordinate_inputs
from ..problem.observations import is_windowed
from ..problem.perceptron import Perceptron
from .arguments import as_function
from .base import Posterior
from .diagnostics import Diagnostics, summary_of
from .draws import Draws
from .fitted_sets import FittedSet
from .levels import FORCE, MEMORY
from .sampled import Sampled
from .samples import Samples
from .sensors import Sensor, measured


class SampledPosterior(Posterior):
    def __init__(
        self,
        sampled: Sampled,
        diagnostics: Diagnostics,
        noise: dict[str, Array] | None = None,
        sensors: list[Sensor] | None = None,
        statistics: dict[str, Array] | None = None,
    ) -> None:
        self._statistics = statistics or {}  # of HMC, for each draw
        self._sampled, self.diagnostics = sampled, diagnostics
        self._is_a_part = sampled.whole is not None
        space, fit, draws = sampled.space, sampled.fit, sampled.draws
        self.parameters: dict[str, Samples] = {}
        for name, constant in space.unknowns.parameters.items():
            drawn = draws.entries(space.layout.span(name)).reshape(len(draws), *constant.shape)
            bounds = _bounds(constant)
            self.parameters[name] = Samples(np.clip(drawn, *bounds), _bounds=bounds)
        self.noise = {
            name: Samples((noise or {}).get(name, np.full(len(draws), level)), _bounds=(0, np.inf))
            for name, level in noise_levels(space, fit.state).items()
        }
        self._errors = (noise or {}) | {name: level.draws for name, level in self.noise.items()}
        self.variation = {}
        self.correlation_time, self.process_noise = (
            {
                name.removeprefix(kind): Samples(error, _bounds=(0, np.inf))
                for name, error in self._errors.items()
                if name.startswith(kind)
            }
            for kind in (MEMORY, FORCE)
        )
        self._sensors = sensors or sensors_of(space, self._errors)

    def predict(
        self, x: ArrayLike, operator: OperatorLike = None, *, noise: Any = False
    ) -> Samples:
        if operator is None:
            return self._measured(SOLUTION_VALUES, x, noise)
        if not callable(operator):
            raise TypeError(f"`operator` must be a function of (x, y), but is {operator!r}.")
        return self._measured(("operator", operator), x, noise)

    def predict_discrepancy(self, x: ArrayLike) -> Samples:
        return self._sampled.at(DISCREPANCY, x)

    def predict_source(self, x: ArrayLike, *, noise: Any = False) -> Samples:
        if not self._sampled.evaluator.has_traced(SOURCE):
            self._sampled.require_same_equation()
        return self._measured(SOURCE, x, noise)

    def predict_rates(self, x: ArrayLike) -> Samples:
        self._sampled.require_one_run()
        orders = highest_orders(script_of(self._sampled.space))[:, -1]

        def rates(x: Tensor, y: Tensor) -> list[Tensor]:
            found, last = [], x.shape[1] - 1
            for index, order in enumerate(orders):
                found.append(dde.grad.jacobian(y, x, i=index, j=last))
                for _ in range(order - 1):
                    found[-1] = dde.grad.jacobian(found[-1], x, i=0, j=last)
            return found

        return self.predict(x, rates)

    def function(self, target: Any = None) -> Callable[..., Samples]:
        run, name = self._sampled.holders(target, alike=False)[0]
        names = run.inputs.names(name)
        bounds = _bounds(run.space.unknowns.function(name))
        departures = run.extrapolation(name) if name in run.inputs.in_equation() else None

        def values(x: Array) -> Samples:
            return Samples(run.draws.evaluate(run.evaluator, ("term", name), x), _bounds=bounds)

        return as_function(name, names, run.inputs.unused(name), departures, values)

    def to_arviz(self, x: ArrayLike | None = None) -> Any:
        from .export import data_tree

        sampled, fields, points = self._sampled, {}, {}
        draws = {name: unknown.draws for name, unknown in self.parameters.items()}
        levels = {f"noise of {name}": level.draws for name, level in self.noise.items()}
        levels |= {f"correlation time of {n}": s.draws for n, s in self.correlation_time.items()}
        levels |= {f"process noise of {n}": s.draws for n, s in self.process_noise.items()}
        draws |= {name: level for name, level in levels.items() if np.any(level != level[0])}
        if x is not None or not draws:
            problem = sampled.space.problem
            x = sampled.inputs.reached(100) if x is None else as_points("x", x, problem.dimension)
            fields = dict(zip(problem.outputs, np.moveaxis(self.predict(x).draws, 2, 0)))
            points = dict(zip(problem.coordinates, x.T))
        statistics, count = dict(self._statistics), len(next(iter((draws | fields).values())))
        chains = statistics.pop("chain", np.arange(count) * self.diagnostics.chains // count)
        return data_tree(draws, statistics, chains, fields, points)

    def save(self, path: _archive.PathLike) -> None:
        if self.diagnostics.method == "simulate":
            raise ValueError(
                "A simulation has no model to be loaded into. Save the posterior that it came "
                "from, or the arrays that `predict` gives."
            )
        if self._sampled.whole is not None:
            raise ValueError("This is one experiment's part of a posterior. Save the whole one.")
        draws = {
            name: array for name, array in vars(self._sampled.draws).items() if array is not None
        }
        arrays = snapshot.pack(self._sampled.space, self._sampled.draws.centre, self._sampled.fit)
        arrays |= _archive.nested("draws", draws)
        arrays |= _archive.nested("noise", self._errors)
        arrays |= _archive.nested("statistics", self._statistics)
        _archive.write(
            path, "posterior", {"diagnostics": with_kinds(asdict(self.diagnostics))}, arrays
        )

    def __getitem__(self, name: Any) -> "SampledPosterior":
        runs = {run.run.name: run for run in self._sampled.runs if run is not self._sampled}
        if str(name) not in runs:
            raise KeyError(
                f"There is no experiment {name!r}; the posterior has {list(runs) or 'none'}."
            )
        chosen = runs[str(name)]
        noise = {
            kind + block.name: self._errors[name]
            for block in chosen.space.blocks
            for kind in ("", MEMORY, FORCE)
            if (name := kind + chosen.run.label(block.name)) in self._errors
        }
        return SampledPosterior(chosen, self.diagnostics, noise, statistics=self._statistics)

    def _fitted_sets(self) -> list[FittedSet]:
        sets = [(run, b) for run in self._sampled.runs for b in run.space.blocks if b.measured]
        found = []
        for run, block in [
            record for record in sets if record[1].noisy or record[1].size > 1
        ] or sets:
            script = script_of(run.space)
            output = None if block.component is None else script.outputs[block.component]
            named = getattr(script.data.bcs[block.condition], "name", None) or output is None
            found.append(
                FittedSet(
                    run.run.label(block.name),
                    run.run.label(block.name if named else str(output)),
                    output,
                    run.run.name,
                    block.condition or 0,
                    script.coordinates,
                    block.points,
                    block.values,
                    block.values + run.space.residuals(run.draws.centre)[block.rows],
                    None if block.component is None else partial(_output, run, block.component),
                )
            )
        return found

    def _term_inputs(self, target: Any) -> tuple[str, tuple[str, ...], Array]:
        holders, seen = self._sampled.holders(target, alike=False), []
        for run, term_name in holders:
            targets = [c.targets[0] for c in run.space.unknowns.corrections if c.name == term_name]
            seen.append(
                run.inputs.at(term_name, run.inputs.reached(1000 // len(holders) + 10, *targets))
            )
        first, name = holders[0]
        return name, first.inputs.names(name), np.vstack(seen)

    def _measured(self, quantity: Quantity, x: ArrayLike, noise: Any) -> Samples:
        if noise is True and self.diagnostics.method == "simulate" and not self._sensors:
            raise ValueError("The simulation comes from no measurements; give `noise` as a number.")
        samples = self._sampled.at(quantity, x)
        if noise is False or noise is None:
            return samples
        # The same call gives the same errors; other points or another quantity get their own.
        seed = zlib.crc32(
            np.asarray(x, float).tobytes() + quantity[0].encode() + samples.draws[0].tobytes()
        )
        points = as_points("x", x, self._sampled.space.problem.dimension)
        return Samples(measured(samples.draws, points, quantity, noise, self._sensors, seed))

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        space, quantities = self._sampled.space, dict(self.parameters)
        for first, *others in space.pools:
            name = space.blocks[first].name
            quantities[f"noise of {name}" + f" and {len(others)} more" * bool(others)] = self.noise[
                name
            ]
        for label, group in (
            ("correlation time", self.correlation_time),
            ("process noise", self.process_noise),
        ):
            quantities |= {
                f"{label} of {n}": s
                for n, s in group.items()
                if np.mean(s.draws > 0) > 0.5 and np.isfinite(s.draws).all()
            }
        rows = [("unknown", "mean", "std", "95% interval")] + [
            (name, number(s.mean), number(s.std), " to ".join(map(number, s.interval())))
            for name, s in quantities.items()
        ]
        headline, notes = summary_of(self.diagnostics)
        if (report := self._sampled.fit.report) is not None:
            notes = [*errors_in_words(report), *report.notes, *notes]
        return f"Posterior by {headline}", rows if quantities else [], notes


def sampled_of(posterior: Any) -> Sampled:
    """The fit and the draws behind a posterior."""
    return posterior._sampled  # noqa: SLF001


def errors_in(posterior: Any) -> dict[str, Array]:
    """The draws of every noise level, time of correlation and force."""
    return posterior._errors  # noqa: SLF001


def sensors_in(posterior: Any) -> list[Sensor]:
    """The sets of noisy measurements behind a posterior."""
    return posterior._sensors  # noqa: SLF001


def sensors_of(space: Discretization, noise: dict[str, Array]) -> list[Sensor]:
    found = []
    for run in space.runs:
        for block in run.space.blocks:
            if block.noisy:
                condition = script_of(run.space).data.bcs[block.condition]
                operator = None if is_windowed(condition) else getattr(condition, "operator", None)
                kinds = {
                    "solution": block.component,
                    "source": block.equation,
                    "operator": operator,
                }
                measures = next((pair for pair in kinds.items() if pair[1] is not None), ("", None))
                levels = noise[run.label(block.name)]
                memory = noise.get(MEMORY + run.label(block.name), 0 * levels)
                found.append(Sensor(measures, block.likelihood, block.size, levels, memory))
    return found


def _output(run: Sampled, component: int, x: Array) -> Samples:
    return run.at(SOLUTION_VALUES, x, 200)[:, component]


def _bounds(unknown: Any) -> tuple[float, float]:
    return getattr(unknown, "lower", -np.inf), getattr(unknown, "upper", np.inf)


def loaded(path: _archive.PathLike, model: Any) -> Posterior:
    """`load`, for the file of such a posterior."""
    space = fitter_of(model).space(verify=True)
    header, arrays = _archive.read(path, "posterior")
    try:
        fit = snapshot.unpack(space, arrays, path)
    except ValueError:
        if (found := _of_a_diagnosis(model, arrays, path)) is None:
            raise
        fit = found
    diagnostics = with_doubts(header["diagnostics"])
    return SampledPosterior(
        Sampled(fit, Draws(**_archive.under("draws", arrays))),
        Diagnostics(**diagnostics),
        _archive.under("noise", arrays),
        statistics=_archive.under("statistics", arrays),
    )


def _of_a_diagnosis(model: Fitted, arrays: dict[str, Any], path: _archive.PathLike) -> Fit | None:
    """`diagnose` fits a copy of the model, with a term that may have the coordinates as inputs."""

    def with_coordinates(space: Discretization) -> Discretization:
        inputs, names = candidate_inputs(
            script_of(space), coordinate_inputs(space.problem.coordinates)
        )
        term = Perceptron("s", len(names), None, space.problem.equation_count)
        corrections = [
            replace(c, inputs=inputs, input_names=names, term=term) if c.auto else c
            for c in script_of(space).corrections
        ]
        return for_script(space, script_of(space).with_corrections(corrections))

    space = fitter_of(model).opened().space()
    for variant in (space, space.mapped(with_coordinates)):
        with suppress(ValueError):
            return snapshot.unpack(variant, arrays, path)
    return None
