"""An orthogonal discrepancy: the parameters stay at their best fit without it.

What that fit leaves of the data is orthogonal to the effect of every parameter, and s explains
that. The parameters vary as the noise would move that fit, and s makes up for it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._messages import Doubt
from ..backend.code import script_of
from ..diagnostics.identifiability import undetermined_doubts
from ..diagnostics.report import misfit_doubts, report, rival_doubts
from ..discretization.base import Discretization, shared_values
from ..discretization.collocation.bases import bases_of
from ..discretization.collocation.refusal import NoSpline
from ..estimation.comparison import Answers
from ..estimation.objective import Objective
from ..estimation.result import Fit
from ..linalg.arrays import Array
from ..networks.refinement import spline_in_place_of
from ..warnings import ConvergenceWarning

FitIn = Callable[[Discretization, Array], Fit]
_AS_WRITTEN = "The equation fits as written, so the parameters are those of its fit without s."
_STEP = 0.1  # of a standard error, over which its effect is taken


def fit_two_stage(space: Discretization, values: Array, fit_in: FitIn) -> Fit:
    """Both fits, with the report."""
    return _second_stage(_first_stage(space, values, fit_in), space, values, fit_in)


def with_parameters_as_written(
    fit: Fit, space: Discretization, values: Array, fit_in: FitIn
) -> Fit:
    """A right equation keeps its parameters, where a default network s would share their work.

    `fit` is that of the `space` with all of them free. It stands if the equation is not right.
    """
    corrections = [c for run in space.runs for c in script_of(run.space).corrections]
    by_default = corrections and all(c.origin is None or c.origin.is_default for c in corrections)
    if not (by_default and fit.finished and space.unknowns.parameters) or bases_of(fit.space):
        return fit
    with suppress(FloatingPointError):
        first = _first_stage(held := pinned(space), values, fit_in)
        if first.converged and not (misfit_doubts(first) or undetermined_doubts(first)):
            second = _beside(first, held, values, fit_in)
            if second.finished and second.report:
                notes = (*second.report.notes, _AS_WRITTEN)
                return replace(second, report=replace(second.report, notes=notes))
    return fit


def _beside(first: Fit, space: Discretization, values: Array, fit_in: FitIn) -> Fit:
    """The second stage, on a spline where one applies: a net would leave its own error to s."""
    with suppress(NoSpline):
        spline = spline_in_place_of(space)
        fit = _second_stage(first, spline, shared_values(space, values, spline), fit_in)
        return fit.with_solver(home=space) if space.traits.in_weights else fit
    return _second_stage(first, space, values, fit_in)


def pinned(space: Discretization) -> Discretization:
    """The problem in which every discrepancy is orthogonal."""

    def changed(part: Discretization) -> Discretization:
        corrections = [replace(c, orthogonal=True) for c in part.problem.corrections]
        return part.for_problem(replace(part.problem.with_corrections(corrections), pinned=True))

    return space.mapped(changed)


def _first_stage(space: Discretization, values: Array, fit_in: FitIn) -> Fit:
    def without(part: Discretization) -> Discretization:
        kept = [c for c in part.problem.corrections if not c.orthogonal]
        return part.for_problem(part.problem.with_corrections(kept))

    written = space.mapped(without)
    start = shared_values(space, values, written)
    start[space.weights] = values[space.weights]
    return fit_in(written, start)


def _second_stage(first: Fit, space: Discretization, values: Array, fit_in: FitIn) -> Fit:
    best = Answers(first).parameters
    fit = fit_in(space, np.r_[values[: space.layout.free_size], best])
    # The first fit took what s explains for noise.
    levels = dict(zip((block.name for block in fit.space.blocks), fit.state.noise))
    noise = [
        levels[b.name] if b.estimated else n for b, n in zip(first.space.blocks, first.state.noise)
    ]
    first = replace(first, state=replace(first.state, noise=np.array(noise)))
    fit = replace(fit, spread=_root(Answers(first).covariance) * first.widening)
    summary, doubts = report(fit), undetermined_doubts(first) + rival_doubts(first)
    if not first.converged or first.state.penalty_scale:
        doubts.append(
            Doubt.of(
                ConvergenceWarning,
                "The fit without the orthogonal discrepancy did not converge, so the parameters "
                "may be off their best. Raise `max_steps`, or try better first guesses.",
            )
        )
    return replace(fit, report=replace(summary, warnings=(*summary.warnings, *doubts)))


def first_stage_moves(fit: Fit) -> Array:
    """The change of all values that goes with each row of the fit's `spread`."""
    space, state = fit.space, fit.state
    objective, own = (
        Objective(space, state).expected(state.z),
        np.zeros((len(fit.spread), space.layout.size)),
    )
    own[:, space.layout.free_size :] = fit.spread
    ends = [[space.residuals(state.values + s * move) for move in own] for s in (_STEP, -_STEP)]
    effects = objective.whitened((np.array(ends[0]) - ends[1]).T / (2 * _STEP))
    steps = objective.linearise(state.z).step(effects, np.zeros((len(state.z), len(own))))
    return own + state.prior.weight_changes(steps.T)


def _root(covariance: Array) -> Array:
    """R with RᵀR = covariance, whatever the units."""
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    spectrum, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    return (axes * np.sqrt(np.maximum(spectrum, 0))).T * errors
