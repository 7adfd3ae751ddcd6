"""Fit the early part of a record, and forecast the rest with and without the correction."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._messages import Tabular, figure, listed
from ..linalg.arrays import Array, rms

EARLY = 0.75  # of the measured times, or of the runs
FEWEST = 4  # times that a set must keep
STEPS, DRAWS = 150, 200  # of a refit, and for the band
_NAMED = 3  # sets of measurements, beyond which a sentence gives the range of their errors
_WORSE = 1.1  # the ratio of errors from which it is more than a tie


@dataclass(frozen=True)
class HeldOut:
    """The late measurements of one set, and their forecasts."""

    points: Array
    values: Array
    as_written: Array
    corrected: Array
    band: Array  # (2, N): the ends of the 95% interval of a new measurement
    scale: float  # the spread of the whole set


@dataclass(frozen=True, repr=False)
class Backtest(Tabular):
    """Forecasts of the last quarter of the record, by fits to the rest of it.

    Of three runs or more, the last quarter is held out whole, but for each one's first values.

    Attributes
    ----------
    split : float
        The last time that was fitted; for `Experiments`, the latest of the runs'.
    runs : tuple of str
        Those that were held out whole, if any.
    form : str or None
        The hypothesis that the fitted part chose by itself. None if the form is that which the
        whole record chose, as for a PDE or a `Function`.
    error, error_as_written : dict
        For each set of measurements, the RMS error of the forecast with the correction and without.
    ratio : float
        The one over the other, in all sets together.
    worse : bool
        Whether the correction forecasts worse than the equation as written.
    inside, count : int
        How many of the forecast measurements lie in the 95% band, and how many there are.
    """

    split: float
    held_out: dict[str, HeldOut] = field(compare=False)
    runs: tuple[str, ...] = ()
    form: str | None = None

    @property
    def error(self) -> dict[str, float]:
        return {
            name: rms(record.corrected - record.values) for name, record in self.held_out.items()
        }

    @property
    def error_as_written(self) -> dict[str, float]:
        return {
            name: rms(record.as_written - record.values) for name, record in self.held_out.items()
        }

    @property
    def ratio(self) -> float:
        shares = np.array(
            [np.sqrt(len(record.values)) / record.scale for record in self.held_out.values()]
        )
        ours, theirs = (
            rms(shares * [*errors.values()]) for errors in (self.error, self.error_as_written)
        )
        return ours / theirs if theirs else 1.0

    @property
    def worse(self) -> bool:
        return not self.ratio <= _WORSE

    @property
    def inside(self) -> int:
        sets = self.held_out.values()
        return int(
            sum(
                np.sum((record.band[0] <= record.values) & (record.values <= record.band[1]))
                for record in sets
            )
        )

    @property
    def count(self) -> int:
        return sum(len(record.values) for record in self.held_out.values())

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        rows = [("RMS error", "corrected", "as written")]
        rows += [(n, f"{e:.3g}", f"{self.error_as_written[n]:.3g}") for n, e in self.error.items()]
        return in_words(self), rows, []


def in_words(backtest: Backtest, corrected: bool = True) -> str:
    errors = {name: figure(error, 2) for name, error in backtest.error.items()}
    ordered = sorted(errors.values(), key=float)
    if len(errors) == 1:
        (theirs,) = backtest.error_as_written.values()
        how = f"an RMS error of {ordered[0]}" + f" (as written: {figure(theirs, 2)})" * corrected
    else:
        sizes = (
            listed([f"{error} in {name}" for name, error in errors.items()])
            if len(errors) <= _NAMED
            else f"{ordered[0]} to {ordered[-1]} in {len(errors)} sets of measurements"
        )
        how = (
            f"RMS errors of {sizes}" + f" ({backtest.ratio:.2f} times those as written)" * corrected
        )
    fitted, rest = f"up to {backtest.split:.6g}", "the rest"
    if runs := backtest.runs:
        names = listed(runs) if len(runs) <= _NAMED else f"{runs[0]} to {runs[-1]}"
        fitted, rest = (
            f"without the run{'s' * bool(runs[1:])} {names}",
            "them" if runs[1:] else "it",
        )
    return (
        f"Fitted {fitted}, it forecasts {rest} with {how}. "
        f"{backtest.inside} of {backtest.count} points lie in the 95% band."
    )


def split_of(times: Array) -> float:
    """The last of these times that is fitted; infinity if there are too few."""
    count = round(EARLY * len(times := np.unique(times)))
    return float(times[count - 1]) if FEWEST <= count < len(times) else np.inf


def with_memory(
    neighbours: tuple[Array, Array],
    times: Array,
    values: Array,
    late: Array,
    solution: Array,
    memory: Array,
) -> tuple[Array, Array]:
    """The mean of each late measurement, and its correlation ρ with its sensor's last early one.

    The mean is the solution plus ρ times that last error. `solution` has a row for each time of
    correlation in `memory`, and a column for each measurement.
    """
    previous, gaps = neighbours
    last = np.flatnonzero(late)
    while (further := late[last] & np.isfinite(gaps[last])).any():
        last = np.where(further, previous[last], last)
    since = np.where(late[last], np.inf, times[late] - times[last])
    with np.errstate(divide="ignore"):
        rho = np.exp(-since / np.minimum(memory[:, None], 1e300))
    rho = rho * np.isfinite(memory[:, None])  # a running total keeps its whole spread
    return solution[:, late] + rho * (values[last] - solution[:, last]), rho
