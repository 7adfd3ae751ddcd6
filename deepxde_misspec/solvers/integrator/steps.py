"""One Runge-Kutta step of the variables and their sensitivities, and its error.

Both methods start with the slope at the step's start and end at their last stage. The sensitivities
go through the same stages, so they are the exact derivatives of the step.
"""

import math
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array
from .compiled import compiled, inlined, plain
from .interpreter import SLOPES, VALUES
from .system import System, linearise, variational

STAGES, _FIRST, _ONE = map(plain, (7, 0, 1))


def _tableau(rows: list[list[float]], embedded: list[float]) -> Array:
    """Butcher's matrix, and in a last row the weights of the error."""
    table = np.zeros((STAGES + 1, STAGES))
    for index, row in enumerate(rows, 1):
        table[index, : len(row)] = row
    table[-1, : len(embedded)] = table[len(rows), : len(embedded)] - embedded
    return table


# fmt: off
# Of order 5, with 4 for the error (Dormand and Prince 1980).
EXPLICIT = _tableau(
    [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40],
)
# Between the ends of its step: each stage's weight, by the powers 1 to 4 of the share of the step
# that has passed (Shampine 1986).
DENSE = np.array([
    [1, -8048581381 / 2820520608, 8663915743 / 2820520608, -12715105075 / 11282082432],
    [0, 0, 0, 0],
    [0, 131558114200 / 32700410799, -68118460800 / 10900136933, 87487479700 / 32700410799],
    [0, -1754552775 / 470086768, 14199869525 / 1410260304, -10690763975 / 1880347072],
    [0, 127303824393 / 49829197408, -318862633887 / 49829197408, 701980252875 / 199316789632],
    [0, -282668133 / 205662961, 2019193451 / 616988883, -1453857185 / 822651844],
    [0, 40617522 / 29380423, -110615467 / 29380423, 69997945 / 29380423],
])
# L-stable and of order 4, with 3 for the error: the ESDIRK of Kennedy and Carpenter (2003).
IMPLICIT = _tableau(
    [
        [1 / 4, 1 / 4],
        [8611 / 62500, -1743 / 31250, 1 / 4],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768,
         2285395 / 8070912, 1 / 4],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
    ],
    [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912,
     -3700637 / 11593932, 61727 / 225920],
)
# fmt: on
_WIDE = 16  # columns, from which loops that the processor can vectorise are the faster
_NEWTON_STEPS = 8  # after which the step is shortened
_SOLVED = 0.02  # the correction, against the tolerance, at which Newton's method ends
_FLOOR = 1e-3  # of a variable's peak, below which its error counts as absolute
_SLACK = 10.0  # times the tolerance, for a sensitivity


class Stepper(NamedTuple):
    """The arrays of a step. It goes from `x` to `end`, where the slope is `slopes[-1]`."""

    x: Array
    end: Array
    slopes: Array  # for each stage
    error: Array
    base: Array  # the known part of an implicit stage
    factors: Array  # LU, of I - h γ A
    pivots: Array
    peaks: Array  # of each variable, so far
    scales: Array  # a change that matters, for each parameter
    tolerance: float
    span: float


@inlined
def _combine(
    stepper: Stepper, weights: Array, count: int, h: float, result: Array, keep: float
) -> None:
    """`keep` times the state, plus h times a weighted sum of the first stages' slopes."""
    x, slopes = stepper.x, stepper.slopes
    for i in range(x.shape[0]):
        if x.shape[1] < _WIDE:
            for j in range(x.shape[1]):
                total = 0.0
                for stage in range(count):
                    total += weights[stage] * slopes[stage, i, j]
                result[i, j] = keep * x[i, j] + h * total
            continue
        row, start = result[i], x[i]
        for j in range(len(row)):
            row[j] = keep * start[j]
        for stage in range(count):
            weight, slope = h * weights[stage], slopes[stage, i]
            for j in range(len(row)):
                row[j] += weight * slope[j]


@inlined
def _node(weights: Array) -> float:
    total = 0.0
    for weight in weights:
        total += weight
    return total


@compiled
def explicit_step(system: System, stepper: Stepper, t: float, h: float) -> float:
    """The error, against the tolerance."""
    end = stepper.end
    for stage in range(1, STAGES):
        _combine(stepper, EXPLICIT[stage], stage, h, end, 1.0)
        linearise(system, t + h * _node(EXPLICIT[stage]), end, end.shape[1] > 1)
        variational(system, end, stepper.slopes[stage])
    _combine(stepper, EXPLICIT[-1], STAGES, h, stepper.error, 0.0)
    return _norm(stepper, stepper.error, end.shape[1], h)


@compiled
def interpolate(stepper: Stepper, h: float, back: float, result: Array) -> None:
    """The state so long before the end of an explicit step. `base` must hold its first slope."""
    x, share = stepper.x, 1 - back / h
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            result[i, j] = x[i, j]
    for stage in range(STAGES):
        weight, slope = 0.0, stepper.slopes[stage] if stage else stepper.base
        for power in range(DENSE.shape[1] - 1, -1, -1):
            weight = (weight + DENSE[stage, power]) * share
        weight = h * (weight - EXPLICIT[STAGES - 1, stage])
        for i in range(x.shape[0]):
            for j in range(x.shape[1]):
                result[i, j] += weight * slope[i, j]


