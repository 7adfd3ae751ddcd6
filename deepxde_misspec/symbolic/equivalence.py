"""Formulas that take the place of a written term, and formulas that give the same equation."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy

from ..linalg.arrays import Array, rms
from .formulas.formula import Formula
from .formulas.knowledge import OwnTerm
from .formulas.scales import B
from .subject import Subject

_SAME = 0.02  # the difference of two corrected equations, against the size of the correction
_REMOVAL = 0.7  # nats: a variant is as likely to stand for its origin as to stand beside it
_GONE = 0.5  # a written term may be gone if what is left of it is this small beside its variant


def replacements(subject: Subject, formula: Formula, parameters: dict) -> Iterator[Formula]:
    """The formula with a written term taken out, where it has a variant that could stand for it.

    So k x + c sin x becomes k sin x. `parameters` are the values that were fitted with it.
    """
    values = dict(zip(formula.constants, formula.values))
    columns, terms = list(subject.columns.values()), sympy.Add.make_args(formula.template)

    def curve(template: sympy.Expr) -> Array:
        return replace(formula, template=template).evaluate(columns, formula.values)

    for term in terms:
        variant = subject.knowledge.variants.get(*replace(formula, template=term).terms)
        if variant is None or variant.normaliser is None:
            continue
        origin = variant.origin
        amplitude, shape = term.as_independent(*map(sympy.Symbol, formula.inputs), as_Add=False)
        others = [own for own in terms if own != term and (own / origin.shape) not in values]
        rest = formula.template - term - sympy.Add(*others)
        left = float(origin.factor.xreplace(parameters)) * curve(origin.shape) + curve(rest)
        if not rms(left) < _GONE * rms(curve(term)) or (tied := _factor(subject, origin)) is None:
            continue
        kept = Formula.from_template(term + sympy.Add(*others), formula.inputs, values)
        prior = kept.log_prior + subject.knowledge.credit(kept) - _REMOVAL
        if tied:  # the term's own parameter becomes the amplitude
            shape *= variant.normaliser.xreplace({B: next(iter(shape.free_symbols & {*values}), B)})
            term, sign = origin.factor * shape, origin.factor / tied[0]
            whole = curve(formula.template - sympy.Add(*others) - rest) + left
            values[tied[0]] = float(whole @ curve(shape) / np.sum(curve(shape) ** 2) / sign)
            # The parameter's flat prior is one on the size of its term, in any units.
            prior += math.log(rms(curve(shape)) / rms(curve(origin.shape)))
        gone = sympy.nsimplify(origin.factor, rational=True) * origin.shape
        found = Formula.from_template(
            term + sympy.Add(*others) - gone, formula.inputs, values, tied
        )
        yield replace(found, credit=prior - found.log_prior, replaces=True)


def _factor(subject: Subject, term: OwnTerm) -> list[sympy.Symbol] | None:
    """The one parameter that multiplies a term, or none; None if the factor is anything else."""
    _, symbol = term.factor.as_coeff_Mul()
    if symbol == 1:
        return []
    return [symbol] if symbol.is_Symbol and symbol.name in subject.written.free else None


def merged(subject: Subject, formulas: list[Formula], weights: Array) -> Array:
    """The weights, with those of formulas that give one corrected equation added up.

    They are compared beyond the data too, and apart from what the parameters can add.
    """
    table, weights = subject.knowledge.plausible(), weights.copy()
    effects = np.reshape(list(subject.written.effects(table).values()), (-1, len(table[0])))
    axes = np.linalg.qr(effects[np.linalg.norm(effects, axis=1) > 0].T)[0]
    # Of two that are about equally likely, the one with fewer constants stands for both.
    keys = [
        (not own.stated, -weight / 3.0 ** len(own.free_constants))
        for own, weight in zip(formulas, weights)
    ]
    kept: dict[int, Array] = {}
    for index in sorted(np.flatnonzero(weights > 0).tolist(), key=keys.__getitem__):
        with np.errstate(all="ignore"):
            curve = formulas[index].evaluate(table, list(np.array(formulas[index].values)))
            curve = curve - axes @ (axes.T @ curve)
            same = [
                i
                for i, other in kept.items()
                if rms(curve - other) <= _SAME * rms(other) + 1e-6 * subject.size
                and weights[i] > weights[index] / 30
            ]
        if same and not formulas[index].stated:
            weights[same[0]], weights[index] = weights[same[0]] + weights[index], -1.0
        else:
            kept[index] = curve
    return weights
