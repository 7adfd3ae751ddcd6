"""Levenberg-Marquardt with a second-order correction, for fixed weights and a fixed prior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .arrays import Array
from .linear import Linearised

_ATTEMPTS = 12
_CORRECTIONS = 6
# Another correction follows only if the last cut the excess over the linear model to this share.
_CONTRACTION = 0.7


class Squares(Protocol):
    """½|r(z)|² + ½|z - anchor|². Times `sigma`, the residuals are in their own units."""

    anchor: Any
    sigma: Array

    def residual(self, z: Array) -> Array: ...

    def cost(self, z: Array, r: Array) -> float: ...

    def linearise(self, z: Array) -> Linearised: ...


@dataclass(frozen=True)
class Descent:
    """Where a minimisation ended. `linear` is taken at z or one short step before it."""

    z: Array
    r: Array
    cost: float
    linear: Linearised
    damping: float
    steps: int
    settled: bool  # whether further steps would gain next to nothing


def minimise(
    objective: Squares,
    z: Array,
    max_steps: int,
    damping: float = 0.0,
    enough: float = 0.02,
    on_step: Callable[[Array], object] | None = None,
) -> Descent:
    """Descend until a step gains less than `enough`, in units of log probability."""
    r = objective.residual(z)
    cost = objective.cost(z, r)
    steps, settled = 0, False
    while steps < max_steps and not settled:
        linear = None  # frees the last Gram matrix before the next is made
        linear = objective.linearise(z)
        steps += 1
        small = enough + 1e-4 * cost
        for attempt in range(_ATTEMPTS):
            trial, trial_r, trial_cost, promised = _trial(objective, linear, z, r, damping)
            gain = cost - trial_cost
            if gain > 0 or promised < small / 10:
                break
            # From no damping, jump to a level at which the failed step would have mattered.
            damping = max(damping * 4 * 2**attempt, 1.0, 0.1 * promised / np.sum((trial - z) ** 2))
        quality = gain / max(promised, 1e-300)
        held_back = quality > 0.75 and promised * damping > small
        settled = gain < small and not held_back
        if gain > 0:
            z, r, cost = trial, trial_r, trial_cost
            damping *= 0.25 if quality > 0.9 else max(1 / 3, 1 - (2 * quality - 1) ** 3)
            damping = damping if damping > 0.05 else 0.0
        if on_step is not None:
            on_step(r * objective.sigma)
    assert linear is not None
    return Descent(z, r, cost, linear, damping, steps, settled)


def _trial(
    objective: Squares, linear: Linearised, z: Array, r: Array, damping: float
) -> tuple[Array, Array, float, float]:
    """A step: its end, the residuals and the cost there, and the gain that was predicted.

    In a curved valley the straight step climbs the wall. The residuals at its end measure that
    curvature, and the same factorisation then bends the step back (geodesic acceleration).
    """
    step, straight_r = linear.move(r, z - objective.anchor, damping)
    start = objective.cost(z, r)
    ideal = objective.cost(z + step, straight_r)
    end, expected_r = z + step, straight_r
    end_r = objective.residual(end)
    cost = objective.cost(end, end_r)
    for _ in range(_CORRECTIONS):
        if cost - ideal < 0.1 * (start - ideal) or not np.isfinite(cost):
            break
        curvature = end_r - expected_r
        bend, left = linear.move(curvature, np.zeros_like(z), damping)
        bent = z + step + bend
        bent_r = objective.residual(bent)
        bent_cost = objective.cost(bent, bent_r)
        contracted = bent_cost - ideal < _CONTRACTION * (cost - ideal)
        if bent_cost < cost:
            end, end_r, cost, expected_r = bent, bent_r, bent_cost, straight_r + left - curvature
        if not contracted:
            break
    return end, end_r, cost, start - ideal
