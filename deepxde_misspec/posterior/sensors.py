"""New measurements: the values of a posterior, with noise like that of its data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..discretization.base import Space
from ..linalg.arrays import Array
from ..problem.likelihoods import KINDS, NORMAL, Likelihood
from ..problem.noise import Noise
from .samples import Samples


@dataclass(frozen=True)
class Sensor:
    """One set of noisy measurements."""

    measures: tuple[str, Any]  # ("solution", component), ("source", equation) or ("operator", it)
    likelihood: Likelihood
    count: int
    levels: Array  # one for each draw

    def at(self, draws: Array) -> "Sensor":
        return replace(self, levels=self.levels[draws])


def sensors_of(space: Space, noise: dict[str, Samples]) -> list[Sensor]:
    found = []
    for run in space.runs:
        for block in run.space.blocks:
            if block.noisy:
                operator = getattr(run.space.joint.data.bcs[block.condition], "operator", None)
                kinds = {
                    "solution": block.component,
                    "source": block.equation,
                    "operator": operator,
                }
                measures = next((own for own in kinds.items() if own[1] is not None), ("", None))
                levels = noise[run.label(block.name)].draws
                found.append(Sensor(measures, block.likelihood, block.size, levels))
    return found


def measured(values: Array, quantity: Any, noise: Any, sensors: list[Sensor], seed: int) -> Array:
    """For draws (draws, points, columns) of a quantity, and the user's `noise` argument."""
    rng = np.random.default_rng(seed)
    if noise is not True:
        likelihood = KINDS[noise.kind] if isinstance(noise, Noise) else NORMAL
        level = np.asarray(noise.level if isinstance(noise, Noise) else noise, float)
        if not np.all(level > 0):
            raise ValueError(
                f"`noise` is {noise!r}; expected True, positive numbers or a Noise with a level."
            )
        return likelihood.drawn(values, (Samples(np.ones_like(values)) * level).draws, rng)
    values, operator = values.copy(), quantity[0] == "operator"
    for column in range(values.shape[2]):
        own = [
            s for s in sensors if s.measures == (quantity if operator else (quantity[0], column))
        ]
        if operator and not own:
            raise ValueError(
                "An operator has no noise of its own, unless Observations measured that very "
                "function; give `noise` as a number."
            )
        if own:
            likelihood = max(own, key=lambda sensor: sensor.count).likelihood
            own = [sensor for sensor in own if sensor.likelihood is likelihood]
            variance = np.average([s.levels**2 for s in own], 0, [s.count for s in own])
            values[..., column] = likelihood.drawn(
                values[..., column], np.sqrt(variance)[:, None], rng
            )
    return values
