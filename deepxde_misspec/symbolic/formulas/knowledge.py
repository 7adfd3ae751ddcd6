"""What the equation and the ranges of the inputs say of a formula, before any data are fitted."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import sympy
from scipy import linalg

from ...linalg.arrays import Array, rms
from .formula import OPERATORS, Formula, has_pole
from .grammar import is_allowed
from .scales import A, B, C, changes_sign, levels, rates, square_levels

# In nats. Few laws have a pole within a quarter of the data's range of them, or within all of it;
# few take from what has run out, or leave their bounds; and most keep the equation's symmetry.
_SINGULAR = {0.25: 15.0, 1.0: 5.0}
_UNPHYSICAL, _UNSYMMETRIC = 4.0, 2.0  # nats of prior
_RUN_OFF, _COLLINEAR = 50.0, 3e-4  # in nats, and the angle below which two constants are one
_REFERENCE = 0.5  # the code length of saying that a formula builds on a term of the equation
_ROWS = 200  # points at which a formula is examined


@dataclass(frozen=True, eq=False)
class OwnTerm:
    """A term of the equation: `factor` times `shape`, which may hold `inner` parameters."""

    factor: sympy.Expr
    shape: sympy.Expr
    inner: dict[sympy.Symbol, float]


@dataclass(frozen=True, eq=False)
class Variant:
    """An own term with another power, a saturation or a factor."""

    origin: OwnTerm
    shape: sympy.Expr  # in the constants B and C
    starts: list[Sequence[float]]  # for those
    # If it can take its origin's place: the factor that makes the two agree for small inputs.
    normaliser: sympy.Expr | None = None


@dataclass(frozen=True, eq=False)
class Knowledge:
    columns: Mapping[str, Array]
    own_terms: Sequence[OwnTerm] = ()
    # Inputs that may run out together, and the sign that the term must then have.
    kept_positive: Sequence[tuple[list[str], float]] = ()
    without_origin: Collection[str] = ()  # the inputs that the equation lets one shift at will
    bounds: tuple[float, float] = (-np.inf, np.inf)
    free: Array = field(default_factory=lambda: np.zeros((0, 0)))  # curves that parameters can add

    @cached_property
    def variants(self) -> dict[str, Variant]:
        """By their labels in `Formula.terms`."""
        found = {}
        for term in self.own_terms:
            for variant in _variants(term, self.columns) if len(term.inner) < 2 else ():
                if is_allowed(formula := self.formula(variant.shape), OPERATORS):
                    found[next(iter(formula.terms))] = variant
        return found

    def formula(self, shape: sympy.Expr) -> Formula:
        return Formula.from_template(A * shape, list(self.columns), {A: 0, B: 1, C: 2})

    @cached_property
    def _credits(self) -> dict[str, float]:
        """A variant's origin is pointed to, and need not be spelled out."""
        pointer = math.log(len(self.own_terms) or 1) + _REFERENCE
        amplitude = self.formula(sympy.S.One).log_prior
        lengths = {
            origin: amplitude - self.formula(_with_constant(origin)).log_prior
            for origin in {variant.origin for variant in self.variants.values()}
            if is_allowed(self.formula(_with_constant(origin)), OPERATORS)
        }
        return {
            label: max(lengths.get(variant.origin, 0.0) - pointer, 0.0)
            for label, variant in self.variants.items()
        }

    def credit(self, formula: Formula) -> float:
        used = {symbol.name for symbol in formula.template.free_symbols} & set(self.without_origin)
        # If there is nothing else that a term could depend on, it may break the symmetry freely.
        broken = bool(used) and len(self.without_origin) < len(self.columns)
        return sum(self._credits.get(label, 0.0) for label in formula.terms) - _UNSYMMETRIC * broken

    def plausible(self, reach: float = 1.0) -> list[Array]:
        """Inputs up to so many times their range beyond the data. None gets a new sign."""
        rng, found = np.random.default_rng(0), []
        for column in self.columns.values():
            low, high = column.min() - reach * np.ptp(column), column.max() + reach * np.ptp(column)
            if not changes_sign(column):
                low, high = (
                    (max(low, high / 1e3), high)
                    if column.mean() > 0
                    else (low, min(high, low / 1e3))
                )
            found.append(rng.permutation(np.linspace(low, high, _ROWS)))
        return found

    @cached_property
    def _near(self) -> dict[float, list[Array]]:
        return {reach: self.plausible(reach) for reach in _SINGULAR}

    def leaves_bounds(self, formula: Formula) -> bool:
        if not np.isfinite(self.bounds).any():
            return False
        values = np.r_[_values(formula, self._near[1.0]), _values(formula, self.plausible(10.0))]
        return bool(np.any((values < self.bounds[0]) | (values > self.bounds[1])))

    def penalised(self, formula: Formula) -> Formula:
        """With the penalty that its present constants deserve."""
        penalty = 0.0
        for reach, table in self._near.items():
            values = _values(formula, table)
            penalty += _SINGULAR[reach] * (
                not np.isfinite(values).all() or has_pole(formula, table)
            )
        outside = np.any((values < self.bounds[0]) | (values > self.bounds[1]))
        unphysical = outside or any(self._drains(formula, *entry) for entry in self.kept_positive)
        penalty += _UNPHYSICAL * unphysical + _RUN_OFF * self._has_run_off(formula)
        return replace(formula, penalty=penalty)

    @cached_property
    def _free_axes(self) -> Array:
        count = len(next(iter(self.columns.values())))
        return linalg.orth(self.free.T, 1e-6) if len(self.free) else np.zeros((count, 0))

    def _has_run_off(self, formula: Formula) -> bool:
        """Whether a constant inside a term is so far out that it acts as the others do.

        The formula is then a simpler one in disguise, as a x / (b + x) is a line for a huge b.
        """
        inner = formula.template.atoms(sympy.Pow, sympy.Function)
        if all(part.free_symbols.isdisjoint(formula.constants) for part in inner):
            return False
        with np.errstate(all="ignore"):
            slopes = formula.slopes(list(self.columns.values()), list(formula.values), False)
            both = np.array([slopes, slopes - slopes @ self._free_axes @ self._free_axes.T])
            both /= np.linalg.norm(both, axis=2, keepdims=True)
        return (
            not np.isfinite(both).all() or np.linalg.svd(both, compute_uv=False).min() < _COLLINEAR
        )

    def _drains(self, formula: Formula, names: list[str], sign: float) -> bool:
        """Whether it goes on taking from a positive quantity that has run out."""
        if any(changes_sign(self.columns[name]) or self.columns[name].mean() < 0 for name in names):
            return False
        empty = [
            1e-12 * abs(column).max() + 0 * column if name in names else column
            for name, column in self.columns.items()
        ]
        usual = rms(_values(formula, list(self.columns.values())))
        return bool(np.any(sign * _values(formula, empty) < -0.01 * usual))


