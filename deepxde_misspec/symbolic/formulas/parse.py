"""Read the text that an engine or a user gives, without running it."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import partial

import sympy

from .formula import FUNCTIONS

_BINARY: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_LONGEST = 5000  # characters, so that a mistake cannot make SymPy hang
_HIGHEST_POWER = 12  # likewise


def parse(text: str, variables: Mapping[str, sympy.Expr], stated: bool = False) -> sympy.Expr:
    """The expression in `text`, with each name replaced by its entry in `variables`.

    Only numbers, these names, arithmetic, small whole powers and the functions of the search are
    accepted. Anything else raises `ValueError`. In a form that a user has `stated`, numbers stay
    exact and a power may be any.
    """
    if len(text) > _LONGEST:
        raise ValueError(f"Expected a formula of at most {_LONGEST} characters; got {len(text)}.")
    try:
        return _build(
            ast.parse(text.strip().replace("^", "**"), mode="eval").body, variables, stated
        )
    except (SyntaxError, RecursionError, MemoryError, ArithmeticError) as error:
        raise ValueError(f"Expected a formula; got {text!r}.") from error


def _build(node: ast.expr, variables: Mapping[str, sympy.Expr], stated: bool) -> sympy.Expr:
    build = partial(_build, variables=variables, stated=stated)
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            exact = stated and abs(number) < 1e9 and float(2 * number).is_integer()
            return _bounded(sympy.Rational(number) if exact else sympy.Float(float(number)))
        case ast.Name(id=name) if name in variables:
            return variables[name]
        case ast.UnaryOp(op=ast.UAdd(), operand=operand) if stated:
            return build(operand)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -build(operand)
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            power = build(right)
            if power.is_Number and abs(power) <= _HIGHEST_POWER and float(power).is_integer():
                return _bounded(build(left) ** int(power))
            if stated and not (power.is_number and abs(power) > _HIGHEST_POWER):
                return _bounded(build(left) ** power)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _BINARY:
            return _bounded(_BINARY[type(op)](build(left), build(right)))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
            inside = build(argument)
            # Evaluating Abs on symbols that may be complex would bring in re() and im().
            if name == "abs" and not inside.is_number:
                return sympy.Abs(inside, evaluate=False)
            return _bounded(FUNCTIONS[name](inside))
    raise ValueError(f"Expected arithmetic on the inputs; got {ast.unparse(node)!r}.")


def _bounded(expression: sympy.Expr) -> sympy.Expr:
    """Stop at the first overflow: SymPy would work on exp(exp(exp(9))) for ever."""
    if expression.is_number and not (expression.is_real and math.isfinite(expression)):
        raise ValueError("Expected finite real numbers in a formula.")
    return expression
