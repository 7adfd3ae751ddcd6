"""Levenberg-Marquardt with a second-order correction, for fixed weights and a fixed prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._deadline import out_of_time
from .arrays import Array
from .linear import Limits, Linearised

_ATTEMPTS = 12  # at one step, each with more damping
_CORRECTIONS = 6
# Another correction follows only if the last cut the excess over the linear model to this share.
_CONTRACTION = 0.7
_NEWTON_STEPS, _NEW_JACOBIANS = 16, 4
# Held rows are met once a correction moves the solution by less than this share of its size.
_MET = 1e-5
_STRAIGHT = 1e8  # the damping under which a correction is simply the shortest


class Squares(Protocol):
    """½|r(z)|² + ½|z - anchor|²."""

    anchor: Any
    # The rows that must be zero, if any. `residual` leaves them out, and `defect` does not.
    constrained: Array | None
    # Whether rows that are not held may be as curved, and weigh nearly as much.
    stiff: bool

    def residual(self, z: Array) -> Array: ...

    def defect(self, z: Array) -> Array: ...

    def unscaled(self, z: Array, r: Array) -> Array: ...

    def limits(self, z: Array) -> Limits | None: ...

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
    on_step: Callable[[Array, Array], object] | None = None,
    share: float = 1e-4,
) -> Descent:
    """Descend until a step gains less than `enough` nats and a `share` of the cost.

    With constraints, every point on the way meets them. FloatingPointError if the start cannot.
    """
    r, linear = objective.residual(z), None
    if objective.constrained is not None:
        linear = objective.linearise(z)
        # Undamped, a correction may spare the other rows by going far along a curved valley.
        meet = partial(restored, objective, linear, z, limits=objective.limits(z))
        if (start := meet(damping=damping) or meet(damping=damping + _STRAIGHT)) is None:
            raise FloatingPointError("the equations could not be solved")
        linear = linear if linear.relative(start[0] - z) < _MET else None
        z, r = start
    cost = objective.cost(z, r)
    steps, settled = 0, False
    while not steps or (steps < max_steps and not settled and not out_of_time()):
        linear = None if steps else linear  # frees the last matrix before the next is made
        linear = linear or objective.linearise(z)
        steps += 1
        small = enough + share * abs(cost)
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
            on_step(z, objective.unscaled(z, r))
    assert linear is not None
    return Descent(z, r, cost, linear, damping, steps, settled)


def _trial(
    objective: Squares, linear: Linearised, z: Array, r: Array, damping: float
) -> tuple[Array, Array, float, float]:
    """A step: its end, the residuals and the cost there, and the gain that was predicted.

    In a curved valley the straight step climbs the wall. The residuals at its end measure that
    curvature, and the same factorisation then bends the step back (geodesic acceleration).
    """
    limits = objective.limits(z)
    step, straight_r = linear.move_within(r, z - objective.anchor, damping, limits)
    start = objective.cost(z, r)
    ideal = objective.cost(z + step, straight_r)
    end, expected_r, limits = z + step, straight_r, limits and limits.after(step)
    constrained = objective.constrained
    if constrained is None or objective.stiff:

        def cost_of(point: Array, rows: Array) -> float:
            return objective.cost(
                point, rows if constrained is None else np.where(constrained, 0.0, rows)
            )

        end_r = objective.defect(end)
        cost = cost_of(end, end_r)
        for _ in range(_CORRECTIONS):
            if cost - ideal < 0.1 * (start - ideal) or not np.isfinite(cost):
                break
            curvature = end_r - expected_r
            bend, left = linear.move_within(curvature, np.zeros_like(z), damping, limits)
            bent = z + step + bend
            bent_r = objective.defect(bent)
            bent_cost = cost_of(bent, bent_r)
            contracted = bent_cost - ideal < _CONTRACTION * (cost - ideal)
            if bent_cost < cost:
                end, end_r, cost, expected_r = (
                    bent,
                    bent_r,
                    bent_cost,
                    straight_r + left - curvature,
                )
            if not contracted:
                break
        if constrained is None:
            return end, end_r, cost, start - ideal
        limits = objective.limits(end)
    if (met := restored(objective, linear, end, damping, limits)) is None:
        return end, r, np.inf, start - ideal
    return *met, objective.cost(*met), start - ideal


def restored(
    objective: Squares, linear: Linearised, z: Array, damping: float, limits: Limits | None
) -> tuple[Array, Array] | None:
    """The point near z that meets the held rows, with its residuals; None if Newton's method fails.

    Each correction is the one that the other rows notice least. `linear` serves for as long as
    the corrections shrink fast.
    """
    before, fresh, constrained = np.inf, 0, np.asarray(objective.constrained)
    limits = limits and limits.after(0 * z)
    for _ in range(_NEWTON_STEPS):
        r = objective.defect(z)
        if not np.isfinite(r).all():
            return None
        constraint_violations, r = r * constrained, np.where(constrained, 0.0, r)
        step, change = linear.move_within(constraint_violations, 0 * z, damping, limits)
        size = linear.relative(step)
        if not size < before / 4 and not size < _MET:
            if (fresh := fresh + 1) > _NEW_JACOBIANS:
                return None
            try:
                linear = objective.linearise(z)
                step, change = linear.move_within(constraint_violations, 0 * z, damping, limits)
            except FloatingPointError:
                return None
            size = linear.relative(step)
            if not size < max(3 * before, 0.1):
                return None
        z, limits = z + step, limits and limits.after(step)
        change = np.where(constrained, 0.0, change)
        # Corrections that are tiny and no longer shrink are rounding.
        done = size < _MET and (abs(r @ change) + change @ change < 2e-3 or size > before / 2)
        # One that spares the solution by moving parameters leaves an error of the second order.
        if done and linear.leaning(step, damping) ** 2 < _MET:
            return z, r + change
        before = size
    return None
