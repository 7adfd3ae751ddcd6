"""The rates of a system as sums of fluxes, which do not depend on how the residuals are written."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..expression.graph import ONE, ZERO, Node, nodes_of
from ..problem.first_order import first_order
from ..problem.value import Problem

Powers = dict[Node, float]  # a product, as the exponent of each base


@dataclass(frozen=True, eq=False)
class Flux:
    """A product of what varies, and its constant factor in the rate of each state that it moves."""

    powers: Powers
    shares: dict[int, Node]

    @cached_property
    def core(self) -> Node:
        return product(self.powers)

    @property
    def shown(self) -> Node:
        """As the first of its equations has it."""
        return next(iter(self.shares.values())) * self.core

    def without(self, base: Node, count: float) -> Node:
        """The core, less a power of one base."""
        return product(self.powers | {base: self.powers[base] - count})


def rates_of(problem: Problem) -> list[Node]:
    """Each state's highest derivative. A term that is called stays a call."""
    tops = np.cumsum([len(state.starts) for state in problem.states]) - 1
    return [first_order(problem.states).rates[top] for top in tops]


def fluxes_of(rates: list[Node]) -> list[Flux]:
    """Terms of different rates are one flux if they differ only in a number or a further factor."""
    found: list[Flux] = []
    for index, rate in enumerate(rates):
        for number, powers in _terms(rate):
            core = {base: p for base, p in powers.items() if _varies(base)}
            share = product({b: p for b, p in powers.items() if b not in core})
            share = -share if number == -1 else number * share
            like = (f for f in found if core and f.powers == core and index not in f.shares)
            if flux := next((other for other in like if _alike(other, share)), None):
                flux.shares[index] = share
            else:
                found.append(Flux(core, {index: share}))
    return found


def product(powers: Powers) -> Node:
    above, below = ONE, ONE
    for base, power in sorted(powers.items(), key=lambda pair: pair[0].digest):
        above, below = (above * base**power, below) if power > 0 else (above, below * base**-power)
    return above / below


def _varies(node: Node) -> bool:
    return bool(nodes_of([node], "jet", "input", "coordinate"))


def _alike(flux: Flux, share: Node) -> bool:
    one, other = (set(nodes_of([n], "value")) for n in (share, next(iter(flux.shares.values()))))
    return one <= other or other <= one


def _terms(node: Node) -> list[tuple[float, Powers]]:
    """A number is multiplied out, and so is a mass. The k of k (T - room) is not."""
    if node.op in ("add", "subtract"):
        sign = 1 if node.op == "add" else -1
        return _terms(node.args[0]) + [(sign * n, factors) for n, factors in _terms(node.args[1])]
    if node == ZERO:
        return []
    number, powers = _factors(node)
    moving = [base for base in powers if _varies(base)]
    if len(moving) == 1 and moving[0].op in ("add", "subtract") and powers[moving[0]] == 1:
        inner, rest = _terms(moving[0]), {b: p for b, p in powers.items() if b != moving[0]}
        if not rest or any(len(set(map(_varies, factors))) == 2 for _, factors in inner):
            return [(number * n, _joined(rest, factors)) for n, factors in inner]
    return [(number, powers)]


def _factors(node: Node) -> tuple[float, Powers]:
    if node.op == "constant":
        return node.data, {}
    if node.op == "negative":
        number, powers = _factors(node.args[0])
        return -number, powers
    if node.op in ("multiply", "divide"):
        (a, left), (b, right) = map(_factors, node.args)
        sign = 1 if node.op == "multiply" else -1
        return a * b**sign, _joined(left, {base: sign * p for base, p in right.items()})
    if node.op == "power" and node.args[1].op == "constant":
        (number, powers), exponent = _factors(node.args[0]), node.args[1].data
        if exponent == round(exponent):
            return number**exponent, {base: exponent * p for base, p in powers.items()}
        return 1.0, {node.args[0]: exponent}
    return 1.0, {node: 1.0}


def _joined(one: Powers, other: Powers) -> Powers:
    both = {base: one.get(base, 0) + other.get(base, 0) for base in one | other}
    return {base: power for base, power in both.items() if power}