@compiled
def stiffness(stepper: Stepper, h: float) -> float:
    """After an explicit step: h times the largest eigenvalue (Hairer and Wanner 1996, IV.2)."""
    _combine(stepper, EXPLICIT[-3], STAGES - 2, h, stepper.base, 1.0)
    change = distance = 0.0
    for i in range(len(stepper.peaks)):
        if stepper.peaks[i]:
            change += (
                (stepper.slopes[-1, i, 0] - stepper.slopes[-2, i, 0]) / stepper.peaks[i]
            ) ** 2
            distance += ((stepper.end[i, 0] - stepper.base[i, 0]) / stepper.peaks[i]) ** 2
    return h * math.sqrt(change / distance) if distance else 0.0


@compiled
def stiffness_bound(system: System, stepper: Stepper, h: float) -> float:
    """After an implicit step: Gershgorin's bound on the same."""
    peaks, largest = stepper.peaks, 0.0
    for i in range(len(peaks)):
        total = abs(system.jacobian[i, i])
        for k in range(len(peaks)):
            if k != i and peaks[i]:
                total += abs(system.jacobian[i, k]) * peaks[k] / peaks[i]
        largest = max(largest, total)
    return h * largest


@compiled
def implicit_step(system: System, stepper: Stepper, t: float, h: float) -> float:
    """The error, against the tolerance; infinity if a stage could not be solved."""
    end, base, slopes = stepper.end, stepper.base, stepper.slopes
    (count, width), diagonal = end.shape, h * IMPLICIT[1, 1]
    linearise(system, t, stepper.x, SLOPES)
    _factorise(system, stepper, diagonal)
    for stage in range(1, STAGES - 1):
        time = t + h * _node(IMPLICIT[stage])
        _combine(stepper, IMPLICIT[stage], stage, h, base, 1.0)
        for i in range(count):
            end[i, 0] = base[i, 0] + diagonal * slopes[stage - 1, i, 0]
        if not _newton(system, stepper, time, h):
            return np.inf
        linearise(system, time, end, SLOPES)
        _factorise(system, stepper, diagonal)
        for j in range(1, width):
            for i in range(count):
                forced = system.jacobian[i, count + j - 1] if j <= system.tape.parameters else 0.0
                end[i, j] = base[i, j] + diagonal * forced
            _solve(stepper, end, j)
        for i in range(count):
            for j in range(width):
                slopes[-1, i, j] = slopes[stage, i, j] = (end[i, j] - base[i, j]) / diagonal
    _combine(stepper, IMPLICIT[-1], STAGES - 1, h, stepper.error, 0.0)
    for j in range(width):  # the stiff part of the estimate is damped, as that of the error is
        _solve(stepper, stepper.error, j)
    return _norm(stepper, stepper.error, width, h)


@compiled
def _newton(system: System, stepper: Stepper, t: float, h: float) -> bool:
    """Solve end = base + h γ f(t, end) for the variables, with the factors as they are."""
    end, change, before = stepper.end, stepper.error, np.inf
    for _ in range(_NEWTON_STEPS):
        linearise(system, t, end, VALUES)
        for i in range(len(end)):
            change[i, 0] = stepper.base[i, 0] + h * IMPLICIT[1, 1] * system.rates[i] - end[i, 0]
        _solve(stepper, change, _FIRST)
        for i in range(len(end)):
            end[i, 0] += change[i, 0]
        size = _norm(stepper, change, _ONE, h)
        if size < _SOLVED or not size < 2 * before:
            return size < _SOLVED
        before = size
    return False


@inlined
def _norm(stepper: Stepper, error: Array, width: int, h: float) -> float:
    """The largest error of the first columns, against the tolerance. It has no units."""
    largest = 0.0
    for i in range(len(error)):
        size = max(abs(stepper.x[i, 0]), abs(stepper.end[i, 0]))
        if not math.isfinite(size + error[i, 0]):
            return np.inf
        # A variable that rises from zero as a high power has the same relative error in any step.
        if stepper.peaks[i] == 0 and h <= 1e-5 * stepper.span:
            continue
        peak = max(stepper.peaks[i], size)
        if error[i, 0]:
            largest = max(largest, abs(error[i, 0]) / (size + _FLOOR * peak))
        for j in range(1, min(width, 1 + len(stepper.scales))):
            if error[i, j]:
                reach = (
                    max(abs(stepper.x[i, j]), abs(stepper.end[i, j])) + peak / stepper.scales[j - 1]
                )
                largest = max(largest, abs(error[i, j]) / reach / _SLACK)
    return largest / stepper.tolerance


@compiled
def _factorise(system: System, stepper: Stepper, diagonal: float) -> None:
    """With partial pivoting. For a few variables, a call to LAPACK would take longer."""
    lu, count = stepper.factors, len(stepper.factors)
    for i in range(count):
        for k in range(count):
            lu[i, k] = (i == k) - diagonal * system.jacobian[i, k]
    for k in range(count):
        pivot = k
        for i in range(k + 1, count):
            pivot = i if abs(lu[i, k]) > abs(lu[pivot, k]) else pivot
        stepper.pivots[k] = pivot
        for j in range(count):
            lu[k, j], lu[pivot, j] = lu[pivot, j], lu[k, j]
        for i in range(k + 1, count):
            if lu[i, k]:
                lu[i, k] /= lu[k, k]
                for j in range(k + 1, count):
                    lu[i, j] -= lu[i, k] * lu[k, j]


@compiled
def _solve(stepper: Stepper, matrix: Array, j: int) -> None:
    """In place, for one column."""
    lu, count = stepper.factors, len(stepper.factors)
    for i in range(count):
        pivot = stepper.pivots[i]
        matrix[i, j], matrix[pivot, j] = matrix[pivot, j], matrix[i, j]
        for k in range(i):
            matrix[i, j] -= lu[i, k] * matrix[k, j]
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            matrix[i, j] -= lu[i, k] * matrix[k, j]
        matrix[i, j] /= lu[i, i]
