"""One formula that `discover` found, with its intervals and its weight, and how it is written."""

# Users hold this class, so what the rest of the package needs of it is given by functions.
# ruff: noqa: SLF001

import itertools
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from ..estimation.summary import number
from ..expression.typeset import Text, solved
from ..linalg.arrays import Array
from ..posterior.arguments import stacked_inputs
from ..posterior.base import Posterior
from ..posterior.samples import Samples
from .formulas.formula import Formula
from .outcome import Outcome
from .refit import Refit
from .subject import Subject

_UNDETERMINED = 100.0  # an interval this many times as wide as its value is not printed
NOT_DETERMINED = "not determined"


class Law:
    """One formula, with its constants refitted through the equation. Only `discover` makes one.

    Call it on its inputs, by position or by name, for NumPy values: `law(u=values)`.

    Attributes
    ----------
    expression : sympy.Expr
        The formula with its fitted constants, in `sympy.Symbol(name)` for each input.
    template : sympy.Expr
        The same with the constants' names.
    terms : dict
        For each equation that it corrects, what it adds to that residual, like `expression`.
    equations : list of sympy.Expr
        The whole corrected system, like `model.equations`, with the best law for any other term.
        The parameters are symbols, whose values are in `parameters`.
    inputs : tuple of str
        The names of the inputs.
    weight : float
        The chance that it is the right formula, under the prior on forms.
    complexity : int
        The number of operands and operations.
    chi2 : float
        The sum of its squared residuals, each divided by its noise.
    equation : int or None
        The equation that it corrects, or the first that shares it; None for a condition or a
        Function.
    """

    def __init__(self, outcome: Outcome, subject: int, candidate: int, refit: bool = True) -> None:
        """Without `refit`, its constants are the best that are known already."""
        ranking, self._outcome, self._place = outcome.ranking, outcome, subject
        self._choice, self._searched = (
            ranking.with_one(subject, candidate),
            ranking.formulas[subject][candidate],
        )
        self._subject = ranking.refitter.subjects[subject]
        self._names = _apart(self._searched, self._subject)
        own_names = {} if self._searched.stated else self._names
        self.template: sympy.Expr = self._searched.template.xreplace(own_names)
        self._keys = [str(own_names.get(name, name)) for name in self._searched.constants]
        self.inputs, self.complexity = self._searched.inputs, self._searched.complexity
        self.weight = float(ranking.weights[subject].candidates[candidate])
        self.equation = self._subject.equation
        if not refit:
            self._formulas = tuple(ranking.formula(*chosen) for chosen in enumerate(self._choice))

    @cached_property
    def _formulas(self) -> tuple[Formula, ...]:
        """One for each term. A law of little weight is refitted when it is first looked at."""
        refit, searched = self._outcome.refit(self._choice), self._outcome.ranking.formulas
        return (
            refit.formulas
            if refit
            else tuple(formulas[i] for formulas, i in zip(searched, self._choice))
        )

    @property
    def _formula(self) -> Formula:
        return self._formulas[self._place]

    @cached_property
    def expression(self) -> sympy.Expr:
        return _cut_off(self._formula.expression(), self._formula, self._subject)

    @property
    def terms(self) -> dict[int, sympy.Expr]:
        return self._subject.written.terms(self.expression)

    @cached_property
    def equations(self) -> list[sympy.Expr]:
        found = self._subject.written.equations
        for formula, subject in zip(self._formulas, self._outcome.ranking.refitter.subjects):
            term = _cut_off(formula.expression(keep_tied=True), formula, subject)
            if subject.target is None:
                function = sympy.Lambda(tuple(map(sympy.Symbol, formula.inputs)), term)
                found = [
                    equation.replace(sympy.Function(subject.name), function) for equation in found
                ]
            else:
                found = subject.written.corrected(found, term)
        return found

    @property
    def chi2(self) -> float:
        refit = self._outcome.refit(self._choice)
        return refit.chi2 if refit else np.inf

    @property
    def latex(self) -> str:
        """The expression in LaTeX, to four digits."""
        return sympy.latex(rounded(self))

    @property
    def constants(self) -> dict[str, Samples]:
        """The draws of each constant of `template`."""
        parameters, refit = posterior_of(self).parameters, self._outcome.refit(self._choice)
        names = refit.names[self._place] if refit else []
        return {key: parameters[name] for key, name in zip(self._keys, names)}

    @property
    def parameters(self) -> dict[str, Samples]:
        """The equation's own parameters, refitted with this law. Use these with it."""
        estimates = self._outcome.posterior.parameters
        return {name: posterior_of(self).parameters[name] for name in estimates}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95% interval of each constant of `template`."""
        bounds = {name: samples.interval(0.95) for name, samples in self.constants.items()}
        return {name: (float(lower), float(upper)) for name, (lower, upper) in bounds.items()}

    def __call__(self, *columns: Any, **named: Any) -> Array:
        """The formula's values. Inputs go by position or by name, and broadcast together."""
        unused = {
            name: 0.0
            for name in self.inputs[len(columns) :]
            if sympy.Symbol(name) not in self.template.free_symbols
        }
        table = (
            len(columns) == 1
            and not named
            and np.shape(columns[0])[1:] == (len(self.inputs),) != (1,)
        )
        x, shape = stacked_inputs(
            "The law", self.inputs, columns, named if table else unused | named
        )
        found = self._formula.evaluate(list(x.T), self._formula.values)
        return np.clip(found, *self._subject.bounds).reshape(shape)

    def __repr__(self) -> str:
        return f"Law({'; '.join(shown(self))}, weight={self.weight:.2g})"

    def _repr_latex_(self) -> str:
        return f"${self.latex}$"


