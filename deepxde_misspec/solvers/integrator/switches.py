"""Write each jump of the equations as a mode, which a step holds fixed, and a guard, which sets it.

That is discontinuity locking (Park and Barton 1996): within a step the equations are smooth.
"""

from collections.abc import Sequence

from ...expression.graph import Node, apply, nodes_of, rewritten

_VARYING = ("coordinate", "input", "jet")


def with_modes(rates: Sequence[Node]) -> tuple[list[Node], list[Node], list[bool]]:
    """The rates, the guards, and for each guard g whether its mode is floor(g) and not g > 0."""
    guards: dict[tuple[Node, bool], Node] = {}

    def mode(guard: Node, stair: bool = False) -> Node:
        return guards.setdefault((guard, stair), Node("mode", data=len(guards)))

    def rule(node: Node, args: list[Node]) -> Node | None:
        if not args or node.op not in _SWITCHES or not nodes_of(args, *_VARYING):
            return None
        a, b, of_state = args[0], args[-1], bool(nodes_of(args, "jet"))
        match node.op:
            case "less":
                return mode(b - a)
            case "less_equal":
                return 1 - mode(a - b)
            case "sign":  # a state that rests at zero slides there, which takes a single guard
                return 2 * mode(a) - 1 if of_state else mode(a) - mode(-a)
            case "floor":
                return mode(a, True)
            case "ceil":
                return -mode(-a, True)
            case "rint":
                return mode(a + 0.5, True)
            case "trunc":
                return apply("where", mode(a), mode(a, True), -mode(-a, True))
            case "mod":
                return a - b * mode(a / b, True)
            # A corner in the state shows in the error of a step. A pulse in time could be missed.
            case "abs" if not of_state:
                return apply("where", mode(a), a, -a)
            case "maximum" if not of_state:
                return apply("where", mode(a - b), a, b)
            case "minimum" if not of_state:
                return apply("where", mode(a - b), b, a)
        return None

    locked = rewritten(rates, rule)
    return locked, [guard for guard, _ in guards], [stair for _, stair in guards]


_SWITCHES = {*"less less_equal sign floor ceil rint trunc mod abs maximum minimum".split()}  # noqa: SIM905
