"""Equations as people write them, in plain text and in MathML."""

import html
from collections.abc import Collection, Iterable, Sequence
from string import digits

import sympy
from sympy.core.function import AppliedUndef


def solved(residual: sympy.Expr, coordinates: Sequence[str]) -> tuple[sympy.Expr, sympy.Expr]:
    """Both sides of residual = 0, with the leading derivative alone on the left if it can be."""
    if (leading := leading_derivative(residual, coordinates)) is not None:
        rate = sympy.Dummy()
        plain = residual.xreplace({leading: rate})
        inside = any(atom.has(rate) for atom in plain.atoms(sympy.Derivative))
        if not inside and (factor := plain.diff(rate)) != 0 and not factor.has(rate):
            return leading, -plain.xreplace({rate: 0}) / factor
    return residual, sympy.S.Zero


def leading_derivative(residual: sympy.Expr, coordinates: Sequence[str]) -> sympy.Expr | None:
    """The highest of an output along the last coordinate, which is time if there is one."""
    last = sympy.Symbol(coordinates[-1])
    found = [
        derivative
        for derivative in sympy.ordered(residual.atoms(sympy.Derivative))
        if isinstance(derivative.expr, AppliedUndef) and set(derivative.variables) == {last}
    ]
    return max(found, key=lambda derivative: derivative.derivative_count, default=None)


def _is_a_switch(node: sympy.Expr) -> bool:
    """Whether it is 1 where a comparison holds, and else 0."""
    if not (isinstance(node, sympy.Piecewise) and len(node.args) == 2):
        return False
    (on, holds), (off, _) = node.args
    return bool(holds.is_Relational and (on - 1).is_zero and off.is_zero)


class Text:
    """Writes dP/dt = 0.03·P - 0.0002·P², in characters that Windows's code pages have too."""

    def __init__(self, coordinates: Collection[str], digits: int = 4) -> None:
        self.coordinates, self.digits = set(map(sympy.Symbol, coordinates)), digits

    def equation(self, left: sympy.Expr, right: sympy.Expr) -> str:
        return self.row([self(left), self.operator("="), self(right)])

    def __call__(self, node: sympy.Expr) -> str:
        if node.is_Add or node.is_Mul or node.is_Number:
            return self._sum(node)
        if node.is_Symbol:
            return self.name(node.name)
        if node.is_Pow:
            return self._product(node) if node.exp.is_negative else self._power(node)
        if isinstance(node, sympy.Derivative):
            return self._derivative(node)
        if isinstance(node, sympy.Abs):
            return self.fenced(self(node.args[0]), "||")
        if isinstance(node, AppliedUndef) and self.coordinates.issuperset(node.args):
            return self.name(node.name)
        if _is_a_switch(node):
            holds = node.args[0].cond
            sides = [self(holds.lhs), self.operator(holds.rel_op), self(holds.rhs)]
            return self.fenced(self.row(sides))
        if isinstance(node, sympy.Piecewise) or not all(
            isinstance(arg, sympy.Expr) for arg in node.args
        ):
            return self.name(str(node.evalf(self.digits)))
        name = node.name if isinstance(node, AppliedUndef) else type(node).__name__.lower()
        if not node.args:
            return self.name(str(node))
        arguments = self._joined(map(self, node.args), ",")
        return self.row([self.name(name), self.fenced(arguments)])

    def _sum(self, node: sympy.Expr) -> str:
        terms = [term.as_coeff_Mul() for term in node.as_ordered_terms()]
        terms.sort(key=lambda term: (term[1] == 1, sympy.count_ops(term[1])))
        # A positive term leads, if there is one.
        terms.insert(0, terms.pop(next((i for i, t in enumerate(terms) if t[0] > 0), 0)))
        parts = []
        for index, (factor, rest) in enumerate(terms):
            if index or factor < 0:
                parts.append(self.operator("-" if factor < 0 else "+", spaced=index > 0))
            if factor.is_Rational and abs(factor.p) == 1 and rest != 1:  # as in S·I/763
                parts.append(self._product(rest, divisor=factor.q))
            else:
                parts.append(self._product(rest, abs(float(factor))))
        return self.row(parts)

    def _product(self, node: sympy.Expr, factor: float = 1.0, divisor: int = 1) -> str:
        factors = [factor for factor in node.as_ordered_factors() if factor != 1]
        below = [sympy.Integer(divisor)] * (divisor != 1)
        below += [1 / factor for factor in factors if factor.is_Pow and factor.exp.is_negative]
        above = [factor for factor in factors if not (factor.is_Pow and factor.exp.is_negative)]
        number = [self.number(f"{factor:.{self.digits}g}")] * (factor != 1 or not above)
        top = self._joined([*number, *map(self._factor, above)], "·")
        if not below:
            return top
        bottom = self(below[0]) if len(below) == 1 else self._joined(map(self._factor, below), "·")
        return self.fraction(top, bottom, len(below) > 1 or below[0].is_Add)

    def _factor(self, node: sympy.Expr) -> str:
        return self.fenced(self(node)) if node.is_Add or node.is_Mul else self(node)

    def _power(self, node: sympy.Expr) -> str:
        if node.exp == sympy.S.Half:
            return self.root(self(node.base))
        loose = node.base.is_Pow or isinstance(node.base, sympy.Derivative)
        base = self.fenced(self(node.base)) if loose else self._factor(node.base)
        return self.raised(base, self._factor(node.exp))

    def _derivative(self, node: sympy.Derivative) -> str:
        def repeated(text: str, count: int) -> str:
            return self.raised(text, self.number(str(count))) if count > 1 else text

        d = self.name("d" if len(self.coordinates) == 1 else "∂")
        inner = self(node.expr)
        if not (node.expr.is_Function and len(type(node.expr).__name__.rstrip(digits)) < 3):
            inner = self.fenced(inner)
        below = [part for x, n in node.variable_count for part in (d, repeated(self(x), n))]
        return self.fraction(self.row([repeated(d, node.derivative_count), inner]), self.row(below))

    def _joined(self, parts: Iterable[str], between: str) -> str:
        sign = self.operator(between, spaced=False)
        return self.row([piece for part in parts for piece in (sign, part)][1:])

    def name(self, text: str) -> str:
        return text

    def number(self, text: str) -> str:
        return text

    def operator(self, sign: str, spaced: bool = True) -> str:
        return f" {sign} " if spaced else sign.replace(",", ", ")

    def row(self, parts: list[str]) -> str:
        return "".join(parts)

    def fenced(self, inner: str, fences: str = "()") -> str:
        return fences[0] + inner + fences[1]

    def fraction(self, top: str, bottom: str, fence: bool = False) -> str:
        return f"{top}/{self.fenced(bottom) if fence else bottom}"

    def raised(self, base: str, power: str) -> str:
        return base + {"2": "²", "3": "³"}.get(power, f"^{power}")

    def root(self, inner: str) -> str:
        return f"sqrt({inner})"


