"""The models of the errors that the user leaves open, each weighed by its marginal likelihood.

The open families are equally likely. The one hyperparameter of each is uniform in its logarithm,
and is integrated over on a grid, in the problem linearised about one fit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._deadline import out_of_time
from ...linalg.arrays import Array
from ...problem.likelihoods import NORMAL
from ...problem.value import Problem
from ...solvers.integrator.solver import Forcing
from .descent import Minimum
from .gaussian import Gaussian, linearised, weighted
from .objective import Errors, Objective, Point
from .residuals import is_exact

_SPACING = 1.0  # of the first grid, in the logarithm of the hyperparameter
_HOPELESS = 12.0  # nats behind the best, from which a grid is not refined or extended
_STEEP = 2.0  # nats between the peak and a neighbour, from which the steps there are halved


def error_models(
    objective: Objective, minimum: Minimum, tolerance: float, rough: bool = False
) -> list[Gaussian]:
    """With their weights. If those are all that is wanted, the covariances may be `rough`."""
    scan, sensors = _Scan(objective, minimum, tolerance, rough), objective.problem.sensors
    stated = objective.problem.forced
    is_open = stated or any(sensor.correlated for sensor in sensors)
    gaps = objective.neighbours[1] if is_open else np.zeros(0)
    if not np.isfinite(gaps).any() or is_exact(objective, minimum):
        return [scan.correlated(-np.inf)]
    gap, required = np.median(gaps[np.isfinite(gaps)]), any(s.correlated is True for s in sensors)
    families = [] if required or stated else [([scan.correlated(-np.inf)], np.ones(1))]
    if not stated:  # from next to no memory, to so long a one that the error is a running total
        families.append(_grid(scan.correlated, gap / (5 if required else 2), 10 * scan.span))
    if stated or allows_forces(objective.problem):
        order = max(len(state.starts) for state in objective.problem.states)
        most = min(10 * (scan.span / gap) ** order, 1e6)
        families.append(_grid(scan.forced, 0.3 if stated else 1.0, most))
    families = [(found, priors / len(families)) for found, priors in families]
    models = [model for found, _ in families for model in found]
    return weighted(models, np.concatenate([priors for _, priors in families]))


def allows_forces(problem: Problem) -> bool:
    """Whether the data may choose process noise. The filter takes normal errors at an instant.

    Beside random effects, correlated errors stand for it, at a small part of the cost.
    """
    plain = all(sensor.process_noise and sensor.likelihood is NORMAL for sensor in problem.sensors)
    return plain and not len(problem.varying) and all(run.windows is None for run in problem.runs)


def probabilities(models: list[Gaussian]) -> dict[str, float]:
    """Of each family."""
    found: dict[str, float] = {}
    for model in models:
        found[model.errors.family] = found.get(model.errors.family, 0.0) + float(model.weight)
    return found


def likeliest(models: list[Gaussian]) -> Gaussian:
    """The best model of the most probable family."""
    family = max(chances := probabilities(models), key=chances.__getitem__)
    return min(
        (model for model in models if model.errors.family == family), key=lambda model: model.cost
    )


def _grid(
    model_at: Callable[[float], Gaussian | None], low: float, high: float
) -> tuple[list[Gaussian], Array]:
    """Models between two values of the hyperparameter, and the prior mass that each stands for."""
    low, high = np.log([low, max(high, 2 * low)])
    models: dict[float, Gaussian] = {}

    def add(place: float) -> None:
        if models and out_of_time():
            return
        if (model := model_at(place)) is not None and np.isfinite(model.cost):
            models[place] = model

    for place in np.linspace(low, high, int(np.ceil((high - low) / _SPACING)) + 1).tolist():
        add(place)
        costs = [model.cost for model in models.values()]
        if costs and costs[-1] > min(costs) + _HOPELESS:
            break
    for _ in range(3 if models else 0):
        places = sorted(models)
        peak = min(places, key=lambda place: models[place].cost)
        around = places[max(places.index(peak) - 1, 0) : places.index(peak) + 2]
        if max(models[other].cost for other in around) < models[peak].cost + _STEEP:
            break
        for other in set(around) - {peak}:
            add((peak + other) / 2)
    places = sorted(models)
    if (
        0
        < (at := min(range(len(places)), key=lambda i: models[places[i]].cost, default=0))
        < len(places) - 1
    ):
        around = places[at - 1 : at + 2]  # the fit is made at the peak, which a parabola gives
        bend, slope, _ = np.polyfit(
            np.subtract(around, places[at]), [models[p].cost for p in around], 2
        )
        add(places[at] - slope / (2 * bend) if bend > 0 else places[at])
    places = sorted(models)
    edges = np.r_[places[:1], np.add(places[1:], places[:-1]) / 2, places[-1:]]
    return [models[place] for place in places], np.maximum(np.diff(edges), 1e-9) / (high - low)


class _Scan:
    def __init__(
        self, objective: Objective, minimum: Minimum, tolerance: float, rough: bool
    ) -> None:
        self.objective, self.minimum, self.tolerance = objective, minimum, tolerance
        self._rough, self._found = rough, dict[str, dict[float, Array]]()
        self.span = max(run.times[-1] - run.start for run in objective.problem.runs)
        self.plain, self.point = minimum.errors.independent, minimum.point
        self.levels = self.plain.levels
        if minimum.errors.forcing:  # the unforced equations may have no solution here
            self.point = objective.at(self.point.z, self.plain, tolerance) or self.point

    def correlated(self, log_time: float) -> Gaussian:
        errors = replace(self.plain, correlation_time=float(np.exp(log_time)))
        found = self._linearised(self.point, errors, log_time)
        return found if self.point.predictions.variances is None else replace(found, cost=np.inf)

    def forced(self, log_ratio: float) -> Gaussian | None:
        """At a ratio of one, the force of a whole run adds up to what the data can just see."""
        objective = self.objective
        levels = self.levels[objective.sensors] * objective.given
        series = sum(len(np.unique(run.sensors)) for run in objective.problem.runs)
        shares = self.levels * objective.units / objective.spreads
        resolution = np.exp(np.log(shares).mean()) * np.sqrt(series / len(levels))
        # A force acts on the highest derivative of each of the user's states.
        tops = np.cumsum([len(state.starts) for state in objective.problem.states]) - 1
        tops = tops[list(objective.problem.forced) or slice(len(objective.problem.outputs))]
        sizes = np.bincount(tops, objective.variable_sizes[tops], len(objective.variable_sizes))
        forces = np.exp(log_ratio) * resolution * sizes / np.sqrt(self.span)
        errors = replace(self.plain, forcing=Forcing(forces, levels))
        point = objective.at(self.minimum.point.z, errors, self.tolerance)
        return self._linearised(point, errors, log_ratio) if point else None

    def _linearised(self, point: Point, errors: Errors, place: float) -> Gaussian:
        """The levels start on the line through those of the family's two nearest models."""
        known = self._found.setdefault(errors.family, {})
        if nearest := sorted(known, key=lambda other: abs(other - place))[:2]:
            one, other = nearest[0], nearest[-1]
            share = np.clip((place - one) / (other - one or np.inf), -1, 1)
            errors = replace(errors, levels=known[one] * (known[other] / known[one]) ** share)
        found = linearised(self.objective, point, errors, rough=self._rough)
        if np.isfinite(found.cost):
            known[place] = found.errors.levels
        return found
