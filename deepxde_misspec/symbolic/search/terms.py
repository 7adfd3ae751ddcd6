"""The simple terms from which sums are built."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ..formulas.formula import Formula
from ..formulas.grammar import is_allowed
from ..formulas.scales import A, B, C, changes_sign, levels, rates, square_levels
from .target import SearchTarget

# A shape, and the values of its constants B and C from which a fit may start.
_Shape = tuple[sympy.Expr, Sequence[Sequence[float]]]


@dataclass(frozen=True, eq=False)
class LibraryTerm:
    """An amplitude times a shape, tabulated over a grid of its inner constants."""

    formula: Formula
    starts: np.ndarray  # (grid, constants), with amplitude 1
    curves: np.ndarray  # (grid, N), whitened and of norm 1


def simple_terms(target: SearchTarget, operators: Collection[str]) -> list[LibraryTerm]:
    """Every simple term that the operators allow and that is finite at the target's points."""
    terms, known = [], set()
    variants = [(state.shape, state.starts) for state in target.knowledge.variants.values()]
    for shape, grids in itertools.chain(_shapes(target), variants):
        grid = np.array([(1.0, *point) for point in itertools.product(*grids)])
        # Each constant's "value" is its column of the grid, to follow it through the renaming.
        formula = Formula.from_template(A * shape, target.names, {A: 0, B: 1, C: 2})
        if formula.template in known or not is_allowed(formula, operators):
            continue
        known.add(formula.template)
        formula = replace(formula, credit=target.knowledge.credit(formula))
        starts = grid[:, [int(column) for column in formula.values]]
        with np.errstate(all="ignore"):
            curves = target.whiten(formula.evaluate(target.columns, list(starts.T[:, :, None])))
            norms = np.linalg.norm(curves, axis=1)
        usable = np.isfinite(norms) & (norms > 0)
        if usable.any():
            terms.append(LibraryTerm(formula, starts[usable], curves[usable] / norms[usable, None]))
    return terms


def _shapes(target: SearchTarget) -> Iterator[_Shape]:
    variables = target.variables()
    yield sympy.Integer(1), []
    for x, column, origin in variables:
        yield from _powers(x, column)
        yield from _responses(x, column)
        if origin:
            yield from _powers(x - origin, column - float(origin))
            yield from _responses(x - origin, column - float(origin))
        # Shapes about a point that is fitted too.
        places = np.linspace(column.min(), column.max(), 7).tolist()
        slopes = (np.geomspace(1.0, 30.0, 6) / np.ptp(column)).tolist()
        yield (x - B) ** 2, [places]
        yield (x - B) ** 3, [places]
        yield sympy.tanh(C * (x - B)), [places, slopes]
        yield sympy.exp(-C * (x - B) ** 2), [places, [rate**2 for rate in slopes]]
        waves = (np.linspace(1.0, 40.0, 27) / np.ptp(column)).tolist()
        yield sympy.sin(B * (x - origin) + C), [waves, [0.4, 1.2, 2.0, 2.8]]

        # A switch between zero and its amplitude, in x and in its logarithm (Hill's).
        yield 1 / (1 + sympy.exp(C * (x - B))), [places, [*slopes, *(-rate for rate in slopes)]]
        if column.min() >= 0:
            yield 1 / (1 + (B * x) ** C), [_inverses(column), [1.5, 3.0, 6.0]]
            yield x**C / (B**C + x**C), [[1 / b for b in _inverses(column)], [1.5, 3.0, 6.0]]
    yield from _products([(x, column) for x, column, _ in variables if x.name in target.likely])


