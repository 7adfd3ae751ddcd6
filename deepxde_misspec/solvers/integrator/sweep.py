"""One pass over a run: integrate from time to time, read the sensors, and filter."""

import math

import numpy as np

from ...linalg.arrays import Array
from .compiled import cached, compiled
from .events import located, release, restart, switch, watch
from .interpreter import CONSTANTS, READINGS, SLOPES, STARTS, VALUES, Tape, evaluate
from .kalman import Filter, propagate, set_identity, update
from .steps import (
    STAGES,
    Stepper,
    explicit_step,
    implicit_step,
    interpolate,
    stiffness,
    stiffness_bound,
)
from .system import PROGRESS, Inputs, System, load, variational

_STABLE = 3.0  # h times the largest eigenvalue, near which stability limits the explicit method
_VOTES = 10  # steps in a row that must call for the other method
_DENSE = 400  # stops, beyond which a step may pass some, and they are interpolated
_LONGEST = 1 / 8  # of the span, for a step


@cached
def sweep(
    tape_fields: tuple,
    constants: Array,
    input_fields: tuple,
    parameters: Array,
    scales: Array,
    initial: Array,
    times: Array,
    sensors: Array,
    measured: Array,
    forces: Array,
    tolerance: float,
    max_steps: int,
    found: Array,
    history: Array,
) -> float:
    """Fill `found` and `history`. Gives infinity, or the time at which the integration failed.

    Plain tuples stand for the `Tape` and the `Inputs`, since Numba takes them faster.
    `scales` is empty if no sensitivities are wanted, `initial` if the tape gives the initial
    values, `forces` if there is no filter, and `history` if it is not wanted. `measured` has the
    rows' values and variances. A row of `found` gets the prediction, the variance of its
    innovation, and its derivatives. One of `history` gets, before and after the measurement, the
    state with the transition matrix in its last columns, and beside it the covariance.
    """
    tape, inputs = Tape(*tape_fields), Inputs(*input_fields)
    count, guards = tape.variables, len(tape.stairs)
    columns, width = count + tape.parameters + 1, 1 + len(scales) + len(forces)
    system = System(
        tape, inputs, constants.copy(), np.zeros(1, PROGRESS),
        np.zeros(count), np.zeros((count, columns)), np.zeros(guards), np.zeros((guards, columns)),
        np.zeros(count), np.zeros((count, columns)),
    )  # fmt: skip
    states, squares = np.zeros((4, count, width)), np.zeros((4, count, count))
    stepper = Stepper(
        states[0], states[1], np.zeros((STAGES, count, width)), states[2], states[3], squares[0],
        np.zeros(count, np.int64), np.zeros(count), scales, tolerance, times[-1],
    )  # fmt: skip
    kalman = Filter(forces, squares[1], squares[2], squares[3], np.zeros(count))
    sensor_count = tape.blocks[READINGS, 4] - tape.blocks[READINGS, 3]
    readings, gradients = np.zeros(sensor_count), np.zeros((sensor_count, columns))
    watched = np.zeros((guards, 2))
    _start(system, stepper, kalman, parameters, initial)
    restart(system, stepper, watched)
    now, dense = system.progress[0], len(times) > _DENSE and not guards and not len(forces)
    for row in range(len(times)):
        following = times[row + 1] if dense and row + 1 < len(times) else np.inf
        if not _advance(system, stepper, kalman, watched, times[row], following, max_steps):
            return now.t
        x = stepper.error if now.t > times[row] else stepper.x
        if now.t > times[row]:
            interpolate(stepper, now.taken, now.t - times[row], x)
        if len(history):
            _keep(x, kalman, history[row, 0])
        sensor = sensors[row]
        if sensor >= 0:
            _read(system, min(now.t, times[row]), x, readings, gradients, sensor, found[row])
            if len(forces):
                miss = measured[row, 0] - found[row, 0]
                found[row, 1] = update(
                    kalman, stepper.x, gradients[sensor], found[row, 2:], miss, measured[row, 1]
                )
                restart(system, stepper, watched)
        if len(history):
            _keep(x, kalman, history[row, 1])
        set_identity(kalman.transition)
    return np.inf


