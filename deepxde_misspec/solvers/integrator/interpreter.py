"""Carry out a tape: the equations as a list of operations on an array of registers."""

import math
from enum import IntEnum
from typing import Any, NamedTuple, cast

import numpy as np

from ...linalg.arrays import Array
from .compiled import compiled, plain

_NAMES = (
    "add subtract multiply divide negative power maximum minimum abs sqrt exp expm1 log log1p sin "
    "cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh erf erfc sigmoid "
    "softplus sign floor ceil rint trunc mod less less_equal equal not_equal where scaled"
)
Op = cast(Any, IntEnum)("Op", _NAMES, module=__name__)

# The blocks of a tape. The first holds all that depends on the parameters alone.
CONSTANTS, STARTS, RATES, GUARDS, READINGS = map(plain, range(5))
VALUES, SLOPES = plain(False), plain(True)  # what is to be evaluated


class Tape(NamedTuple):
    """The registers hold t, the variables, the parameters, the inputs, their slopes, the modes."""

    code: Array  # rows of an operation, the register of its result, and three of arguments
    outputs: Array  # the register of each
    entries: Array  # of the Jacobians: row, column and register. The columns are x, θ and t.
    # For each block: where its code starts, that of its Jacobian, and its end; then the spans of
    # its outputs and its entries.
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
        else:
            result = _function(op, a, b, c)
        registers[code[i, 1]] = result
    for i in range(spans[block, 3], spans[block, 4]):
        values[i - spans[block, 3]] = registers[tape.outputs[i]]
    for i in range(spans[block, 5], spans[block, 6] if differentiate else 0):
        slope = registers[tape.entries[i, 2]]  # that of a root is infinite at zero, for an instant
        jacobian[tape.entries[i, 0], tape.entries[i, 1]] = slope if math.isfinite(slope) else 0.0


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
