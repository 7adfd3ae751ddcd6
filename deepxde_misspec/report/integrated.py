"""The steps of `diagnose`, through the integrator."""

from concurrent import futures
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._deadline import out_of_time, share_of_time
from ..estimation.shooting.bases import bare, without_discrepancies
from ..estimation.shooting.fit import ShootingFit, polished
from ..estimation.shooting.learning import as_written, with_terms
from ..estimation.shooting.scales import rescaled, scale_of
from ..estimation.shooting.starts import ROUGH, Search
from ..estimation.shooting.terms import Trial
from ..estimation.summary import MAX_STEPS, FitReport
from ..hypotheses.formulas import add_free_term, add_laws
from ..hypotheses.results import REJECTED, Hypotheses, source_of
from ..hypotheses.search import Search as EditSearch
from ..hypotheses.table import of_candidates
from ..lack_of_fit.integrated import Examination
from ..lack_of_fit.outcome import LEVEL
from ..linalg.arrays import Array
from ..model.integrated import Solved
from ..posterior.base import Posterior
from ..posterior.shooting.methods import laplace
from ..problem.formulas import in_symbols
from ..problem.statement import Statement, opened
from ..symbolic.laws import Laws
from . import examiner
from .backtest import STEPS, Backtest
from .examiner import SURE, Examiner, Tick
from .holdout import Holdout, sets_of

_FORMULAS = 3  # the best of the whole record, which compete in the backtest


