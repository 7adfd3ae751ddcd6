"""Which formulas a choice of operators allows."""

from collections.abc import Collection

import sympy

from .formula import FUNCTION_NAMES, Formula


def is_allowed(formula: Formula, operators: Collection[str]) -> bool:
    """Whether the formula is real, tidy and needs no operators but these.

    Scaling by a constant is always allowed. Constants have signs, so ``+`` and ``-`` allow the
    same sums. A fitted exponent needs both ``exp`` and ``log``.
    """
    allowed = set(operators) | ({"+"} if "-" in operators else set())
    inputs = formula.template.free_symbols - set(formula.constants)
    for node in sympy.preorder_traversal(formula.template):
        if node.is_Symbol or node.is_Rational:
            continue
        # Such as exp(c), which pruning can leave behind, or the imaginary unit.
        if node.free_symbols.isdisjoint(inputs) and not node.is_Mul:
            return False
        if not _needs(node, inputs) <= allowed:
            return False
    return True


def _needs(node: sympy.Expr, inputs: set[sympy.Symbol]) -> set[str]:
    if node.is_Add:
        return {"+"}
    if node.is_Mul:
        varying = [arg for arg in node.args if not arg.free_symbols.isdisjoint(inputs)]
        above = [arg for arg in varying if not (arg.is_Pow and arg.exp.is_negative)]
        return {"*"} if len(above) > 1 else set()
    if node.is_Pow:
        if not (node.exp.is_Rational and node.exp.q in (1, 2, 4)):
            return {"exp", "log"}
        uses = {"/": node.exp.p < 0, "*": node.exp.p > 1, "sqrt": node.exp.q > 1}
        return {name for name, used in uses.items() if used}
    return {FUNCTION_NAMES.get(node.func, type(node).__name__)}
