"""Sine bases on a box: the Hilbert-space form of a stationary Gaussian process.

See Solin and Särkkä (2020), "Hilbert space methods for reduced-rank Gaussian process regression".
The inputs are scaled so that the data span [-1, 1], and the box is [-BOX, BOX].
"""

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from .arrays import Array, extent

BOX = 2.0  # the half-width of the basis's interval, against that of the data
SMOOTHNESS = 2.5  # Matérn's ν, unless the data ask for another


def frequencies(count: int) -> Array:
    """Those of a basis of this size. A size of zero stands for the input itself, and -1 for 1."""
    return np.pi / (2 * BOX) * np.arange(1, count + 1) if count > 0 else np.zeros(1)


def sines(count: int, order: int, x: Any) -> Array:
    """A derivative of the basis, along a new last axis. Outside the box the sines are zero."""
    x = np.asarray(x)[..., None]
    if count <= 0:
        degree = count + 1 - order
        return x if degree == 1 else np.full(x.shape, float(degree == 0))
    omega = frequencies(count)
    # Powers of one complex exponential take a fraction of the time of so many sines.
    turn = np.exp(1j * omega[0] * (np.clip(x, -BOX, BOX) + BOX))
    waves = np.cumprod(np.broadcast_to(turn, (*x.shape[:-1], count)), axis=-1)
    part = waves.real if order % 2 else waves.imag
    return part * ((-1.0) ** (order // 2) * omega**order) * (abs(x) < BOX) if order else part.copy()


def products(factors: Sequence[Array]) -> Array:
    """Every product of one column of each factor, with the last factor varying fastest."""
    found = factors[0]
    for factor in factors[1:]:
        found = found[..., :, None] * factor[..., None, :]
        found = found.reshape(*found.shape[:-2], -1)
    return found


def expansion(weights: Array, factors: Sequence[Array]) -> Array:
    """The sum of the `products`, each times its entry at the start of `weights`."""
    counts = [factor.shape[-1] for factor in factors]
    table = weights[..., : np.prod(counts)].reshape(*weights.shape[:-1], counts[0], -1)
    if weights.ndim == 1:
        first = factors[0] @ table
    elif weights.ndim == 3 and factors[0].ndim > 1:  # draws, each for all points
        first = factors[0] @ table[:, 0]
    else:
        first = (factors[0][..., None, :] @ table)[..., 0, :]
    return np.sum(first * products(factors[1:]), axis=-1) if factors[1:] else first[..., 0]


def squared_frequencies(count: int, inputs: int) -> Array:
    """For each of the `products` of so many bases of this size."""
    return reduce(np.add.outer, [frequencies(count) ** 2] * inputs).ravel()


def matern(count: int, inputs: int, length: float, smoothness: float = SMOOTHNESS) -> Array:
    """The variances of the weights, under which the sum has a mean square of about one."""
    if count <= 0:
        return np.ones(1)
    shape = (2 * smoothness + squared_frequencies(count, inputs) * length**2) ** -(
        smoothness + inputs / 2
    )
    return 2**inputs * shape / shape.sum()


def process_features(table: Array, length: float) -> Array:
    """Columns whose sum with standard normal weights is a Gaussian process of the table's columns.

    It has a level and slopes too. Beyond four inputs, it is a sum over their pairs.
    """
    middle, half = extent(table)
    scaled, count = np.nan_to_num((table - middle) / half).T, table.shape[1]
    groups = list(itertools.combinations(range(count), count if count <= 4 else 2))
    size = min(int(np.ceil(8 / length)), (96, 12, 5, 3)[len(groups[0]) - 1]) if count <= 4 else 3
    spread = np.sqrt(matern(size, len(groups[0]), length) / len(groups))
    waves = [sines(size, 0, column) for column in scaled]
    parts = [products([waves[i] for i in group]) * spread for group in groups]
    return np.hstack([np.ones((len(table), 1)), scaled.T / np.sqrt(count), *parts])
