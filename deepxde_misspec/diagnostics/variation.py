"""What a fit says of how its runs differ."""

import numpy as np

from .._messages import Doubt, figure, listed
from ..estimation.shooting.error_models import likeliest
from ..estimation.shooting.fit import ShootingFit
from ..estimation.shooting.spreads import Profile
from ..problem.value import Problem
from ..warnings import IdentifiabilityWarning

_ZERO = 1.35  # nats: the test at 5% of a variance against zero (Self and Liang 1987)
_MOVED = 2.0  # the factor by which the noise may change within the interval of a spread


def spreads_of(fit: ShootingFit) -> dict[str, float]:
    """By the name of each parameter that varies and is reported."""
    return {name: spread for name, spread, _ in _each(fit)}


def _each(fit: ShootingFit) -> list[tuple[str, float, Profile]]:
    if not (variation := fit.minimum.errors.variation):
        return []
    varying = (fit.problem.parameters[index] for index in fit.problem.varying)
    every = zip(varying, variation.spreads.tolist(), likeliest(fit.models).profiles)
    return [
        (unknown.name, spread, profile) for unknown, spread, profile in every if not unknown.hidden
    ]


def variation_notes(fit: ShootingFit) -> list[str]:
    kinds = {unknown.name: unknown.varies for unknown in fit.problem.parameters}
    sizes = [
        f"{name} by {spread:.0%}"
        if kinds[name] == "lognormal"
        else f"{name} by {figure(spread, 2)}"
        for name, spread in spreads_of(fit).items()
    ]
    return [f"The runs differ in {listed(sizes)}."] if sizes else []


def variation_doubts(fit: ShootingFit, stated: Problem) -> list[str]:
    """A spread that the data chose is more probable than none, and needs no test against zero."""
    doubts, given = [], {unknown.name for unknown in stated.parameters if unknown.varies}
    for name, _, profile in _each(fit):
        noise = profile.noise[profile.costs < _ZERO]
        if np.max(noise) > _MOVED * np.min(noise):
            text = "from the noise. Measure each run more than once, or give the `noise`."
        elif profile.costs[0] < _ZERO and name in given:
            text = "from zero. Let the runs share that parameter, or add runs."
        else:
            continue
        text = f"The data cannot tell the spread of {name!r} between the runs {text}"
        doubts.append(Doubt.of(IdentifiabilityWarning, text))
    return doubts
