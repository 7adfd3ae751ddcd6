"""`check`, through the integrator."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._deadline import out_of_time
from ..diagnostics import shooting as doubts
from ..estimation.shooting.bases import without_discrepancies
from ..estimation.shooting.error_models import error_models, probabilities
from ..estimation.shooting.fit import ShootingFit
from ..estimation.shooting.gaussian import Gaussian, log_weights
from ..estimation.shooting.learning import as_written, place_of, with_terms
from ..estimation.shooting.linearisation import Linearisation, places_in
from ..estimation.shooting.objective import Objective
from ..estimation.shooting.paths import reached
from ..estimation.shooting.residuals import beyond_noise, plain_misfits
from ..estimation.shooting.scales import in_best_scale
from ..estimation.shooting.starts import ROUGH
from ..estimation.summary import INDEPENDENT, MAX_STEPS, Status, place_name
from ..estimation.terms.screening import FITS
from ..expression.graph import Node
from ..linalg.machine import blas_threads
from ..model.integrated import Solved
from ..posterior.samples import Samples
from ..posterior.shooting.methods import laplace
from ..problem.forms import Target
from ..problem.likelihoods import NORMAL
from ..problem.statement import Statement, offered, open_term
from ..problem.value import Log, Problem
from .outcome import LEVEL, Outcome, markov_bound, over_errors, over_runs
from .score import ScoreTest, Shaped
from .verdict import (
    CAUSES,
    ENOUGH_FOR_A_PATTERN,
    NO_MINIMUM,
    NO_PATTERN,
    NO_SMOOTH_TERM,
    NO_TIME,
    NOT_EVEN_FREE,
    Check,
    dependence_doubt,
    inconclusive,
    with_blame,
)

_DRAWS, _POINTS = 200, 100  # of the discrepancy that a `Check` holds


def outcome_of(
    fit: ShootingFit,
    inputs: list[Node],
    rng: np.random.Generator,
    among: tuple[Objective, list[Gaussian]] | None = None,
) -> Outcome:
    """The test for a term of these inputs: under the fit's error models, or `among` others."""
    objective, models = among or (fit.objective, fit.models)
    places = places_in(objective, range(len(fit.problem.states)))

    silent = Outcome(1.0, [1.0] * len(fit.problem.runs), 0, {})

    def under(index: int) -> Outcome:
        if out_of_time():
            return silent
        errors, point = models[index].errors, fit.point
        if errors.forcing or point.predictions.variances is not None:
            point = objective.at(point.z, errors, fit.tolerance) or point
        try:
            linear = Linearisation(objective, point, errors, fit.tolerance, within_runs=True)
            shaped = [] if errors.correlation_time else _shaped(linear)
            return over_runs(
                lambda runs: ScoreTest(
                    linear.screening(inputs, places, runs), linear.spare(runs), shaped
                ),
                [None] * len(fit.problem.runs),
                rng,
            )
        except FloatingPointError:  # only a force keeps these equations from blowing up
            return silent

    with blas_threads(1):
        return over_errors(under, log_weights(models))


def _shaped(linear: Linearisation) -> list[Shaped]:
    objective, found = linear.objective, []
    for sensor, rows, level in zip(objective.problem.sensors, objective.rows, linear.errors.levels):
        if (likelihood := sensor.likelihood) is not NORMAL:
            means, levels = linear.point.predictions.values[rows], level * objective.given[rows]
            spreads = likelihood.spread(means, objective.measured[rows], levels)
            found.append(Shaped(rows, likelihood, means, levels, spreads))
    return found