def _values(formula: Formula, columns: list[Array]) -> Array:
    with np.errstate(all="ignore"):
        return formula.evaluate(columns, list(np.array(formula.values)))


def _with_constant(term: OwnTerm) -> sympy.Expr:
    return term.shape.xreplace(dict.fromkeys(term.inner, C))


def _variants(term: OwnTerm, columns: Mapping[str, Array]) -> Iterator[Variant]:
    shape, inner, one = (
        _with_constant(term),
        [[value] for value in term.inner.values()],
        sympy.S.One,
    )

    def variant(new: sympy.Expr, starts: Sequence[float], normaliser: sympy.Expr | None) -> Variant:
        return Variant(term, new, [starts, *inner], None if inner else normaliser)

    for name, column in columns.items():
        x, size = sympy.Symbol(name), abs(column).max()
        if not np.ptp(column):
            continue
        yield variant(shape * x, [1.0], one if shape.has(x) else None)
        yield variant(shape / (B + x), levels(column), B)
        yield variant(shape / (B + x**2), square_levels(column), B)
        yield variant(shape * sympy.exp(B * x), rates(column), one)
        power = shape.as_powers_dict().get(x, 0)
        if not power or (rest := shape / x**power).has(x):
            continue
        if changes_sign(column):
            yield variant(shape * abs(x), [1.0], one)
            yield variant(shape * abs(x) ** B, [-0.5, 0.3, 0.7, 1.5, 2.5], one)
        else:
            yield variant(rest * x**B, [0.3, 0.7, 1.3, 1.7, 2.5, 3.5], one)
        if power == 1:
            steepness = (np.geomspace(0.3, 30.0, 9) / size).tolist()
            yield variant(rest * sympy.tanh(B * x), steepness, 1 / B)
            yield variant(rest * sympy.sin(B * x), steepness[:5], 1 / B)
            yield variant(rest * sympy.sin(x), [1.0], one)
