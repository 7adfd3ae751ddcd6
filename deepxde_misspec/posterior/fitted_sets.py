"""Each set of measurements beside its fit, as a plot needs them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..backend.evaluation import SOLUTION_VALUES
from ..linalg.arrays import Array
from ..model.ode import ODE
from ..readers.table import label_of
from .gaussian.laplace import as_posterior
from .laplace import laplace
from .posterior import sampled_of
from .sampled import Sampled
from .samples import Samples
from .shooting.posterior import ODEPosterior, parts_of


@dataclass(frozen=True)
class FittedSet:
    label: str
    output: str | None  # what was measured, if that has a name
    points: Array
    values: Array
    fitted: Array
    curve: Callable[[Array], Samples] | None  # at any points


def fitted_sets(model: Any, place: int | None, experiment: Any) -> tuple[list[FittedSet], str]:
    """Those of this condition and this run, and the name of the first coordinate."""
    if isinstance(model, ODE | ODEPosterior):
        posterior: Any = laplace(model, 200) if isinstance(model, ODE) else model
        return _of_columns(posterior, place, experiment)
    runs = sampled_of(as_posterior(model, 0, True)).runs
    sets = [
        (run, block)
        for run in runs
        for block in run.space.blocks
        if block.measured and place in (None, block.condition)
        if experiment is None or run.run.name == str(experiment)
    ]
    # A single exact value is a condition, unless it is all that there is.
    sets = [own for own in sets if own[1].noisy or own[1].size > 1] or sets
    found = [
        FittedSet(
            run.run.label(block.name),
            None if block.component is None else run.space.joint.outputs[block.component],
            block.points,
            block.values,
            block.values + run.space.residuals(run.draws.centre)[block.rows],
            None if block.component is None else partial(_output, run, block.component),
        )
        for run, block in sets
    ]
    return found, runs[0].space.joint.coordinates[0]


def _output(run: Sampled, component: int, x: Array) -> Samples:
    return run.at(SOLUTION_VALUES, x, 200)[:, component]


def _of_columns(
    posterior: ODEPosterior, place: int | None, experiment: Any
) -> tuple[list[FittedSet], str]:
    objective, _, chosen = parts_of(posterior)
    problem, found = objective.problem, []
    for number, run in enumerate(problem.runs):
        if chosen in (None, number) and (experiment is None or run.name == label_of(experiment)):
            part = posterior[run.name] if run.name else posterior
            for index, sensor in enumerate(problem.sensors):
                if (rows := run.sensors == index).any() and place in (None, index):
                    curve, times = partial(_column, part, sensor.name), run.times[rows, None]
                    label = f"{run.name}/{sensor.name}".removeprefix("/")
                    found.append(
                        FittedSet(
                            label, sensor.name, times, run.values[rows], curve(times).mean, curve
                        )
                    )
    return found, problem.time


def _column(posterior: ODEPosterior, name: str, x: Array) -> Samples:
    return posterior.predict(x, name)[:, 0]
