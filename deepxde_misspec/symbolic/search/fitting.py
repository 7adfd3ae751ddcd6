"""Fit a formula's constants to the target curve, and keep the fits made so far."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy

from ..formulas.formula import Formula
from ..formulas.grammar import is_allowed
from .target import SearchTarget

_STEPS = 20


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
        if known is None and (
            not is_allowed(formula, self.operators) or _has_idle_one(formula, self.target)
        ):
            return None
        found = fit(formula, self.target)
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
        if _has_pole(fitted, target):
            return None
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


def _has_pole(formula: Formula, target: SearchTarget) -> bool:
    """Whether a denominator changes sign between the points."""
    for power in formula.template.atoms(sympy.Pow):
        if power.exp.is_negative:
            below = replace(formula, template=power.base)
            values = below.evaluate(target.columns, list(np.array(formula.values)))
            if values.min() <= 0 <= values.max():
                return True
    return False


def _has_idle_one(formula: Formula, target: SearchTarget) -> bool:
    """Whether 1 is added to a bare term of another size, which only the units could explain."""
    for node in formula.template.atoms(sympy.Add):
        one, rest = node.as_coeff_Add()
        if abs(one) == 1 and rest.free_symbols.isdisjoint(formula.constants):
            with np.errstate(all="ignore"):
                values = replace(formula, template=rest).evaluate(target.columns, formula.values)
            if not 0.1 < abs(values).max() < 10:
                return True
    return False
