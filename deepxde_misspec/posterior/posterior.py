"""What `ensemble`, `hmc`, `laplace` and `simulate` return."""

import zlib
from abc import ABCMeta
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import deepxde as dde
import numpy as np

from .. import _archive
from .._messages import Tabular, announce, warn, with_doubts, with_kinds
from ..backend.candidates import candidate_inputs, highest_orders
from ..backend.evaluation import DISCREPANCY, SOLUTION_VALUES, SOURCE, Quantity
from ..discretization.base import Discretization
from ..estimation.result import Fit, noise_levels
from ..estimation.summary import errors_in_words, number
from ..linalg.arrays import Array
from ..model import snapshot
from ..model.collocated import collocated
from ..model.fitted import Fitted, fitter_of
from ..model.ode import ODE
from ..model.opened import opened
from ..problem.arguments import as_points
from ..problem.discrepancy import coordinate_inputs
from ..problem.perceptron import Perceptron
from ..warnings import ExtrapolationWarning
from .diagnostics import Diagnostics, summary_of
from .draws import Draws
from .inputs import stacked_inputs
from .levels import FORCE, MEMORY
from .sampled import Sampled
from .samples import Samples
from .sensors import Sensor, measured, sensors_of
from .shooting.posterior import KIND, ODEPosterior, loaded