def _products(variables: list[tuple[sympy.Symbol, np.ndarray]]) -> Iterator[_Shape]:
    """A factor of one input times a plain factor of another, and products of more inputs."""
    plain = {x: list(_plain_factors(x, column)) for x, column in variables}
    for (x, column), (y, other) in itertools.combinations(variables, 2):
        yield from ((one * two, []) for one in plain[x] for two in plain[y])
        if _is_angle(column) and _is_angle(other):
            yield from (
                (wave(x + sign * y), []) for wave in (sympy.sin, sympy.cos) for sign in (1, -1)
            )
    for (x, column), (y, other) in itertools.permutations(variables, 2):
        yield from ((shape * y, grid) for shape, grid in _shaped_factors(x, column))
        waves = (np.linspace(0.5, 10.0, 20) / abs(column).max()).tolist()
        yield from ((wave(B * x) * y, [waves]) for wave in (sympy.sin, sympy.cos))
        if column.min() >= 0:
            yield y * x**B, [[0.3, 0.7, 1.5, 2.5, 3.5]]
        if not (changes_sign(column) or changes_sign(other)):  # two that compete
            ratios = (np.geomspace(0.1, 10, 5) * abs(column).max() / abs(other).max()).tolist()
            yield x * y / (B + x + C * y), [levels(column)[:9:2], ratios]
            yield x * y / (x + B * y), [ratios]
    for x, column in variables:
        if _is_angle(column):
            yield from ((sympy.sin(x) * factor, []) for factor in (x, sympy.cos(x), sympy.sin(x)))
            yield from ((sympy.cos(x) * factor, []) for factor in (x, sympy.cos(x)))
    for group in itertools.combinations(variables, 3):
        product = sympy.Mul(*(x for x, _ in group))
        yield product, []
        for x, column in group:
            yield product * x, []
            if not changes_sign(column):
                yield product / x**2, []
                yield product / (B + x), [levels(column)]
                yield product / x / (B + x), [levels(column)]
    for four in itertools.combinations([x for x, _ in variables], 4):
        yield sympy.Mul(*four), []


def _plain_factors(x: sympy.Expr, column: np.ndarray) -> Iterator[sympy.Expr]:
    yield from (x, x**2, x**3)
    yield from (sympy.Abs(x),) if changes_sign(column) else (1 / x, sympy.sqrt(x), sympy.log(x))
    if _is_angle(column):
        yield from (sympy.sin(x), sympy.cos(x), sympy.sin(x) ** 2, sympy.cos(x) ** 2)


def _shaped_factors(x: sympy.Expr, column: np.ndarray) -> Iterator[_Shape]:
    """Factors that grow or saturate, on scales set by the input's own range."""
    size = float(abs(column).max())
    yield sympy.exp(B * x), [rates(column)]
    yield sympy.tanh(B * x), [(np.geomspace(0.5, 50.0, 10) / size).tolist()]
    yield 1 / (B + x), [levels(column)]
    yield x / (B + x), [levels(column)]
    for power in (0, 1, 2):
        yield x**power / (B + x**2), [square_levels(column)]
    if not changes_sign(column):
        yield sympy.exp(B / x), [rates(1.0 / column[column != 0])]
        yield sympy.log(B * x), [_inverses(column)]


def _is_angle(column: np.ndarray) -> bool:
    """A rate of exactly 1 means something only where the input's own scale is near 1."""
    return bool(0.3 < abs(column).max() < 50.0)


def _inverses(column: np.ndarray) -> list[float]:
    return (np.geomspace(0.3, 30.0, 7) / abs(column).max()).tolist()


def _powers(x: sympy.Expr, column: np.ndarray) -> Iterator[_Shape]:
    for power in range(1, 6):
        yield x**power, []
    if changes_sign(column):
        yield sympy.Abs(x), []
        yield x * sympy.Abs(x), []
        yield x * sympy.Abs(x) ** B, [[0.3, 0.7, 1.5, 2.5]]
    else:
        for shape in (1 / x, 1 / x**2, sympy.sqrt(x), sympy.log(x), x * sympy.log(x)):
            yield shape, []
        yield x**B, [[-2.5, -1.5, -0.5, 0.3, 0.7, 1.3, 1.7, 2.5, 3.5, 6.0]]


def _responses(x: sympy.Expr, column: np.ndarray) -> Iterator[_Shape]:
    """Terms that oscillate, grow or saturate, on scales set by the input's own range."""
    size = float(abs(column).max())
    if _is_angle(column):
        yield from ((sympy.sin(x), []), (sympy.cos(x), []))
    waves = (np.linspace(0.5, 30.0, 60) / size).tolist()
    yield sympy.sin(B * x), [waves]
    yield sympy.cos(B * x), [waves]
    yield from _shaped_factors(x, column)
    yield x * sympy.exp(B * x), [rates(column)]
    yield x**2 / (B + x), [levels(column)]
    yield sympy.sqrt(B + x**2), [square_levels(column)]
    if not changes_sign(column):
        yield x * sympy.log(B * x), [_inverses(column)]
        yield sympy.log(1 + B * x), [[1.0 / level for level in levels(column) if level]]
