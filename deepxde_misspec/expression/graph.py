"""The nodes of a scalar expression that holds at every point.

The leaves are

- "constant": a number;
- "coordinate": one axis of the point;
- "jet": (component, orders), the solution or one of its derivatives;
- "input": one column of the values that are given for each point, such as a `Signal`'s;
- "unknown": (its key or name, index), an entry of a parameter, until it has a place in a vector;
- "value": that place, and "row": (start, count), several in a row;
- "softness": the share of its argument's range over which a sign turns.

Besides the `OPERATIONS` there are "derivative" along an axis and "function" for an unknown
function, both until they are replaced, and "opaque" for what only TensorFlow can evaluate.
An "expansion" is a sum of products of "sines", with its weights among the values.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special


def _indicator(comparison: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: comparison(a, b) * 1.0


COMPARISONS = ("less", "less_equal", "equal", "not_equal")
# These jump. Their derivative is zero wherever they have one.
STEPS = (*COMPARISONS, "sign", "floor", "ceil", "rint", "trunc")
_NUMPY = (
    "add subtract multiply divide negative power maximum minimum arctan2 abs sqrt exp expm1 log "
    "log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh sign floor ceil "
    "rint trunc mod"
)
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: _indicator(getattr(np, name)) for name in COMPARISONS},
    "where": np.where,
    "sigmoid": special.expit,
    "softplus": partial(np.logaddexp, 0.0),
    "erf": special.erf,
    "erfc": special.erfc,
    # These take any number of arguments, and share their derivative evenly among ties.
    "largest": lambda *args: reduce(np.maximum, args),
    "smallest": lambda *args: reduce(np.minimum, args),
    # A product that is zero where its first factor is, even if the second is infinite.
    "scaled": lambda a, b: np.where(a == 0, 0.0, a * b),
    "stop_gradient": lambda a: a,
    # Dry friction has no solution where a body sticks, except as the limit of such a tanh.
    "soft_sign": lambda a, width: np.tanh(a / width),
    "width": lambda a, share: share * np.max(np.abs(np.atleast_1d(a)), -1, keepdims=True) + 1e-30,
}


class Node:
    """An operation on other nodes. Nodes with one `digest` are equal, and are evaluated once."""

    __slots__ = ("op", "args", "data", "digest")
    __array_priority__ = 1.0

    def __init__(self, op: str, args: Sequence["Node"] = (), data: Any = None) -> None:
        self.op, self.args, self.data = op, tuple(args), data
        text = b"".join([f"{op}{data!r}".encode(), *(arg.digest for arg in args)])
        self.digest: bytes = hashlib.blake2b(text, digest_size=16).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __repr__(self) -> str:
        parts = [repr(self.data)] * (self.data is not None) + list(map(repr, self.args))
        return f"{self.op}({', '.join(parts)})"

    def __add__(self, other: Any) -> "Node":
        return apply("add", self, other)

    def __radd__(self, other: Any) -> "Node":
        return apply("add", other, self)

    def __sub__(self, other: Any) -> "Node":
        return apply("subtract", self, other)

    def __rsub__(self, other: Any) -> "Node":
        return apply("subtract", other, self)

    def __mul__(self, other: Any) -> "Node":
        return apply("multiply", self, other)

    def __rmul__(self, other: Any) -> "Node":
        return apply("multiply", other, self)

    def __truediv__(self, other: Any) -> "Node":
        return apply("divide", self, other)

    def __rtruediv__(self, other: Any) -> "Node":
        return apply("divide", other, self)

    def __pow__(self, other: Any) -> "Node":
        return apply("power", self, other)

    def __rpow__(self, other: Any) -> "Node":
        return apply("power", other, self)

    def __neg__(self) -> "Node":
        return apply("negative", self)


def constant(number: Any) -> Node:
    return number if isinstance(number, Node) else Node("constant", data=float(number) + 0.0)


ZERO, ONE, SOFTNESS = constant(0), constant(1), Node("softness")
UNREAD = Node("opaque", data=("unread",))


def jet(component: int, orders: Iterable[int]) -> Node:
    return Node("jet", data=(int(component), tuple(map(int, orders))))


def apply(op: str, *operands: Any) -> Node:
    """One of the `OPERATIONS`, with constants folded and neutral operands dropped."""
    args = [constant(operand) for operand in operands]
    if all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[op](*(np.float64(arg.data) for arg in args)))
    a, b = args[0], args[-1]
    if op in ("add", "multiply") and (ZERO if op == "add" else ONE) in args:
        return b if a == (ZERO if op == "add" else ONE) else a
    if (op in ("multiply", "scaled") and ZERO in args) or (op == "divide" and a == ZERO):
        return ZERO
    if op == "subtract" and (a == b or ZERO in args):
        return ZERO if a == b else a if b == ZERO else -b
    if op in ("divide", "power") and b == ONE:
        return a
    if op == "power" and b == ZERO:
        return ONE
    if op == "negative" and a.op == "negative":
        return a.args[0]
    if op == "where" and (a.op == "constant" or args[1] == b):
        return args[1] if a.data else b
    return Node(op, args)


def total(terms: Iterable[Any]) -> Node:
    return reduce(Node.__add__, terms, ZERO)


def soft_sign(argument: Node) -> Node:
    return Node("soft_sign", [argument, Node("width", [argument, SOFTNESS])])


def ordered(roots: Iterable[Node]) -> list[Node]:
    """Every distinct node under the roots, each after its arguments."""
    found: dict[Node, None] = {}
    waiting = list(roots)[::-1]
    while waiting:
        node = waiting[-1]
        if node not in found and (lacking := [arg for arg in node.args if arg not in found]):
            waiting += lacking[::-1]
        else:
            found[waiting.pop()] = None
    return list(found)


def nodes_of(roots: Iterable[Node], *ops: str) -> list[Node]:
    return [node for node in ordered(roots) if node.op in ops]


def is_opaque(roots: Iterable[Node]) -> bool:
    return bool(nodes_of(roots, "opaque"))


def rewritten(roots: Sequence[Node], rule: Callable[[Node, list[Node]], Node | None]) -> list[Node]:
    """The roots, with each node replaced by `rule(node, new arguments)` unless that is None."""
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        args = [new[arg] for arg in node.args]
        if (replacement := rule(node, args)) is not None:
            new[node] = replacement
        elif all(arg is old for arg, old in zip(args, node.args)):
            new[node] = node
        elif node.op in OPERATIONS and node.op != "width":
            new[node] = apply(node.op, *args)
        else:
            new[node] = Node(node.op, args, node.data)
    return [new[root] for root in roots]


def substituted(roots: Sequence[Node], new: Mapping[Node, Node]) -> list[Node]:
    """The roots, with other expressions in the places of some of their nodes."""
    return rewritten(roots, lambda node, _: new.get(node))
