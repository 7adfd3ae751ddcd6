"""Fit the early part of a record, and forecast the rest with and without the correction."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._messages import Tabular, figure, listed
from ..backend.blocks import Block
from ..backend.joint import Joint
from ..discretization.base import Discretization
from ..estimation.errors.selection import with_error_model
from ..estimation.result import Fit, OnStep, Trail
from ..linalg.arrays import Array, rms
from ..posterior.gaussian.laplace import linearised_posterior
from ..posterior.posterior import sampled_of
from ..posterior.samples import Samples
from ..problem.likelihoods import NORMAL
from ..problem.observations import SourceObservations, restricted
from ..symbolic.refit import refitted

_EARLY = 0.75  # of the measured times
_FEWEST = 4  # times that a set must keep
_STEPS, _DRAWS = 150, 200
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

    The constants, the parameters and the noise are fitted again. The form of the law is that which
    the whole record chose.

    Attributes
    ----------
    split : float
        The last time that was fitted; for `Experiments`, the latest of the runs'.
    error, error_as_written : dict
        For each set of measurements, the RMS error of the forecast with the first law and without.
    ratio : float
        The one over the other, in all sets together.
    worse : bool
        Whether the correction forecasts worse than the equation as written.
    inside, count : int
        How many of the forecast measurements lie in the 95% band, and how many there are.
    """

    split: float
    held_out: dict[str, HeldOut] = field(compare=False)

    @property
    def error(self) -> dict[str, float]:
        return {name: rms(own.corrected - own.values) for name, own in self.held_out.items()}

    @property
    def error_as_written(self) -> dict[str, float]:
        return {name: rms(own.as_written - own.values) for name, own in self.held_out.items()}

    @property
    def ratio(self) -> float:
        shares = np.array([np.sqrt(len(own.values)) / own.scale for own in self.held_out.values()])
        ours, theirs = (
            rms(shares * [*own.values()]) for own in (self.error, self.error_as_written)
        )
        return ours / theirs if theirs else 1.0

    @property
    def worse(self) -> bool:
        return not self.ratio <= _WORSE

    @property
    def inside(self) -> int:
        sets = self.held_out.values()
        return int(
            sum(np.sum((own.band[0] <= own.values) & (own.values <= own.band[1])) for own in sets)
        )

    @property
    def count(self) -> int:
        return sum(len(own.values) for own in self.held_out.values())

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
    return (
        f"Fitted up to {backtest.split:.6g}, it forecasts the rest with {how}. "
        f"{backtest.inside} of {backtest.count} points lie in the 95% band."
    )


def backtest(written: Fit, corrected: Fit, seed: int, on_step: OnStep) -> Backtest | None:
    """Of two fits of the whole record. None if that is too short, or has no noisy measurements.

    The equation stays enforced over the whole span, so the forecast is part of the early fit.
    """
    splits = {run.name: _split(run.space) for run in corrected.space.runs}
    if not np.isfinite(list(splits.values())).any():
        return None
    early, whole = _early_fit(corrected, splits, on_step)
    plain, plain_whole = (
        (early, whole) if written is corrected else _early_fit(written, splits, on_step)
    )
    posterior, rng = linearised_posterior(early, _DRAWS, seed), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        draws = np.array(
            [_measured(whole, own) for own in sampled_of(posterior).draws.values(slice(None))]
        )
    ours, theirs = _measured(whole, early.state.values), _measured(plain_whole, plain.state.values)
    ends = np.cumsum([0, *(block.size * block.noisy for block in whole.blocks)])
    sigma = corrected.state.sigma(corrected.space.blocks)
    sigmas = {block.name: sigma[block.rows] for block in corrected.space.blocks}

    def held_out(index: int, late: Array) -> HeldOut:
        block, rows = whole.blocks[index], slice(ends[index], ends[index + 1])
        as_written, with_law = (
            _forecast(block, late, values[None, rows], fit.state.memory[[index]])[0][0]
            for fit, values in ((plain, theirs), (early, ours))
        )
        times = posterior.correlation_time.get(block.name, Samples(np.zeros(_DRAWS))).draws
        means, rho = _forecast(block, late, draws[:, rows], times)
        level = (
            posterior.noise[block.name].draws[:, None]
            if block.estimated
            else sigmas[block.name][late]
        )
        new = block.likelihood.drawn(means, level * np.sqrt(1 - rho**2), rng)
        return HeldOut(
            block.points[late],
            block.values[late],
            block.likelihood.recorded(as_written),
            block.likelihood.recorded(with_law),
            np.nanquantile(new, [0.025, 0.975], axis=0),
            float(block.values.std()) or 1.0,
        )

    found = {
        block.name: held_out(index, late)
        for run in whole.runs
        for index, block in list(enumerate(whole.blocks))[run.blocks]
        if (late := _late(run.space.joint, block, splits[run.name])).any()
    }
    return Backtest(max(filter(np.isfinite, splits.values())), found) if found else None


