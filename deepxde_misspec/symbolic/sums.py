"""A systematic search through sums of up to three simple terms."""

import numpy as np
import sympy

from .fitting import Fit, Pool, unit_columns
from .formula import Formula
from .terms import Term, simple_terms

# For sums of one, two and three terms: how many to fit for their promise, and how many more for
# their simplicity. Two plain terms may fit badly until the third arrives, as in x - sin(x) + v.
_BEAM = ((90, 40), (70, 40), (50, 0))
_SPARE = sympy.symbols("a b c", cls=sympy.Dummy)


def add_sums(pool: Pool) -> None:
    """Fill the pool by a beam search that adds one term at a time."""
    terms = simple_terms(pool.target, pool.operators)
    curves = np.vstack([term.curves for term in terms])
    edges = np.cumsum([0, *(len(term.curves) for term in terms)])
    sizes = np.array([len(term.formula.constants) for term in terms])
    lengths = np.array([-term.formula.log_prior for term in terms])

    zero = pool.add(Formula(sympy.Integer(0), pool.target.names, (), ()))
    beam: dict[frozenset[int], Fit] = {} if zero is None else {frozenset(): zero}
    for promising, simple in _BEAM:
        offers = []
        for members, parent in beam.items():
            chi2 = _misfit_with_each(parent, curves)
            length = lengths - parent.formula.log_prior
            count = sizes + len(parent.formula.constants)
            scores = pool.target.cost(np.minimum.reduceat(chi2, edges[:-1]), count) + length
            offers += [
                (scores[i], length[i], i, members, chi2[edges[i] : edges[i + 1]])
                for i in range(len(terms))
                if i not in members
            ]

        # A sum can be reached from each of its parts: start from the one that promises most.
        distinct: dict[frozenset[int], tuple] = {}
        for offer in sorted(offers, key=lambda offer: offer[0]):
            distinct.setdefault(offer[3] | {offer[2]}, offer)
        keys = list(distinct)
        plainest = sorted(keys[promising:], key=lambda key: distinct[key][1])[:simple]

        parents, beam = beam, {}
        for key in keys[:promising] + plainest:
            if pool.expired:
                return
            _, _, i, members, chi2 = distinct[key]
            found = pool.add(_extend(parents[members].formula, terms[i], int(chi2.argmin())))
            if found is not None:
                beam[key] = found


def _misfit_with_each(parent: Fit, curves: np.ndarray) -> np.ndarray:
    """The chi-square once each curve is added, with the parent's constants free to first order."""
    basis = np.linalg.qr(unit_columns(parent.jacobian)[0])[0]
    residual = parent.residual - basis @ (basis.T @ parent.residual)
    new = 1.0 - np.sum((curves @ basis) ** 2, axis=1)
    gain = np.where(new > 1e-13, (curves @ residual) ** 2 / np.maximum(new, 1e-13), 0.0)
    return np.maximum(residual @ residual - gain, 0.0)


def _extend(formula: Formula, term: Term, start: int) -> Formula:
    fresh = _SPARE[: len(term.formula.constants)]
    added = term.formula.template.xreplace(dict(zip(term.formula.constants, fresh)))
    values = dict(zip((*formula.constants, *fresh), (*formula.values, *term.starts[start])))
    return Formula.from_template(formula.template + added, formula.inputs, values)
