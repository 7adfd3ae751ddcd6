"""What `discover` returns: laws with intervals and weights, in a ranked list."""

# Users hold these classes, so what the rest of the package needs of them is given by functions.
# ruff: noqa: SLF001

import html
from collections.abc import Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
import sympy

from .._messages import Tabular
from ..estimation.result import number, parameter_values
from ..linalg.arrays import Array
from ..posterior.inputs import stacked_inputs
from ..posterior.posterior import Posterior
from ..posterior.samples import Samples
from .formulas.formula import Formula
from .outcome import Outcome
from .subject import Subject

_SHOWN = 6
# A rival with at least this fraction of the first law's weight cannot be told from it.
_CLOSE = 0.1
_UNDETERMINED = 100.0  # an interval this many times as wide as its value is not printed


class Law:
    """One formula, with its constants refitted through the equation. Only `discover` makes one.

    Call it on its inputs, by position or by name, for NumPy values: `law(u=values)`.

    Attributes
    ----------
    expression : sympy.Expr
        The formula with its fitted constants, in `sympy.Symbol(name)` for each input.
    template : sympy.Expr
        The same with the constants' names.
    inputs : tuple of str
        The names of the inputs.
    weight : float
        The chance that it is the right formula, under the prior on forms.
    complexity : int
        The number of operands and operations.
    chi2 : float
        The sum of its squared residuals, each divided by its noise.
    equation : int or None
        The equation that it corrects; None for a condition or a Function.
    """

    def __init__(self, outcome: Outcome, subject: int, candidate: int) -> None:
        ranking, self._outcome, self._place = outcome.ranking, outcome, subject
        self._choice, self._searched = (
            ranking.with_one(subject, candidate),
            ranking.formulas[subject][candidate],
        )
        self.template: sympy.Expr = self._searched.template
        self.inputs, self.complexity = self._searched.inputs, self._searched.complexity
        self.weight = float(ranking.weights[subject].candidates[candidate])
        self.equation = ranking.refitter.subjects[subject].equation

    @cached_property
    def _formula(self) -> Formula:
        """A law of little weight is refitted when it is first looked at."""
        refit = self._outcome.refit(self._choice)
        return refit.formulas[self._place] if refit else self._searched

    @cached_property
    def expression(self) -> sympy.Expr:
        return self._formula.expression()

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
        own = refit.terms[self._place].constants if refit else []
        return {str(name): parameters[c.name] for name, c in zip(self._searched.constants, own)}

    @property
    def parameters(self) -> dict[str, Samples]:
        """The equation's own parameters, refitted with this law. Use these with it."""
        own = self._outcome.posterior.parameters
        return {name: posterior_of(self).parameters[name] for name in own}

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
        return self._formula.evaluate(list(x.T), self._formula.values).reshape(shape)

    def __repr__(self) -> str:
        return f"Law({rounded(self)}, weight={self.weight:.2g})"

    def _repr_latex_(self) -> str:
        return f"${self.latex}$"


def rounded(law: Law) -> sympy.Expr:
    """The expression to four digits."""
    return law._formula.expression(digits=4)


def posterior_of(law: Law) -> Posterior:
    """Laplace's posterior of the problem with this law in it, and the best for any other term."""
    if (found := law._outcome.posterior_with(law._choice)) is None:
        raise FloatingPointError(
            f"The equation has no solution with {law.template}; use another law."
        )
    return found


