"""The map from whitened unknowns z to the values of the variables.

The prior is z ~ N(0, I). For a network the map is affine, and folds the user's units into the
weights, so that the network itself stays as it is. For a parameter it is the quantile function
of its prior, which keeps it inside its bounds.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from ..linalg.arrays import Array
from ..linalg.jacobian import Tile
from ..linalg.sines import SMOOTHNESS
from .layout import Order, Part

KNOTS = np.linspace(-7, 7, 1401)  # standard deviations, at which quantiles are tabled
SPACING = KNOTS[1] - KNOTS[0]

# What a group's amplitude scales.
FIXED, HIDDEN, OUTPUT = range(3)
_STILL = 1e-100  # the gain of a value that stays as it is


@dataclass(frozen=True)
class Prior:
    """weights = centre + gain * amplitudes[group] * z, and then bias -= pivot · kernel.

    The pivot is the middle of a first layer's inputs: about it, kernel and bias are independent.
    """

    layout: Order
    centre: Array  # one for each value, held ones too
    gain: Array  # one for each free value, as are `pivot` and `group`
    pivot: Array
    group: Array
    prior_stds: Array  # one for each group, as are `references` and `kinds`
    references: Array  # the amplitudes that the sizes of the data suggest
    kinds: Array
    scalars: Array  # the indices of the free parameters
    tables: Array  # each parameter's value at the knots
    # For each group, if it is a Gaussian process: the logarithms of its length and its smoothness.
    shapes: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def __post_init__(self) -> None:
        if len(self.shapes) != len(self.kinds):
            object.__setattr__(
                self, "shapes", np.tile(np.log([0.7, SMOOTHNESS]), (len(self.kinds), 1))
            )

    @cached_property
    def processes(self) -> Array:
        """A mask of the groups that are Gaussian processes."""
        groups = [self.group[part.span.start] for part in self.layout.free if part.piece]
        return np.isin(np.arange(len(self.kinds)), groups)

    @property
    def bounds(self) -> Array:
        return self.layout.bounds

    @cached_property
    def box(self) -> Array:
        """Where each parameter's entry of z takes it to its lower and its upper bound."""
        box = self.bounds[:, self.scalars].copy()
        for row, table in enumerate(self.tables):
            for side, bound in enumerate(box[:, row]):
                if table[0] < bound < table[-1]:
                    box[side, row] = np.interp(bound, table, KNOTS)
                elif np.isfinite(bound):  # the table goes on as a straight line
                    slope = (table[1] - table[0], table[-1] - table[-2])[side] / SPACING
                    with np.errstate(all="ignore"):
                        beyond = np.nan_to_num((bound - table[-side]) / slope)
                    box[side, row] = KNOTS[-side] + beyond
        return box

    @cached_property
    def unbent(self) -> Array:
        """For each parameter, whether its table ignores its bounds, so that `box` must hold it."""
        lower, upper = self.bounds[:, self.scalars]
        return (self.tables[:, 0] < lower) | (self.tables[:, -1] > upper)

    def outputs_of(self, owner: str) -> Array:
        """A mask of the groups that are the outputs of one network."""
        own = np.zeros(len(self.kinds), bool)
        own[self.group[self.layout.span(owner)]] = True
        return own & (self.kinds == OUTPUT)

    def values(self, z: Array) -> Array:
        """The values at z. Leading axes are separate points."""
        values = self._folded(self.centre + self._padded(self._scale * z))
        if len(self.scalars):
            values[..., self.scalars] = self.parameters(z[..., self.scalars])
        return values

    def parameters(self, coordinates: Array) -> Array:
        """The parameters' values, from their own entries of z."""
        start, slope, distance = self._segments(coordinates)
        return np.clip(start + slope * distance, *self.bounds[:, self.scalars])

    def slopes(self, z: Array) -> Array:
        """The derivative of each value with respect to its own entry of z."""
        slopes = self._scale.copy()
        slopes[self.scalars] = self._segments(z[self.scalars])[1]
        return slopes

    def weight_changes(self, moves: Array) -> Array:
        """The change in the networks' weights for each move of z. Parameters are left at zero."""
        scale = self._scale.copy()
        scale[self.scalars] = 0.0
        return self._folded(self._padded(scale * moves))

    def whitened(self, part: Part, tile: Tile, slopes: Array, sigma: Array) -> Tile:
        """A tile of d(residual)/d(values), as one of d(residual / sigma)/dz."""
        scale = part.of(slopes)  # an outer product of a factor per input and one per output
        left = tile.left.astype(np.float64)
        if part.first and part.biased:
            left[..., :-1] -= left[..., -1:] * part.of(self.pivot)[:-1, 0]
        if len(scale) > 1:
            left *= scale[:, 0] / scale[0, 0]
        right = tile.right * scale[0]
        right /= sigma[tile.rows, None, None]
        return replace(tile, left=left, right=right)

    def with_prior_stds(self, prior_stds: Array, z: Array) -> tuple["Prior", Array]:
        """The prior with other amplitudes, and the z that gives the same values under it."""
        return replace(self, prior_stds=prior_stds), z * (self.prior_stds / prior_stds)[self.group]

    def locate(self, values: Array) -> Array:
        """The z that gives these values. A parameter is kept off its prior's far tails."""
        unfolded = self._folded(values.copy(), sign=-1)
        z = (unfolded - self.centre)[: self.layout.free_size] / self._scale
        for index, table in zip(self.scalars, self.tables):
            z[index] = np.clip(np.interp(values[index], table, KNOTS), -4, 4)
        return z

    @cached_property
    def _scale(self) -> Array:
        return self.gain * self.prior_stds[self.group]

    def _padded(self, free: Array) -> Array:
        constrained = self.layout.size - self.layout.free_size
        return (
            np.concatenate([free, np.zeros((*free.shape[:-1], constrained))], axis=-1)
            if constrained
            else free
        )

    def _folded(self, values: Array, sign: int = 1) -> Array:
        for part in self.layout.free:
            if part.first and part.biased:
                units = part.shape[1]
                kernel = values[..., part.span.start : part.span.stop - units]
                shift = part.of(self.pivot)[:-1, 0] @ kernel.reshape(*kernel.shape[:-1], -1, units)
                values[..., part.span.stop - units : part.span.stop] -= sign * shift
        return values

    def _segments(self, coordinates: Array) -> tuple[Array, Array, Array]:
        """For each parameter: the value at the knot below, the slope, and the distance from it."""
        rows = np.arange(len(self.scalars))
        knot = np.clip(np.searchsorted(KNOTS, coordinates) - 1, 0, len(KNOTS) - 2)
        start = self.tables[rows, knot]
        return start, (self.tables[rows, knot + 1] - start) / SPACING, coordinates - KNOTS[knot]


