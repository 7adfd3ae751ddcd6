"""Find where a guard crosses its threshold, and carry the sensitivities across the switch."""

import math

import numpy as np

from ...linalg.arrays import Array
from .compiled import compiled
from .interpreter import GUARDS, SLOPES, evaluate
from .steps import Stepper
from .system import System, guard_rate, linearise, load, mode_register, variational

_CURVED = 0.05  # how far a guard may depart from a parabola within a step, against its size


@compiled
def _mode(system: System, guard: int) -> float:
    """The one that a guard calls for, as last evaluated."""
    value = system.guards[guard]
    return np.floor(value) if system.tape.stairs[guard] else 1.0 * (value > 0)


@compiled
def _evaluate_guards(system: System, t: float, x: Array) -> None:
    load(system, t, x)
    evaluate(system.tape, GUARDS, system.registers, system.guards, system.guard_jacobian, SLOPES)


@compiled
def restart(system: System, stepper: Stepper, watched: Array) -> None:
    """Set the modes and the first slope, after the state or an input has jumped.

    `watched` gets the value and the rate of each guard.
    """
    now, x = system.progress[0], stepper.x
    changed = len(system.guards) > 0
    for _ in range(len(system.guards) + 1):  # a guard may hold the mode of another
        if changed:
            _evaluate_guards(system, now.t, x)
        changed = False
        for guard in range(len(system.guards)):
            register = mode_register(system.tape, guard)
            if guard != now.sliding and system.registers[register] != _mode(system, guard):
                system.registers[register], changed = _mode(system, guard), True
    linearise(system, now.t, x, x.shape[1] > 1)
    variational(system, x, stepper.slopes[0])
    watch(system, stepper.slopes[0], watched)


@compiled
def watch(system: System, slope: Array, watched: Array) -> None:
    for guard in range(len(system.guards)):
        watched[guard, 0] = system.guards[guard]
        watched[guard, 1] = guard_rate(system, guard, slope[:, 0])


@compiled
def located(system: System, stepper: Stepper, watched: Array, h: float) -> tuple[float, int]:
    """The longest step that the guards allow, and the guard that switches at the end of h, or -1.

    A step is to end just past the threshold. Newton's method finds it, from the nearer end.
    """
    now, allowed, switching = system.progress[0], h, -1
    instant = 1e-10 * stepper.span + 2e-15 * abs(system.inputs.start)
    _evaluate_guards(system, now.t + h, stepper.end)
    for guard in range(len(system.guards)):
        if guard == now.sliding:
            continue
        mode, wanted = system.registers[mode_register(system.tape, guard)], _mode(system, guard)
        first, first_rate = watched[guard, 0], watched[guard, 1]
        last, last_rate = system.guards[guard], guard_rate(system, guard, stepper.slopes[-1, :, 0])
        rising = wanted > mode if wanted != mode else first_rate > 0
        threshold = mode + rising if system.tape.stairs[guard] else 0.0
        ahead, behind = (threshold - first) / first_rate, (last - threshold) / last_rate
        bend = abs(last - first - h * (first_rate + last_rate) / 2)
        size = abs(first - threshold) + abs(last - threshold) + h * abs(first_rate - last_rate) / 4
        if bend > _CURVED * size and h > 1e-5 * stepper.span:
            now.reach = allowed = min(allowed, h / 2)
        elif wanted == mode:  # it may have crossed twice
            if first_rate * last_rate < 0 and 0 < ahead < h and h > 1e3 * instant:
                allowed = min(allowed, h / 2)
        elif 0 <= behind <= 2 * instant or h <= 2 * instant:
            switching = guard if switching < 0 else switching
        elif abs(first - threshold) < abs(last - threshold) and 0 <= ahead < h - 2 * instant:
            allowed = min(allowed, ahead + instant)
        else:
            allowed = min(allowed, h - behind + instant if 0 < behind < h else h / 2)
    if allowed == h:  # by small strides, or a step could span a whole period of a guard
        now.reach = max(now.reach, 1.5 * h)
    return allowed, switching


@compiled
def switch(system: System, stepper: Stepper, watched: Array, guard: int) -> None:
    """The time of a switch depends on the parameters, so their sensitivities jump (saltation)."""
    x, before, delays = stepper.x, stepper.base, stepper.error[0]
    count, width = x.shape
    approach = watched[guard, 1]
    for j in range(1, width):
        moved = system.guard_jacobian[guard, count + j - 1] if j <= system.tape.parameters else 0.0
        for i in range(count):
            moved += system.guard_jacobian[guard, i] * x[i, j]
        delays[j] = -moved / approach if math.isfinite(moved / approach) else 0.0
    for i in range(count):
        before[i, 0] = stepper.slopes[0, i, 0]
    restart(system, stepper, watched)
    if approach * watched[guard, 1] < 0 and not system.tape.stairs[guard]:  # it is pushed back
        system.progress[0].sliding = guard
        restart(system, stepper, watched)
    for i in range(count):
        for j in range(1, width):
            x[i, j] += (before[i, 0] - stepper.slopes[0, i, 0]) * delays[j]
    variational(system, x, stepper.slopes[0])


@compiled
def release(system: System) -> None:
    """End a sliding motion once the state has left the surface, on the side that it moves to."""
    now = system.progress[0]
    if now.sliding >= 0 and now.share == _mode(system, now.sliding):
        system.registers[mode_register(system.tape, now.sliding)] = now.share
        system.jacobian[:] = 0.0
        now.sliding = -1
