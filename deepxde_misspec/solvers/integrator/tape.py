"""Turn expressions into a tape. Its Jacobians are expressions too, so it needs only values."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from ...expression.derivatives import partial_derivatives
from ...expression.graph import ZERO, Node, apply, constant, nodes_of, ordered, rewritten, total
from ...linalg.arrays import Array
from ...problem.first_order import FirstOrder
from ...problem.value import TIME, logged, parameter
from .interpreter import Op, Tape
from .switches import with_modes

Jacobian = list[tuple[int, int, Node]]  # the row, the column and the expression of each entry
Strips = list[tuple[int, Node, Node]]  # the row, an expansion, and the derivative by it
_UNIT = Node("unit")  # stands for the sines of an input that an expansion lacks
_SMALL_POWERS = tuple(map(constant, (2, 3, 4)))


@lru_cache(512)
def recorded(
    system: FirstOrder, readings: tuple[Node, ...], parameters: int, inputs: int
) -> tuple[Tape, Array]:
    """The tape, and its registers with the constants in them."""
    rates, guards, stairs = with_modes(_with_guarded_roots(system.rates))
    unknowns = [*system.variables, *map(parameter, range(parameters))]
    logs = list(map(logged, range(2 * inputs)))
    leaves = [TIME, *unknowns, *logs, *(Node("mode", data=i) for i in range(len(guards)))]
    roots = [list(system.starts), rates, guards, system.in_variables(readings)]
    jacobians = [_jacobian(nodes, unknowns) for nodes in roots]
    jacobians[2] += _by_time(guards, logs, len(unknowns))
    writer = _Writer(leaves, len(system.variables))
    strips = [_strips(nodes) for nodes in roots]
    lowered = [
        _lowered([*nodes, *(e[2] for e in jacobian), *(n for s in strip for n in s[1:])])
        for nodes, jacobian, strip in zip(roots, jacobians, strips)
    ]
    writer.hoist([node for nodes in lowered for node in nodes])
    for nodes, jacobian, block_strips, lower in zip(roots, jacobians, strips, map(iter, lowered)):
        writer.block(
            [next(lower) for _ in nodes],
            [(row, column, next(lower)) for row, column, _ in jacobian],
            [(row, next(lower), next(lower)) for row, *_ in block_strips],
        )
    tape = Tape(
        np.array(writer.code, np.uint32).reshape(-1, 6),
        np.array(writer.outputs, np.uint32),
        np.array(writer.entries, np.uint32).reshape(-1, 3),
        np.array(writer.strips, np.uint32).reshape(-1, 6),
        np.array(writer.blocks, np.int64),
        np.array(stairs, bool),
        len(system.variables),
        parameters,
        inputs,
    )
    return tape, np.array(writer.registers)


def _jacobian(roots: list[Node], unknowns: list[Node]) -> Jacobian:
    present = set(ordered(roots))
    columns = [column for column, unknown in enumerate(unknowns) if unknown in present]
    slopes = partial_derivatives(roots, [unknowns[column] for column in columns])
    return [
        (row, column, slope)
        for column, by_unknown in zip(columns, slopes)
        for row, slope in enumerate(by_unknown)
        if slope != ZERO
    ]


def _strips(roots: list[Node]) -> Strips:
    expansions = nodes_of(roots, "expansion")
    return [(row, expansions[i], slope) for row, i, slope in _jacobian(roots, expansions)]


def _by_time(roots: list[Node], logs: list[Node], column: int) -> Jacobian:
    """The derivative by the time, also through the inputs, whose slopes follow them in `logs`."""
    inputs, rates = logs[: len(logs) // 2], [1, *logs[len(logs) // 2 :]]
    rows = zip(*partial_derivatives(roots, [TIME, *inputs]))
    return [(i, column, total(a * b for a, b in zip(row, rates))) for i, row in enumerate(rows)]


def _with_guarded_roots(rates: Sequence[Node]) -> list[Node]:
    """A tank that drains as √x is empty in a finite time, and a step may end just below zero."""

    def rule(node: Node, args: list[Node]) -> Node | None:
        whole = node.op == "power" and args[1].op == "constant" and args[1].data % 1 == 0
        if node.op in ("sqrt", "power") and args[0].op == "jet" and not whole:
            return apply(node.op, apply("maximum", 0, args[0]), *args[1:])
        return None

    return rewritten(rates, rule)


def _lowered(roots: list[Node]) -> list[Node]:
    """In the operations of the interpreter, with products for small powers."""

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.op == "power" and args[1] in _SMALL_POWERS:
            return reduce(Node.__mul__, args[:1] * int(args[1].data))
        if node.op in ("largest", "smallest"):
            op = "maximum" if node.op == "largest" else "minimum"
            return reduce(lambda a, b: apply(op, a, b), args)
        return args[0] if node.op == "stop_gradient" else None

    return rewritten(roots, rule)


class _Writer:
    """Gives each node a register, and writes the blocks one after another."""

    def __init__(self, leaves: list[Node], variables: int) -> None:
        self.places = {leaf: place for place, leaf in enumerate([*leaves, _UNIT])}
        self.registers, self._variables = [0.0] * len(leaves) + [1.0, 1.0], variables
        self.strips: list[list[int]] = []
        self.code: list[list[int]] = []
        self.outputs: list[int] = []
        self.entries: list[tuple[int, int, int]] = []
        self.blocks: list[list[int]] = []
        self._fixed: set[Node] = set()

    def hoist(self, roots: list[Node]) -> None:
        """The first block: what stays the same throughout a run."""
        fixed: dict[Node, None] = {}
        for node in ordered(roots):
            leaf = node.op in ("constant", "value")
            if leaf or (node.args and all(arg in fixed for arg in node.args)):
                fixed[node] = None
        self._write(list(fixed), self._fixed)
        self.blocks.append([0, len(self.code), len(self.code), *[0] * 6])

    def block(self, values: list[Node], jacobian: Jacobian, strips: Strips) -> None:
        done, spans = set(self._fixed), [len(self.code)]
        for roots in (values, [entry[2] for entry in (*jacobian, *strips)]):
            self._write(roots, done)
            spans.append(len(self.code))
        for table, new in ((self.outputs, values), (self.entries, jacobian), (self.strips, strips)):
            spans += [len(table), len(table) + len(new)]
        self.blocks.append(spans)
        self.outputs += [self.places[node] for node in values]
        self.entries += [(row, column, self.places[node]) for row, column, node in jacobian]
        self.strips += [
            [row, self._variables + expansion.data, self.places[slope], *self._factors(expansion)]
            for row, expansion, slope in strips
        ]

    def _factors(self, expansion: Node) -> list[int]:
        return [self.places[node] for node in (_UNIT, _UNIT, *expansion.args)[-3:]]

    def _write(self, roots: list[Node], done: set[Node]) -> None:
        for node in ordered(roots):
            if node not in self.places:
                self.places[node] = len(self.registers)
                self.registers += [node.data if node.op == "constant" else 0.0]
                self.registers += [0.0] * (node.data[0] if node.op == "sines" else 0)
            if node.args and node not in done:
                args = [self.places[arg] for arg in node.args]
                if node.op == "sines":
                    args += [node.data[0], 0, node.data[1]]
                elif node.op == "expansion":
                    args = [*self._factors(node), 1 + self._variables + node.data]
                self.code.append([Op[node.op], self.places[node], *args, *[0] * (4 - len(args))])
            done.add(node)
