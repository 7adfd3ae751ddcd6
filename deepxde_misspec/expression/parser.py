"""Parse a line of equations. Nothing in it is ever executed.

Besides operations and constants, the result has the leaves "name", with the data (name, order of
the derivative), and "at", for a value at a time, with the data (name, order, time).
"""

import difflib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .graph import Node, apply, constant

_NAME = r"[^\W\d²³][^\W²³]*"
_ORDER = r"(?:\^?[1-9]|[²³])?"
_SIGNS = {"−": "-", "·": "*", "×": "*", "^": "**", "≤": "<=", "≥": ">="}
_SUPERSCRIPTS = {"²": 2, "³": 3}
_DEEPEST = 100  # brackets within brackets

# By sign: how tightly it binds, and what it makes.
_BINARY: dict[str, tuple[int, Callable[[Node, Node], Node]]] = {
    "<": (1, partial(apply, "less")),
    "<=": (1, partial(apply, "less_equal")),
    ">": (1, lambda a, b: apply("less", b, a)),
    ">=": (1, lambda a, b: apply("less_equal", b, a)),
    "+": (2, Node.__add__),
    "-": (2, Node.__sub__),
    "*": (3, Node.__mul__),
    "/": (3, Node.__truediv__),
    "%": (3, partial(apply, "mod")),
    "**": (5, Node.__pow__),
}
_NEGATION = 4  # the precedence of a sign
_UNARY = "exp log sqrt sin cos tan sinh cosh tanh arcsin arccos arctan abs sign floor ceil erf erfc"
# By name: the number of arguments, or 0 for two and more, and what it makes.
FUNCTIONS: dict[str, tuple[int, Callable[..., Node]]] = {
    **{name: (1, partial(apply, name)) for name in _UNARY.split()},
    **{f"a{name}": (1, partial(apply, f"arc{name}")) for name in ("sin", "cos", "tan")},
    "cot": (1, lambda a: 1 / apply("tan", a)),
    "ln": (1, partial(apply, "log")),
    "log10": (1, lambda a: apply("log", a) / np.log(10)),
    "min": (0, lambda *args: reduce(partial(apply, "minimum"), args)),
    "max": (0, lambda *args: reduce(partial(apply, "maximum"), args)),
    "mod": (2, partial(apply, "mod")),
    "where": (3, partial(apply, "where")),
}


class Token(NamedTuple):
    kind: str  # "number", "name", "sign" or "end"
    text: str
    column: int
    order: int = 0  # of a derivative


@dataclass(frozen=True)
class Line:
    """One equation, and where it stands."""

    source: str  # as in "`equations`, line 2"
    number: int
    text: str
    left: Node
    right: Node
    tokens: tuple[Token, ...]

    def error(self, message: str, name: str | None = None) -> ValueError:
        """It points at the first use of the name, or else at the line's start."""
        token = next((token for token in self.tokens if token.text == name), self.tokens[0])
        return _error(self.source, self.text, token.column, message)


def _error(source: str, text: str, column: int, message: str) -> ValueError:
    shown = f"    {text.replace(chr(9), ' ')}\n    {' ' * column}^"
    return ValueError(f"{source}, column {column + 1}: {message}\n{shown}")


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """The choice that this name may be a slip for."""
    plain = {re.sub(r"[\W_]", "", choice).casefold(): choice for choice in choices}
    wanted = re.sub(r"[\W_]", "", name).casefold()
    found = difflib.get_close_matches(wanted, plain, 1, 0.75 if len(wanted) > 3 else 1.0)
    return plain[found[0]] if found else None


def hint(name: str, choices: Iterable[str]) -> str:
    return f" Did you mean {found!r}?" if (found := nearest(name, choices)) else ""


def parse(text: str, time: str) -> list[Line]:
    """The lines that are not empty. Derivatives are by t, or by the name `time`."""
    return [
        _Parser(f"`equations`, line {number}", line, time).line(number)
        for number, line in enumerate(text.splitlines(), 1)
        if line.partition("#")[0].strip()
    ]


def parse_expression(text: str, time: str, argument: str) -> Line:
    """As the right side of a line. `argument` is the user's name for the text."""
    return _Parser(f"`{argument}`", text, time).line(0)