class IntegratedExaminer(Examiner):
    def __init__(
        self, statement: Statement, seed: int, tick: Tick, executor: futures.Executor | None
    ) -> None:
        (self._problem, doubts), self._statement, self._seed = opened(statement), statement, seed
        self._executor = executor
        written = self._after_the_edits(tick)
        plain = bare(written.problem)
        self._problem = replace(self._problem, sensors=plain.sensors, parameters=plain.parameters)
        self._examination = found = Examination(statement, self._problem, seed, tick, written)
        with share_of_time(0.5):  # for its fit of a free term
            self.verdict = replace(found.verdict, notes=(*doubts, *found.verdict.notes))
            self.was_late = out_of_time()
        self.written, problem = found.null, self._problem
        residuals = [state.residual for state in problem.states]
        self.equations = [
            equation
            for run in range(len(problem.runs))
            for equation in in_symbols(statement, problem, residuals, run)
        ]
        self.coordinates, self.kinds = (problem.time,), {sensor.kind for sensor in problem.sensors}

    def _after_the_edits(self, tick: Tick) -> ShootingFit:
        """The fit as written, with errors of the best edit's scale, and with runs that differ."""
        plain = without_discrepancies(self._problem)
        fit = as_written(plain, self._seed, MAX_STEPS, None, lambda *_: tick())
        fit = with_terms(plain, fit, on_step=lambda *_: tick()) if plain.terms else fit
        self._search = search = EditSearch(Trial.of(fit), self._executor, tick)
        search.first_round()
        search.further_rounds()
        scale, described = scale_of(search.best.problem), search.candidates[0].weighed.trial
        differs = described.problem.parameters != fit.problem.parameters
        if (scale != "normal" or differs) and (
            found := rescaled(described.objective, described.minimum.point.z, scale)
        ):
            return replace(polished(*found, MAX_STEPS, None, None), rivals=fit.rivals)
        return fit

    def hypotheses(self, posterior: Posterior, laws: Laws | None) -> Hypotheses:
        search, free = self._search, posterior.solved.fit  # type: ignore[attr-defined]
        if not self._problem.is_free:  # the posterior is that of the user's Function
            free = self._examination.corrected
        if free and free.problem.is_free:
            add_free_term(search, free)
        if laws:
            add_laws(search, laws)
        search.further_rounds()
        search.describe_runs()
        search.follow_covariates()
        untried = search.untried | (set() if laws else {"formulas"})
        return of_candidates(self._statement, search.candidates, self._seed, untried)

    def posterior(self, tick: Tick) -> Posterior:
        fit = self.written
        with suppress(FloatingPointError), share_of_time(0.5):
            fit = self._with_term(tick) if self._problem.is_free and not out_of_time() else fit
            self.was_late |= out_of_time()
        return laplace(Solved(self._statement, fit), examiner.DRAWS, self._seed)

    def _with_term(self, tick: Tick) -> ShootingFit:
        """That of the test serves, unless the user has said more of the term."""
        examination, terms = self._examination, [t for t in self._problem.terms if t.arguments]
        found, unstated = (
            examination.corrected,
            terms[0].among == tuple(range(len(self._problem.states))),
        )
        if (
            found
            and found.location
            and unstated
            and not terms[1:]
            and len(found.problem.inputs) == len(self._problem.inputs)
        ):
            # On one record, time can stand for any state that moves one way.
            timed = found.location.inputs.get(self._problem.time, 0.0)
            term = found.problem.terms[-1]
            used = {i for piece in term.basis.pieces for i in piece.inputs}  # type: ignore[union-attr]
            of_time = any(term.labels[i] == self._problem.time for i in used)
            if not of_time or (timed >= SURE and examination.outcome.p < LEVEL):
                return found
        return with_terms(
            self._problem, examination.null, tolerance=ROUGH, on_step=lambda *_: tick()
        )

    def report(self, posterior: Posterior) -> FitReport:
        return posterior.solved.report  # type: ignore[attr-defined]

    def as_written(self) -> dict[str, Array]:
        fit = self.written
        search = Search(fit.objective, np.random.default_rng(0), STEPS, None)
        plain = fit.minimum
        if plain.errors.correlation_time or plain.errors.forcing:
            plain = search.direct(fit.point.z) or plain
        sets = sets_of(self._statement, fit.objective)
        return {name: plain.point.predictions.values[rows] for name, rows in sets.items()}

    def backtest(self, written: ShootingFit, corrected: ShootingFit, tick: Tick) -> Backtest | None:
        holdout = Holdout(self._statement, corrected.objective, self._seed)
        if not holdout.late.any():
            return None
        if written is corrected:
            return holdout.backtest(early := holdout.refitted(written), early, None)
        plain = None
        with suppress(FloatingPointError):  # the equation as written may well blow up
            plain = holdout.refitted(written)
        if plain is None or not self._is_searched(corrected):
            return holdout.backtest(plain, holdout.refitted(corrected), None)
        table = self._chosen_early(holdout, plain, tick)
        chosen = next(member for member in table if member.kinds or member.probability >= REJECTED)
        source: Any = source_of(chosen)
        return holdout.backtest(
            plain, source.fit if source.is_corrected else plain, chosen.description
        )

    def _is_searched(self, fit: ShootingFit) -> bool:
        """Not so one with a formula for a Function, which the edits know nothing of."""
        return all(term.basis for term in fit.problem.terms)

    def _chosen_early(self, holdout: Holdout, written: ShootingFit, tick: Tick) -> Hypotheses:
        """The search is made anew. The best formulas of the whole record may compete in it."""
        start = rescaled(written.objective, written.point.z, "normal")
        trial = Trial(*start) if start else Trial(written.objective, written.minimum)
        search = EditSearch(trial, self._executor, tick, rivals=False)
        search.first_round()
        formulas = [candidate for candidate in self._search.candidates if len(candidate.steps) == 1]
        formulas = [
            formula
            for formula in formulas
            if not formula.steps[0].is_named or formula.problem.is_free
        ]
        for promising in sorted(formulas, key=lambda formula: -formula.score)[:_FORMULAS]:
            with suppress(FloatingPointError):
                search.add(
                    promising.steps, promising.log_prior, holdout.early(promising.weighed.trial)
                )
        search.further_rounds()
        return of_candidates(self._statement, search.candidates, self._seed, ())
