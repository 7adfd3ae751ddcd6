"""Formulas that take the place of a written term, and formulas that give the same equation."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy
from scipy.optimize import minimize_scalar

from ..linalg.arrays import Array, rms
from .formulas.formula import Formula
from .formulas.knowledge import OwnTerm, Variant
from .formulas.scales import A, B
from .subject import Subject

_SAME = 0.02  # the difference of two corrected equations, against the size of the correction
_REMOVAL = 0.7  # nats: a variant is as likely to stand for its origin as to stand beside it
# A variant is tried if it misses no more than this share of what the formula does to its origin.
_NEAR, _TRIED = 0.25, 3
_RADIANS = 0.1  # how near to one a frequency must be for its input to pass for an angle


def replacements(subject: Subject, formula: Formula, parameters: dict) -> Iterator[Formula]:
    """Formulas in which one variant stands for a written term and all that this one adds to it.

    So k x + c x³ may become k sin x. `parameters` are the values that were fitted with it.
    """
    values, inputs = (
        dict(zip(formula.constants, formula.values)),
        set(map(sympy.Symbol, formula.inputs)),
    )
    terms = sympy.Add.make_args(formula.template)
    for origin in subject.written.own_terms:
        own = [
            term
            for term in terms
            if set() < term.free_symbols & inputs <= origin.shape.free_symbols
        ]
        if not own or origin.inner or (tied := _factor(subject, origin)) is None:
            continue
        plain, added = (_curve(subject, part, values) for part in (origin.shape, sympy.Add(*own)))
        whole = float(origin.factor.xreplace(parameters)) * plain + added
        rest, allowed = formula.template - sympy.Add(*own), _NEAR * _misfit(plain, whole)
        for variant, amplitude, inner in _nearest(subject, origin, whole, allowed):
            shape, known = variant.shape, values | {A: amplitude, B: inner}
            kept = Formula.from_template(A * shape + rest, formula.inputs, known)
            term, prior = A * shape, kept.log_prior + subject.knowledge.credit(kept) - _REMOVAL
            if tied:  # the term's own parameter becomes the amplitude
                unit = sympy.S(variant.normaliser)
                term, scale = origin.factor * unit * shape, unit.subs(B, inner)
                known[tied[0]] = amplitude / float(scale * origin.factor / tied[0])
                # The parameter's flat prior is one on the size of its term, in any units.
                prior += math.log(rms(float(scale) * _curve(subject, shape, known)) / rms(plain))
            gone = sympy.nsimplify(origin.factor, rational=True) * origin.shape
            found = Formula.from_template(term + rest - gone, formula.inputs, known, tied)
            yield replace(found, credit=prior - found.log_prior, replaces=True)


def _curve(subject: Subject, template: sympy.Expr, values: dict) -> Array:
    formula = Formula(template, tuple(subject.columns), tuple(values), ())
    with np.errstate(all="ignore"):
        return formula.evaluate(list(subject.columns.values()), list(np.array([*values.values()])))


def _misfit(curve: Array, goal: Array) -> float:
    """Of the best multiple of a curve."""
    with np.errstate(all="ignore"):
        return float(
            np.nan_to_num(rms(goal - curve * (curve @ goal) / (curve @ curve)), nan=np.inf)
        )


def _nearest(
    subject: Subject, origin: OwnTerm, goal: Array, allowed: float
) -> list[tuple[Variant, float, float]]:
    """The variants that could be this curve, each with its amplitude and its inner constant."""
    found, frequencies = [], {}
    for variant in subject.knowledge.variants.values():
        if variant.origin is not origin or variant.normaliser is None:
            continue

        def misfit(inner: float, shape: sympy.Expr = variant.shape) -> float:
            return _misfit(_curve(subject, shape, {B: inner}), goal)

        inner = min(variant.starts[0], key=misfit)
        if variant.shape.has(B) and inner:
            inner *= math.exp(
                minimize_scalar(lambda x, b=inner: misfit(b * math.exp(x)), bounds=(-1, 1)).x
            )  # type: ignore[misc]
        frequencies[variant.shape] = inner
        waves = variant.shape.atoms(sympy.sin)
        if not variant.shape.has(B) and waves - origin.shape.atoms(sympy.sin):
            general = variant.shape.xreplace({wave: sympy.sin(B * wave.args[0]) for wave in waves})
            if abs(frequencies.get(general, np.inf) - 1) > _RADIANS:
                continue
        if misfit(inner) < allowed:
            curve = _curve(subject, variant.shape, {B: inner})
            found.append(
                (
                    variant.shape.has(B),
                    misfit(inner),
                    (variant, float(curve @ goal / (curve @ curve)), inner),
                )
            )
    return [entry[2] for entry in sorted(found, key=lambda entry: entry[:2])[:_TRIED]]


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
        (not formula.stated, -weight / 3.0 ** len(formula.free_constants))
        for formula, weight in zip(formulas, weights)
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
