"""What is known of the noise levels that were estimated: each is its estimate times a factor."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..discretization.base import Discretization
from ..estimation.errors.models import ErrorModel, family_of
from ..estimation.errors.selection import mixture_of
from ..estimation.objective import State
from ..estimation.result import Fit
from ..linalg.arrays import Array
from ..linalg.linear import Linearised

# In front of a block's name, for the other things that are drawn of its errors.
FORCE, MEMORY = "process noise: ", "correlation time: "
_LEAST_FREEDOM = 3.0  # with less, a draw would have no variance


def error_models(fit: Fit, draws: int) -> list[tuple[ErrorModel, int]]:
    """Those that a posterior draws under, each with its number of draws."""
    if (mixture := mixture_of(fit)) is not None:
        return mixture.allotted(draws)
    return [(ErrorModel(family_of(fit.space, fit.state), fit.space, fit.state, 0.0), draws)]


def noise_freedom(fit: Fit, linear: Linearised) -> Array:
    """For each block of unknown noise, the residuals that are left to estimate it; else zero."""
    space, mixture = fit.space, mixture_of(fit)
    freedom = np.zeros(len(space.blocks))
    for pool in space.pools:
        blocks = [space.blocks[index] for index in pool]
        count, rows = sum(block.observed.sum() for block in blocks), [b.rows for b in blocks]
        spare = mixture.freedom[pool[0]] if mixture else count - linear.leverage(rows)
        freedom[pool] = max(spare * blocks[0].likelihood.efficiency, _LEAST_FREEDOM)
    return freedom


def noise_factors(
    space: Discretization, state: State, freedom: Array, rng: np.random.Generator, draws: int
) -> Array:
    """Draws of each block's factor, shape (draws, blocks). A force keeps its ratio to the noise."""
    factors = np.ones((draws, len(space.blocks)))
    for pool in space.pools:
        factor = np.sqrt(freedom[pool[0]] / rng.chisquare(freedom[pool[0]], draws))
        factors[:, pool] = np.maximum(factor, least_factor(space, state, pool[0]))[:, None]
    factors[:, [block.forced for block in space.blocks]] = mean_factor(factors, freedom)[:, None]
    return factors


def mean_factor(factors: Array, freedom: Array) -> Array:
    """For each draw, the RMS of its factors on the unknown noise levels."""
    estimated = factors[:, freedom > 0] if freedom.any() else factors
    return np.sqrt(np.mean(estimated**2, axis=1))


def noise_draws(space: Discretization, state: State, factors: Array) -> dict[str, Array]:
    """The draws of each unknown level, force and time of correlation, by the name of its block."""
    found = {}
    for index, block in enumerate(space.blocks):
        if block.estimated or block.forced:
            found[FORCE * block.forced + block.name] = state.noise[index] * factors[:, index]
        if state.memory[index]:
            found[MEMORY + block.name] = np.full(len(factors), state.memory[index])
    return found


def joined_noise(parts: Sequence[dict[str, Any]], counts: Sequence[int]) -> dict[str, Array]:
    """The draws of several error models. What one of them lacks is zero there."""
    return {
        name: np.concatenate([part.get(name, np.zeros(n)) for part, n in zip(parts, counts)])
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def least_factor(space: Discretization, state: State, index: int) -> float:
    return space.blocks[index].likelihood.least_level / state.noise[index]
