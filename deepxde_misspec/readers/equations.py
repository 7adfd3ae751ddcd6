"""What the lines of a text say: equations, initial values and definitions."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ..expression.graph import Node, constant, nodes_of, rewritten
from ..expression.parser import FUNCTIONS, Line, hint, parse, parse_expression
from ..problem.value import TIME, State, derivative, logged, parameter


class Equations:
    """The names of a text, sorted by their roles. `given` has the user's guesses, by name."""

    def __init__(
        self, text: Any, time: str, columns: Collection[str], given: Mapping[str, Any]
    ) -> None:
        if isinstance(text, list | tuple) and all(isinstance(line, str) for line in text):
            text = "\n".join(text)
        if not isinstance(text, str):
            raise TypeError(
                f"`equations` is {type(text).__name__}; expected text such as 'dx/dt = -k*x'."
            )
        self.text, self.time, self.lines = text, time, parse(text, time)
        self.given = dict(given)
        self.equations: dict[str, Line] = {}
        self.definitions: dict[str, Line] = {}
        self.initial: dict[tuple[str, int], Line] = {}
        self.orders: dict[str, int] = {}
        for line in self.lines:
            self._sort(line)
        if not self.equations:
            raise ValueError(
                "`equations` has no derivative; expected a line such as 'dx/dt = -k*x'."
            )
        self.start = self._start_time()
        for line in self.lines:
            self._check_derivatives(line)
        taken = {"t", time, "pi", "π", *self.equations, *self.definitions}
        others = [name for name in self._names() if name not in taken]
        self.inputs = [name for name in others if name in columns and name not in given]
        self.parameters = [name for name in others if name not in self.inputs]
        # The initial values that are not given follow the parameters.
        every = ((name, order) for name, count in self.orders.items() for order in range(count))
        self.free_starts = [key for key in every if key not in self.initial]

    def _sort(self, line: Line) -> None:
        left = line.left
        rates = [node.data for node in nodes_of([left], "name") if node.data[1]]
        if left.op == "at":
            self._enter(self.initial, left.data[:2], line, left.data[0])
        elif rates:
            unclaimed = [rate for rate in rates if rate[0] not in self.equations] or rates
            name, order = max(unclaimed, key=lambda rate: rate[1])
            self._enter(self.equations, name, line, name)
            self.orders[name] = order
        elif left.op == "name":
            self._enter(self.definitions, left.data[0], line, left.data[0])
        else:
            raise line.error("expected dx/dt, x(0) or a name on the left.")

    def _enter(self, table: dict[Any, Line], key: Any, line: Line, name: str) -> None:
        if name in ("t", self.time, "pi", "π"):
            raise line.error(f"{name!r} has a meaning already; choose another name.", name)
        earlier = table.get(key)
        if table is not self.initial:
            earlier = self.equations.get(name) or self.definitions.get(name)
        if earlier:
            remedy = f"Give each once, and an initial value as {name}(0) = ..."
            raise line.error(f"line {earlier.number} gives {name!r} already. {remedy}", name)
        table[key] = line

    def _start_time(self) -> float | None:
        """That of the initial values, if any is given."""
        start = None
        for line in self.lines:
            for node in nodes_of([line.left, line.right], "at"):
                name, order, time = node.data
                if order >= self.orders.get(name, 0):
                    why = "is no state, so it has no initial value"
                    if name in self.orders:
                        why = f"has an equation of order {self.orders[name]}, which gives that"
                    suggested = hint(name, [*self.orders, *FUNCTIONS]) * (name not in self.orders)
                    raise line.error(f"{name!r} {why}.{suggested}", name)
                if start not in (None, time):
                    raise line.error(f"expected all initial values at one time, {start:g}.", name)
                start = time
        return start

    def _check_derivatives(self, line: Line) -> None:
        for name, order in (node.data for node in nodes_of([line.left, line.right], "name")):
            if order > self.orders.get(name, 0):
                why = f"has no equation of order {order}, so that derivative is not known"
                suggested = hint(name, self.orders) * (name not in self.orders)
                raise line.error(f"{name!r} {why}.{suggested}", name)

    def _names(self) -> list[str]:
        """In the order of their first use."""
        tokens = [token for line in self.lines for token in line.tokens]
        return list(
            dict.fromkeys(
                token.text
                for token, after in zip(tokens, tokens[1:])
                if token.kind == "name" and after.text != "("
            )
        )

    def line_of(self, name: str) -> Line:
        return next(line for line in self.lines if any(token.text == name for token in line.tokens))

    def states(self) -> tuple[State, ...]:
        return tuple(
            State(
                name,
                self.resolved(line.left - line.right),
                tuple(self._start_of(name, order, ()) for order in range(self.orders[name])),
            )
            for name, line in self.equations.items()
        )

    def quantity(self, name: str) -> Node:
        """A state or a definition."""
        return self.resolved(Node("name", data=(name, 0)))

    def expression(self, text: str) -> Node:
        """A further one, in the names of these equations."""
        line = parse_expression(text, self.time, "operator")
        known = [
            "t",
            self.time,
            "pi",
            "π",
            *self.orders,
            *self.definitions,
            *self.inputs,
            *self.parameters,
        ]
        for node in nodes_of([line.right], "name", "at"):
            if (name := node.data[0]) not in known or (node.op == "at" and name not in self.orders):
                raise line.error(f"the equations have no {name!r}.{hint(name, known)}", name)
        self._check_derivatives(line)
        return self.resolved(line.right)

    def resolved(self, root: Node, within: tuple[Any, ...] = (), at_start: bool = False) -> Node:
        """In the leaves of a problem. `within` are the definitions that are being resolved."""

        def rule(node: Node, _: list[Node]) -> Node | None:
            if node.op not in ("name", "at"):
                return None
            name, order = node.data[:2]
            if name in self.orders and (at_start or node.op == "at"):
                return self._start_of(name, order, within)
            if name in self.orders:
                return derivative(list(self.orders).index(name), order)
            if name in self.definitions:
                return self._right_side(self.definitions[name], (name, at_start), within, at_start)
            roles: list[tuple[list[str], Callable[[int], Node]]]
            roles = [(self.inputs, logged), (self.parameters, parameter)]
            found = [leaf(names.index(name)) for names, leaf in roles if name in names]
            return found[0] if found else TIME if name in ("t", self.time) else constant(np.pi)

        return rewritten([root], rule)[0]

    def _start_of(self, name: str, order: int, within: tuple[Any, ...]) -> Node:
        if (name, order) in self.free_starts:
            return parameter(len(self.parameters) + self.free_starts.index((name, order)))
        if (name, order) not in self.initial:
            raise self.equations[name].error(
                f"an initial value uses the highest derivative of {name!r}. Write it out.", name
            )
        return self._right_side(self.initial[name, order], (name, order, "start"), within, True)

    def _right_side(self, line: Line, key: Any, within: tuple[Any, ...], at_start: bool) -> Node:
        if key in within:
            raise line.error(f"{key[0]!r} is defined through itself. Solve the lines for it.")
        return self.resolved(line.right, (*within, key), at_start)
