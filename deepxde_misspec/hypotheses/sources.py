"""What stands behind a `Hypothesis`. Each part is worked out when it is first asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy

from .._messages import without_numpy_warnings
from ..estimation.shooting.fit import ShootingFit
from ..estimation.summary import FitReport
from ..expression.graph import ZERO, Node
from ..expression.typeset import Text, solved
from ..linalg.arrays import rms
from ..model.integrated import Solved
from ..model.ode import ODE
from ..posterior.base import Posterior, fitted_sets
from ..posterior.samples import Samples
from ..posterior.shooting.methods import laplace
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.formulas import in_symbols
from ..problem.names import free_name
from ..problem.statement import Statement
from ..problem.value import Problem, State, Unknown, parameter
from ..readers.text_statement import TextStatement
from .evidence import Account

DRAWS = 500  # behind a hypothesis's intervals
_NO_FIT = "This hypothesis is no edit of the equations, or its problem is not the integrator's. {}"


@dataclass(frozen=True)
class Summary:
    kinds: tuple[str, ...]
    mechanisms: tuple[str, ...]
    description: str
    probability: float
    evidence: float  # the logarithm of its marginal likelihood, but for a constant that all share
    edits: tuple[str, ...] = ()  # a sentence for each
    shares: tuple[float, ...] = ()  # of the written equation's plain misfit, that each removes


class Source:
    """As it stands, that of a file without fits."""

    law: Any = None  # what `simulate` takes in its place, if anything
    laws: Any = None  # likewise, in the place of all

    def __init__(
        self, equations: list[sympy.Expr], parameters: dict[str, Samples], rms: float
    ) -> None:
        self.equations, self.parameters, self.rms = equations, parameters, rms

    @property
    def posterior(self) -> Posterior:
        remedy = "Its file cannot forecast: save `diagnosis.posterior`, and run `discover` on that."
        raise ValueError(_NO_FIT.format(remedy))

    def model(self) -> Any:
        raise NotImplementedError(_NO_FIT.format("Write its `equations` into your own model."))


class OfLaw(Source):
    """A view of one law, or of the free term."""

    def __init__(
        self, laws: Any, law: Any, posterior: Callable[[], Posterior], equations: list[sympy.Expr]
    ) -> None:
        """`law` is a posterior where there is no formula."""
        self.laws, self.law, self._posterior, self._equations = laws, law, posterior, equations

    @cached_property
    def equations(self) -> list[sympy.Expr]:  # type: ignore[override]
        return getattr(self.law, "equations", self._equations)

    @cached_property
    def parameters(self) -> dict[str, Samples]:  # type: ignore[override]
        return (self.law or self.posterior).parameters

    @cached_property
    def posterior(self) -> Posterior:
        return self._posterior()

    @cached_property
    def rms(self) -> float:  # type: ignore[override]
        return rms(
            np.hstack([s.fitted - s.values for s in fitted_sets(self.posterior)] or [np.zeros(1)])
        )


class OfFit(Source):
    """One that was weighed by a fit of its own. A report asks it for these."""

    fit: Any  # the solver's
    report: FitReport
    is_corrected: bool  # whether it has more than the equation as written
    is_free: bool  # whether that is a term of any smooth shape

    @property
    def parameters(self) -> dict[str, Samples]:  # type: ignore[override]
        return self.posterior.parameters

    @property
    def best(self) -> dict[str, Any]:
        """The values of the parameters at the minimum."""
        raise NotImplementedError

    @property
    def noise_kinds(self) -> set[str]:
        raise NotImplementedError

    def changes(self, style: type[Text]) -> list[str]:
        """The equations that are not as written, and what the sensors read."""
        raise NotImplementedError


def changes_in(
    stated: Problem,
    edited: Problem,
    symbols: Callable[[list[Node]], list[sympy.Expr]],
    coordinates: Sequence[str],
    style: type[Text],
) -> list[str]:
    write, old = style(coordinates), [state.residual for state in stated.states]
    residuals = [s.residual + d for s, d in zip(edited.states, edited.discrepancies)]
    lines = [
        write.equation(*solved(residual, coordinates))
        for index, (residual, node) in enumerate(zip(symbols(residuals), residuals))
        if [node] != old[index : index + 1]
    ]
    added = [state for state in edited.states if state.added]
    starts = symbols([state.starts[0] for state in added])
    for state, start in zip(added[:1] if len(set(starts)) == 1 else added, starts):
        lines.append(write.equation(sympy.Symbol(f"{state.name} at the start"), start))
    for sensor in {sensor.reading: sensor for sensor in edited.sensors if sensor.nominal}.values():
        nominal, reading = symbols([sensor.nominal, sensor.reading])  # type: ignore[list-item]
        name = sympy.Symbol(f"measured {Text(coordinates)(nominal)}")
        lines.append(write.equation(name, reading))
    return lines


class Fitted(OfFit):
    """A problem of its own, under one account of its errors."""

    def __init__(
        self,
        statement: Statement,
        account: Account,
        seed: int,
        widening: float = 1.0,
        model: Any = None,
    ) -> None:
        """`widening` is a factor on the covariance. `model` is the user's own, if it is that."""
        self.statement, self.problem, self._account = statement, account.trial.problem, account
        self._seed, self._widening, self._model = seed, widening, model

    @cached_property
    @without_numpy_warnings
    def posterior(self) -> IntegratedPosterior:
        fit = self._account.fit()
        models = [
            replace(model, covariance=self._widening * model.covariance) for model in fit.models
        ]
        return laplace(Solved(self.statement, replace(fit, models=models)), DRAWS, self._seed)

    @cached_property
    def equations(self) -> list[sympy.Expr]:  # type: ignore[override]
        problem = self.problem
        residuals = [s.residual + d for s, d in zip(problem.states, problem.discrepancies)]
        return in_symbols(self.statement, problem, residuals)

    @property
    def fit(self) -> ShootingFit:  # type: ignore[override]
        return self.posterior.solved.fit

    @property
    def report(self) -> FitReport:  # type: ignore[override]
        return self.posterior.solved.report

    @property
    def is_free(self) -> bool:  # type: ignore[override]
        return self.problem.is_free

    @property
    def is_corrected(self) -> bool:  # type: ignore[override]
        return self.is_free or self._is_edited

    @property
    def _is_edited(self) -> bool:
        """Not every edit has a constant. A slope along a column describes the runs."""
        stated, problem = self.statement.problem, self.problem
        differs = _without_slopes(problem) != _without_slopes(stated)
        return differs or problem.constant_count > stated.constant_count

    @property
    def best(self) -> dict[str, Any]:
        return self.report.parameters

    @property
    def noise_kinds(self) -> set[str]:
        return {sensor.kind for sensor in self.fit.problem.sensors}

    def changes(self, style: type[Text]) -> list[str]:
        symbols = partial(in_symbols, self.statement, self.problem)
        return changes_in(self.statement.problem, self.problem, symbols, [self.problem.time], style)

    @cached_property
    @without_numpy_warnings
    def rms(self) -> float:  # type: ignore[override]
        """At the fit under independent errors, since any other lets a misfit pass for them."""
        objective, minimum = self._account.trial.objective, self._account.trial.minimum
        point = objective.at(minimum.point.z, minimum.errors.independent, 1e-7, False)
        return rms(point.predictions.values - objective.measured) if point else np.inf

    def model(self) -> Any:
        if self._model is not None:
            return self._model
        fit = self.posterior.solved.fit
        return ODE(TextStatement(_standing_alone(fit.problem, fit.point.values)))