def _forecast(block: Block, late: Array, solution: Array, memory: Array) -> tuple[Array, Array]:
    """The mean of each late measurement, and its correlation ρ with its sensor's last early one.

    The mean is the solution plus ρ times that last error. `solution` has a row for each time of
    correlation in `memory`, and a column for each measurement.
    """
    previous, gaps = block.predecessors
    last = np.flatnonzero(late)
    while (further := late[last] & np.isfinite(gaps[last])).any():
        last = np.where(further, previous[last], last)
    since = np.where(late[last], np.inf, block.points[late, -1] - block.points[last, -1])
    with np.errstate(divide="ignore"):
        rho = np.exp(-since / np.minimum(memory[:, None], 1e300))
    # A running total, or errors that are not normal, keep their whole spread.
    rho = rho * (np.isfinite(memory[:, None]) & (block.likelihood is NORMAL))
    return solution[:, late] + rho * (block.values[last] - solution[:, last]), rho


def _split(space: Discretization) -> float:
    times = np.unique(np.concatenate([[], *(b.points[:, -1] for b in space.blocks if b.noisy)]))
    count = round(_EARLY * len(times))
    return float(times[count - 1]) if _FEWEST <= count < len(times) else np.inf


def _late(joint: Joint, block: Block, split: float) -> Array:
    """A mask of the rows that are held out. A set that would keep too few keeps all."""
    late = block.points[:, -1] > split
    solution = block.noisy and not isinstance(joint.data.bcs[block.condition], SourceObservations)
    return late & bool(solution and np.sum(~late) >= _FEWEST)


def _measured(space: Discretization, values: Array) -> Array:
    """What the solution gives for each noisy measurement."""
    r = space.residuals(values)
    return np.concatenate([block.values + r[block.rows] for block in space.blocks if block.noisy])


def _early_fit(fit: Fit, splits: dict[str, float], on_step: OnStep) -> tuple[Fit, Discretization]:
    """The fit to the early measurements, and its space with all of them."""
    names = {run.space: run.name for run in fit.space.runs}
    space = fit.space.mapped(
        lambda own: own.for_joint(_early(own, splits[names[own]]), own.trusted)
    )
    refit = partial(refitted, trail=Trail(_STEPS, on_step))
    with space.threads():
        early = with_error_model(refit(space, fit.state), refit)
    if early.state.penalty_scale > fit.state.penalty_scale:
        raise FloatingPointError("the equation has no solution to the end of the record")
    joints = {new.space: old.space.joint for new, old in zip(early.space.runs, fit.space.runs)}
    return early, early.space.mapped(lambda own: own.for_joint(joints[own], own.trusted))


def _early(space: Discretization, split: float) -> Joint:
    joint, early = space.joint, {}
    for block in space.blocks:
        if block.condition is not None and (late := _late(joint, block, split)).any():
            early[block.condition] = restricted(joint.data.bcs[block.condition], ~late)
    return joint.with_measurements(early)