def _apart(formula: Formula, subject: Subject) -> dict[sympy.Symbol, sympy.Symbol]:
    """Other names for the constants that have a name which the equations use."""
    equations = sympy.Tuple(*subject.written.equations)
    used = {str(symbol) for symbol in equations.free_symbols}
    used |= {atom.name for atom in equations.atoms(AppliedUndef)}
    taken, found = used | set(map(str, formula.template.free_symbols)), {}
    for constant in formula.free_constants:
        if constant.name in used:
            stem = constant.name.rstrip("0123456789")
            taken.add(
                name := next(n for i in itertools.count() if (n := f"{stem}{i}") not in taken)
            )
            found[constant] = sympy.Symbol(name)
    return found


def _cut_off(expression: sympy.Expr, formula: Formula, subject: Subject) -> sympy.Expr:
    """With the bounds of a Function, if the formula comes anywhere near leaving them."""
    if subject.knowledge.leaves_bounds(formula):
        for cut, bound in zip((sympy.Max, sympy.Min), subject.bounds):
            expression = (
                cut(bound, expression, evaluate=False) if np.isfinite(bound) else expression
            )
    return expression


def rounded(law: Law) -> sympy.Expr:
    """The expression to four digits."""
    return _cut_off(law._formula.expression(digits=4), law._formula, law._subject)


def search_of(law: Law) -> Outcome:
    return law._outcome


def refit_of(law: Law) -> Refit | None:
    return law._outcome.refit(law._choice)


def shown(law: Law, style: type[Text] = Text) -> list[str]:
    """The equations that a law corrects, with numbers in them and solved where they can be."""
    written = law._subject.written
    write = style(written.coordinates)
    if not written.shares:
        return [style(()).equation(_left_side(law), law.expression)]
    fitted = refit.parameters if (refit := refit_of(law)) else written.values
    sides = (
        solved(_expanded(written.renamed(law.equations[i])), written.coordinates)
        for i in written.shares
    )
    return [
        write.equation(*(_expanded(expression.xreplace(fitted)) for expression in both))
        for both in sides
    ]


def _left_side(law: Law) -> sympy.Expr:
    """Of a law that corrects no equation."""
    return sympy.Function(law._subject.name)(*map(sympy.Symbol, law.inputs))


def _expanded(expression: sympy.Expr) -> sympy.Expr:
    """With like terms gathered. Quotients and the insides of functions stay as they are."""
    terms = sympy.Add.make_args(expression)
    return sympy.Add(
        *(t if sympy.denom(t) != 1 else sympy.expand_mul(t, deep=False) for t in terms)
    )


def posterior_of(law: Law) -> Posterior:
    """Laplace's posterior of the problem with this law in it, and the best for any other term."""
    if (found := law._outcome.posterior_with(law._choice)) is None:
        raise FloatingPointError(
            f"The equation has no solution with {law.template}; use another law."
        )
    return found


def is_stated(law: Law) -> bool:
    """Whether it is one of the user's `forms`."""
    return law._searched.stated


def is_as_written(law: Law) -> bool:
    """Whether it leaves the problem as the user wrote it."""
    subject = law._subject
    return law.template == 0 and subject.target is not None and subject.written.replaced == 0


def form_of(law: Law, style: type[Text] = Text) -> list[str]:
    """Like `shown`, with the names of the constants and the parameters for their values."""
    written, write = law._subject.written, style(law._subject.written.coordinates)
    if not written.shares:
        return [style(()).equation(_left_side(law), law.template)]
    residuals = written.corrected(written.equations, law._searched.template.xreplace(law._names))
    sides = (
        solved(_expanded(written.renamed(residuals[i])), written.coordinates)
        for i in written.shares
    )
    return [write.equation(*map(_expanded, both)) for both in sides]


def constants_of(law: Law) -> list[tuple[str, str, str]]:
    """The name, the value and the 95% interval of each constant and of each parameter."""
    if (refit := refit_of(law)) is None:
        return []
    values: list[Any] = [
        *law._formula.values[: len(law.constants)],
        *map(refit.values.get, law.parameters),
    ]

    names = (str(law._names.get(constant, constant)) for constant in law._searched.constants)
    drawn = [*zip(names, law.constants.values()), *law.parameters.items()]
    return [
        (name, number(value, 4), interval_in_words(value, samples))
        for value, (name, samples) in zip(values, drawn)
    ]


def interval_in_words(value: Any, samples: Samples) -> str:
    lower, upper = samples.interval(0.95)
    # Along a sharply bent valley the draws can leave the estimate behind, and then say nothing.
    astray = np.any(abs(value - np.clip(value, lower, upper)) > 0.1 * (upper - lower))
    if astray or np.all(upper - lower > _UNDETERMINED * abs(value)):
        return NOT_DETERMINED
    return f"{number(lower, 4)} to {number(upper, 4)}"
