"""The right side of the equations, and that of their sensitivities.

A state is a matrix X. Its first column holds the variables. The next hold their derivatives by the
parameters, if those are wanted, and the last the transition matrix, if a filter needs it.
"""

from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array
from .compiled import compiled, inlined
from .interpreter import GUARDS, RATES, SLOPES, Tape, evaluate

# What changes as the integration goes on.
PROGRESS = np.dtype(
    [
        ("t", float),  # since the start
        ("h", float),  # the next step that the error allows
        ("taken", float),  # the latest step
        ("reach", float),  # the longest over which the guards are known to be smooth
        ("segment", int),  # of the inputs
        ("sliding", int),  # the guard along whose surface the state slides, or -1
        ("share", float),  # that of mode 1 in the sliding motion
        ("implicit", bool),
        ("votes", int),  # the steps in a row that called for the other method
        ("steps", int),
    ],
    align=True,
)


class Inputs(NamedTuple):
    """Cubic between knots, at each of which a step ends. The last knot is infinity."""

    start: float
    knots: Array  # since the start
    lines: Array  # (segments, 4, inputs): Taylor's coefficients at each segment's start


class System(NamedTuple):
    """A tape, and the arrays that its blocks write to."""

    tape: Tape
    inputs: Inputs
    registers: Array
    progress: Array  # one `PROGRESS`
    rates: Array
    jacobian: Array
    guards: Array
    guard_jacobian: Array
    other_rates: Array  # under mode 0, while sliding
    other_jacobian: Array


@inlined
def load(system: System, t: float, x: Array) -> None:
    """Put the time, the state's variables and the inputs into the registers."""
    tape, inputs, registers = system.tape, system.inputs, system.registers
    registers[0] = inputs.start + t
    for i in range(tape.variables):
        registers[1 + i] = x[i, 0]
    first, segment = 1 + tape.variables + tape.parameters, system.progress[0].segment
    lines, s = inputs.lines, t - inputs.knots[segment]
    for i in range(tape.inputs):
        b, c, d = lines[segment, 1, i], lines[segment, 2, i], lines[segment, 3, i]
        registers[first + i] = lines[segment, 0, i] + s * (b + s * (c + s * d))
        registers[first + tape.inputs + i] = b + s * (2 * c + 3 * s * d)


@compiled
def mode_register(tape: Tape, guard: int) -> int:
    return 1 + tape.variables + tape.parameters + 2 * tape.inputs + guard


@compiled
def guard_rate(system: System, guard: int, rates: Array) -> float:
    """How fast a guard changes, as last evaluated, while the variables change at these rates."""
    found = system.guard_jacobian[guard, -1]
    for i in range(len(rates)):
        found += system.guard_jacobian[guard, i] * rates[i]
    return found


@inlined
def linearise(system: System, t: float, x: Array, differentiate: bool) -> None:
    """Write `rates`, and if asked for their `jacobian`."""
    load(system, t, x)
    if system.progress[0].sliding >= 0:
        _slide(system)
    else:
        evaluate(system.tape, RATES, system.registers, system.rates, system.jacobian, differentiate)


@compiled
def _slide(system: System) -> None:
    """Filippov's solution: the mixture of two modes that stays on the surface between them."""
    tape, registers, guard = system.tape, system.registers, system.progress[0].sliding
    one, zero, normal = system.rates, system.other_rates, system.guard_jacobian[guard]
    system.jacobian[:] = 0.0
    evaluate(tape, GUARDS, registers, system.guards, system.guard_jacobian, SLOPES)
    registers[mode_register(tape, guard)] = 0.0
    evaluate(tape, RATES, registers, zero, system.other_jacobian, SLOPES)
    registers[mode_register(tape, guard)] = 1.0
    evaluate(tape, RATES, registers, one, system.jacobian, SLOPES)
    rise, fall = guard_rate(system, guard, zero), guard_rate(system, guard, one)
    share = 0.0 if rise <= 0 else 1.0 if fall >= 0 else rise / (rise - fall)
    system.progress[0].share = share
    for j in range(system.jacobian.shape[1]):
        across = 0.0
        for i in range(len(one)):
            system.jacobian[i, j] += (1 - share) * (
                system.other_jacobian[i, j] - system.jacobian[i, j]
            )
            across += normal[i] * system.jacobian[i, j]
        for i in range(len(one) if 0 < share < 1 else 0):  # the share changes to cancel that
            system.jacobian[i, j] += (one[i] - zero[i]) * across / (rise - fall)
    for i in range(len(one)):
        one[i] = zero[i] + share * (one[i] - zero[i])


@inlined
def variational(system: System, x: Array, slope: Array) -> None:
    """The state's rate of change, from the latest linearisation."""
    count, width = x.shape
    jacobian = system.jacobian
    for i in range(count):
        row, direct = slope[i], jacobian[i, count - 1 :]
        last = min(width, 1 + system.tape.parameters)
        for j in range(last):
            row[j] = direct[j]
        for j in range(last, width):
            row[j] = 0.0
        for k in range(count if width > 1 else 0):
            entry, other = jacobian[i, k], x[k]
            if entry != 0:
                for j in range(width):
                    row[j] += entry * other[j]
        row[0] = system.rates[i]