class MathML(Text):
    """The same for a browser, which needs no script and no font from elsewhere."""

    def equation(self, left: sympy.Expr, right: sympy.Expr) -> str:
        return f'<math displaystyle="true">{super().equation(left, right)}</math>'

    def name(self, text: str) -> str:
        # Notebooks would take what stands between two dollar signs for LaTeX.
        return f"<mi>{html.escape(text).replace('$', '&#36;')}</mi>"

    def number(self, text: str) -> str:
        digits, _, power = text.partition("e")
        if not power:
            return f"<mn>{text}</mn>"
        ten = self.raised("<mn>10</mn>", f"<mn>{int(power)}</mn>".replace("-", "−"))
        return self.row([f"<mn>{digits}</mn>", "<mo>×</mo>", ten])

    def operator(self, sign: str, spaced: bool = True) -> str:
        if sign == "·":  # a gap alone would run long names together
            return '<mo lspace="0.1em" rspace="0.1em">·</mo>'
        return f"<mo>{html.escape(sign)}</mo>".replace("-", "−")

    def row(self, parts: list[str]) -> str:
        return parts[0] if len(parts) == 1 else f"<mrow>{''.join(parts)}</mrow>"

    def fenced(self, inner: str, fences: str = "()") -> str:
        opening, closing = (f'<mo lspace="0" rspace="0">{fence}</mo>' for fence in fences)
        return self.row([opening, inner, closing])

    def fraction(self, top: str, bottom: str, fence: bool = False) -> str:
        return f"<mfrac>{top}{bottom}</mfrac>"

    def raised(self, base: str, power: str) -> str:
        return f"<msup>{base}{power}</msup>"

    def root(self, inner: str) -> str:
        return f"<msqrt>{inner}</msqrt>"
