"""What a user says of the errors of some measurements."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..linalg.arrays import Array
from .arguments import Fixed, as_choice, as_columns
from .likelihoods import KINDS, NORMAL, Likelihood

# One for each point, or estimated, or none at all.
Level = Array | Literal["unknown"] | None
_EXPECTED = (
    "a positive standard deviation (one, or one per point), 'unknown', a Noise, or None if exact"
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
    """

    _fixed = ("kind", "level")

    def __init__(self, kind: str = "normal", level: Any = None) -> None:
        self.kind = as_choice("kind", kind, tuple(KINDS))
        if isinstance(level, str | bool):
            raise TypeError(f"`level` is {level!r}; expected a number, or None to estimate it.")
        if level is not None:
            _positive("level", level, "a positive number (one, or one per point), or None")
        self.level = level

    def __repr__(self) -> str:
        return f"Noise({self.kind!r}, {self.level!r})"


@dataclass(frozen=True)
class Errors:
    """The rest of what is known of one set of measurements, beside their level."""

    likelihood: Likelihood = NORMAL
    shared: Noise | None = None  # the sets that hold the same one have one estimate
    rows: Array | None = None  # where each point stood in the user's arrays


def level_column(noise: Any, count: int) -> np.ma.MaskedArray | None:
    """One level for each point, or None where the noise is not given in numbers."""
    if isinstance(noise, Noise):
        noise = noise.level
    if noise is None or isinstance(noise, str | bool):
        if noise not in (None, "unknown"):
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
        return Errors(rows=rows)
    likelihood = KINDS[noise.kind]
    if (bad := ~likelihood.allows(values)).any():
        raise ValueError(
            f"`values` holds {values[bad][0]:g} in row {rows[bad][0]}, which {noise.kind!r} noise "
            f"cannot give ({bad.sum()} such row(s)); expected {likelihood.expects}. Mask those "
            "rows, or choose another kind of Noise."
        )
    return Errors(likelihood, noise if noise.level is None else None, rows)


def _positive(name: str, given: Any, expected: str) -> np.ma.MaskedArray:
    level = as_columns(name, given)
    if level.size == 1 and not np.isfinite(level.filled(np.nan)).all():
        raise ValueError(f"`{name}` holds NaN or infinity; expected {expected}.")
    if (level.filled(1.0) <= 0).any():
        raise ValueError(f"`{name}` holds {np.nanmin(level.filled(1.0)):g}; expected {expected}.")
    return level