@compiled
def _start(
    system: System, stepper: Stepper, kalman: Filter, parameters: Array, initial: Array
) -> None:
    tape, x, now = system.tape, stepper.x, system.progress[0]
    now.h, now.sliding = 0.01 * stepper.span, -1
    now.reach = 1e-3 * stepper.span if len(system.guards) else np.inf
    for j in range(tape.parameters):
        system.registers[1 + tape.variables + j] = parameters[j]
    load(system, 0.0, x)
    evaluate(tape, CONSTANTS, system.registers, system.rates, system.jacobian, VALUES)
    evaluate(tape, STARTS, system.registers, system.rates, system.jacobian, SLOPES)
    for i in range(tape.variables):
        x[i, 0] = initial[i] if len(initial) else system.rates[i]
        stepper.peaks[i] = abs(x[i, 0])
        for j in range(0 if len(initial) else len(stepper.scales)):
            x[i, 1 + j] = system.jacobian[i, tape.variables + j]
    system.jacobian[:] = 0.0
    set_identity(kalman.transition)
    if len(kalman.forces):
        set_identity(x[:, 1 + tape.parameters :])


@compiled
def _advance(
    system: System,
    stepper: Stepper,
    kalman: Filter,
    watched: Array,
    target: float,
    following: float,
    max_steps: int,
) -> bool:
    """Step on to a time. False if that takes too many steps, or too short ones.

    It goes beyond, if half of the step that the error allows reaches the `following` stop too.
    """
    now, knots, allowed = system.progress[0], system.inputs.knots, np.inf
    while now.t < target:
        stop = min(target, knots[now.segment + 1])
        further = min(now.t + now.h / 2, stepper.span)
        if following < further < knots[now.segment + 1] and not now.implicit:
            stop = further
        h = min(stop - now.t if now.t + 1.05 * now.h >= stop else now.h, allowed, now.reach)
        now.steps += 1
        if now.steps > max_steps or not now.h > 1e-15 * now.t + 1e-20 * stepper.span:
            return False
        if now.implicit:
            error = implicit_step(system, stepper, now.t, h)
        else:
            error = explicit_step(system, stepper, now.t, h)
        factor = 0.9 * (error + 1e-30) ** (-1 / 4 if now.implicit else -1 / 5)
        if not error <= 1:
            now.h, allowed = h * (max(factor, 0.2) if math.isfinite(error) else 0.2), np.inf
            continue
        switching = -1
        if len(watched):
            allowed, switching = located(system, stepper, watched, h)
            if allowed < h:
                continue
        # A step that was cut short says little of a longer one.
        now.h = min(max(h * min(factor, 5.0), now.h * min(factor, 1.0)), _LONGEST * stepper.span)
        now.t, allowed = stop if h >= stop - now.t else now.t + h, np.inf
        _accept(system, stepper, kalman, watched, h)
        if switching >= 0:
            switch(system, stepper, watched, switching)
        if now.t >= knots[now.segment + 1]:
            now.segment += 1
            restart(system, stepper, watched)
    return True


@compiled
def _accept(system: System, stepper: Stepper, kalman: Filter, watched: Array, h: float) -> None:
    """Move to the end of the step, and choose the method for the next."""
    now, x = system.progress[0], stepper.x
    now.taken = h
    if now.implicit:
        now.votes = now.votes + 1 if stiffness_bound(system, stepper, h) < _STABLE / 2 else 0
    else:  # the control of the step circles about the limit
        now.votes = max(now.votes + (1 if stiffness(stepper, h) > _STABLE / 2 else -1), 0)
    if now.votes >= _VOTES:
        now.implicit, now.votes = not now.implicit, 0
    for i in range(len(x)):
        stepper.peaks[i] = max(stepper.peaks[i], abs(stepper.end[i, 0]))
        for j in range(x.shape[1]):
            stepper.base[i, j] = stepper.slopes[0, i, j]
            x[i, j], stepper.slopes[0, i, j] = stepper.end[i, j], stepper.slopes[-1, i, j]
    if len(kalman.forces):
        propagate(kalman, x, system.jacobian, h)
        variational(system, x, stepper.slopes[0])
    watch(system, stepper.slopes[0], watched)
    release(system)


@compiled
def _read(
    system: System, t: float, x: Array, readings: Array, gradients: Array, sensor: int, found: Array
) -> None:
    load(system, t, x)
    evaluate(system.tape, READINGS, system.registers, readings, gradients, x.shape[1] > 1)
    found[0] = readings[sensor]
    for j in range(len(found) - 2):
        found[2 + j] = gradients[sensor, len(x) + j]
        for i in range(len(x)):
            found[2 + j] += gradients[sensor, i] * x[i, 1 + j]


@compiled
def _keep(x: Array, kalman: Filter, kept: Array) -> None:
    count, width = len(kalman.forces), x.shape[1]
    for i in range(len(x)):
        for j in range(width - count):
            kept[i, j] = x[i, j]
        for j in range(count):
            kept[i, width - count + j] = kalman.transition[i, j]
            kept[i, width + j] = kalman.covariance[i, j]
