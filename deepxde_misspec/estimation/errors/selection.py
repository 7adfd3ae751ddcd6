"""Refit under the most probable model of the errors, until that no longer changes."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._deadline import out_of_time
from ...discretization.base import Discretization
from ...linalg.arrays import rms
from ..evidence import integrated, log_jacobian
from ..objective import Objective, State
from ..result import Fit, default_tolerance
from ..scaling.collocation import warm_start
from .models import INDEPENDENT, Mixture, family_of, is_open, weighed

log = logging.getLogger(__name__)
Refit = Callable[[Discretization, State], Fit]

_ROUNDS = 6  # of choosing the model of the errors and refitting under it
_ENOUGH = 0.2  # nats
_OWN_TIMES = 4  # sensors, beyond which they share one time of correlation


def mixture_of(fit: Fit) -> Mixture | None:
    """The error models that a fit leaves open; None if its errors are simply independent."""
    if not is_open(fit.space) or fit.state.penalty_scale or _is_exact(fit):
        return None
    known = fit.cache.get("mixture")
    if known is None or known[0] is not fit.state:
        fit.cache["mixture"] = known = fit.state, weighed(fit.space, fit.state)
    return known[1]


def with_error_model(fit: Fit, refit: Refit, enough: float = _ENOUGH) -> Fit:
    """`refit` gives the fit that a state leads to, at fixed times of correlation.

    Another round must promise `enough` nats.
    """
    for number in range(_ROUNDS):
        if out_of_time() or (mixture := mixture_of(fit)) is None:
            break
        best, family = mixture.best, family_of(fit.space, fit.state)
        log.info("the errors are %s", mixture.probabilities)
        same = family_of(best.space, best.state) == family
        if same and (family == INDEPENDENT or (number and mixture.present < enough)):
            break
        try:
            space, state = with_breaks_at_data(best.space, _with_own_times(best.space, best.state))
            better = refit(space, with_tilt(space, state))
        except FloatingPointError:
            break
        if better.state.penalty_scale:
            break
        fit = fit.continued_by(better)
    return fit


def _is_exact(fit: Fit) -> bool:
    """What is left of data that have no noise at all is the smooth error of the solver."""
    least = default_tolerance(fit.space) * fit.state.sizes
    noisy = [(b, level) for b, level in zip(fit.space.blocks, least) if b.noisy]
    forced = any(block.forced for block in fit.space.blocks)
    return not noisy or (
        not forced and all(rms(fit.residuals[b.rows]) < level for b, level in noisy)
    )


def with_breaks_at_data(space: Discretization, state: State) -> tuple[Discretization, State]:
    """Within a cell a force is a polynomial. It is white only as seen from the cell's ends."""
    if not any(block.forced for block in space.blocks):
        return space, state
    finer = space.mapped(lambda part: part.with_breaks_at_data())
    same = finer.layout.coefficients == space.layout.coefficients
    return (space, state) if same else (finer, warm_start(space, state, finer))


def _with_own_times(space: Discretization, state: State) -> State:
    """A step of Newton's method in the time of each `Noise` that is said to be correlated."""
    groups: dict[object, list[int]] = {}
    for index, block in enumerate(space.blocks):
        if 0 < state.memory[index] < np.inf and block.errors.correlated is True:
            groups.setdefault(block.errors.shared or index, []).append(index)
    alone = len(groups) == 1 and not any(block.forced for block in space.blocks)
    for group in groups.values() if len(groups) <= _OWN_TIMES and not alone else ():
        tried = [_with_longer_memory(space, state, group, step) for step in (-0.5, 0.0, 0.5)]
        before, here, after = (integrated(space, trial).cost for trial in tried)
        step = (before - after) / 4 / max(before - 2 * here + after, 0.05)
        state = _with_longer_memory(space, state, group, float(np.clip(step, -2, 2)))
    return state


def _with_longer_memory(
    space: Discretization, state: State, group: list[int], step: float
) -> State:
    """An estimated level follows, so that the innovations keep their size."""
    memory, noise, block = state.memory.copy(), state.noise.copy(), space.blocks[group[0]]
    gaps = block.predecessors[1][np.isfinite(block.predecessors[1])]
    times = np.clip(memory[group[0]] * np.exp([0, step]), np.median(gaps) / 5, 10 * gaps.sum())
    memory[group] = times[1]
    shares = -np.expm1(-2 * np.median(gaps) / times)
    noise[group] *= np.sqrt(shares[0] / shares[1]) if block.estimated else 1.0
    return replace(state, memory=memory, noise=noise)


def with_tilt(space: Discretization, state: State) -> State:
    """The state with the gradient of the determinant that integrating the solution out leaves.

    Without it, parameters and a hidden path would be fitted together, which is biased. It is taken
    by differences, along directions in which the solution follows the parameters.
    """
    prior, z = state.prior, state.z
    if not (len(prior.scalars) and any(block.forced for block in space.blocks)):
        return state

    def volume(at: State) -> tuple[float, object]:
        linear = Objective(space, at).linearise(at.z)
        return linear.log_determinants()[0] / 2 - (log_jacobian(space, at) or 0.0), linear

    here, linear = volume(state)
    moves = linear.responses(prior.scalars)[0]  # type: ignore[attr-defined]
    errors = np.sqrt(moves[prior.scalars].diagonal())
    spectrum, axes = np.linalg.eigh(moves[prior.scalars] / np.outer(errors, errors))
    root = axes / np.sqrt(np.maximum(spectrum, 1e-12)) / errors[:, None]
    slopes = []
    for move in (moves @ root).T:  # each of one standard error
        step = 0.01 / max(1.0, linear.relative(move))  # type: ignore[attr-defined]
        slopes.append((volume(replace(state, z=z + step * move))[0] - here) / step)
    # The determinant's curvature is left out, so it may not move the estimate far at once.
    tilt = root @ np.clip(np.nan_to_num(slopes), -3, 3)
    return replace(state, tilt=tilt / prior.slopes(z)[prior.scalars])