class Laws(Tabular, Sequence[Law]):
    """What `discover` returns: laws, best first. Nothing else makes one.

    For several equations: the best of each, then the second best, and so on.

    Attributes
    ----------
    engine : str
        The search engine that ran: "operon", "pysr" or "sums"; "none" for an exact constant.
    ambiguous : bool
        Whether the data cannot tell the first law from another.
    edges : dict
        With `edges=True`: for each law's `equation`, the expressions that fit the lower and the
        upper edge of the band (the mean less and plus two standard deviations).
    unexplained : float
        The chance that no candidate is right: what a free term would fit better. For several
        equations, the largest.
    unlisted : float
        The weight of the candidates that are not listed; likewise. With the two, the weights of
        one term's laws add up to one.
    ranges : dict
        For each input, the least and the greatest value that the data reached.
    agreement : dict
        For each input, how far beyond that range the laws agree within 10%, counted by weight.
    warnings : tuple of str
        What should not be trusted.
    """

    def __init__(
        self,
        outcome: Outcome,
        count: int,
        engine: str,
        edges: dict[int | None, tuple[sympy.Expr, sympy.Expr]],
        warnings: tuple[str, ...],
    ) -> None:
        self._outcome, ranking = outcome, outcome.ranking
        self._rankings = []
        for subject, (formulas, weights) in enumerate(zip(ranking.formulas, ranking.weights)):
            always = [i for i in weights.order if formulas[i].stated or not formulas[i].uses_inputs]
            listed = always + [i for i in weights.order if i not in always][:count]
            self._rankings.append([Law(outcome, subject, i) for i in weights.order if i in listed])
        rankings = self._rankings
        self._laws = [r[i] for i in range(max(map(len, rankings))) for r in rankings if i < len(r)]
        self.engine, self.edges, self.warnings = engine, edges, warnings
        self.ambiguous = any(len(_rivals(own)) > 1 for own in rankings)
        self._unlisted = [
            max(weights.candidates.sum() - sum(law.weight for law in own), 0.0)
            for weights, own in zip(ranking.weights, rankings)
        ]
        self.unexplained = max(weights.unexplained for weights in ranking.weights)
        self.unlisted = float(max(self._unlisted))
        self.ranges, self.agreement, self._part_between = outcome.reach

    @overload
    def __getitem__(self, index: int) -> Law: ...
    @overload
    def __getitem__(self, index: slice) -> list[Law]: ...
    def __getitem__(self, index: int | slice) -> Law | list[Law]:
        return self._laws[index]

    def __len__(self) -> int:
        return len(self._laws)

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        rows, notes = [("corrects", "weight", "formula", "constants (95% interval)")], []
        ranking = self._outcome.ranking
        for own, subject, weights, unlisted in zip(
            self._rankings, ranking.refitter.subjects, ranking.weights, self._unlisted
        ):
            place = " ".join(map(str, subject.target or ()))
            for rank, law in enumerate(own):
                if rank < 3 or (rank < _SHOWN and law.weight >= 0.01) or law._searched.stated:
                    rows.append((place, f"{law.weight:.3f}", str(law.template), _constants(law)))
                else:
                    unlisted += law.weight
            rows.append((place, f"{unlisted:.3f}", "other formulas", ""))
            rows.append((place, f"{weights.unexplained:.3f}", "none of these", ""))
            if (count := len(_rivals(own))) > 1:
                which = f" for {place}" * (len(self._rankings) > 1)
                notes.append(f"The data cannot tell the first {count} formulas{which} apart.")
        if names := ", ".join(self._outcome.posterior.parameters):
            notes.append(f"Each formula holds with its own {names}, in `law.parameters`.")
        notes += self._reach_notes()
        notes += [
            f"Edges of the band: {lower.evalf(4)} and {upper.evalf(4)}"
            for lower, upper in self.edges.values()
        ]
        notes += [f"Warning: {warning}" for warning in self.warnings]
        first = int(len(self._rankings) == 1)
        headline = f"The best of {len(self)} formulas (search engine: {self.engine})."
        return headline, [row[first:] for row in rows], notes

    def _reach_notes(self) -> list[str]:
        spans = ", ".join(
            f"{n} from {low:.3g} to {high:.3g}" for n, (low, high) in self.ranges.items()
        )
        places = [
            f"{name} {side} {end:.3g}"
            for name, ends in self.agreement.items()
            for side, end in zip(("below", "above"), ends)
            if np.isfinite(end)
        ]
        places += ["combinations of the inputs that were not measured"] * self._part_between
        parting = f" The laws part by over 10% for {', '.join(places)}." * bool(places)
        return [f"The data decide for {spans}.{parting}"]

    def _repr_html_(self) -> str:
        """Notebooks typeset what stands between dollar signs."""
        text = super()._repr_html_()
        for law in self:
            plain, typeset = (html.escape(f(law.template)) for f in (str, sympy.latex))
            text = text.replace(f">{plain}<", f">${typeset}$<")
        return text


def rankings_of(laws: Laws) -> list[tuple[Subject, list[Law]]]:
    """Each term that was described, with its laws."""
    return list(zip(laws._outcome.ranking.refitter.subjects, laws._rankings))


def drawn_posteriors(
    laws: Laws, draws: int, rng: np.random.Generator
) -> list[tuple[Posterior, int]]:
    """Posteriors with the number of draws that their weights give them, the weightiest first."""
    return laws._outcome.drawn(draws, rng)


def _constants(law: Law) -> str:
    """The value and the interval of each constant and of each parameter."""
    if (refit := law._outcome.refit(law._choice)) is None:
        return "no solution"
    fitted = parameter_values(refit.fit.space, refit.fit.state.values)
    values: list[Any] = [*law._formula.values, *(fitted[name] for name in law.parameters)]
    entries = []
    for value, (name, samples) in zip(values, [*law.constants.items(), *law.parameters.items()]):
        lower, upper = samples.interval(0.95)
        loose = np.all(upper - lower > _UNDETERMINED * abs(value))
        span = "not determined" if loose else f"{number(lower, 4)} to {number(upper, 4)}"
        entries.append(f"{name} = {number(value)} ({span})")
    return ", ".join(entries)


def _rivals(ranking: list[Law]) -> list[Law]:
    return [law for law in ranking if law.weight >= _CLOSE * ranking[0].weight]
