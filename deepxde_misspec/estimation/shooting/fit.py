"""The fit of a problem as written: the search, the errors' model, and the integrator's error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..._deadline import out_of_time
from ...linalg.arrays import Array
from ...problem.magnitudes import Magnitudes, magnitudes
from ...problem.value import Problem, Run
from ..summary import MAX_STEPS, Location, Status
from .descent import Minimum, OnStep, descend
from .error_models import error_models, likeliest
from .gaussian import Gaussian, evidence_cost, linearised
from .objective import Errors, Objective, Point
from .starts import Search

_TOLERANCES = (1e-6, 1e-8, 1e-10)  # of the integrator, tried in turn
_ENOUGH = 2e-4  # nats, which leave a fiftieth of a standard error
_CONVERGED = 0.05  # the nats that a descent may leave, where the integrator's error stops it
_FORCED = 2.0  # likewise under process noise, whose Jacobian leaves out the filter's gain
_MIXED = 0.3  # likewise beside random effects, whose modes are found only so closely
_NEGLIGIBLE = 0.05  # standard errors, by which the integrator's error may move an estimate
_ROUNDS = 4  # of choosing the model of the errors and refitting under it
_FEW, _GROWTH = 500, 8  # the measurements on which a long record is searched, and their growth
_RUNS = 30  # on which a study with random effects is searched
_RIVAL, _APART = 3.0, 5.0  # the nats behind the best, and the standard errors from it


@dataclass(frozen=True)
class ShootingFit:
    objective: Objective
    minimum: Minimum
    models: list[Gaussian]  # of the errors, each linearised about the minimum
    tolerance: float
    inaccuracy: float  # the standard errors by which the integrator's error moves the estimates
    status: Status
    rivals: tuple[Array, ...] = ()  # the values at other minima that fit about as well
    location: Location | None = None
    history: tuple[Array, ...] = ()  # each sensor's plain misfit, after each step
    overlapped: tuple[str, ...] = ()  # the parameters whose effects the terms are kept from having

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def point(self) -> Point:
        return self.minimum.point

    @property
    def cost(self) -> float:
        """Minus the log marginal likelihood, over all models of the errors that are open."""
        return evidence_cost(self.models)


def fit(
    problem: Problem,
    seed: int = 0,
    max_steps: int = MAX_STEPS,
    start: Array | None = None,
    tolerance: float | None = None,
    on_step: OnStep = None,
) -> ShootingFit:
    """From the values `start` alone, if they are given. `tolerance` is the integrator's."""
    objective = Objective(problem, magnitudes(problem))
    search = partial(Search, rng=np.random.default_rng(seed), max_steps=max_steps, on_step=on_step)
    if start is None:
        minima = _minima(objective, search)
    else:
        minimum = search(objective).direct(objective.transform.inverse(start))
        minima = [minimum] if minimum else []
    if not minima:
        raise FloatingPointError(
            "The equations have no finite solution over the record, from the guesses or near them. "
            "Give other guesses in `parameters`, and check the signs and the initial values."
        )
    found = polished(objective, minima[0], max_steps, tolerance, on_step)
    return replace(
        found, rivals=tuple(rival.point.values for rival in _distinct(objective, minima)[1:])
    )


def restored(
    problem: Problem, sizes: dict[str, Array], z: Array, errors: Errors, tolerance: float
) -> ShootingFit:
    """The fit that ended at these coordinates."""
    objective = Objective(problem, Magnitudes(**sizes))
    if (minimum := descend(objective, z, errors, tolerance, 0, _ENOUGH)) is None:
        raise FloatingPointError("The equations have no finite solution for the saved values.")
    point = objective.at(z, errors, tolerance) if objective.effects else None
    point = objective.with_volume_slope(point, errors, tolerance) if point else minimum.point
    minimum = replace(minimum, point=point, errors=errors, squares=objective.squares(point, errors))
    models = error_models(objective, minimum, tolerance)
    return ShootingFit(objective, minimum, models, tolerance, 0.0, Status.CONVERGED)


