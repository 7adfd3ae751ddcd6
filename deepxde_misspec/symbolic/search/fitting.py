"""Fit a formula's constants to the target curve, and keep the fits made so far."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy

from ..formulas.formula import Formula, has_pole
from ..formulas.grammar import is_allowed
from .target import SearchTarget

_STEPS = 20  # on the constants that are not linear
_RADIANS = 0.1  # how closely the data must fix the scale of an angle


@dataclass(frozen=True, eq=False)
class FormulaFit:
    """A fitted formula, its whitened residual (N,) and Jacobian (N, constants), and its score."""

    formula: Formula
    residual: np.ndarray
    jacobian: np.ndarray
    score: float  # in nats; lower is better

    @cached_property
    def chi2(self) -> float:
        return float(self.residual @ self.residual)

    @cached_property
    def identifiable(self) -> bool:
        """Whether no change of the constants leaves the curve as it is."""
        singular = np.linalg.svd(unit_columns(self.jacobian)[0], compute_uv=False)
        return int(np.sum(singular > 1e-11)) == len(self.formula.constants)


class Pool:
    """The best fit so far of every form that has been tried."""

    def __init__(self, target: SearchTarget, operators: Collection[str], deadline: float) -> None:
        self.target, self.operators, self.deadline = target, operators, deadline
        self.fits: dict[sympy.Expr, FormulaFit] = {}

    @property
    def expired(self) -> bool:
        return time.monotonic() > self.deadline

    def add(self, formula: Formula) -> FormulaFit | None:
        """Fit a formula from its present values. None if it is not allowed or not finite."""
        known = self.fits.get(formula.template)
        if known is not None and len(amplitudes(formula)) == len(formula.constants):
            return known  # a linear fit does not depend on its start
        if known is None and not is_allowed(formula, self.operators):
            return None
        found = fit(formula, self.target)
        if found is not None and known is None and _assumes_a_unit(found, self.target):
            return None
        if found is not None and (known is None or found.score < known.score):
            self.fits[formula.template] = found
        return self.fits.get(formula.template)

    def ranked(self) -> list[FormulaFit]:
        return sorted(self.fits.values(), key=lambda found: found.score)


def amplitudes(formula: Formula) -> list[int]:
    """The indices of the constants that only multiply a term of the sum: at most one a term."""
    return _amplitudes(formula.template, formula.constants)


@lru_cache(4096)
def _amplitudes(template: sympy.Expr, constants: tuple[sympy.Symbol, ...]) -> list[int]:
    inner = set()
    for term in sympy.Add.make_args(template):
        factors = sympy.Mul.make_args(term)
        inner.update([factor for factor in factors if factor in constants][1:])
        inner.update(*(factor.free_symbols for factor in factors if not factor.is_Symbol))
    return [i for i, constant in enumerate(constants) if constant not in inner]


def unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix with columns of norm 1, which frees it of the user's units, and the norms."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1.0
    return matrix / norms, norms


def fit(formula: Formula, target: SearchTarget) -> FormulaFit | None:
    """Generalised least squares by variable projection. None if the formula is singular."""
    linear = amplitudes(formula)
    inner = np.ones(len(formula.constants))
    inner[linear] = 0.0
    with np.errstate(all="ignore"):
        state = _project(formula, target, np.array(formula.values), linear)
        if state is None:
            return None
        values, residual, jacobian = state
        damping = 1e-8
        for _ in range(_STEPS if inner.any() else 0):
            step = _solve(jacobian, residual, np.sqrt(damping) * inner)
            chi2 = residual @ residual
            if chi2 - np.sum((residual - jacobian @ step) ** 2) < 1e-4 * chi2 + 1e-8:
                break
            state = _project(formula, target, values + step, linear)
            if state is not None and state[1] @ state[1] < chi2:
                values, residual, jacobian = state
                damping /= 10.0
            else:
                damping = max(30.0 * damping, 1e-4)
        fitted = replace(formula, values=tuple(map(float, values)))
        if has_pole(fitted, target.columns):
            return None
    fitted = target.knowledge.penalised(replace(fitted, credit=target.knowledge.credit(fitted)))
    score = float(target.cost(residual @ residual, len(values))) - fitted.log_prior
    return FormulaFit(fitted, residual, jacobian, score)


def _solve(jacobian: np.ndarray, residual: np.ndarray, damping: np.ndarray) -> np.ndarray:
    matrix, norms = unit_columns(jacobian)
    padded = np.concatenate([residual, np.zeros(len(damping))])
    return np.linalg.lstsq(np.vstack([matrix, np.diag(damping)]), padded)[0] / norms


def _project(
    formula: Formula, target: SearchTarget, values: np.ndarray, linear: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Solve for the amplitudes, and give the values, residual and Jacobian there."""
    values = values.copy()
    values[linear] = 0.0
    jacobian = _jacobian(formula, target, values)
    # The second pass recovers the digits that a large offset costs the first.
    for solve in (True, True, False):
        residual = target.whiten(target.mean - formula.evaluate(target.columns, list(values)))
        if not np.isfinite(residual @ residual + np.sum(jacobian**2)):
            return None
        if solve and linear:
            values[linear] += _solve(jacobian[:, linear], residual, np.zeros(len(linear)))
    if len(linear) < len(values):
        jacobian = _jacobian(formula, target, values)
    return (values, residual, jacobian) if np.isfinite(np.sum(jacobian**2)) else None


def _jacobian(formula: Formula, target: SearchTarget, values: np.ndarray) -> np.ndarray:
    return target.whiten(formula.slopes(target.columns, list(values), False)).T


def _assumes_a_unit(found: FormulaFit, target: SearchTarget) -> bool:
    """Whether another unit for an input would need another form, as it would for 1 - x.

    Such a form is likely only by an accident of the user's units. Radians are no accident, so a
    sine needs no frequency where the data would fix it closely.
    """
    formula = found.formula
    if not _has_a_bare_input(formula.template, formula.constants):
        return False
    variants = [target.knowledge.variants.get(label) for label in formula.terms]
    if any(
        variant and variant.origin.shape.atoms(sympy.Add, sympy.Function) for variant in variants
    ):
        return False  # the unit is the equation's
    with np.errstate(all="ignore"):
        slopes = formula.slopes(target.columns, list(formula.values), True) * target.columns
    stretches = target.whiten(np.nan_to_num(slopes))
    axes = np.linalg.qr(unit_columns(found.jacobian)[0])[0]
    new = np.linalg.norm(stretches - stretches @ axes @ axes.T, axis=1)
    waves = formula.template.atoms(sympy.sin, sympy.cos)
    angles = {symbol.name for wave in waves for symbol in wave.free_symbols}
    return any(
        rest > 1e-6 * np.linalg.norm(whole) and not (name in angles and rest > 1 / _RADIANS)
        for name, whole, rest in zip(formula.inputs, stretches, new)
    )


@lru_cache(4096)
def _has_a_bare_input(template: sympy.Expr, constants: tuple[sympy.Symbol, ...]) -> bool:
    """Whether a function's argument, or more than one term of a sum, lacks a constant."""
    sums = template.atoms(sympy.Add)
    bare = [[t for t in total.args if t.free_symbols.isdisjoint(constants)] for total in sums]
    arguments = [f.args[0] for f in template.atoms(sympy.Function) if f.func is not sympy.Abs]
    terms = [term for argument in arguments for term in sympy.Add.make_args(argument)]
    return any(len(terms) > 1 for terms in bare) or any(
        term.free_symbols.isdisjoint(constants) for term in terms
    )
