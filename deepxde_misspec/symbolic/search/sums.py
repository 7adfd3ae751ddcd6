"""A systematic search through sums of up to three simple terms."""

import numpy as np
import sympy

from ..formulas.formula import Formula
from .fitting import FormulaFit, Pool, unit_columns
from .terms import LibraryTerm, simple_terms

# For sums of one, two and three terms: how many to fit for their promise, and how many more for
# their simplicity. Two plain terms may fit badly until the third arrives, as in x - sin(x) + v.
_BEAM = ((40, 30), (40, 25), (25, 0))
# Beyond the first few, a sum is fitted only if it promises to come within so many nats of the best.
_FIRST, _REACH = 8, 9.0
_SPARE = sympy.symbols("a b c", cls=sympy.Dummy)


def add_sums(pool: Pool, width: int = 1) -> None:
    """Fill the pool by a beam search that adds one term at a time."""
    terms = simple_terms(pool.target, pool.operators)
    curves = np.vstack([term.curves for term in terms])
    edges = np.cumsum([0, *(len(term.curves) for term in terms)])
    sizes = np.array([len(term.formula.constants) for term in terms])
    lengths = np.array([-term.formula.log_prior for term in terms])
    zero = pool.add(Formula(sympy.Integer(0), pool.target.names, (), ()))
    beam: dict[frozenset[int], FormulaFit] = {} if zero is None else {frozenset(): zero}
    for promising, simple in _BEAM:
        if not (parents := list(beam.items())):
            return
        chi2 = np.array([_misfit_with_each(parent, curves) for _, parent in parents])
        length = lengths - np.array([[parent.formula.log_prior] for _, parent in parents])
        count = sizes + np.array([[len(parent.formula.constants)] for _, parent in parents])
        scores = pool.target.cost(np.minimum.reduceat(chi2, edges[:-1], axis=1), count) + length
        best, beam, tried = (
            min(found.score for found in pool.fits.values()),
            {},
            set[frozenset[int]](),
        )
        # A sum can be reached from each of its parts: start from the one that promises most.
        for order, most in ((scores, width * promising), (length + 1e-6 * scores, simple)):
            taken = 0
            for row, i in zip(*np.unravel_index(np.argsort(order, axis=None), order.shape)):
                members, parent = parents[row]
                far = (
                    order is scores
                    and taken >= width * _FIRST
                    and order[row, i] > best + width * _REACH
                )
                if taken == most or far or pool.expired:
                    break
                if i in members or (key := members | {i}) in tried:
                    continue
                tried, taken = tried | {key}, taken + 1
                if members and length[row, i] > best + width * _REACH:  # even if it fits exactly
                    continue
                start = int(chi2[row, edges[i] : edges[i + 1]].argmin())
                if (found := pool.add(_extend(parent.formula, terms[i], start))) is not None:
                    beam[key], best = found, min(best, found.score)


def _misfit_with_each(parent: FormulaFit, curves: np.ndarray) -> np.ndarray:
    """The chi-square once each curve is added, with the parent's constants free to first order."""
    basis = np.linalg.qr(unit_columns(parent.jacobian)[0])[0]
    residual = parent.residual - basis @ (basis.T @ parent.residual)
    new = 1.0 - np.sum((curves @ basis) ** 2, axis=1)
    gain = np.where(new > 1e-13, (curves @ residual) ** 2 / np.maximum(new, 1e-13), 0.0)
    return np.maximum(residual @ residual - gain, 0.0)


def _extend(formula: Formula, term: LibraryTerm, start: int) -> Formula:
    fresh = _SPARE[: len(term.formula.constants)]
    added = term.formula.template.xreplace(dict(zip(term.formula.constants, fresh)))
    values = dict(zip((*formula.constants, *fresh), (*formula.values, *term.starts[start])))
    return Formula.from_template(formula.template + added, formula.inputs, values)
