"""An expression in SymPy's form, for people to read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from .graph import Node, ordered


def _indicator(relation: Callable[..., Any]) -> Callable[..., sympy.Expr]:
    return lambda a, b: sympy.Piecewise((1, relation(a, b)), (0, True))


def _where(condition: sympy.Expr, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    holds = sympy.piecewise_fold(condition)
    if isinstance(holds, sympy.Piecewise) and [arm.expr for arm in holds.args] == [1, 0]:
        return sympy.Piecewise((a, holds.args[0].cond), (b, True))
    return sympy.Piecewise((a, sympy.Ne(condition, 0)), (b, True))


_SAME_NAME = "sqrt exp log sin cos tan sinh cosh tanh sign floor erf erfc"
_RULES: dict[str, Callable[..., sympy.Expr]] = {
    **{name: getattr(sympy, name) for name in _SAME_NAME.split()},
    **{f"arc{n}": getattr(sympy, f"a{n}") for n in ("sin", "cos", "tan", "tan2")},
    **{f"arc{n}": getattr(sympy, f"a{n}") for n in ("sinh", "cosh", "tanh")},
    "add": sympy.Add,
    "subtract": lambda a, b: a - b,
    "multiply": sympy.Mul,
    "divide": lambda a, b: a / b,
    "negative": lambda a: -a,
    "power": sympy.Pow,
    "maximum": lambda a, b: sympy.Max(a, b, evaluate=False),
    "minimum": lambda a, b: sympy.Min(a, b, evaluate=False),
    "largest": lambda *args: sympy.Max(*args, evaluate=False),
    "smallest": lambda *args: sympy.Min(*args, evaluate=False),
    "scaled": sympy.Mul,
    "mod": lambda a, b: sympy.Mod(a, b, evaluate=False),
    "abs": sympy.Abs,
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
    "ceil": sympy.ceiling,
    "rint": lambda a: sympy.floor(a + sympy.S.Half),
    "trunc": lambda a: sympy.sign(a) * sympy.floor(abs(a)),
    "less": _indicator(sympy.Lt),
    "less_equal": _indicator(sympy.Le),
    "equal": _indicator(sympy.Eq),
    "not_equal": _indicator(sympy.Ne),
    "where": _where,
    "sigmoid": lambda a: 1 / (1 + sympy.exp(-a)),
    "softplus": lambda a: sympy.log(1 + sympy.exp(a)),
    "stop_gradient": lambda a: a,
    "soft_sign": lambda a, _: sympy.sign(a),
    "width": lambda *_: sympy.S.Zero,
    "softness": lambda: sympy.S.Zero,
}


@dataclass(frozen=True)
class Names:
    """What the user calls the leaves."""

    coordinates: Sequence[str]
    outputs: Sequence[str]
    inputs: Sequence[str]
    inputs_of_time: bool  # whether they depend on the last coordinate alone
    # By key: a function's name, or for each entry of a variable its name or else its value.
    unknowns: Mapping[int, Any]


def as_sympy(roots: Sequence[Node], names: Names, real: type = np.float64) -> list[sympy.Expr]:
    """An opaque operation becomes an undefined function. Numbers have the digits of `real`."""
    x = [sympy.Symbol(name) for name in names.coordinates]

    def number(value: float) -> sympy.Expr:
        if not np.isfinite(value):
            return sympy.sympify(value)
        whole = value == int(value) and abs(value) < 1e9
        return sympy.Integer(int(value)) if whole else sympy.Float(float(str(real(value))))

    def converted(node: Node, args: list[sympy.Expr]) -> sympy.Expr:
        match node.op, node.data:
            case "constant", value:
                return number(value)
            case "coordinate", axis:
                return x[axis]
            case "jet", (component, orders):
                output = sympy.Function(names.outputs[component])(*x)
                return output.diff(*zip(x, orders)) if any(orders) else output
            case "input", column:
                return sympy.Function(names.inputs[column])(*x[-1:] if names.inputs_of_time else x)
            case "unknown", (key, index):
                name = names.unknowns[key][index]
                return sympy.Symbol(name) if isinstance(name, str) else number(name)
            case "function", key:
                return sympy.Function(names.unknowns[key])(*args)
            case "derivative", axis:
                inner = args[0].expr if isinstance(args[0], sympy.Derivative) else args[0]
                plain = isinstance(inner, AppliedUndef) and inner.args == tuple(x)
                return sympy.Derivative(args[0], x[axis], evaluate=plain)
            case "opaque", ("solution", component):
                return sympy.Function(names.outputs[component])(*args)
            case "opaque", (name, *_):
                return sympy.Function(name)(*args)
        return _RULES[node.op](*args)

    found: dict[Node, sympy.Expr] = {}
    for node in ordered(roots):
        found[node] = converted(node, [found[arg] for arg in node.args])
    return [found[root] for root in roots]
