"""New measurements: the values of a posterior, with noise like that of its data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..linalg.arrays import Array
from ..linalg.markov import predecessors
from ..problem.likelihoods import NORMAL, Likelihood
from ..problem.noise import Noise
from .samples import Samples


@dataclass(frozen=True)
class Sensor:
    """One set of noisy measurements."""

    measures: tuple[str, Any]  # ("solution", component), ("source", equation) or ("operator", it)
    likelihood: Likelihood
    count: int
    levels: Array  # one for each draw, as is the time of correlation
    memory: Array

    def at(self, draws: Array) -> "Sensor":
        return replace(self, levels=self.levels[draws], memory=self.memory[draws])


def measured(
    values: Array, x: Array, quantity: Any, noise: Any, sensors: list[Sensor], seed: int
) -> Array:
    """For draws (draws, points, columns) of a quantity at x, and the user's `noise` argument."""
    rng = np.random.default_rng(seed)
    if noise is not True:
        likelihood = noise.likelihood if isinstance(noise, Noise) else NORMAL
        level = np.asarray(noise.level if isinstance(noise, Noise) else noise, float)
        if not np.all(level > 0) or getattr(noise, "correlated", False):
            raise ValueError(
                f"`noise` is {noise!r}; expected True, positive numbers or a Noise with a level "
                "that is not correlated."
            )
        return likelihood.drawn(values, (Samples(np.ones_like(values)) * level).draws, rng)
    values, operator = values.copy(), quantity[0] == "operator"
    for column in range(values.shape[2]):
        matching = [
            s for s in sensors if s.measures == (quantity if operator else (quantity[0], column))
        ]
        if operator and not matching:
            raise ValueError(
                "An operator has no noise of its own, unless Observations measured that very "
                "function; give `noise` as a number."
            )
        if matching:
            largest = max(matching, key=lambda sensor: sensor.count)
            matching = [
                sensor for sensor in matching if sensor.likelihood.kind == largest.likelihood.kind
            ]
            level = np.sqrt(
                np.average([s.levels**2 for s in matching], 0, [s.count for s in matching])
            )
            m, likelihood = values[..., column], largest.likelihood
            if largest.memory.any():
                chances = special.ndtr(_serial(x, largest.memory, rng))
                values[..., column] = likelihood.quantile(m, level[:, None], chances)
            else:
                values[..., column] = likelihood.drawn(m, level[:, None], rng)
    return values


def _serial(x: Array, memory: Array, rng: np.random.Generator) -> Array:
    """Standard normal errors at the points x, with each draw's time of correlation."""
    previous, gaps = predecessors(x, np.ones(len(x), bool))
    errors = rng.standard_normal((len(memory), len(x)))
    for index in np.argsort(x[:, -1], kind="stable"):
        with np.errstate(divide="ignore"):
            rho = np.exp(-gaps[index] / np.minimum(memory, 1e300))
        errors[:, index] = rho * errors[:, previous[index]] + np.sqrt(1 - rho**2) * errors[:, index]
    return errors
