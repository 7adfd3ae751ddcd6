"""What formulas are sought for: one output of a discrepancy, or a Function."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ..linalg.arrays import Array, rms
from ..posterior.samples import Samples
from ..problem.forms import Target
from .formulas.formula import Formula
from .formulas.knowledge import Knowledge
from .written import Written

POINTS = DRAWS = 200  # of a term's band


@dataclass(frozen=True, eq=False)
class Subject:
    """The terms of several runs that have one name are one subject."""

    name: str
    target: Target | None  # None for a Function
    runs: dict[int, Any]  # the inputs in each run that has it, as its solver takes them
    replaces: Any
    columns: dict[str, Array]  # the inputs, where the data reach
    band: Samples  # the term there
    size: float  # how large a term could plausibly be
    shares: dict[Target, float]  # what the term is multiplied by in each place where it stands
    free: Array  # rows of curves that the parameters can add to the term
    written: Written
    bounds: tuple[float, float]  # of a Function
    ranges: dict[str, tuple[float, float]]  # of each input, over all that the data reach
    likely: tuple[str, ...] = ()  # of many inputs, those that the free term has pointed to

    @cached_property
    def knowledge(self) -> Knowledge:
        written = self.written
        return Knowledge(
            self.columns,
            written.own_terms,
            written.kept_positive,
            written.without_origin,
            self.bounds,
            self.free,
        )

    @property
    def equation(self) -> int | None:
        return self.target[1] if self.target and self.target[0] == "equation" else None


def prior_widths(subject: Subject, formula: Formula) -> list[float]:
    """For each constant, twice the change that would alter the term by as much as could matter."""
    slopes = formula.slopes(list(subject.columns.values()), list(formula.values), False)
    sizes = [subject.size / slope if (slope := rms(curve)) > 0 else 1.0 for curve in slopes]
    # An exponent has no unit, though its slope holds the logarithm of one.
    exponents = {power.exp for power in formula.template.atoms(sympy.Pow)}
    sizes = [
        2.0 if constant in exponents else size for constant, size in zip(formula.constants, sizes)
    ]
    return [2 * max(abs(value), min(size, 1e300)) for value, size in zip(formula.values, sizes)]


def mimicking(effects: Array, pattern: Array) -> Array:
    """Rows of what each change of the parameters adds to a term, if it does nothing else.

    `effects` is (parameters, points, equations), and `pattern` has the term's factor in each.
    """
    norms = np.linalg.norm(effects := np.nan_to_num(effects), axis=(1, 2))
    effects = effects[norms > 0] / norms[norms > 0, None, None]
    curves = effects @ pattern / (pattern @ pattern)
    rest = (effects - curves[..., None] * pattern).reshape(
        len(effects), effects.shape[1] * len(pattern)
    )
    strengths, mixtures = np.linalg.eigh(rest @ rest.T)
    return mixtures[:, strengths < 1e-10].T @ curves
