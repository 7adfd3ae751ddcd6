"""A formula with free constants: its value, its size and its prior."""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy
from sympy.core.parameters import distribute

from ..._types import Namespace, Operand

FUNCTIONS = {
    "sin": sympy.sin,
    "cos": sympy.cos,
    "exp": sympy.exp,
    "log": sympy.log,
    "sqrt": sympy.sqrt,
    "tanh": sympy.tanh,
    "abs": sympy.Abs,
}
OPERATORS = ("+", "-", "*", "/", *FUNCTIONS)

# SymPy writes a square root as a power, so it has no node of its own.
FUNCTION_NAMES = {function: name for name, function in FUNCTIONS.items() if name != "sqrt"}

# Complex steps need an absolute value that is analytic.
_ANALYTIC = SimpleNamespace(
    **{name: getattr(np, name) for name in FUNCTIONS if name != "abs"},
    abs=lambda z: z * np.sign(np.real(z)),
)
_STATED = 2.0  # nats: a form that the user states is at least as likely as a plain product
# Code lengths in nats: the rarer a piece is in the laws of physics, the longer its code.
_NATS = {
    "constant": 0.3,
    "input": 0.5,
    "one": 0.7,
    "number": 2.5,
    "sum": 0.4,
    "tie": 1.5,
    "product": 0.2,
    "quotient": 1.2,
    "doubling of a power": 0.8,
    "other power": 3.0,
    "abs": 0.5,
    "sin": 3.0,
    "cos": 3.2,
    "exp": 3.0,
    "log": 4.0,
    "tanh": 4.0,
}


