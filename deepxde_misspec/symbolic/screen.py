"""Weigh many formulas on arrays, in the problem linearised about the best refit so far."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..linalg.arrays import Array
from ..linalg.sines import process_features
from .formulas.formula import Formula
from .subject import Subject, prior_widths

_NEGLIGIBLE = 1e-7  # the share of a curve that the reduced basis may lose
_WRONG = 0.03  # the share of a formula that a free term must have to make it wrong
# The sizes of a term that no formula has, as signal-to-noise ratios of its most visible mode.
_SIZES = np.logspace(0.5, 6.5, 7)


@dataclass(frozen=True)
class Estimate:
    """A formula with better constants, and what it gains on the refit's own."""

    formula: Formula
    neg_log_likelihood: float
    occam: float


class Screen:
    """For one subject that is added to equations. The nuisance parameters are projected out."""

    def __init__(
        self,
        subject: Subject,
        own: Formula,
        formulas: list[Formula],
        table: Array,
        points: Array | None,
        projected: Callable[[Array], Array],
        estimated: int,
        exact: int = 0,
    ) -> None:
        """`table` has the inputs at some `points` of the refit with the formula `own`.

        `projected(curves)` gives its residuals, and beside them what each curve would add. The
        formula's constants are held there, so that others can take their place. The noise is
        `estimated` for so many measurements, and so many `exact` rows may be met to a tolerance.
        """
        self._subject, self._own, self._estimated, self._exact = subject, own, estimated, exact
        present = self._own.evaluate(list(table.T), self._own.values)
        curves = [_curves(formula, list(table.T), present) for formula in (self._own, *formulas)]
        smooth = [process_features(table, 1.0), process_features(table, 0.4)]
        smooth += [] if points is None else [process_features(points, 0.4)]
        every = [*curves, *smooth]
        basis = _basis(np.hstack([curve for curve in every if curve is not None]))
        root: Any = np.linalg.qr(projected(basis), mode="r")
        self._r = root[:, 0]
        seen = [None if curve is None else root[:, 1:] @ (basis.T @ curve) for curve in every]
        self._seen, self._size = seen[: len(curves)], np.linalg.norm(present)
        # What the formula's own constants could do is no part of a free term.
        axes = np.linalg.qr(np.asarray(curves[0])[:, 1:])[0]
        shapes = [curves - axes @ (axes.T @ curves) for curves in smooth]
        self._smooth: list[tuple[Any, Array]] = list(zip(seen[len(curves) :], shapes))
        self._formulas = formulas

    def estimates(self) -> list[Estimate | None]:
        """One for each formula; None where it is not finite."""
        _, chi2, occam = self._fitted(self._own, self._seen[0])
        count = self._estimated
        found: list[Estimate | None] = []
        for formula, seen in zip(self._formulas, self._seen[1:]):
            if seen is None:
                found.append(None)
                continue
            better, own_chi2, own_occam = self._fitted(formula, seen)
            rise = own_chi2 - chi2
            rise = count * np.log1p(max(rise / count, -0.99)) if count else rise
            found.append(Estimate(better, rise / 2, own_occam - occam))
        return found

    def free_term(self, temperature: float) -> tuple[float, float]:
        """Two logs that add up to the Bayes factor for a free term beside the refit's formula.

        The first is of the terms that are large enough to make the formula wrong.
        """
        seen = np.asarray(self._seen[0])
        axes = np.linalg.qr(seen[:, 1:])[0]
        factors, sizes = [np.full(1, -np.inf)], [np.zeros(1)]
        for own, curves in self._smooth:
            modes, strengths, shapes = np.linalg.svd(own - axes @ (axes.T @ own), False)
            if strengths[0] > 0:
                ratios = _SIZES * (strengths[:, None] / strengths[0]) ** 2
                scores = (self._r @ modes)[:, None] * ratios / (1 + ratios)
                gain = np.maximum(self._r @ modes @ scores - self._exact, 0)
                factors.append((gain / temperature - np.log1p(ratios).sum(axis=0)) / 2)
                means = curves @ shapes.T @ (scores / np.maximum(strengths[:, None], 1e-300))
                sizes.append(np.linalg.norm(means, axis=0))
        found = np.concatenate(factors) - np.log(len(self._smooth) * len(_SIZES))
        large = np.concatenate(sizes) > _WRONG * self._size
        found = np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)
        return float(np.logaddexp.reduce(found[large])), float(np.logaddexp.reduce(found[~large]))

    def _fitted(self, formula: Formula, seen: Array | None) -> tuple[Formula, float, float]:
        """A step of Gauss and Newton: the formula, its chi-squared and its log Occam factor."""
        assert seen is not None
        widths = np.array(prior_widths(self._subject, formula))
        matrix = np.vstack([seen[:, 1:] * widths, np.eye(len(widths))])
        r = np.r_[self._r + seen[:, 0], formula.values / widths]
        axes, root = np.linalg.qr(matrix)
        step = -np.linalg.solve(root, axes.T @ r)
        better = replace(formula, values=tuple((formula.values + step * widths).tolist()))
        return (
            self._subject.knowledge.penalised(better),
            float(np.sum((r + matrix @ step) ** 2)),
            -np.log(abs(root.diagonal())).sum(),
        )


def _curves(formula: Formula, columns: list[Array], present: Array) -> Array | None:
    """What the formula would add to the residuals, and its derivative by each constant."""
    with np.errstate(all="ignore"):
        change = formula.evaluate(columns, list(np.array(formula.values))) - present
        curves = np.vstack([change, formula.slopes(columns, list(formula.values), False)]).T
        return curves if np.isfinite(np.sum(curves**2)) else None


def _basis(curves: Array) -> Array:
    """Orthonormal columns that span these."""
    norms = np.linalg.norm(curves, axis=0)
    unit = curves[:, norms > 0] / norms[norms > 0]
    spectrum, mixtures = np.linalg.eigh(unit.T @ unit)
    return np.linalg.qr(unit @ mixtures[:, spectrum > _NEGLIGIBLE**2 * spectrum[-1]])[0]