class Examination:
    """The fit of a problem's equations as written, its test, and the fit with the best term."""

    def __init__(
        self,
        statement: Statement,
        problem: Problem,
        seed: int,
        tick: Callable[[], object],
        written: ShootingFit | None = None,
    ) -> None:
        """`written` is the fit of the problem as written, if that is known."""
        self.statement, self._seed, self._rng = statement, seed, np.random.default_rng(seed)
        self._on_step, self.inputs = (lambda *_: tick()), offered(problem)
        problem = without_discrepancies(problem)
        self.null = written or self._fitted(problem)
        self.problem = replace(problem, sensors=self.null.problem.sensors)
        self.outcome = outcome_of(self.null, list(self.inputs.values()), self._rng)
        self._late = out_of_time() and self.outcome.p >= LEVEL

    def _fitted(self, problem: Problem) -> ShootingFit:
        found = as_written(problem, self._seed, MAX_STEPS, None, self._on_step)
        found = with_terms(problem, found, on_step=self._on_step) if problem.terms else found
        return in_best_scale(found, MAX_STEPS, None)

    def located(self, inputs: dict[str, Node], run: int | None = None) -> ShootingFit:
        """With the one term of these inputs that explains the data best, in all runs or in one."""
        problem, term = self.problem, open_term(self.problem, inputs)
        if run is not None:
            logs = [Log(np.zeros(1), np.array([float(i == run)])) for i in range(len(problem.runs))]
            problem, gate = problem.with_input("", logs)
            term = replace(term, gate=gate)
        fits = FITS if self.outcome.p < LEVEL and not len(problem.varying) else 1
        problem = replace(problem, terms=(*problem.terms, term))
        return with_terms(problem, self.null, MAX_STEPS, ROUGH, self._on_step, fits)

    @cached_property
    def corrected(self) -> ShootingFit | None:
        if out_of_time():
            return None
        with suppress(FloatingPointError):
            alone = self.outcome.alone and self.outcome.p < LEVEL
            return self.located(self.inputs, self.outcome.suspect if alone else None)
        return None

    @cached_property
    def verdict(self) -> Check:
        null, corrected, outcome = self.null, self.corrected or self.null, self.outcome
        problem, run = null.problem, null.problem.runs[outcome.suspect]
        failure = self._failure()
        rejected = bool(outcome.p < LEVEL) and failure is None
        notes = [*self.statement.doubts, *doubts.repeated_doubts(problem)]
        # The parameters of a rejected equation are not worth a warning.
        if rejected:
            notes += self._dependence_doubts()
        else:
            notes += (
                doubts.outlier_doubts(null) + doubts.bound_doubts(null) + doubts.rival_doubts(null)
            )
        chances, points = self._chances(), reached(run, _POINTS)[:, None]
        place = next(iter(chances), (("equation", 0),))
        s = np.zeros((_DRAWS, _POINTS, 1))
        if corrected is not null:
            place = place_of(corrected.problem.terms[-1].shares).targets
            posterior = laplace(Solved(self.statement, corrected), _DRAWS, self._seed)
            s = posterior.part(outcome.suspect).at(
                points, [corrected.problem.discrepancies[place[0][1]]]
            )
        verdict = Check(
            p_value=outcome.p if failure is None else np.nan,
            misspecified=rejected,
            conclusive=failure is None,
            equation=None,
            at_fault=None,
            region=None,
            points=points,
            discrepancy=Samples(s),
            misfit=self._misfits(null),
            corrected_misfit=self._misfits(corrected),
            parameters={n: float(null.point.values[i]) for n, i in problem.reported.items()},
            notes=(*notes, inconclusive(failure)) if failure else tuple(notes),
            experiments={r.name: p for r, p in zip(problem.runs, outcome.by_run) if r.name},
            places={_name_of(targets): chance for targets, chance in chances.items()},
            _coordinates=(problem.time,),
            _shown=tuple(sensor.name for sensor in problem.sensors),
        )
        if not rejected:
            return verdict
        hidden = hidden_states(problem) * (len(problem.states) > 1)
        verdict = with_blame(verdict, run.name, place, chances, _name_of, hidden)
        return replace(verdict, inputs=corrected.location.inputs if corrected.location else {})

    def _misfits(self, fit: ShootingFit) -> dict[str, float]:
        found = plain_misfits(fit.objective, fit.point.predictions.values).tolist()
        names = [sensor.name for sensor in fit.problem.sensors]
        return dict.fromkeys(self.statement.met, 0.0) | dict(zip(names, found))

    def _chances(self) -> dict[tuple[Target, ...], float]:
        """The probability of each place of a term, given that there is one; the greatest first."""
        if location := self.corrected and self.corrected.location:
            odds = {
                tuple(("equation", i) for i in k): p for k, p in location.equations.items() if k
            }
        else:
            best = max(self.outcome.places.values(), default=0.0)
            odds = {
                place.targets: np.exp(log_odds - best)
                for place, log_odds in self.outcome.places.items()
            }
        return {place: float(share / (sum(odds.values()) or 1.0)) for place, share in odds.items()}

    def _failure(self) -> str | None:
        """Why the p-value says nothing about the equation, if it does not."""
        null, corrected = self.null, self.corrected or self.null
        if null.status is Status.TIME_LIMIT or self._late:
            return NO_TIME
        if self.outcome.p >= LEVEL:
            if null.status is Status.STEP_LIMIT:
                return NO_MINIMUM
            return f"{NO_SMOOTH_TERM} {CAUSES}." if doubts.misfit_doubts(null) else None
        # Residuals that are too large but show no pattern speak of the noise, which a rough s fits.
        if (
            beyond_noise(null.objective, null.minimum).sum() >= ENOUGH_FOR_A_PATTERN
            and self._p_if(estimated=True) >= LEVEL
        ):
            return f"{NO_PATTERN} {CAUSES}."
        # Without a sound fit to compare with, only a gross gain speaks against the equation.
        before, after = (np.sum(fit.minimum.squares.residuals**2) for fit in (null, corrected))
        if beyond_noise(corrected.objective, corrected.minimum).any() and before < 10 * after:
            return f"{NOT_EVEN_FREE} {CAUSES}."
        return None

    def _p_if(self, **changes: Any) -> float:
        """The p-value, had the user said this of every sensor."""
        null = self.null
        sensors = tuple(replace(sensor, **changes) for sensor in null.problem.sensors)
        objective = Objective(replace(null.problem, sensors=sensors), null.objective.sizes)
        among = objective, error_models(objective, null.minimum, null.tolerance)
        return outcome_of(null, list(self.inputs.values()), self._rng, among).p

    def _dependence_doubts(self) -> list[str]:
        """Whether errors that the user took for independent would explain a rejection as well."""
        if (opened := doubts.with_open_errors(null := self.null)) is None:
            return []
        models = error_models(opened, null.minimum, null.tolerance)
        plainest = log_weights(models)[0]
        if probabilities(models)[INDEPENDENT] > 0.5 or markov_bound(plainest, self.outcome) < LEVEL:
            return []
        p = outcome_of(null, list(self.inputs.values()), self._rng, (opened, models)).p
        return [dependence_doubt(p)] * (p >= LEVEL)


def hidden_states(problem: Problem) -> list[int]:
    """Those that no sensor reads by themselves at two times or more."""
    sensors, times = problem.stacked("sensors"), problem.stacked("times")
    readers = [
        [i for i, sensor in enumerate(problem.sensors) if sensor.reading == state]
        for state in problem.outputs
    ]
    return [
        i for i, reader in enumerate(readers) if len(np.unique(times[np.isin(sensors, reader)])) < 2
    ]


def _name_of(targets: tuple[Target, ...]) -> str:
    return place_name(tuple(index for _, index in targets))
