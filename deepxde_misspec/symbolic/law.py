"""What `discover` returns: laws with intervals and weights, in a ranked list."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, overload

import numpy as np
import sympy

from .._messages import Tabular
from ..fitting.result import number, parameter_values
from ..inference.inputs import stacked_inputs
from ..inference.laplace import linearised_posterior
from ..inference.posterior import Posterior, sampled_of
from ..inference.sampled import Sampled
from ..inference.samples import Samples
from ..numerics.arrays import Array
from .bending import bent
from .refit import Refit

_DRAWS = 1000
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
        Its share of the evidence among the candidates for the same term.
    complexity : int
        The number of operands and operations.
    chi2 : float
        The sum of its squared residuals, each divided by its noise.
    equation : int or None
        The equation that it corrects; None for a condition or a Function.
    """

    def __init__(
        self, refit: Refit, weight: float, equation: int | None, widening: float, seed: int
    ) -> None:
        self._refit, self._widening, self._seed = refit, widening, seed
        formula = refit.formula
        self.expression: sympy.Expr = formula.expression()
        self.template: sympy.Expr = formula.template
        self.inputs, self.complexity = formula.inputs, formula.complexity
        self.weight, self.chi2, self.equation = weight, refit.chi2, equation

    @property
    def latex(self) -> str:
        """The expression in LaTeX, to four digits."""
        return sympy.latex(self._rounded)

    @property
    def constants(self) -> dict[str, Samples]:
        """The draws of each constant of `template`."""
        names = map(str, self._refit.formula.constants)
        return dict(zip(names, (self._posterior.parameters[name] for name in self._refit.names)))

    @property
    def parameters(self) -> dict[str, Samples]:
        """The equation's own parameters, refitted with this law. Use these with it."""
        parameters = self._posterior.parameters
        return {name: parameters[name] for name in parameters if name not in self._refit.names}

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
        return self._refit.formula.evaluate(list(x.T), self._refit.formula.values).reshape(shape)

    def __repr__(self) -> str:
        return f"Law({self._rounded}, weight={self.weight:.2g})"

    def _repr_latex_(self) -> str:
        return f"${self.latex}$"

    @property
    def _rounded(self) -> sympy.Expr:
        return self._refit.formula.expression(digits=4)

    @cached_property
    def _posterior(self) -> Posterior:
        """Laplace's posterior of the problem with this law in it."""
        posterior = linearised_posterior(self._refit.fit, _DRAWS, self._seed)
        sampled = sampled_of(posterior)
        moves = self._widening * sampled.draws.moves
        if own := [sampled.space.layout.span(name).start for name in self._refit.names]:
            moves[:, own] = bent(self._refit, moves[:, own])
        draws = replace(sampled.draws, moves=moves)
        return Posterior(Sampled(sampled.fit, draws), posterior.diagnostics)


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
    warnings : tuple of str
        What should not be trusted.
    """

    def __init__(
        self,
        rankings: list[list[Law]],
        bands: list[tuple[dict[str, Array], Samples]],
        engine: str,
        edges: dict[int | None, tuple[sympy.Expr, sympy.Expr]],
        warnings: tuple[str, ...],
    ) -> None:
        self._rankings, self._bands = rankings, bands
        self._laws = [r[i] for i in range(max(map(len, rankings))) for r in rankings if i < len(r)]
        self.engine, self.edges, self.warnings = engine, edges, warnings
        self.ambiguous = any(len(_rivals(ranking)) > 1 for ranking in rankings)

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
        for ranking in self._rankings:
            for law in [
                law for law in ranking[:_SHOWN] if law.weight >= 1e-3 or law in ranking[:3]
            ]:
                rows.append((_place(law), f"{law.weight:.3f}", str(law.template), _constants(law)))
            if (count := len(_rivals(ranking))) > 1:
                which = f" for {_place(ranking[0])}" * (len(self._rankings) > 1)
                notes.append(f"The data cannot tell the first {count} formulas{which} apart.")
        if names := ", ".join(self[0].parameters):
            notes.append(f"Each formula holds with its own {names}, in `law.parameters`.")
        notes += [
            f"Edges of the band: {lower.evalf(4)} and {upper.evalf(4)}"
            for lower, upper in self.edges.values()
        ]
        notes += [f"Warning: {warning}" for warning in self.warnings]
        first = int(len(self._rankings) == 1)
        headline = f"The best of {len(self)} formulas (search engine: {self.engine})."
        return headline, [row[first:] for row in rows], notes


def _place(law: Law) -> str:
    """What a law corrects, among several."""
    return " ".join(map(str, law._refit.target or ()))


def _constants(law: Law) -> str:
    """The value and the interval of each constant and of each parameter."""
    fitted = parameter_values(law._refit.fit.space, law._refit.fit.state.values)
    values: list[Any] = [*law._refit.formula.values, *(fitted[name] for name in law.parameters)]
    entries = []
    for value, (name, samples) in zip(values, [*law.constants.items(), *law.parameters.items()]):
        lower, upper = samples.interval(0.95)
        loose = np.all(upper - lower > _UNDETERMINED * abs(value))
        span = "not determined" if loose else f"{number(lower, 4)} to {number(upper, 4)}"
        entries.append(f"{name} = {number(value)} ({span})")
    return ", ".join(entries)


def _rivals(ranking: list[Law]) -> list[Law]:
    return [law for law in ranking if law.weight >= _CLOSE * ranking[0].weight]
