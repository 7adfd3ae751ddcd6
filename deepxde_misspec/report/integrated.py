"""The steps of `diagnose`, through the integrator."""

from concurrent import futures
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .._deadline import out_of_time, share_of_time
from ..estimation.shooting.bases import bare
from ..estimation.shooting.descent import descend
from ..estimation.shooting.fit import ShootingFit, polished
from ..estimation.shooting.learning import as_written, with_terms
from ..estimation.shooting.objective import Errors, Objective
from ..estimation.shooting.scales import rescaled, scale_of
from ..estimation.shooting.starts import ROUGH, Search
from ..estimation.summary import MAX_STEPS, FitReport
from ..hypotheses.formulas import add_free_term, add_laws
from ..hypotheses.results import Hypotheses
from ..hypotheses.search import Search as EditSearch
from ..hypotheses.table import of_candidates, of_laws
from ..lack_of_fit.integrated import Examination
from ..lack_of_fit.outcome import LEVEL
from ..linalg.arrays import Array
from ..model.integrated import Solved
from ..posterior.base import Posterior
from ..posterior.shooting.methods import laplace
from ..problem.formulas import in_symbols
from ..problem.likelihoods import NORMAL
from ..problem.statement import Statement, opened
from ..symbolic.laws import Laws
from . import examiner
from .backtest import DRAWS, FEWEST, STEPS, Backtest, HeldOut, split_of, with_memory
from .examiner import SURE, Examiner, Tick