def _minima(objective: Objective, search_of: Callable[[Objective], Search]) -> list[Minimum]:
    """A long record is searched on its first part, or thinned if that part leaves anything open."""
    problem, total = objective.problem, len(objective.measured)
    if objective.effects and len(problem.runs) > _RUNS:
        return _from_some_runs(objective, search_of)
    if total <= 2 * _FEW:
        return search_of(objective).minima()

    def part(rows_of: Callable[[Run], slice | Array]) -> Objective:
        runs = tuple(run.part(rows_of(run)) for run in problem.runs)
        return Objective(replace(problem, runs=runs), objective.sizes)

    def head(count: int) -> Objective:
        return part(lambda run: slice(-(-len(run.times) * count // total)))

    def spaced(run: Run) -> Array:
        return np.isin(run.times, np.unique(run.times)[:: -total // _FEW])

    minima = search_of(first := head(_FEW)).minima()
    counts = [_FEW * _GROWTH**i for i in range(1, 9) if 2 * _FEW * _GROWTH**i < total]
    if not minima or not _is_determined(first, minima[0]):
        minima, counts = search_of(first := part(spaced)).minima(), []
    for before, longer in pairwise([first, *map(head, counts), objective]):
        found = map(search_of(longer).continued, _distinct(before, minima))
        minima = sorted(filter(None, found), key=lambda minimum: minimum.cost)
    return minima


def _from_some_runs(
    objective: Objective, search_of: Callable[[Objective], Search]
) -> list[Minimum]:
    """A large study is searched on some of its runs, unless each has unknowns of its own."""
    problem = objective.problem
    runs = problem.runs[:: -(-len(problem.runs) // _RUNS)]
    same = {sensor for run in runs for sensor in run.sensors} == set(objective.sensors)
    if any(unknown.per_run for unknown in problem.parameters) or not same:
        return search_of(objective).minima()
    first = Objective(replace(problem, runs=runs), objective.sizes)
    minima = _distinct(first, _minima(first, search_of))
    return sorted(filter(None, map(search_of(objective).continued, minima)), key=lambda m: m.cost)


def _is_determined(objective: Objective, minimum: Minimum) -> bool:
    """Whether each shared parameter is known to about a tenth."""
    deviations = linearised(objective, minimum.point, minimum.errors).deviations
    per_run = np.array([unknown.per_run for unknown in objective.problem.unknowns], bool)
    return bool(np.all((deviations < 0.1 * minimum.point.slopes) | per_run))


def polished(
    objective: Objective,
    minimum: Minimum,
    max_steps: int,
    given: float | None,
    on_step: OnStep,
    among: Callable[[list[Gaussian]], list[Gaussian]] = list,
) -> ShootingFit:
    """From a rough minimum. `given` is the integrator's tolerance, if it is not to be chosen.

    `among` keeps some of the models of the errors.
    """
    steps = minimum.steps

    def refitted(errors: Errors, tolerance: float) -> Minimum:
        nonlocal steps
        left = max(max_steps - steps, 0)
        found = descend(objective, minimum.point.z, errors, tolerance, left, _ENOUGH, on_step)
        steps += found.steps if found else 0
        return found or minimum

    for tolerance in (given,) if given else _TOLERANCES:
        minimum = refitted(minimum.errors, tolerance)
        if (inaccuracy := _inaccuracy(objective, minimum, tolerance)) < _NEGLIGIBLE:
            break
    models = among(error_models(objective, minimum, tolerance))
    for _ in range(_ROUNDS):
        best = likeliest(models)
        present = linearised(objective, minimum.point, minimum.errors)
        near = np.all(abs(best.shift - present.shift) <= 0.1 * best.deviations)
        if out_of_time() or (best.errors.family == minimum.errors.family and near):
            break
        minimum = refitted(best.errors, tolerance)
        models = among(error_models(objective, minimum, tolerance))
    if (
        minimum.promised
        < (_FORCED if minimum.errors.forcing else _MIXED if objective.effects else _CONVERGED)
        and not out_of_time()
    ):
        status = Status.CONVERGED
    else:
        status = (
            Status.TIME_LIMIT
            if out_of_time()
            else Status.STALLED
            if minimum.stuck
            else Status.STEP_LIMIT
        )
    return ShootingFit(
        objective, replace(minimum, steps=steps), models, tolerance, inaccuracy, status
    )


def _inaccuracy(objective: Objective, minimum: Minimum, tolerance: float) -> float:
    """In standard errors: what a hundred times the integrator's accuracy would change."""
    finer = objective.at(minimum.point.z, minimum.errors, tolerance / 100, differentiate=False)
    if finer is None:
        return np.inf
    change = objective.squares(finer, minimum.errors).residuals - minimum.squares.residuals
    jacobian = minimum.squares.jacobian * minimum.point.slopes
    if np.linalg.norm(change) < _NEGLIGIBLE:  # its projection is no larger
        return float(np.linalg.norm(change))
    return float(np.linalg.norm(jacobian @ np.linalg.lstsq(jacobian, change)[0]))


def _distinct(objective: Objective, minima: list[Minimum]) -> list[Minimum]:
    """The best, and those that fit about as well and lie far from it and from one another.

    A change of sign alone, as of a frequency that is squared, makes no other minimum.
    """
    kept = minima[:1]
    close = [
        minimum
        for minimum in minima[1:]
        if minimum.cost < kept[0].cost + _RIVAL and minimum.promised < 1
    ]
    if close:
        apart = _APART * linearised(objective, kept[0].point, kept[0].errors).deviations
        for rival in close:
            sizes = abs(rival.point.values)
            if all(np.any(abs(sizes - abs(other.point.values)) > apart) for other in kept):
                kept.append(rival)
    return kept
