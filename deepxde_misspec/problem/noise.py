"""What a user says of the errors of some measurements."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..linalg.arrays import Array
from .arguments import Fixed, as_choice, as_columns, as_number
from .censoring import Censored
from .likelihoods import KINDS, NORMAL, Likelihood

# One for each point, or estimated, or none at all.
Level = Array | Literal["unknown"] | None
_EXPECTED = (
    "a positive standard deviation (one, or one per point), 'unknown', 'auto', a Noise, or None "
    "if exact"
)


class Noise(Fixed):
    """A kind of measurement error. Give it wherever `noise=` is taken.

    One object that is given to several sets of measurements is one level.

    Parameters
    ----------
    kind : str
        With m the true value, a measurement is

        - "normal": m, plus a normal error whose standard deviation is the level;
        - "proportional": the same with a standard deviation of level · |m|;
        - "lognormal": m times a factor whose logarithm has the level as its standard deviation;
        - "counts": a whole number of mean m and variance level² · m. A level of 1 is Poisson's,
          and an estimate is never less;
        - "robust": m, plus the level times Student's t with four degrees of freedom, so that
          outliers count for little.
    level : float or array_like of shape (N,), optional
        By default it is estimated.
    correlated : bool or "auto", optional
        With True, the errors of one sensor are correlated as exp(-gap / τ), over a time τ that is
        estimated. The times may be uneven, and a long τ makes the error a running total; if the
        values are growing counts, its steps may also grow with theirs. In a PDE
        a sensor is a place. With "auto" the data decide. If you leave it out, errors count as
        independent, except that `diagnose` lets the data decide where the level is unknown.
    limit, ceiling : float, optional
        A value at or below the detection `limit` says only that it was there, and so does one at
        or above the sensor's `ceiling`.
    """

    _fixed = ("kind", "level", "correlated", "limit", "ceiling", "likelihood")

    def __init__(
        self,
        kind: str = "normal",
        level: Any = None,
        correlated: bool | str | None = None,
        limit: float | None = None,
        ceiling: float | None = None,
    ) -> None:
        self.kind = as_choice("kind", kind, tuple(KINDS))
        if isinstance(level, str | bool):
            raise TypeError(f"`level` is {level!r}; expected a number, or None to estimate it.")
        if level is not None:
            _positive("level", level, "a positive number (one, or one per point), or None")
        self._says_correlation = correlated is not None
        correlated = False if correlated is None else correlated
        if not isinstance(correlated, bool | np.bool_) and not (
            isinstance(correlated, str) and correlated == "auto"
        ):
            raise ValueError(f"`correlated` is {correlated!r}; expected True, False or 'auto'.")
        self.level, self.limit, self.ceiling = level, limit, ceiling
        self.correlated = correlated if isinstance(correlated, str) else bool(correlated)
        self.likelihood = _likelihood(KINDS[kind], limit, ceiling)

    def __repr__(self) -> str:
        given = {
            "correlated": self.correlated if self._says_correlation else None,
            "limit": self.limit,
            "ceiling": self.ceiling,
        }
        more = "".join(f", {name}={value!r}" for name, value in given.items() if value is not None)
        return f"Noise({self.kind!r}, {self.level!r}{more})"


@dataclass(frozen=True)
class Errors:
    """The rest of what is known of one set of measurements, beside their level."""

    likelihood: Likelihood = NORMAL
    shared: Noise | None = None  # the sets that hold the same one have one estimate
    rows: Array | None = None  # where each point stood in the user's arrays
    correlated: bool | str = False  # "auto" if the data decide
    dynamics: bool = False  # whether the data may choose process noise
    stated: bool = False  # whether the user has said if they are correlated
    repeated: tuple[int, ...] = ()  # the user's rows that are exact copies of earlier ones


def level_column(noise: Any, count: int) -> np.ma.MaskedArray | None:
    """One level for each point, or None where the noise is not given in numbers."""
    if isinstance(noise, Noise):
        noise = noise.level
    if noise is None or isinstance(noise, str | bool):
        if noise not in (None, "unknown", "auto"):
            named = f" For that kind, write Noise({noise!r})." * (noise in KINDS)
            raise ValueError(f"`noise` is {noise!r}; expected {_EXPECTED}.{named}")
        return None
    sigma = _positive("noise", noise, _EXPECTED)
    if sigma.shape not in ((1, 1), (count, 1)):
        raise ValueError(
            f"`noise` has shape {np.shape(noise)} for {count} points; expected {_EXPECTED}."
        )
    return np.ma.repeat(sigma, count // len(sigma), axis=0)


def errors_of(noise: Any, values: Array, rows: Array) -> Errors:
    """Refuses values that the kind of noise cannot give."""
    if not isinstance(noise, Noise):
        auto = isinstance(noise, str) and noise == "auto"
        return Errors(rows=rows, correlated=auto and "auto", dynamics=auto)
    likelihood = noise.likelihood
    if not likelihood.observed(values).any() and noise.level is None:
        raise ValueError(
            "All `values` lie at or beyond the `limit` or the `ceiling` of the Noise, so they say "
            "nothing of its level. Check that number's units, or give the `level`."
        )
    if (bad := ~likelihood.allows(likelihood.recorded(values))).any():
        raise ValueError(
            f"`values` holds {values[bad][0]:g} in row {rows[bad][0]}, which {noise.kind!r} noise "
            f"cannot give ({bad.sum()} such row(s)); expected {likelihood.expects}. Mask those "
            "rows, or choose another kind of Noise."
        )
    shared = noise if noise.level is None else None
    return Errors(likelihood, shared, rows, noise.correlated, stated=noise._says_correlation)  # noqa: SLF001


def copied_rows(points: Array, values: Array) -> Array:
    """A mask of the rows that repeat an earlier one, if nearly all replicates do so exactly.

    Noisy readings of one point agree only now and then, by rounding.
    """
    first = np.unique(np.column_stack([points, values]), axis=0, return_index=True)[1]
    copies = ~np.isin(np.arange(len(values)), first)
    groups = [
        np.unique(table, axis=0, return_counts=True)[1] for table in (points, np.c_[points, values])
    ]
    replicated, twinned = (counts[counts > 1].sum() for counts in groups)
    return copies & (twinned > 0.9 * replicated and len(np.unique(values[copies])) >= 5)


def _likelihood(plain: Likelihood, limit: Any, ceiling: Any) -> Likelihood:
    if limit is None and ceiling is None:
        return plain
    if plain.kind not in ("normal", "lognormal", "proportional", "robust"):
        raise NotImplementedError(
            f"`limit` and `ceiling` are not supported for {plain.kind!r}. Use 'lognormal' or "
            "'proportional' noise with them."
        )
    low = -np.inf if limit is None else as_number("limit", limit)
    high = np.inf if ceiling is None else as_number("ceiling", ceiling)
    if low >= high:
        raise ValueError(f"`limit` must be below `ceiling`: got {limit}, {ceiling}.")
    for name, end in (("limit", low), ("ceiling", high)):
        if np.isfinite(end) and not plain.allows(np.array([end])).all():
            raise ValueError(f"`{name}` is {end:g}; {plain.kind!r} noise has {plain.expects}.")
    return Censored(plain, low, high)


def _positive(name: str, given: Any, expected: str) -> np.ma.MaskedArray:
    level = as_columns(name, given)
    if level.size == 1 and not np.isfinite(level.filled(np.nan)).all():
        raise ValueError(f"`{name}` holds NaN or infinity; expected {expected}.")
    if (level.filled(1.0) <= 0).any():
        raise ValueError(f"`{name}` holds {np.nanmin(level.filled(1.0)):g}; expected {expected}.")
    return level
