"""Carry out a tape: the equations as a list of operations on an array of registers."""

import math
from enum import IntEnum
from typing import Any, NamedTuple, cast

import numpy as np

from ...linalg.arrays import Array
from ...linalg.sines import BOX
from .compiled import compiled, plain

_NAMES = (
    "add subtract multiply divide negative power maximum minimum abs sqrt exp expm1 log log1p sin "
    "cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh erf erfc sigmoid "
    "softplus sign floor ceil rint trunc mod less less_equal equal not_equal where scaled sines "
    "expansion"
)
Op = cast(Any, IntEnum)("Op", _NAMES, module=__name__)

# The blocks of a tape. The first holds all that depends on the parameters alone.
CONSTANTS, STARTS, RATES, GUARDS, READINGS = map(plain, range(5))
VALUES, SLOPES = plain(False), plain(True)  # what is to be evaluated


class Tape(NamedTuple):
    """The registers hold t, the variables, the parameters, the inputs, their slopes, the modes."""

    # Rows of an operation, the register of its result, three of arguments, and a whole number.
    # Sines fill the registers after their result, which holds their count.
    code: Array
    outputs: Array  # the register of each
    entries: Array  # of the Jacobians: row, column and register. The columns are x, θ and t.
    # Likewise for the weights of an expansion: row, first column, the register of the derivative
    # by the expansion, and those of its three sets of sines.
    strips: Array
    # For each block: where its code starts, that of its Jacobian, and its end; then the spans of
    # its outputs, its entries and its strips.
    blocks: Array
    stairs: Array  # for each guard g: whether its mode is floor(g), and not g > 0
    variables: int
    parameters: int
    inputs: int


@compiled
def evaluate(
    tape: Tape, block: int, registers: Array, values: Array, jacobian: Array, differentiate: bool
) -> None:
    """Write a block's values, and the entries of its Jacobian that are not always zero."""
    code, spans = tape.code, tape.blocks
    for i in range(spans[block, 0], spans[block, 2 if differentiate else 1]):
        a, b, c = registers[code[i, 2]], registers[code[i, 3]], registers[code[i, 4]]
        op = code[i, 0]
        if op == Op.multiply:
            result = a * b
        elif op == Op.add:
            result = a + b
        elif op == Op.subtract:
            result = a - b
        elif op == Op.negative:
            result = -a
        elif op == Op.divide:
            result = a / b
        elif op == Op.sines:
            result = _sines(registers, code[i, 1], a, code[i, 3], code[i, 5])
        elif op == Op.expansion:
            result = _expansion(registers, code[i, 2], code[i, 3], code[i, 4], code[i, 5])
        else:
            result = _function(op, a, b, c)
        registers[code[i, 1]] = result
    for i in range(spans[block, 3], spans[block, 4]):
        values[i - spans[block, 3]] = registers[tape.outputs[i]]
    for i in range(spans[block, 5], spans[block, 6] if differentiate else 0):
        slope = registers[tape.entries[i, 2]]  # that of a root is infinite at zero, for an instant
        jacobian[tape.entries[i, 0], tape.entries[i, 1]] = slope if math.isfinite(slope) else 0.0
    strips = tape.strips
    for adding in range(2):  # a term that is called twice has two strips in one place
        for i in range(spans[block, 7], spans[block, 8] if differentiate else 0):
            _strip(registers, strips[i], jacobian[strips[i, 0], strips[i, 1] :], adding)


@compiled
def _sines(registers: Array, place: int, x: float, count: int, order: int) -> float:
    """As `linalg.sines.sines`, by the rules for the sum of two angles."""
    omega = math.pi / (2 * BOX)
    angle = omega * (min(max(x, -BOX), BOX) + BOX)
    sin, cos = math.sin(angle), math.cos(angle)
    s, c, sign = sin, cos, (1.0 - 2.0 * (order // 2 % 2)) * (order == 0 or abs(x) < BOX)
    for k in range(1, 1 + int(count)):
        factor = sign
        for _ in range(order):
            factor *= k * omega
        registers[int(place) + k] = factor * (c if order % 2 else s)
        s, c = s * cos + c * sin, c * cos - s * sin
    return float(count)


@compiled
def _span(registers: Array, place: int) -> tuple[int, int]:
    """The registers of a set of sines."""
    return np.int64(place) + 1, np.int64(place) + 1 + np.int64(registers[place])  # type: ignore[return-value]


@compiled
def _expansion(registers: Array, first: int, second: int, third: int, weights: int) -> float:
    (start, stop), total, at = _span(registers, third), 0.0, np.int64(weights)
    last = registers[start:stop]
    for a in range(*_span(registers, first)):
        for b in range(*_span(registers, second)):
            part, rest = 0.0, registers[at:]
            for k in range(len(last)):
                part += rest[k] * last[k]
            total, at = total + registers[a] * registers[b] * part, at + len(last)
    return total


@compiled
def _strip(registers: Array, strip: Array, row: Array, adding: int) -> None:
    (start, stop), at = _span(registers, strip[5]), 0
    last = registers[start:stop]
    for a in range(*_span(registers, strip[3])):
        for b in range(*_span(registers, strip[4])):
            slope, rest = registers[strip[2]] * registers[a] * registers[b], row[at:]
            for k in range(len(last)):
                rest[k] = rest[k] + slope * last[k] if adding else 0.0
            at += len(last)


# fmt: off
@compiled
def _function(op: int, a: float, b: float, c: float) -> float:
    """As `expression.graph.OPERATIONS` has them."""
    if op == Op.where: return b if a else c
    if op == Op.scaled: return 0.0 if a == 0 else a * b
    if op == Op.power: return a**b
    if op == Op.maximum: return np.maximum(a, b)
    if op == Op.minimum: return np.minimum(a, b)
    if op == Op.abs: return abs(a)
    if op == Op.sqrt: return np.sqrt(a)
    if op == Op.exp: return np.exp(a)
    if op == Op.expm1: return np.expm1(a)
    if op == Op.log: return np.log(a)
    if op == Op.log1p: return np.log1p(a)
    if op == Op.sin: return np.sin(a)
    if op == Op.cos: return np.cos(a)
    if op == Op.tan: return np.tan(a)
    if op == Op.arcsin: return np.arcsin(a)
    if op == Op.arccos: return np.arccos(a)
    if op == Op.arctan: return np.arctan(a)
    if op == Op.arctan2: return np.arctan2(a, b)
    if op == Op.sinh: return np.sinh(a)
    if op == Op.cosh: return np.cosh(a)
    if op == Op.tanh: return np.tanh(a)
    if op == Op.arcsinh: return np.arcsinh(a)
    if op == Op.arccosh: return np.arccosh(a)
    if op == Op.arctanh: return np.arctanh(a)
    if op == Op.erf: return math.erf(a)
    if op == Op.erfc: return math.erfc(a)
    if op == Op.sigmoid: return 1 / (1 + np.exp(-a))
    if op == Op.softplus: return np.logaddexp(0.0, a)
    if op == Op.sign: return np.sign(a)
    if op == Op.floor: return np.floor(a)
    if op == Op.ceil: return np.ceil(a)
    if op == Op.rint: return np.rint(a)
    if op == Op.trunc: return np.trunc(a)
    if op == Op.mod: return np.mod(a, b)
    if op == Op.less: return 1.0 * (a < b)
    if op == Op.less_equal: return 1.0 * (a <= b)
    if op == Op.equal: return 1.0 * (a == b)
    return 1.0 * (a != b)
# fmt: on
