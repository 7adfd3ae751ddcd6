"""Tune the Gaussian processes of a spline's terms."""

from dataclasses import replace

import numpy as np

from ...discretization.layout import Part
from ...discretization.prior import Prior
from ...linalg.arrays import Array
from ...linalg.linear import Linearised
from ..objective import State
from .processes import Tuning, deviations


def with_tuned_bases(state: State, linear: Linearised, best: Array) -> tuple[State, float]:
    """The same values under better processes, and the gain over the root of their number.

    `best` is the minimum of the linear problem: what a descent has left undone would pass for
    something that the data ask for. The terms of a run are tuned together. One by one, each would
    leave the work to the others.
    """
    prior, by_run, gain = state.prior, dict[str, list[Part]](), 0.0
    for part in prior.layout.free:
        if part.piece is not None:
            by_run.setdefault(part.owner.rpartition("/")[0], []).append(part)

    new = replace(prior, **{n: getattr(prior, n).copy() for n in ("gain", "prior_stds", "shapes")})
    for parts in by_run.values():
        gain = max(gain, _improve(new, parts, linear, best) / np.sqrt(len(parts)))
    ratios = prior.gain * prior.prior_stds[prior.group] / (new.gain * new.prior_stds[new.group])
    return replace(state, prior=new, z=state.z * ratios), gain


def _improve(prior: Prior, parts: list[Part], linear: Linearised, best: Array) -> float:
    """Write better hyperparameters into a prior, and give the gain."""
    weights = np.concatenate([np.r_[part.span] for part in parts])
    groups = [int(prior.group[part.span.start]) for part in parts]
    timed = [c.name for c in prior.layout.unknowns.corrections if c.of_coordinates]
    table, gain = Tuning(
        [part.piece for part in parts],
        np.column_stack([np.log(prior.prior_stds[groups]), prior.shapes[groups]]),
        [(part.owner, part.piece.output) for part in parts],
        [part.owner in timed for part in parts],
        linear.weight_covariance(weights),
        best[weights],
    ).improved(prior.references[groups])
    if gain:
        prior.prior_stds[groups], prior.shapes[groups] = np.exp(table[:, 0]), table[:, 1:]
        for part, row in zip(parts, table):
            prior.gain[part.span] = deviations(part.piece, np.r_[0.0, row[1:]])
    return gain