@dataclass(frozen=True)
class Formula:
    """An expression in named inputs whose constants can be fitted again.

    Attributes
    ----------
    template
        The expression, in ``sympy.Symbol(name)`` for each input and in `constants`.
    inputs
        The names of all the inputs on offer, used or not, in the order of their columns.
    constants, values
        The free constants and their fitted values, in the user's units.
    stated
        Whether it is one of the user's own `forms`.
    replaces
        Whether it takes a term of the equation out.
    tied
        Those of the constants that are parameters of the equation, by their own names.
    credit, penalty
        What the equation adds to the log prior of the form, and what its constants take away.
    """

    template: sympy.Expr
    inputs: tuple[str, ...]
    constants: tuple[sympy.Symbol, ...]
    values: tuple[float, ...]
    stated: bool = False
    replaces: bool = False
    tied: tuple[sympy.Symbol, ...] = ()
    credit: float = 0.0
    penalty: float = 0.0

    @classmethod
    def from_template(
        cls,
        template: sympy.Expr,
        inputs: Sequence[str],
        values: Mapping[sympy.Symbol, float],
        tied: Sequence[sympy.Symbol] = (),
    ) -> "Formula":
        """Name the constants c0, c1, ... by their place, so that equal forms get equal templates.

        Entries of `values` that the template does not use are dropped.
        """
        prefix = "k" if "c" in inputs else "c"
        while any(re.fullmatch(prefix + r"\d+", name) for name in (*inputs, *map(str, tied))):
            prefix += "c"
        found = [c for c in dict.fromkeys(_outline(template, values)[1]) if c not in tied]
        constants = tuple(sympy.Symbol(f"{prefix}{i}") for i in range(len(found)))
        renamed = template.xreplace(dict(zip(found, constants)))
        numbers = tuple(float(values[c]) for c in (*found, *tied))
        return cls(renamed, tuple(inputs), (*constants, *tied), numbers, tied=tuple(tied))

    @property
    def free_constants(self) -> tuple[sympy.Symbol, ...]:
        """Those that the formula brings with it. They stand first."""
        return self.constants[: len(self.constants) - len(self.tied)]

    @cached_property
    def complexity(self) -> int:
        """The number of operands and operations, as the formula would be written by hand."""
        return _size(self.template)

    @cached_property
    def log_prior(self) -> float:
        """Minus the length in nats of a code for the structure: 0 for the formula 0.

        It is not normalised, and leaves out the cost of the constants' digits, which is the
        Occam factor of the evidence.
        """
        if self.template == 0:
            return 0.0
        used = len(self.template.free_symbols - set(self.constants))
        # Which input is meant is paid for once, however often it appears.
        choice = used * math.log(max(len(self.inputs), 1))
        length = _code_length(self.template, self.constants) + choice - self.credit
        return -(min(length, _STATED) if self.stated else length + self.penalty)

    @cached_property
    def terms(self) -> frozenset[str]:
        """A label for each term of the sum that ignores the names of the constants."""
        terms = sympy.Add.make_args(self.template)
        return frozenset(_outline(term, dict.fromkeys(self.constants))[0] for term in terms)

    def expression(
        self, values: Sequence[float] | None = None, digits: int = 15, keep_tied: bool = False
    ) -> sympy.Expr:
        """The template with numbers for its constants: by default, the fitted ones."""
        given = zip(self.constants, self.values if values is None else values, strict=True)
        numbers = {
            c: sympy.Float(float(v), digits) for c, v in given if not (keep_tied and c in self.tied)
        }
        # Multiplying out would turn exp(b*(T - 300)) into a huge factor times a tiny one.
        with distribute(False):
            return _filled(self.template, numbers)

    def evaluate(
        self, columns: Sequence[Any], values: Sequence[Any], xp: Namespace = np
    ) -> Operand:
        """The formula at `columns` (one array per input) with `values` for its constants.

        `xp` supplies sin, cos, exp, log, sqrt, tanh and abs: ``numpy`` for arrays, ``tf.math``
        for tensors. Columns and values broadcast against each other.
        """
        if (len(columns), len(values)) != (len(self.inputs), len(self.constants)):
            raise ValueError(f"Expected columns for {self.inputs} and values for {self.constants}.")
        result = self._compiled([*columns, *values], xp)
        return result if self.uses_inputs else result + 0.0 * columns[0]

    def slopes(self, columns: Sequence[Any], values: Sequence[Any], by_inputs: bool) -> Any:
        """The derivative by each input or else by each constant, one in each row.

        A complex step is exact to rounding, which can tell a redundant constant from a poorly
        determined one.
        """
        varied = np.array(
            np.broadcast_arrays(*columns) if by_inputs else np.reshape(values, (-1, 1))
        )
        if not len(varied):
            return np.zeros((0, len(columns[0])))
        steps = 1e-20 * np.where(varied == 0, 1e-20, abs(varied))
        shifted = list(varied[:, None] + 1j * np.eye(len(varied))[..., None] * steps)
        columns, values = (shifted, values) if by_inputs else (columns, shifted)
        return np.imag(self.evaluate(columns, values, _ANALYTIC)) / steps

    def __getstate__(self) -> dict[str, Any]:
        return {name: field for name, field in vars(self).items() if name != "_compiled"}

    @cached_property
    def _compiled(self) -> Callable[[list[Any], Any], Any]:
        return _compiled(self.template, (*self._symbols, *self.constants))

    @cached_property
    def _symbols(self) -> tuple[sympy.Symbol, ...]:
        return tuple(sympy.Symbol(name) for name in self.inputs)

    @cached_property
    def uses_inputs(self) -> bool:
        return not self.template.free_symbols.isdisjoint(self._symbols)


def has_pole(formula: Formula, columns: Sequence[np.ndarray]) -> bool:
    """Whether a denominator changes sign between these points."""
    for base in _denominators(formula.template):
        with np.errstate(all="ignore"):
            values = replace(formula, template=base).evaluate(
                columns, list(np.array(formula.values))
            )
        if values.min() <= 0 <= values.max():
            return True
    return False


@lru_cache(4096)
def _denominators(template: sympy.Expr) -> list[sympy.Expr]:
    return [power.base for power in template.atoms(sympy.Pow) if power.exp.is_negative]


def _outline(node: sympy.Expr, constants: Mapping) -> tuple[str, list[sympy.Symbol]]:
    """A text for the tree with its constants unnamed, and the constants in that text's order."""
    if node in constants:
        return "#", [node]
    if not node.args:
        return repr(node.name) if node.is_Symbol else str(node), []
    parts = [_outline(arg, constants) for arg in node.args]
    if node.is_Add or node.is_Mul:
        parts.sort(key=lambda part: (len(part[0]), part[0]))
    text = f"{type(node).__name__}({','.join(label for label, _ in parts)})"
    return text, [constant for _, found in parts for constant in found]


