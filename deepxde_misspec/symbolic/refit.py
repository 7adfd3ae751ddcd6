"""Formulas in the places of learned terms, refitted against the raw observations by any solver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy

from ..estimation.summary import FitReport
from ..expression.graph import apply
from ..linalg.arrays import Array, rms
from ..posterior.base import Posterior
from .formulas.formula import FUNCTIONS, Formula
from .screen import Screen
from .subject import Subject
from .written import numbers_of

DRAWS = 1000  # of a law's posterior
_FEWEST = 5  # independent errors that any data count as, however correlated

ON_NODES = SimpleNamespace(
    **{name: partial(apply, name) for name in (*FUNCTIONS, "maximum", "minimum")}
)


@dataclass(frozen=True, eq=False)
class Refit:
    """A formula for each subject, with the constants that suit the observations."""

    fit: Any  # the solver's
    subjects: Sequence[Subject]
    formulas: tuple[Formula, ...]
    names: tuple[list[str], ...]  # under which each formula's own constants are parameters
    values: dict[str, Any]  # of all parameters
    cost: float  # minus the log evidence
    occam: float  # the part of the log evidence that is the share of the prior that the data leave
    chi2: float
    finished: bool  # whether its descent ended by itself

    @property
    def constant_count(self) -> int:
        return sum(map(len, self.names))

    @cached_property
    def parameters(self) -> dict[sympy.Symbol, float]:
        return numbers_of(self.values)

    @cached_property
    def log_prior(self) -> float:
        """That of the forms, and of the parameters that they overlap.

        The parameters' is flat in what they add to the equation, as Jeffreys's is. Else a formula
        would gain from each that it leaves without effect, as k = 0 leaves b in k (u - b).
        """
        total = sum(formula.log_prior for formula in self.formulas)
        for subject in self.subjects:
            columns = list(subject.columns.values())
            for effect, usual in zip(
                *(
                    subject.written.effects(columns, parameters).values()
                    for parameters in (self.parameters, None)
                )
            ):
                total += np.log(np.clip(rms(effect) / (rms(usual) or 1.0), 1e-12, 1.0))
        return float(total)

    def evidence(self, temperature: float = 1.0) -> float:
        """The log of the posterior weight, but for a constant."""
        likelihood = (self.cost + self.occam) / temperature
        return (
            self.occam - likelihood + self.constant_count * np.log(temperature) / 2 + self.log_prior
        )


class Refitter(ABC):
    """Makes all refits of one posterior."""

    subjects: Sequence[Subject]
    posterior: Posterior  # in which the terms are free
    is_ode: bool  # if not, a refit is costly, and its evidence depends on its mesh
    inflation: float  # the variance inflation factor of what even the free terms leave
    hidden: set[str]  # the outputs of which no run gives more than an initial value

    @abstractmethod
    def __call__(self, formulas: Sequence[Formula], near: Refit | None = None) -> Refit | None:
        """Solve the problem again, from the posterior's fit or another refit, if it can be."""

    @abstractmethod
    def screen(self, refit: Refit, index: int, formulas: list[Formula]) -> Screen:
        """Of other formulas for one subject."""

    @abstractmethod
    def chi_squared(self, refit: Refit, weights: Refit) -> float:
        """That of one refit under the errors of another."""

    @abstractmethod
    def temperature(self, best: Refit) -> float:
        """What divides the log likelihood where even the best leaves more than white noise."""

    @abstractmethod
    def posterior_with(self, refit: Refit, seed: int, temperature: float) -> Posterior:
        """Laplace's."""

    @abstractmethod
    def p_value(self, refit: Refit, seed: int) -> float | None:
        """That of `check`'s test. None for exact data."""

    @abstractmethod
    def report(self, refit: Refit) -> FitReport:
        """As `fit` would give it."""

    def refined(self, refit: Refit) -> Refit:
        """As accurate as the narrower bands that formulas give call for."""
        return refit

    def require_same_equation(self, near: Refit | None) -> None:  # noqa: B027
        """For a late refit, where the solver would read the user's code again."""

    def labels(self) -> list[str]:
        """What stands before the name of each subject's constants."""
        return [s.name + f"[{i}]" * (len(self.subjects) > 1) for i, s in enumerate(self.subjects)]


def absorbed(
    subject: Subject, place: int, formula: Formula, near: Refit | None, bounds: dict[str, Array]
) -> dict[str, float]:
    """By name, the values at which the parameters make up for the change of a term to a formula."""
    columns = list(subject.columns.values())
    starts = dict(zip(map(str, formula.tied), formula.values[len(formula.free_constants) :]))
    if not starts:
        before = near and near.formulas[place].evaluate(columns, near.formulas[place].values)
        lost = subject.band.mean[:, 0] if near is None else before
        lost = np.nan_to_num(lost - formula.evaluate(columns, formula.values))
        present = near.parameters if near else subject.written.values
        starts = subject.written.absorbing(columns, lost, present, bounds)
    return {name: float(np.clip(start, *bounds[name])) for name, start in starts.items()}


def excess_of(chi2: float, free: float, count: int) -> float:
    """A formula's chi-squared over that of the free term, unless chance could give as much."""
    excess = chi2 / max(count, free)
    return excess if excess > 1 + 4 * np.sqrt(2 / count) else 1.0


def inflation_of(products: float, squares: float, count: int) -> float:
    """Correlated errors are fewer errors: a series with correlation ρ counts (1 - ρ) / (1 + ρ).

    For the sums of the products of neighbouring residuals, and of their squares.
    """
    rho = products / squares if squares else 0.0
    rho = min(rho, 0.999) if rho > 3.5 / np.sqrt(max(count, 1)) else 0.0
    return min((1 + rho) / (1 - rho), max(count / _FEWEST, 1))