def _tokens_of(time: str) -> re.Pattern:
    by = "|".join(sorted({"t", re.escape(time)}, key=len, reverse=True))
    return re.compile(
        rf"d(?P<upper>{_ORDER})(?P<of>{_NAME})\s*/\s*d(?:{by})(?P<lower>{_ORDER})(?!\w)"
        r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
        rf"|(?P<name>{_NAME})(?P<primes>['′]*)"
        r"|(?P<sign>\*\*|<=|>=|\S)"
    )


class _Parser:
    """By precedence climbing."""

    def __init__(self, source: str, text: str, time: str) -> None:
        self.source, self.text, self.place, self.depth = source, text, 0, 0
        code = text.partition("#")[0].rstrip()
        self.tokens = [
            *map(self._token, _tokens_of(time).finditer(code)),
            Token("end", "", len(code)),
        ]

    def _token(self, match: re.Match) -> Token:
        if match["of"]:
            upper, lower = (
                _SUPERSCRIPTS.get(power) or int(power.lstrip("^") or 1)
                for power in (match["upper"], match["lower"])
            )
            if upper != lower:
                message = "the orders above and below differ; expected a form such as d2x/dt2."
                raise _error(self.source, self.text, match.start(), message)
            return Token("name", match["of"], match.start(), upper)
        if match["name"]:
            return Token("name", match["name"], match.start(), len(match["primes"]))
        return Token(str(match.lastgroup), _SIGNS.get(match[0], match[0]), match.start())

    @property
    def next(self) -> Token:
        return self.tokens[self.place]

    def _take(self) -> Token:
        self.place += 1
        return self.tokens[self.place - 1]

    def _unexpected(self, expected: str) -> ValueError:
        token = self.next
        found = "the end of the line" if token.kind == "end" else repr(token.text)
        operand = token.kind in ("name", "number") or token.text == "("
        remedy = " Write a product with *." * (operand and "operator" in expected)
        return _error(
            self.source, self.text, token.column, f"expected {expected}, and found {found}.{remedy}"
        )

    def _expect(self, sign: str, expected: str) -> None:
        if self.next.text != sign:
            raise self._unexpected(expected)
        self._take()

    def line(self, number: int) -> Line:
        """Without a number it is an expression alone."""
        left = right = self._expression()
        if number:
            self._expect("=", "an operator or '='")
            right = self._expression()
        self._expect("", "an operator or the end of the line")
        return Line(self.source, number, self.text, left, right, tuple(self.tokens))

    def _expression(self, tighter_than: int = 0) -> Node:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise self._unexpected("fewer brackets within brackets")
        found, compared = self._operand(), None
        while (sign := self.next.text) in _BINARY and _BINARY[sign][0] > tighter_than:
            strength, make = _BINARY[self._take().text]
            other = self._expression(strength - (sign == "**"))  # a power binds to the right
            # As in mathematics, a < t < b means that both hold.
            found = found * make(compared, other) if compared is not None else make(found, other)
            compared = other if strength == 1 else None
        self.depth -= 1
        return found

    def _operand(self) -> Node:
        if self.next.text in ("-", "+"):
            negative = self._take().text == "-"
            return -self._expression(_NEGATION) if negative else self._expression(_NEGATION)
        if self.next.kind == "number":
            found = constant(self._take().text)
        elif self.next.kind == "name":
            token = self._take()
            called = self.next.text == "("
            found = self._call(token) if called else Node("name", data=(token.text, token.order))
        else:
            self._expect("(", "a name, a number or '('")
            found = self._expression()
            self._expect(")", "an operator or ')'")
        return (
            found ** _SUPERSCRIPTS[self._take().text] if self.next.text in _SUPERSCRIPTS else found
        )

    def _call(self, name: Token) -> Node:
        """Of a function, or of a state at a time."""
        args: list[Node] = []
        while self._take().text != ")":
            args.append(self._expression())
            if self.next.text not in (",", ")"):
                raise self._unexpected("an operator, ',' or ')'")
        if name.text in FUNCTIONS and not name.order:
            count, make = FUNCTIONS[name.text]
            if len(args) == count or (not count and len(args) > 1):
                return make(*args)
            message = (
                f"{name.text} takes {count or 'two or more'} argument(s), and has {len(args)}."
            )
        elif len(args) == 1 and args[0].op == "constant":
            return Node("at", data=(name.text, name.order, args[0].data))
        else:
            message = (
                f"{name.text!r} is no function.{hint(name.text, FUNCTIONS)} Write a product with "
                "*, and a state or an input without (t). The functions are "
                f"{', '.join(FUNCTIONS)}."
            )
        raise _error(self.source, self.text, name.column, message)
