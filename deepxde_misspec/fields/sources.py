"""What stands behind a hypothesis about a PDE."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy

from .._types import PDEData
from ..backend.code import script_of
from ..backend.readings import Readings, written_equations
from ..diagnostics.report import report
from ..estimation.result import Fit, parameter_values
from ..estimation.summary import FitReport
from ..expression.typeset import Text
from ..hypotheses.sources import DRAWS, OfFit, changes_in
from ..linalg.arrays import rms
from ..model.corrected import CorrectedModel
from ..posterior.base import Posterior
from ..posterior.gaussian.laplace import linearised_posterior
from ..problem.value import Problem
from ..symbolic.law import Law, form_of, posterior_of, refit_of
from .pointwise import Pointwise


class Collocated(OfFit):
    """As it stands, that of the free term."""

    is_corrected = is_free = True

    def __init__(self, fit: Fit, seed: int, posterior: Posterior | None = None) -> None:
        self.fit, self._seed, self._posterior = fit, seed, posterior

    def with_fit(self, fit: Fit) -> Self:
        other = copy.copy(self)
        other.fit = fit
        return other

    @cached_property
    def report(self) -> FitReport:  # type: ignore[override]
        return self.fit.report or report(self.fit)

    @cached_property
    def posterior(self) -> Posterior:
        fit = replace(self.fit, report=self.report)
        return self._posterior or linearised_posterior(fit, DRAWS, self._seed)

    @cached_property
    def equations(self) -> list[sympy.Expr]:  # type: ignore[override]
        return written_equations(script_of(self.fit.space))

    @property
    def best(self) -> dict[str, Any]:
        return parameter_values(self.fit.space, self.fit.state.values)

    @cached_property
    def rms(self) -> float:  # type: ignore[override]
        blocks = [block for block in self.fit.space.blocks if block.noisy]
        return rms(np.concatenate([self.fit.residuals[block.rows] for block in blocks]))

    @property
    def noise_kinds(self) -> set[str]:
        return {block.likelihood.kind for block in self.fit.space.blocks if block.noisy}

    def changes(self, style: type[Text]) -> list[str]:
        return []

    def edited(self, data: PDEData) -> PDEData:
        """A new problem of the user's, as this hypothesis has it. A term goes with the draws."""
        return data


class OfFormula(Collocated):
    is_free = False

    def __init__(self, law: Law, seed: int) -> None:
        super().__init__(refit_of(law).fit, seed)  # type: ignore[union-attr]
        self._law, self.equations = law, law.equations

    @cached_property
    def posterior(self) -> Posterior:
        return posterior_of(self._law)

    @property
    def parameters(self) -> dict[str, Any]:  # type: ignore[override]
        return self._law.parameters | self._law.constants

    @property
    def best(self) -> dict[str, Any]:
        names = zip(self._law.constants, refit_of(self._law).names[0])  # type: ignore[union-attr]
        return super().best | {short: super(OfFormula, self).best[whole] for short, whole in names}

    def changes(self, style: type[Text]) -> list[str]:
        return form_of(self._law, style)


class OfEdit(Collocated):
    is_free = False

    def __init__(
        self,
        fit: Fit,
        seed: int,
        pointwise: Pointwise,
        problem: Problem,
        constants: Sequence[Any] = (),
    ) -> None:
        super().__init__(fit, seed)
        self._pointwise, self._problem, self._constants = pointwise, problem, list(constants)
        self.is_corrected = problem is not pointwise.problem

    def changes(self, style: type[Text]) -> list[str]:
        pointwise, edited = self._pointwise, self._problem
        return changes_in(
            pointwise.problem,
            edited,
            lambda nodes: pointwise.in_symbols(edited, nodes),
            pointwise.script.coordinates,
            style,
        )

    def edited(self, data: PDEData) -> PDEData:
        if not self.is_corrected:
            return data
        script = self._pointwise.script
        if (
            Readings(replace(script, data=data)).equation().nodes
            != Readings(script).equation().nodes
        ):
            raise ValueError(
                "`data` has another equation than was fitted, so a hypothesis cannot be put into "
                "it. Change only the conditions, the span or a `Signal`; or use hypothesis.model()."
            )
        return self._pointwise.data(self._problem, self._constants, data)

    def model(self) -> CorrectedModel:
        pointwise, problem = self._pointwise, self._problem
        constants = pointwise.constants(problem, {n: float(v) for n, v in self.best.items()})
        return CorrectedModel(pointwise.data(problem, constants), pointwise.spline(problem))
