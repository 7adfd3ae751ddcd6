"""The scale of the errors, where the user leaves it open: additive, as counts, or proportional."""

from dataclasses import replace

import numpy as np

from ..._deadline import out_of_time
from ...linalg.arrays import Array
from ...problem.value import Problem
from .descent import Minimum, descend
from .error_models import error_models
from .fit import ShootingFit, polished
from .gaussian import evidence_cost
from .objective import Objective
from .residuals import is_exact
from .starts import ROUGH

# Over a narrow range the scales fit alike, and the additive one is then the easiest to read.
_PRIORS = {"normal": 0.86, "root": 0.04, "lognormal": 0.1}
_STEPS, _ENOUGH = 25, 0.05  # from the minimum of another scale; and nats


def open_scales(problem: Problem) -> dict[str, float]:
    """The kinds of noise that the data choose among, with the logarithms of their priors."""
    open_rows = np.array([sensor.any_scale for sensor in problem.sensors])[
        problem.stacked("sensors")
    ]
    values = problem.stacked("values")[open_rows]
    if problem.forced or not len(values) or values.min() <= 0:
        return {"normal": 0.0}
    return {kind: float(np.log(prior)) for kind, prior in _PRIORS.items()}


def scale_of(problem: Problem) -> str:
    return next((sensor.kind for sensor in problem.sensors if sensor.any_scale), "normal")


def in_scale(problem: Problem, kind: str) -> Problem:
    sensors = (
        replace(sensor, kind=kind) if sensor.any_scale else sensor for sensor in problem.sensors
    )
    return replace(problem, sensors=tuple(sensors))


def rescaled(objective: Objective, z: Array, kind: str) -> tuple[Objective, Minimum] | None:
    """A rough minimum near z, under independent errors of one scale."""
    if kind != scale_of(objective.problem):
        objective = Objective(in_scale(objective.problem, kind), objective.sizes)
    minimum = descend(objective, z, objective.first_errors(), ROUGH, _STEPS, _ENOUGH)
    return (objective, minimum) if minimum else None


def in_best_scale(fit: ShootingFit, max_steps: int, tolerance: float | None) -> ShootingFit:
    """The fit under the scale of the greatest posterior probability."""
    priors = open_scales(fit.problem)
    if len(priors) == 1 or is_exact(fit.objective, fit.minimum):
        return fit
    best, least = None, fit.cost - priors.pop(scale_of(fit.problem))
    for kind, prior in priors.items():
        if not out_of_time() and (found := rescaled(fit.objective, fit.point.z, kind)):
            cost = evidence_cost(error_models(*found, ROUGH, rough=True)) - prior
            best, least = (found, cost) if cost < least else (best, least)
    if best is None:
        return fit
    again = polished(*best, max_steps, tolerance, None)
    return replace(again, rivals=fit.rivals, location=fit.location, overlapped=fit.overlapped)
