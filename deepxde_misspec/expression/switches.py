"""Where an expression jumps, has a kink, or changes suddenly along one coordinate.

A mesh must break there. Else a short pulse can lie between its points, and no estimate of the
error sees it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..linalg.arrays import Array
from .derivatives import total_derivative
from .evaluation import Leaves, program
from .graph import COMPARISONS, Node, apply, ordered

_CORNERS = (*COMPARISONS, "maximum", "minimum", "sign", "soft_sign", "abs")
_STAIRS = ("floor", "ceil", "rint", "trunc")
# Smooth functions that can make a ramp or a bump of any width.
_SUDDEN = ("tanh", "sigmoid", "erf", "arctan", "softplus", "exp", "cosh", "divide", "power")
_SAMPLES = 2049  # along an axis, between which a change of sign is sought
_NARROW = 0.01  # of the span: the first mesh has points in anything wider
_ACROSS = np.array([-8, -4, -2, -1, 0, 1, 2, 4, 8])  # the breaks about a sudden change, in widths


def switches(roots: Sequence[Node], axis: int, low: Array, high: Array, values: Array) -> Array:
    """The places along an axis of the box, given the present `values` of the parameters."""
    span = high[axis] - low[axis]
    grid, found = np.linspace(low[axis], high[axis], _SAMPLES), [np.zeros(0)]

    def curve(node: Node) -> Callable[[Array], Array]:
        def at(x: Array) -> Array:
            points = np.tile(low, (x.size, 1))
            points[:, axis] = x.ravel()
            result = program((node,))(Leaves(points, values=values, softness=0.0))[0]
            return np.broadcast_to(result, x.size).reshape(x.shape)

        return at

    for node in _along(roots, axis):  # inner ones first, whose places then join the grid
        if node.op in _STAIRS:
            places = _changes(curve(node), grid)
        elif node.op == "mod":
            places = _changes(curve(apply("floor", node.args[0] / node.args[1])), grid)
        elif node.op in ("largest", "smallest"):
            leads = (curve(apply("equal", arg, node)) for arg in node.args)
            places = np.concatenate([_changes(lead, grid) for lead in leads])
        elif node.op in _CORNERS + _SUDDEN:
            argument = node.args[node.op == "divide"]
            if node.op in _CORNERS and node.op != "soft_sign" and len(node.args) == 2:
                argument = node.args[0] - node.args[1]
            # Two roots that are closer than the grid's points have an extremum between them.
            turns = _roots(curve(total_derivative(argument, axis)), grid)
            places = _roots(curve(argument), np.union1d(grid, turns))
            if node.op in _SUDDEN:
                places = _across(curve(node), np.r_[places, turns], span)
        else:
            continue
        found.append(places[(low[axis] < places) & (places < high[axis])])
        grid = np.union1d(grid, found[-1])
    return np.unique(np.concatenate(found))


def _along(roots: Sequence[Node], axis: int) -> list[Node]:
    """The nodes that vary with this coordinate, and with nothing else that depends on the point."""
    varying: dict[Node, frozenset] = {}
    for node in ordered(roots):
        if node.op in ("coordinate", "jet", "input", "opaque", "expansion"):
            varying[node] = frozenset([(node.op, node.data)])
        else:
            varying[node] = frozenset().union(*(varying[arg] for arg in node.args))
    return [node for node, causes in varying.items() if causes == {("coordinate", axis)}]


def _roots(function: Callable[[Array], Array], grid: Array) -> Array:
    return _changes(lambda x: function(x) > 0, grid)


def _changes(function: Callable[[Array], Array], grid: Array) -> Array:
    """Where a function that is constant in pieces changes, by bisection."""
    levels = np.nan_to_num(function(grid))
    cells = np.flatnonzero(levels[1:] != levels[:-1])
    left, right = grid[cells], grid[cells + 1]
    for _ in range(45 if len(cells) else 0):
        middle = (left + right) / 2
        before = function(middle) == levels[cells]
        left, right = np.where(before, middle, left), np.where(before, right, middle)
    return right


def _across(function: Callable[[Array], Array], centres: Array, span: float) -> Array:
    """Breaks that resolve the function about each centre at which it changes suddenly."""
    distances = span * 2.0 ** np.arange(-30, -3)
    with np.errstate(all="ignore"):
        here = function(centres)[:, None]
        sides = [abs(function(centres[:, None] + sign * distances) - here) for sign in (-1, 1)]
        changes = np.fmax(*sides)
        widths = distances[np.argmax(changes >= changes[:, -1:] / 2, axis=1)]
    sudden = (widths < _NARROW * span) & np.isfinite(changes[:, -1]) & (changes[:, -1] > 0)
    return (centres[sudden, None] + widths[sudden, None] * _ACROSS).ravel()