class Posterior(Tabular, metaclass=ABCMeta):
    """Draws of the solution, the discrepancy and the unknowns. Methods make one; you do not.

    For `Experiments`, `posterior["low"]` predicts for the run of that name. For a model from `ode`
    an `operator` is text, such as "x + y", and a noise level has the name of its column.

    Attributes
    ----------
    parameters : dict of Samples
        Each `Parameter` and `dde.Variable`, by name.
    noise : dict of Samples
        The noise of each noisy set of measurements, by its name in the fit's report. A noise
        that you gave is the same in every draw.
    correlation_time, process_noise : dict of Samples
        As in the fit's report, where the errors may be so. They are zero in the other draws.
    diagnostics : Diagnostics
        Whether the draws can be trusted.
    """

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
        space, fit, draws = sampled.space, sampled.fit, sampled.draws
        self.parameters: dict[str, Samples] = {}
        for name, variable in space.joint.parameter_variables.items():
            own = draws.entries(space.layout.span(name)).reshape(len(draws), *variable.shape)
            bounds = _bounds(space.joint.parameters[name])
            self.parameters[name] = Samples(np.clip(own, *bounds), _bounds=bounds)
        self.noise = {
            name: Samples((noise or {}).get(name, np.full(len(draws), level)), _bounds=(0, np.inf))
            for name, level in noise_levels(space, fit.state).items()
        }
        self._errors = (noise or {}) | {name: own.draws for name, own in self.noise.items()}
        self.correlation_time, self.process_noise = (
            {
                name.removeprefix(kind): Samples(own, _bounds=(0, np.inf))
                for name, own in self._errors.items()
                if name.startswith(kind)
            }
            for kind in (MEMORY, FORCE)
        )
        self._sensors = sensors or sensors_of(space, self._errors)

    def predict(self, x: Any, operator: Any = None, *, noise: Any = False) -> Samples:
        """The solution at the points x, or `operator(x, y)` there, written like an equation.

        Parameters
        ----------
        x : array_like, shape (N, dimension)
            The points.
        operator : callable, optional
            It may use derivatives, parameters and functions, and may return a list of columns.
        noise : bool, float, array_like or Noise
            Predict new measurements. True gives them the noise, of whatever kind, that the
            observations of each component or of this operator have (its RMS if it varies).
            Numbers are the standard deviation of a normal error.
        """
        if operator is None:
            return self._measured(SOLUTION_VALUES, x, noise)
        if not callable(operator):
            raise TypeError(f"`operator` must be a function of (x, y), but is {operator!r}.")
        return self._measured(("operator", operator), x, noise)

    def predict_discrepancy(self, x: Any) -> Samples:
        """s at the points x: a column for each corrected equation, then for each condition."""
        return self._sampled.at(DISCREPANCY, x)

    def predict_source(self, x: Any, *, noise: Any = False) -> Samples:
        """The corrected residual of each equation: f, if it was written without f."""
        if not self._sampled.evaluator.has_traced(SOURCE):
            self._sampled.require_same_equation()
        return self._measured(SOURCE, x, noise)

    def predict_rates(self, x: Any) -> Samples:
        """The right-hand side of the corrected system, along the solution at the points x.

        That is each output's highest derivative along the last coordinate. Its band holds however
        the parameters and s divide it between them.
        """
        self._sampled.require_one_run()
        orders = highest_orders(self._sampled.space.joint)[:, -1]

        def rates(x: Any, y: Any) -> list[Any]:
            found, last = [], x.shape[1] - 1
            for index, order in enumerate(orders):
                found.append(dde.grad.jacobian(y, x, i=index, j=last))
                for _ in range(order - 1):
                    found[-1] = dde.grad.jacobian(found[-1], x, i=0, j=last)
            return found

        return self.predict(x, rates)

    def function(self, target: Any = None) -> Callable[..., Samples]:
        """A learned discrepancy or `Function`, as a NumPy callable of its own inputs.

        `posterior.function()(u=values)` gives `Samples` of s at those values of its input u.
        Inputs go by position or by name, as numbers or arrays that broadcast together; the
        points of a grid come row by row. The first call outside the range that the data reached
        gives a warning.

        Parameters
        ----------
        target : str or Function, optional
            Which one. It may be left out if there is one discrepancy, or else one Function.
        """
        run, name = self._sampled.holders(target, alike=False)[0]
        names = run.inputs.names(name)
        bounds = _bounds(next((f for f in run.space.joint.functions if f.name == name), None))
        departures = run.extrapolation(name) if name in run.inputs.in_equation() else None

        unused = run.inputs.unused(name)

        def learned(*columns: Any, **named: Any) -> Samples:
            nonlocal departures
            if columns[1:] or named or np.shape(columns[:1])[2:] != (len(names),):
                named = {
                    n: value for n, value in unused.items() if n in names[len(columns) :]
                } | named
            x = stacked_inputs(name, names, columns, named)[0]
            if departures and (found := departures(x)):
                departures = None  # an ODE solver would repeat the warning at every step
                warn(
                    f"The call takes the {found[0]}. The term only goes on smoothly there, and "
                    "its band does not cover that. Use a law from `discover`, or add data.",
                    ExtrapolationWarning,
                )
            return Samples(run.draws.evaluate(run.evaluator, ("term", name), x), _bounds=bounds)

        return learned

    def to_arviz(self, x: Any = None) -> Any:
        """The draws in ArviZ's format, with their chains: an `xarray.DataTree`.

        Its group `posterior` holds the parameters, and what was estimated of the noise. With the
        points x it also holds each output there, as it does at the data if there is nothing else.
        After `hmc` the group `sample_stats` holds `diverging`, `acceptance_rate`, `step_size` and
        `reached_max_treedepth`. ArviZ 0.23 and 1 both take it as it is.
        """
        from .export import data_tree

        sampled, fields, points = self._sampled, {}, {}
        draws = {name: own.draws for name, own in self.parameters.items()}
        levels = {f"noise of {name}": own.draws for name, own in self.noise.items()}
        levels |= {f"correlation time of {n}": s.draws for n, s in self.correlation_time.items()}
        levels |= {f"process noise of {n}": s.draws for n, s in self.process_noise.items()}
        draws |= {name: own for name, own in levels.items() if np.any(own != own[0])}
        if x is not None or not draws:
            joint = sampled.space.joint
            x = sampled.inputs.reached(100) if x is None else as_points("x", x, joint.data.geom.dim)
            fields = dict(zip(joint.outputs, np.moveaxis(self.predict(x).draws, 2, 0)))
            points = dict(zip(joint.coordinates, x.T))
        statistics, count = dict(self._statistics), len(next(iter((draws | fields).values())))
        chains = statistics.pop("chain", np.arange(count) * self.diagnostics.chains // count)
        return data_tree(draws, statistics, chains, fields, points)

    def save(self, path: _archive.PathLike) -> None:
        """Write everything to one file, at exactly this path. `load` reads it."""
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

    def __getitem__(self, name: Any) -> "Posterior":
        """The part that belongs to one of several `Experiments`, with the names of its model."""
        runs = {run.run.name: run for run in self._sampled.runs if run is not self._sampled}
        if str(name) not in runs:
            raise KeyError(
                f"There is no experiment {name!r}; the posterior has {list(runs) or 'none'}."
            )
        own = runs[str(name)]
        noise = {
            kind + block.name: self._errors[name]
            for block in own.space.blocks
            for kind in ("", MEMORY, FORCE)
            if (name := kind + own.run.label(block.name)) in self._errors
        }
        return Posterior(own, self.diagnostics, noise, statistics=self._statistics)

    def _measured(self, quantity: Quantity, x: Any, noise: Any) -> Samples:
        if noise is True and self.diagnostics.method == "simulate" and not self._sensors:
            raise ValueError("The simulation comes from no measurements; give `noise` as a number.")
        samples = self._sampled.at(quantity, x)
        if noise is False or noise is None:
            return samples
        # The same call gives the same errors; other points or another quantity get their own.
        seed = zlib.crc32(
            np.asarray(x, float).tobytes() + quantity[0].encode() + samples.draws[0].tobytes()
        )
        points = as_points("x", x, self._sampled.space.joint.data.geom.dim)
        return Samples(measured(samples.draws, points, quantity, noise, self._sensors, seed))

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        space, quantities = self._sampled.space, dict(self.parameters)
        for first, *others in space.pools:
            name = space.blocks[first].name
            quantities[f"noise of {name}" + f" and {len(others)} more" * bool(others)] = self.noise[
                name
            ]
        for label, own in (
            ("correlation time", self.correlation_time),
            ("process noise", self.process_noise),
        ):
            quantities |= {
                f"{label} of {n}": s
                for n, s in own.items()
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


Posterior.register(ODEPosterior)


def sampled_of(posterior: Posterior) -> Sampled:
    """The fit and the draws behind a posterior."""
    return posterior._sampled  # noqa: SLF001


def errors_in(posterior: Posterior) -> dict[str, Array]:
    """The draws of every noise level, time of correlation and force."""
    return posterior._errors  # noqa: SLF001


def sensors_in(posterior: Posterior) -> list[Sensor]:
    """The sets of noisy measurements behind a posterior."""
    return posterior._sensors  # noqa: SLF001


def announced(posterior: Posterior) -> Posterior:
    """The same posterior, once its warnings are raised."""
    announce(posterior.diagnostics.warnings)
    return posterior


def _bounds(unknown: Any) -> tuple[float, float]:
    return getattr(unknown, "lower", -np.inf), getattr(unknown, "upper", np.inf)


def load(path: _archive.PathLike, model: Any) -> Posterior:
    """The posterior that `Posterior.save` wrote, for a model built by the same script.

    The model need not be fitted, and is not changed.
    """
    if isinstance(model, ODE) and _archive.kind_of(path) == KIND:
        return loaded(path, model)  # type: ignore[return-value]
    space = fitter_of(model := collocated(model)).space(verify=True)
    header, arrays = _archive.read(path, "posterior")
    try:
        fit = snapshot.unpack(space, arrays, path)
    except ValueError:
        if (found := _of_a_diagnosis(model, arrays, path)) is None:
            raise
        fit = found
    diagnostics = with_doubts(header["diagnostics"])
    return Posterior(
        Sampled(fit, Draws(**_archive.under("draws", arrays))),
        Diagnostics(**diagnostics),
        _archive.under("noise", arrays),
        statistics=_archive.under("statistics", arrays),
    )


def _of_a_diagnosis(model: Fitted, arrays: dict[str, Any], path: _archive.PathLike) -> Fit | None:
    """`diagnose` fits a copy of the model, with a term that may have the coordinates as inputs."""

    def with_coordinates(space: Discretization) -> Discretization:
        inputs, names = candidate_inputs(space.joint, coordinate_inputs(space.joint.coordinates))
        term = Perceptron("s", len(names), None, space.joint.equation_count)
        corrections = [
            replace(c, inputs=inputs, input_names=names, term=term) if c.auto else c
            for c in space.joint.corrections
        ]
        return space.for_joint(space.joint.with_corrections(corrections))

    space = opened(model).space()
    for own in (space, space.mapped(with_coordinates)):
        with suppress(ValueError):
            return snapshot.unpack(own, arrays, path)
    return None