def quantile_table(distribution: Any, lower: float, upper: float) -> Array:
    """The quantiles of a distribution cut off at the bounds, at normal scores `KNOTS`."""
    below, above = distribution.cdf(lower), distribution.sf(upper)
    mass = distribution.sf(lower) - above if below > 0.5 else distribution.cdf(upper) - below
    from_below = below + mass * stats.norm.cdf(KNOTS)
    from_above = above + mass * stats.norm.sf(KNOTS)
    # Each tail is computed from its own end, where its probabilities do not round to one.
    table = np.where(from_below < 0.5, distribution.ppf(from_below), distribution.isf(from_above))
    return np.maximum.accumulate(np.clip(table, lower, upper))


def blank_prior(layout: Order, values: Array) -> Prior:
    """Unit variances about `values`, with each network's hidden weights and outputs grouped."""
    size = layout.free_size
    group, kinds = np.zeros(size, int), [FIXED]
    gain, hidden = np.ones(size), dict[str, int]()
    scalars: list[int] = []
    for part in layout.free:
        if part.fixed:
            gain[part.span] = _STILL
        elif part.last:
            part.of(group)[:] = len(kinds) + np.arange(part.shape[1])
            kinds += [OUTPUT] * part.shape[1]
        elif part.owner in layout.unknowns.parameters:
            scalars += range(size)[part.span]
        elif not part.is_spline:
            if part.owner not in hidden:
                hidden[part.owner] = len(kinds)
                kinds.append(HIDDEN)
            group[part.span] = hidden[part.owner]
    ones = np.ones(len(kinds))
    return Prior(
        layout,
        values.copy(),
        gain,
        np.zeros(size),
        group,
        ones,
        ones.copy(),
        np.array(kinds),
        np.array(scalars, int),
        values[scalars, None] + KNOTS,
    )


def transplanted(
    old: Prior, z: Array, layout: Order, values: Array, without: Collection[str] = ()
) -> tuple[Prior, Array]:
    """A prior and a z for another layout, the same as before for everything that the two share."""
    new, moved = blank_prior(layout, values), np.zeros(layout.free_size)
    for owner in {part.owner for part in layout.free} - set(without):
        here, there = layout.span(owner), old.layout.span(owner)
        if there.start < there.stop <= len(z):
            moved[here] = z[there]
            for name in ("centre", "gain", "pivot"):
                getattr(new, name)[here] = getattr(old, name)[there]
            for name in ("prior_stds", "references", "shapes"):
                getattr(new, name)[new.group[here]] = getattr(old, name)[old.group[there]]
            new.tables[np.isin(new.scalars, np.r_[here])] = old.tables[
                np.isin(old.scalars, np.r_[there])
            ]
    return new, moved
