"""The fit of any problem: as written first, and then with its free terms, wherever they are."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap

import numpy as np

from ..._deadline import out_of_time
from ...linalg.arrays import Array
from ...linalg.machine import blas_threads
from ...problem.value import Problem
from ..summary import MAX_STEPS, Location
from ..terms.screening import FITS, Place, Verdict, located
from .bases import bare, bases_of, objective_like, places_of, with_bases, with_constants
from .descent import OnStep
from .fit import ShootingFit, fit, polished
from .linearisation import Linearisation, places_in
from .objective import Objective, Point
from .overlap import GuardedFitter, without_overlap
from .paths import Solution
from .residuals import plain_misfits
from .scales import in_best_scale
from .starts import ROUGH
from .terms import TermFitter, Trial, first_basis, following, steered

_KEPT = 1_000_000  # predictions, of the last steps, for the history


def fit_all(
    problem: Problem,
    seed: int = 0,
    max_steps: int = MAX_STEPS,
    start: Array | None = None,
    tolerance: float | None = None,
    on_step: OnStep = None,
) -> ShootingFit:
    """A problem without terms goes on from the values `start` alone, if they are given."""
    latest = deque[tuple[Objective, Array]](maxlen=max(_KEPT // len(problem.stacked("times")), 1))

    def watched(objective: Objective, point: Point) -> None:
        latest.append((objective, point.predictions.values.copy()))
        if on_step:
            on_step(objective, point)

    if problem.terms:
        written = as_written(problem, seed, max_steps, ROUGH, watched)
        found = with_terms(problem, written, max_steps, tolerance, watched)
    else:
        found = fit(problem, seed, max_steps, start, tolerance, watched)
    found = in_best_scale(found, max_steps, tolerance)
    return replace(
        found,
        history=tuple(starmap(plain_misfits, list(latest)[::-1][: found.minimum.steps][::-1])),
    )


def as_written(
    problem: Problem, seed: int, max_steps: int, tolerance: float | None, on_step: OnStep
) -> ShootingFit:
    """Without its discrepancies. Equations that blow up whatever their parameters get a force."""
    written = with_constants(problem)
    try:
        return fit(written, seed, max_steps, None, tolerance, on_step)
    except FloatingPointError:
        forced = replace(written, forced=tuple(range(len(written.states))))
        if (trial := steered(forced, on_step)) is None:
            raise
    return polished(trial.objective, trial.minimum, max_steps, ROUGH, on_step)


def with_terms(
    problem: Problem,
    written: ShootingFit,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = None,
    on_step: OnStep = None,
    fits: int = FITS,
) -> ShootingFit:
    """From a fit of the same parameters without the discrepancies. `fits` is for an open place."""
    problem, fitter = bare(problem), GuardedFitter(written.objective, max_steps, on_step)
    with blas_threads(1):
        guide, location = following(written, on_step), None
        solution = _solution_of(problem, guide)
        index = next((i for i, term in enumerate(problem.terms) if term.auto), None)
        if index is None:
            trial = fitter.fit(_with_first_bases(problem, solution, {}), guide)
        else:
            trial, location = _located(problem, index, guide, solution, fitter, fits)
        trial, overlapped = fitter.finished(trial), tuple[str, ...]()
        if not out_of_time():
            trial, overlapped = without_overlap(trial, fitter)
        minimum = replace(trial.minimum, steps=fitter.steps)
        found = polished(trial.objective, minimum, max_steps, tolerance, on_step)
    return replace(found, location=location, overlapped=overlapped)


def _solution_of(problem: Problem, guide: Trial) -> Solution:
    """The guide's, as one of a problem that has all the terms."""
    called = {term.name: term for term in guide.problem.terms if not term.arguments}
    terms = tuple(called.get(term.name, term) for term in problem.terms)
    runs = tuple(replace(g, inputs=r.inputs) for g, r in zip(guide.problem.runs, problem.runs))
    whole = replace(guide.problem, terms=terms, inputs=problem.inputs, runs=runs)
    objective = objective_like(guide.objective, whole)
    return Solution(objective, guide.minimum.point, guide.minimum.errors.forcing, ROUGH)


def _with_first_bases(
    problem: Problem, solution: Solution, used: dict[int, tuple[int, ...]]
) -> Problem:
    """A term that the solution has learned already keeps its own."""
    bases = {
        index: bases_of(solution.problem).get(index)
        or first_basis(term, index, solution, used.get(index, tuple(range(len(term.labels)))))
        for index, term in enumerate(problem.terms)
    }
    return with_bases(problem, bases)


def _located(
    problem: Problem, index: int, guide: Trial, solution: Solution, fitter: TermFitter, fits: int
) -> tuple[Trial, Location]:
    term, count = problem.terms[index], len(problem.states)
    places = places_in(guide.objective, term.among) if term.among else {place_of(term.shares): 1.0}
    gates = solution([term.gate])[np.cumsum([0, *map(len, solution.times)])[:-1], 0]
    runs = np.flatnonzero(gates).tolist()

    def screened(trial: Trial, held: Sequence[int] = ()) -> Verdict:
        """The term that the fit has is taken out of it, to first order."""
        point, errors = trial.minimum.point, trial.minimum.errors
        linear = Linearisation(trial.objective, point, errors, ROUGH, held)
        linear.left -= linear.projected(linear.squares.jacobian[:, held] @ point.values[list(held)])
        return linear.screening(term.arguments, places, runs).verdict(
            linear.spare(runs), term.labels
        )

    def fitted(verdict: Verdict) -> Trial:
        shares = np.zeros(count)
        shares[list(verdict.place.equations)] = verdict.place.factors
        terms = list(problem.terms)
        terms[index] = replace(term, shares=tuple(shares.tolist()))
        placed = replace(problem, terms=tuple(terms))
        return fitter.fit(_with_first_bases(placed, solution, {index: verdict.inputs}), guide)

    return located(
        screened(guide),
        fitted,
        lambda trial: screened(trial, places_of(trial.problem, index).tolist()),
        lambda trial: trial.cost,
        term.labels,
        fits,
    )


def place_of(shares: Sequence[float]) -> Place:
    """That of a term with these factors in the equations."""
    factors = {("equation", index): share for index, share in enumerate(shares) if share}
    return Place(tuple(factors), tuple(factors.values()))