class IntegratedExaminer(Examiner):
    def __init__(
        self, statement: Statement, seed: int, tick: Tick, executor: futures.Executor | None
    ) -> None:
        (self._problem, doubts), self._statement, self._seed = opened(statement), statement, seed
        self._search: EditSearch | None = None
        written = None
        if all(term.arguments for term in self._problem.terms):  # a Function is edited by its laws
            written = self._after_the_edits(tick, executor)
            self._problem = replace(self._problem, sensors=written.problem.sensors)
        self._examination = found = Examination(statement, self._problem, seed, tick, written)
        with share_of_time(0.5):  # for its fit of a free term
            self.verdict = replace(found.verdict, notes=(*doubts, *found.verdict.notes))
            self.was_late = out_of_time()
        self.written, problem = found.null, self._problem
        residuals = [state.residual for state in problem.states]
        self.equations = [
            own
            for run in range(len(problem.runs))
            for own in in_symbols(statement, problem, residuals, run)
        ]
        self.coordinates, self.kinds = (problem.time,), {own.kind for own in problem.sensors}

    def _after_the_edits(self, tick: Tick, executor: futures.Executor | None) -> ShootingFit:
        """The fit as written, with errors of the scale that the best edit has."""
        plain = replace(bare(self._problem), terms=())
        fit = as_written(plain, self._seed, MAX_STEPS, None, lambda *_: tick())
        self._search = search = EditSearch(fit, executor, tick)
        search.first_round()
        search.further_rounds()
        scale = scale_of(search.best.problem)
        if scale != "normal" and (found := rescaled(fit.objective, fit.point.z, scale)):
            return replace(polished(*found, MAX_STEPS, None, None), rivals=fit.rivals)
        return fit

    def hypotheses(self, posterior: Posterior, laws: Laws | None) -> Hypotheses:
        if (search := self._search) is None:
            written = partial(
                laplace, Solved(self._statement, self.written), examiner.DRAWS, self._seed
            )
            return of_laws(laws, self.verdict, posterior, self.equations, written)
        if (free := posterior.solved.fit).problem.terms:  # type: ignore[attr-defined]
            add_free_term(search, free)
        if laws:
            add_laws(search, laws)
        search.further_rounds()
        untried = search.untried | (set() if laws else {"formulas"})
        return of_candidates(self._statement, search.candidates, self._seed, untried)

    def posterior(self, tick: Tick) -> Posterior:
        fit = self.written
        with suppress(FloatingPointError), share_of_time(0.5):
            fit = fit if out_of_time() else self._with_term(tick)
            self.was_late |= out_of_time()
        return laplace(Solved(self._statement, fit), examiner.DRAWS, self._seed)

    def _with_term(self, tick: Tick) -> ShootingFit:
        """That of the test serves, unless the user has said more of the term."""
        examination, terms = self._examination, self._problem.terms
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
            used = {i for piece in found.problem.terms[0].basis.pieces for i in piece.inputs}  # type: ignore[union-attr]
            of_time = any(found.problem.terms[0].labels[i] == self._problem.time for i in used)
            if not of_time or (timed >= SURE and examination.outcome.p < LEVEL):
                return found
        return with_terms(
            self._problem, examination.written, tolerance=ROUGH, on_step=lambda *_: tick()
        )

    def report(self, posterior: Posterior) -> FitReport:
        return posterior.solved.report  # type: ignore[attr-defined]

    def as_written(self) -> dict[str, Array]:
        fit = self.written
        search = Search(fit.objective, np.random.default_rng(0), STEPS, None)
        plain = fit.minimum
        if plain.errors.correlation_time or plain.errors.forcing:
            plain = search.direct(fit.point.z) or plain
        return {
            name: plain.point.predictions.values[rows] for name, rows in self._sets(fit).items()
        }

    def _sets(self, fit: ShootingFit) -> dict[str, Array]:
        """The rows of what each sensor measured in each run."""
        return {
            self._statement.labels(index, sensor)[0]: rows.start
            + np.flatnonzero(run.sensors == sensor)
            for index, (run, rows) in enumerate(
                zip(fit.problem.runs, fit.objective.integrator.rows)
            )
            for sensor in np.unique(run.sensors).tolist()
        }

    def backtest(self, written: ShootingFit, corrected: ShootingFit, tick: Tick) -> Backtest | None:
        whole, sets = corrected.objective, self._sets(corrected)
        splits, times = (
            [split_of(run.times) for run in whole.problem.runs],
            whole.problem.stacked("times"),
        )
        late = times > np.repeat(splits, [len(run.times) for run in whole.problem.runs])
        for rows in sets.values():  # a set that would keep too few keeps all
            late[rows] &= np.sum(~late[rows]) >= FEWEST
        if not late.any():
            return None
        ours, draws, memory, levels = self._forecast(corrected, late, tick)
        theirs = ours if written is corrected else (np.full((1, len(late)), np.inf), np.zeros(1))
        with suppress(FloatingPointError):  # the equation as written may well blow up
            theirs = ours if written is corrected else self._forecast(written, late, tick, 2)[0]
        rng = np.random.default_rng(self._seed)

        def held_out(rows: Array) -> HeldOut:
            sensor, own = (
                whole.problem.sensors[index := whole.sensors[rows[0]]],
                np.isin(np.arange(len(late)), rows) & late,
            )
            remembers = bool(sensor.correlated) and sensor.likelihood is NORMAL

            def ahead(solution: Array, memory: Array) -> tuple[Array, Array]:
                return with_memory(
                    whole.neighbours, times, whole.measured, own, solution, memory * remembers
                )

            means, rho = ahead(draws, memory)
            spreads = levels[:, [index]] * whole.given[own] * np.sqrt(1 - rho**2)
            band = np.nanquantile(
                sensor.likelihood.drawn(means, spreads, rng), [0.025, 0.975], axis=0
            )
            as_written, with_law = (
                sensor.likelihood.recorded(ahead(*best)[0][0]) for best in (theirs, ours)
            )
            return HeldOut(
                times[own, None],
                whole.measured[own],
                as_written,
                with_law,
                band,
                float(whole.measured[rows].std()) or 1.0,
            )

        found = {name: held_out(rows) for name, rows in sets.items() if late[rows].any()}
        return Backtest(max(filter(np.isfinite, splits)), found)

    def _forecast(
        self, fit: ShootingFit, late: Array, tick: Tick, count: int = DRAWS
    ) -> tuple[tuple[Array, Array], Array, Array, Array]:
        """What a fit to the early measurements gives for them all.

        That is the best solution with its time of correlation, and then the draws of the solution,
        of that time and of the noise levels.
        """
        whole, errors = fit.objective, fit.minimum.errors
        parts = [~late[rows] for rows in whole.integrator.rows]
        runs = tuple(run.part(own) for run, own in zip(fit.problem.runs, parts))
        objective = Objective(replace(fit.problem, runs=runs), whole.sizes)
        forcing = errors.forcing and replace(errors.forcing, levels=errors.forcing.levels[~late])
        start = descend(
            objective,
            fit.point.z,
            replace(errors, forcing=forcing),
            fit.tolerance,
            STEPS,
            0.01,
            lambda *_: tick(),
        )
        if start is None:
            raise FloatingPointError("the equation has no solution for the early measurements")
        solved = Solved(
            self._statement, early := polished(objective, start, STEPS, fit.tolerance, None)
        )
        posterior = laplace(solved, count, self._seed)
        drawn = posterior.draws
        if drawn.forced.any() or early.minimum.errors.forcing:
            best, draws = np.zeros(len(late)), np.zeros((count, len(late)))
            for index, (run, rows) in enumerate(zip(fit.problem.runs, whole.integrator.rows)):
                readings, own = list(fit.problem.readings), (np.arange(len(run.times)), run.sensors)
                best[rows] = solved.at(index, run.times, readings)[own]
                draws[:, rows] = posterior.part(index).at(run.times, readings)[:, *own]
        elif (point := whole.at(early.point.z, Errors(errors.levels), fit.tolerance)) is None:
            raise FloatingPointError("the equation has no solution to the end of the record")
        else:
            best = point.predictions.values
            draws = best + drawn.changes @ point.predictions.jacobian.T
        if not np.isfinite(best).all():
            raise FloatingPointError("the equation has no solution to the end of the record")
        memory = np.array([early.minimum.errors.correlation_time])
        return (best[None], memory), draws, drawn.correlation_times[drawn.models], drawn.levels