def _filled(node: sympy.Expr, numbers: Mapping[sympy.Symbol, sympy.Float]) -> sympy.Expr:
    """Put numbers in. Functions stay unevaluated: an odd one would move a sign back and forth."""
    if not node.args:
        return numbers.get(node, node)
    args = [_filled(arg, numbers) for arg in node.args]
    return node.func(*args, evaluate=False) if node.func in FUNCTION_NAMES else node.func(*args)


def _is_divisor(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_Number and node.exp.is_negative)


@lru_cache(4096)
def _compiled(node: sympy.Expr, symbols: tuple[sympy.Symbol, ...]) -> Callable[[list, Any], Any]:
    """A function of the symbols' values and of `xp`. Walking SymPy's tree each time is slow."""
    if node.is_Symbol:
        index = symbols.index(node)
        return lambda known, _: known[index]
    if node.is_number:
        number = float(node)  # a Python number takes the precision of the tensor that it meets
        return lambda *_: number
    parts = [_compiled(arg, symbols) for arg in node.args]
    if node.is_Add or node.is_Mul:
        join = operator.add if node.is_Add else operator.mul
        return lambda known, xp: reduce(join, [part(known, xp) for part in parts])
    if node.is_Pow and not (node.exp.is_Rational and node.exp.q <= 2 and abs(node.exp.p) <= 12):
        return lambda known, xp: parts[0](known, xp) ** parts[1](known, xp)
    if node.is_Pow:
        (whole, half), above = divmod(abs(node.exp.p), node.exp.q), node.exp.p > 0

        def power(known: list[Any], xp: Namespace) -> Operand:
            # Products, unlike pow, have finite derivatives of every order at zero.
            base = parts[0](known, xp)
            product = reduce(operator.mul, [base] * whole + ([xp.sqrt(base)] if half else []))
            return product if above else 1.0 / product

        return power
    if node.func not in FUNCTION_NAMES:
        raise ValueError(f"A formula may use only {' '.join(OPERATORS)} and powers; got {node}.")
    name = FUNCTION_NAMES[node.func]
    return lambda known, xp: getattr(xp, name)(parts[0](known, xp))


def _operands(node: sympy.Expr) -> list[sympy.Expr]:
    """The arguments of a node, less a minus sign, which only turns a sum into a difference."""
    return [arg for arg in node.args if not (node.is_Mul and arg is sympy.S.NegativeOne)]


def _size(node: sympy.Expr) -> int:
    if not node.args:
        return 1
    if node.is_Pow and node.exp == -1:
        return _size(node.base)  # the product around it already counts the division
    operands = _operands(node)
    operations = len(operands) - 1 if node.is_Add or node.is_Mul else 1
    return operations + sum(map(_size, operands))


@lru_cache(4096)
def _code_length(node: sympy.Expr, constants: tuple[sympy.Symbol, ...]) -> float:
    if node.is_Symbol:
        return _NATS["constant" if node in constants else "input"]
    if node.is_number:
        return _NATS["one" if node in (1, -1) else "number"]
    if node.is_Pow:
        length = _code_length(node.base, constants) + _NATS["quotient"] * _is_divisor(node)
        if node.exp.is_Integer:
            return length + _NATS["doubling of a power"] * math.log2(abs(node.exp.p))
        if node.exp.is_Rational:
            return length + _NATS["other power"]
        return length + _NATS["other power"] + _code_length(node.exp, constants)
    operands = _operands(node)
    length = sum(_code_length(operand, constants) for operand in operands)
    if node.is_Mul:
        return length + (len(operands) - 1) * _NATS["product"]
    if node.is_Add:
        # Terms added with no constant between them, as in 1 - u, claim to be in the same units.
        bare = sum(set(sympy.Mul.make_args(term)).isdisjoint(constants) for term in operands)
        return length + (len(operands) - 1) * _NATS["sum"] + max(bare - 1, 0) * _NATS["tie"]
    return length + _NATS[FUNCTION_NAMES[node.func]]
