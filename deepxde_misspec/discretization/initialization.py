"""Where a network's hidden weights start, and so which functions its prior favours."""

from dataclasses import replace

import numpy as np
from scipy.spatial import distance
from scipy.stats import qmc

from ..linalg.arrays import Array, extent
from ..linalg.sines import SMOOTHNESS, matern
from .layout import Part
from .prior import HIDDEN, Prior

# The prior spread of hidden weights, as a fraction of their typical size. The evidence moves it.
HIDDEN_AMPLITUDE = 0.2
LEAST_SHARPNESS = 2.0  # of a first layer: the inverse length, against the domain
_SAMPLE = 300  # measurements, which bound the cost of a start


def drawn(
    prior: Prior,
    owner: str,
    inputs: dict[Part, Array],
    inverse_length: float,
    rng: np.random.Generator,
) -> Prior:
    """The prior with fresh hidden weights for one network, and its last layers at zero.

    `inputs` holds what each first layer receives. `inverse_length` is the typical slope of a first
    unit when those inputs are mapped to [-1, 1].
    """
    if (parts := prior.layout.owned(owner)) and parts[0].fixed:
        return _with_box(prior, parts, inputs.get(parts[0]), inverse_length)
    centre, gain, pivot = prior.centre.copy(), prior.gain.copy(), prior.pivot.copy()
    prior_stds = prior.prior_stds.copy()
    for part in prior.layout.owned(owner):
        if prior.kinds[prior.group[part.span.start]] == HIDDEN:
            prior_stds[prior.group[part.span]] = HIDDEN_AMPLITUDE
        if not part.dense:
            gain[part.span] = np.abs(centre[part.span]).max() or 1.0
            continue
        fan_in, units = part.shape[0] - part.biased, part.shape[1]
        if part.last:
            weights, spread = np.zeros((fan_in + 1, units)), np.r_[[fan_in**-0.5] * fan_in, 1]
        elif part.first:
            weights = first_layer(fan_in, units, inverse_length, rng)
            # Sharp units get no more room than moderate ones, or a small step would move them
            # by many times their own width.
            room = min(inverse_length, 2 * LEAST_SHARPNESS)
            spread = np.r_[[room / np.sqrt(fan_in)] * fan_in, room / 2]
        else:
            spread = np.r_[[fan_in**-0.5] * fan_in, 0.3]
            weights = spread[:, None] * rng.standard_normal((fan_in + 1, units))
        if part in inputs:
            middle, half = extent(inputs[part], about_zero=not part.biased)
            weights[:-1] /= half[:, None]
            spread[:-1] /= half
            part.of(pivot)[:fan_in] = middle[:, None]
        part.of(centre)[:] = weights[: part.shape[0]]
        part.of(gain)[:] = spread[: part.shape[0], None]
    return replace(prior, centre=centre, gain=gain, pivot=pivot, prior_stds=prior_stds)


def _with_box(
    prior: Prior, parts: list[Part], inputs: Array | None, inverse_length: float
) -> Prior:
    """For a basis: its box about these inputs, and the first length of each process."""
    centre, gain, shapes = prior.centre.copy(), prior.gain.copy(), prior.shapes.copy()
    if inputs is not None:
        middle, half = extent(inputs)
        centre[parts[0].span][: 2 * len(half)] = np.r_[middle, 1 / half]
    for part in parts[1:]:
        shape = 1.4 / inverse_length, SMOOTHNESS
        shapes[prior.group[part.span.start]] = np.log(shape)
        gain[part.span] = np.sqrt(matern(part.piece.count, len(part.piece.inputs), *shape))
    return replace(prior, centre=centre, gain=gain, shapes=shapes)


def inverse_length_of(points: Array, values: Array) -> float:
    """The sharpness that suits some data on [-1, 1], from a Gaussian process's length scale."""
    table = np.unique(np.hstack([points, values]).astype(np.float64), axis=0)
    table = table[np.random.default_rng(0).permutation(len(table))[:_SAMPLE]]
    y = table[:, -1] - table[:, -1].mean()
    if not np.ptp(y):
        return 0.0
    distances = distance.cdist(table[:, :-1], table[:, :-1], "sqeuclidean")
    noise_ratios = np.logspace(-6, 1, 15)[:, None]

    def neg_log_likelihood(length: float) -> float:
        """Minus twice the log evidence, at the best noise level and amplitude."""
        spectrum, modes = np.linalg.eigh(np.exp(-distances / (2 * length**2)))
        variances = np.maximum(spectrum, 0) + noise_ratios
        misfit = np.sum((y @ modes) ** 2 / variances, axis=1)
        return float(np.min(len(y) * np.log(misfit) + np.log(variances).sum(axis=1)))

    inverse_lengths = LEAST_SHARPNESS * 1.6 ** np.arange(8)
    # A sharper net must earn its place, or noise alone would choose one.
    scores = [
        neg_log_likelihood(1.2 / inverse_length) + 4 * i
        for i, inverse_length in enumerate(inverse_lengths)
    ]
    return float(inverse_lengths[np.argmin(scores)])


def first_layer(inputs: int, units: int, inverse_length: float, rng: np.random.Generator) -> Array:
    """Kernel and bias of units with slopes over two octaves, that turn evenly over [-1, 1]."""
    even = qmc.LatinHypercube(inputs + 1, seed=rng).random(units).T
    directions = rng.standard_normal((inputs, units))
    kernel = (
        directions / np.linalg.norm(directions, axis=0) * inverse_length * 4 ** (even[-1] - 0.5)
    )
    turning_points = 2.2 * even[:-1] - 1.1
    return np.vstack([kernel, -np.sum(kernel * turning_points, axis=0)])