class Stored(Fitted):
    def __init__(self, posterior: IntegratedPosterior, rms: float) -> None:
        self.posterior, self.rms, self._model = posterior, rms, None
        self.statement, self.problem = posterior.solved.statement, posterior.solved.fit.problem


def _without_slopes(problem: Problem) -> list[State]:
    """Its states, as they are where no parameter follows a column."""
    flat = {parameter(i): ZERO for i, unknown in enumerate(problem.parameters) if unknown.follows}
    return [state.substituted(flat) for state in problem.states]


def _standing_alone(problem: Problem, values: Any) -> Problem:
    """With the fitted values as guesses. What the edits added is then like the user's own."""

    def guessed(unknown: Unknown, estimate: Any) -> Unknown:
        if unknown.hidden and unknown.term is not None:
            return unknown
        guesses = tuple(estimate.tolist()) * unknown.per_run
        return replace(unknown, guess=float(estimate[0]), guesses=guesses, width=None)

    def renamed(name: str, is_edited: bool) -> str:
        """A sensor that reads something else cannot have the name of a state."""
        clashes = is_edited and name in (state.name for state in problem.states)
        return free_name(f"{name}_read", problem.names) if clashes else name

    return replace(
        problem,
        parameters=tuple(map(guessed, problem.parameters, values[problem.places].T)),
        states=tuple(replace(state, added=False) for state in problem.states),
        sensors=tuple(
            replace(sensor, name=renamed(sensor.name, bool(sensor.nominal)), nominal=None)
            for sensor in problem.sensors
        ),
        runs=tuple(replace(run, reach=None) for run in problem.runs),
    )
