"""The steps of `diagnose`, on a spline or a net."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._deadline import out_of_time, share_of_time
from ..backend.code import code_of, for_script, script_of
from ..backend.readings import written_equations
from ..backend.script import Script
from ..diagnostics.report import report
from ..discretization.base import Discretization
from ..discretization.blocks import Block
from ..estimation.errors.models import INDEPENDENT, family_of, with_forces
from ..estimation.errors.selection import with_error_model
from ..estimation.result import Fit, OnStep, Trail, default_tolerance
from ..estimation.spline_fit import SplineFitter
from ..estimation.summary import MAX_STEPS, FitReport
from ..estimation.terms.location import Search, open_corrections
from ..fields.pointwise import NotEditable
from ..fields.search import FieldSearch
from ..hypotheses.results import Hypotheses
from ..hypotheses.table import of_laws
from ..lack_of_fit.hypotheses import Comparison
from ..lack_of_fit.outcome import LEVEL
from ..lack_of_fit.traced import examined
from ..linalg.arrays import Array
from ..model.fitted import fitter_of
from ..model.fitter import Fitter
from ..posterior.base import Posterior
from ..posterior.gaussian.laplace import linearised_posterior
from ..posterior.posterior import sampled_of
from ..posterior.samples import Samples
from ..problem.likelihoods import NORMAL
from ..problem.observations import restricted
from ..symbolic.laws import Laws
from ..symbolic.traced.refit import refitted
from . import examiner
from .backtest import DRAWS, FEWEST, STEPS, Backtest, HeldOut, split_of, with_memory
from .examiner import SURE, Examiner, Tick


class TracedExaminer(Examiner):
    def __init__(self, model: Any, seed: int, tick: Tick) -> None:
        self._fitter, self._seed = fitter_of(model).opened(), seed
        self.verdict, self._fits = examined(self._fitter, seed, tick)
        self.written = self._fits.null
        spaces = [run.space for run in self.written.space.runs]
        self.equations = [
            equation
            for space in spaces
            for equation in written_equations(script_of(space), code_of(space).readings.equation())
        ]
        self.coordinates = spaces[0].problem.coordinates
        self.kinds = {block.likelihood.kind for block in self.written.space.blocks if block.noisy}
        self._search: FieldSearch | None = None
        with suppress(NotEditable), share_of_time(0.5):
            self._search = FieldSearch(self.written, seed, tick)
            self.was_late = out_of_time()

    def posterior(self, tick: Tick) -> Posterior:
        fit = (
            self.written
            if out_of_time()
            else _with_term(self._fitter, self._fits, self._seed, tick)
        )
        fit = replace(fit, report=fit.report or report(fit))
        return linearised_posterior(fit, examiner.DRAWS, self._seed)

    def hypotheses(self, posterior: Posterior, laws: Laws | None) -> Hypotheses:
        if self._search:
            return self._search.hypotheses(posterior, laws)

        def written() -> Posterior:
            fit = replace(self.written, report=self.written.report or report(self.written))
            return linearised_posterior(fit, examiner.DRAWS, self._seed)

        return of_laws(laws, self.verdict, posterior, self.equations, written)

    def report(self, posterior: Posterior) -> FitReport:
        return (fit := sampled_of(posterior).fit).report or report(fit)

    def backtest(self, written: Fit, corrected: Fit, tick: Tick) -> Backtest | None:
        return _backtest(written, corrected, self._seed, tick)

    def as_written(self) -> dict[str, Array]:
        fit = self.written
        if family_of(fit.space, fit.state) != INDEPENDENT:
            space = with_forces(fit.space, False)
            state = replace(fit.state, memory=0 * fit.state.memory, tilt=np.zeros(0))
            with suppress(FloatingPointError), space.threads():
                found = refitted(space, state, Trail(STEPS // 2, None))
                fit = fit if found.state.penalty_scale else found
        return {b.name: b.values + fit.residuals[b.rows] for b in fit.space.blocks if b.measured}


def _with_term(fitter: Fitter, fits: Comparison, seed: int, on_step: Callable[[], Any]) -> Fit:
    """The fit with a free term. It goes on from those of the test, where they can serve."""
    space, null, found = fitter.space(), fits.null, fits.corrected
    corrections = open_corrections(space)
    if found.location and corrections and space.unknowns.corrections[1:] == ():
        spline = SplineFitter(
            np.random.default_rng(seed), Trail(MAX_STEPS, on_step), default_tolerance(null.space)
        )
        unstated = all(
            len(correction.targets) == space.problem.equation_count and not correction.factors
            for correction in corrections.values()
        )
        with suppress(FloatingPointError), null.space.threads():
            term, chances = found.space.unknowns.corrections[0], found.location.inputs
            # On one record, time can stand for any state that moves one way.
            doubtful = (
                term.of_coordinates
                and min(chances.get(name, 0.0) for name in found.space.problem.coordinates) < SURE
            )
            if fits.p < LEVEL and unstated and term.auto and not doubtful:
                return replace(spline.refined(found), location=found.location)
            return spline.located(Search(corrections), null)
    return fitter.solve(space, seed, False)


def _backtest(written: Fit, corrected: Fit, seed: int, on_step: OnStep) -> Backtest | None:
    """The equation stays enforced over the whole span, so the forecast is part of the early fit."""
    splits = {run.name: _split(run.space) for run in corrected.space.runs}
    if not np.isfinite(list(splits.values())).any():
        return None
    early, whole = _early_fit(corrected, splits, on_step)
    plain, plain_whole = (
        (early, whole) if written is corrected else _early_fit(written, splits, on_step)
    )
    posterior, rng = linearised_posterior(early, DRAWS, seed), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        draws = np.array(
            [_measured(whole, value) for value in sampled_of(posterior).draws.values(slice(None))]
        )
    ours, theirs = _measured(whole, early.state.values), _measured(plain_whole, plain.state.values)
    ends = np.cumsum([0, *(block.size * block.noisy for block in whole.blocks)])
    sigma = corrected.state.sigma(corrected.space.blocks)
    sigmas = {block.name: sigma[block.rows] for block in corrected.space.blocks}

    def held_out(index: int, late: Array) -> HeldOut:
        block, rows = whole.blocks[index], slice(ends[index], ends[index + 1])
        as_written, with_law = (
            _forecast(block, late, values[None, rows], _memory(fit, block.name))[0][0]
            for fit, values in ((plain, theirs), (early, ours))
        )
        times = posterior.correlation_time.get(block.name, Samples(np.zeros(DRAWS))).draws
        means, rho = _forecast(block, late, draws[:, rows], times)
        level = (
            posterior.noise[block.name].draws[:, None]
            if block.estimated
            else sigmas[block.name][late]
        )
        new = block.likelihood.drawn(means, level * np.sqrt(1 - rho**2), rng)
        return HeldOut(
            block.points[late],
            block.values[late],
            block.likelihood.recorded(as_written),
            block.likelihood.recorded(with_law),
            np.nanquantile(new, [0.025, 0.975], axis=0),
            float(block.values.std()) or 1.0,
        )

    found = {
        block.name: held_out(index, late)
        for run in whole.runs
        for index, block in list(enumerate(whole.blocks))[run.blocks]
        if (late := _late(block, splits[run.name])).any()
    }
    return Backtest(max(filter(np.isfinite, splits.values())), found) if found else None


def _forecast(block: Block, late: Array, solution: Array, memory: Array) -> tuple[Array, Array]:
    """Errors that are not normal keep their whole spread."""
    memory = memory if block.likelihood is NORMAL else np.zeros_like(memory)
    return with_memory(
        block.predecessors, block.points[:, -1], block.values, late, solution, memory
    )


def _memory(fit: Fit, name: str) -> Array:
    return fit.state.memory[[block.name == name for block in fit.space.blocks]]


def _split(space: Discretization) -> float:
    return split_of(np.concatenate([[], *(b.points[:, -1] for b in space.blocks if b.noisy)]))


def _late(block: Block, split: float) -> Array:
    """A mask of the rows that are held out. A set that would keep too few keeps all."""
    late = block.points[:, -1] > split
    solution = block.noisy and block.equation is None
    return late & bool(solution and np.sum(~late) >= FEWEST)


def _measured(space: Discretization, values: Array) -> Array:
    """What the solution gives for each noisy measurement."""
    r = space.residuals(values)
    return np.concatenate([block.values + r[block.rows] for block in space.blocks if block.noisy])


def _early_fit(fit: Fit, splits: dict[str, float], on_step: OnStep) -> tuple[Fit, Discretization]:
    """The fit to the early measurements, and its space with all of them."""
    names = {run.space: run.name for run in fit.space.runs}
    space = fit.space.mapped(
        lambda part: for_script(part, _early(part, splits[names[part]]), part.trusted)
    )
    refit = partial(refitted, trail=Trail(STEPS, on_step))
    with space.threads():
        early = with_error_model(refit(space, fit.state), refit)
    if early.state.penalty_scale > fit.state.penalty_scale:
        raise FloatingPointError("the equation has no solution to the end of the record")
    scripts = {
        new.space: script_of(old.space) for new, old in zip(early.space.runs, fit.space.runs)
    }
    return early, early.space.mapped(lambda part: for_script(part, scripts[part], part.trusted))


def _early(space: Discretization, split: float) -> Script:
    script, early = script_of(space), {}
    for block in space.blocks:
        if block.condition is not None and (late := _late(block, split)).any():
            early[block.condition] = restricted(script.data.bcs[block.condition], ~late)
    return script.with_measurements(early)
