"""From an engine's expression to formulas with few constants: tidy, prune and snap."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy

from ..formulas.formula import Formula
from .fitting import FormulaFit, Pool, amplitudes, unit_columns

_MOST_CONSTANTS = 8
# A constant is taken for a round value only if it is this close.
_CLOSE = 0.2
# Simplifications are tried while they are expected to raise the misfit's cost by at most this.
_TOLERANCE = 4.0
_TRIALS = 4  # simpler formulas that are fitted at each step
_HIGHEST = 6.25  # no law has a whole power beyond this


def with_free_constants(
    expression: sympy.Expr, inputs: Sequence[str], meanings: Mapping[sympy.Symbol, sympy.Expr]
) -> list[Formula]:
    """The expression as it stands and multiplied out, with constants for its decimal numbers.

    `meanings` is substituted last, so that the exact numbers in it stay fixed.
    """
    # To tell whether tanh(exp(n x)) is real, SymPy builds a polynomial of degree n, for any n.
    if any(atom.has(sympy.exp) for atom in expression.atoms(sympy.tanh)):
        return []
    formulas = []
    for form in dict.fromkeys([expression, sympy.expand_mul(expression)]):
        values: dict[sympy.Symbol, float] = {}
        terms = sympy.Add.make_args(sympy.powsimp(form, combine="exp"))
        scaled = [_factor_out(term) for term in terms]
        tidy = sympy.Add(*(sympy.Float(size) * shape for size, shape in scaled))
        template = _lift(tidy, values).xreplace(meanings)
        if len(values) <= _MOST_CONSTANTS:
            formulas.append(Formula.from_template(template, inputs, values))
    return formulas


def _factor_out(node: sympy.Expr) -> tuple[float, sympy.Expr]:
    """Split off a numerical factor, leaving 1 on the largest term of each sum in a product.

    So 2u / (3 + 4u), with three constants, becomes 0.5 and u / (0.75 + u), with two.
    """
    if node.is_number:
        return float(node), sympy.Integer(1)
    if node.is_Mul:
        sizes, shapes = zip(*map(_factor_out, node.args))
        return float(np.prod(sizes)), sympy.Mul(*shapes)
    if node.is_Add:
        parts = [_factor_out(arg) for arg in node.args]
        lead, shape = max(parts, key=lambda part: (part[1] != 1, sympy.count_ops(part[1])))
        rest = (size / lead * other for size, other in parts if other != shape)
        return lead, sympy.Add(shape, *rest)
    if node.is_Pow and node.exp.is_Integer:
        size, shape = _factor_out(node.base)
        return size ** int(node.exp), shape**node.exp
    if isinstance(node, sympy.Abs):
        size, shape = _factor_out(node.args[0])
        return abs(size), sympy.Abs(shape, evaluate=False)
    return 1.0, node


def _lift(node: sympy.Expr, values: dict[sympy.Symbol, float]) -> sympy.Expr:
    if node.is_Float:
        constant = sympy.Dummy()
        values[constant] = float(node)
        return constant
    return node.func(*(_lift(arg, values) for arg in node.args)) if node.args else node


def add_simpler(pool: Pool, start: FormulaFit) -> None:
    """Remove one constant at a time while the score improves. The pool keeps every step."""
    current = start
    while not pool.expired:
        trials = [pool.add(f) for f in itertools.islice(_simpler(pool, current), _TRIALS)]
        best = min(filter(None, trials), key=lambda found: found.score, default=None)
        if best is None or (best.score > current.score and current.identifiable):
            return
        current = best


def _simpler(pool: Pool, found: FormulaFit) -> Iterator[Formula]:
    """Formulas with a constant fewer that should fit about as well, the safest first."""
    formula = found.formula
    if not formula.constants:
        return
    matrix, norms = unit_columns(found.jacobian)
    _, singular, directions = np.linalg.svd(matrix, full_matrices=False)
    root = directions / norms / np.maximum(singular, 1e-14)[:, None]  # covariance = rootᵀ root
    values = np.array(formula.values)

    moves = []
    for i, goal in _constraints(formula, found.identifiable):
        # Wald's estimate of the rise in chi-square under c_i = goal.
        chi2 = found.chi2 + (values[i] - float(goal)) ** 2 / max(np.sum(root[:, i] ** 2), 1e-300)
        rise = pool.target.cost(chi2, len(values) - 1) - pool.target.cost(found.chi2, len(values))
        if rise < _TOLERANCE:
            moves.append((float(rise), i, goal))

    known = dict(zip(formula.constants, formula.values))
    for _, i, goal in sorted(moves, key=lambda move: move[0]):
        template = formula.template.xreplace({formula.constants[i]: goal})
        yield Formula.from_template(template, formula.inputs, known)


def _constraints(formula: Formula, identifiable: bool) -> Iterator[tuple[int, sympy.Rational]]:
    """The index of a constant, and a value that it might have exactly."""
    linear = amplitudes(formula)
    exponents = {power.exp for power in formula.template.atoms(sympy.Pow)}
    waves = formula.template.atoms(sympy.sin, sympy.cos)
    for i, (constant, value) in enumerate(zip(formula.constants, formula.values)):
        yield i, sympy.Integer(0)
        radians = abs(abs(value) - 1) < _CLOSE and any(wave.has(constant) for wave in waves)
        if constant in exponents:
            yield from [(i, sympy.Rational(round(2 * value), 2))] * (abs(value) < _HIGHEST)
        elif i not in linear and (radians or not identifiable):
            yield i, sympy.Integer(1 if value > 0 else -1)
