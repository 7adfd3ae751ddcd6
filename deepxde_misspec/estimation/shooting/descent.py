"""Levenberg-Marquardt in a trust region (Moré 1978), with the noise levels estimated on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ..._deadline import out_of_time
from ...linalg.arrays import Array
from .objective import Errors, Objective, Point, Squares
from .spreads import with_best_spreads

_RIDGE = 1e-2  # on the normal matrix in z, for directions of which the data say nothing
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 3.0  # in z, for each run
_ATTEMPTS = 8  # at one step, in which the radius shrinks by 4⁸
_CREEPING = (
    30.0  # times what is enough: a promise that is not followed if the last step gained less
)
_NEAR = 1.0  # the nats of a step, below which the residuals' own curvature is estimated
_ROUNDS, _SETTLED = 6, 0.01  # of estimating the spreads between two steps, and the nats of the last
_TO_BOUND = 0.9  # the share of the way there that a straight step may go
_SECANT = 60  # unknowns, beyond which that costs more than the steps that it saves

OnStep = Callable[[Objective, Point], object] | None


@dataclass(frozen=True)
class Minimum:
    """Where a descent ended."""

    point: Point
    errors: Errors
    squares: Squares
    freedom: Array  # of each sensor's residuals
    steps: int
    promised: float  # the nats that a further step would gain, if the problem were linear
    stuck: bool  # whether no step gained anything

    @property
    def cost(self) -> float:
        return self.squares.cost + self.squares.volume


def descend(
    objective: Objective,
    z: Array,
    errors: Errors,
    tolerance: float,
    max_steps: int,
    enough: float,
    on_step: OnStep = None,
) -> Minimum | None:
    """Until a step promises less than `enough` nats. None if the start has no solution."""
    if (point := objective.at(z, errors, tolerance)) is None:
        return None
    squares, has_prior = objective.squares(point, errors), objective.transform.has_prior
    identity, free = np.eye(len(z)), len(objective.problem.free_places)
    largest = _LARGEST_RADIUS * (len(objective.problem.runs) + (len(z) - free) / 10) ** 0.5
    counts = objective.pooled(objective.counts)
    freedom = np.maximum(counts * (1 - free / len(objective.measured)), 0.5)
    ridge, curvature = identity * np.where(has_prior, 1.0, _RIDGE), 0 * identity
    radius, steps, stuck, gained = _FIRST_RADIUS if len(z) == free else largest, 0, False, np.inf
    while True:
        if objective.estimates_spreads:
            try:
                point, errors, squares = _with_spreads(objective, point, errors, ridge, tolerance)
            except FloatingPointError:
                return None
        elif objective.estimated.any():
            errors = objective.with_levels(point, errors, squares, freedom)
            squares = objective.squares(point, errors)
        jacobian = squares.jacobian * point.slopes
        normal = jacobian.T @ jacobian * (1 + 1e-13 * identity) + ridge
        gradient = jacobian.T @ squares.residuals + (point.z - objective.prior_centre) * has_prior
        if not np.isfinite(squares.cost + normal.sum()):
            return None
        freedom = objective.freedom(jacobian, _solved(normal, identity), squares.mixing)
        normal += _convex_part(curvature)
        promised = gradient @ _solved(normal, gradient) / 2
        if stuck or steps >= max_steps or out_of_time():
            break
        # Along a flat valley every step promises a little, and gains less.
        if promised < enough or (promised < _CREEPING * enough and gained < enough):
            break
        better, radius = _step(
            objective, point, errors, squares, normal, gradient, radius, tolerance
        )
        stuck, radius = better is None, min(radius, largest)
        if better is not None:
            step, gained = better[0].z - point.z, squares.cost - better[1].cost
            (point, squares), steps = better, steps + 1
            if gained < _NEAR and len(z) <= _SECANT:
                turned = squares.residuals @ (squares.jacobian * point.slopes - jacobian)
                curvature = _with_secant(curvature, step, turned)
            else:
                curvature = 0 * identity
            if on_step:
                on_step(objective, point)
    return Minimum(point, errors, squares, freedom, steps, float(promised), stuck)


def _with_spreads(
    objective: Objective, point: Point, errors: Errors, ridge: Array, tolerance: float
) -> tuple[Point, Errors, Squares]:
    """The levels, the spreads between the runs and their effects, each in turn until they rest."""
    point = objective.with_volume_slope(point, errors, tolerance)
    squares, slope, first = objective.squares(point, errors), point.volume_slope, errors
    for _ in range(_ROUNDS):
        if not np.isfinite(before := squares.cost + squares.volume):
            raise FloatingPointError
        jacobian = squares.jacobian * point.slopes
        covariance = _solved(jacobian.T @ jacobian + ridge, np.eye(len(ridge)))
        freedom = objective.freedom(jacobian, covariance, squares.mixing)
        errors = objective.with_levels(point, errors, squares, freedom)
        errors = with_best_spreads(objective, point, errors)
        point = replace(objective.at_modes(point, errors, tolerance), volume_slope=slope)
        squares = objective.squares(point, errors)
        step = covariance @ (squares.residuals @ squares.jacobian * point.slopes)
        promised = np.sum((jacobian @ step) ** 2) / 2  # far from the minimum they need not rest
        if abs(squares.cost + squares.volume - before) < max(_SETTLED, promised, 1e4 * tolerance):
            break
    old, new = (np.r_[model.levels, model.variation.spreads] for model in (first, errors))  # type: ignore[union-attr]
    if not np.allclose(old, new, 0.1, 0):
        point = objective.with_volume_slope(point, errors, tolerance)
        squares = objective.squares(point, errors)
    assert errors.variation and point.effects
    variation = replace(errors.variation, starts=point.effects.values)
    return point, replace(errors, variation=variation), squares


def _with_secant(curvature: Array, step: Array, turned: Array) -> Array:
    """An estimate of Σ r ∇²r, which Gauss-Newton leaves out (Dennis, Gay and Welsch 1981).

    It is scaled down to what the last step showed, and gets the symmetric update of rank one.
    """
    curvature = curvature * min(1.0, abs(step @ turned) / (abs(step @ curvature @ step) + 1e-300))
    miss = turned - curvature @ step
    if abs(miss @ step) <= 0.01 * np.sqrt((miss @ miss) * (step @ step)):
        return curvature
    return curvature + np.outer(miss, miss) / (miss @ step)


def _convex_part(matrix: Array) -> Array:
    if not matrix.any():
        return matrix
    spectrum, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(spectrum, 0) @ axes.T


def _step(
    objective: Objective,
    point: Point,
    errors: Errors,
    squares: Squares,
    normal: Array,
    gradient: Array,
    radius: float,
    tolerance: float,
) -> tuple[tuple[Point, Squares] | None, float]:
    """A better point if one is found, and the next radius."""
    for _ in range(_ATTEMPTS):
        step = _within(normal, gradient, radius)
        length, promised = np.sqrt(step @ step), -step @ (gradient + normal @ step / 2)
        if (trial := objective.at(_moved(objective, point, step), errors, tolerance)) is not None:
            found = objective.squares(trial, errors)
            shrunk = 0.0 if point.volume_slope is None else squares.volume - found.volume
            if (quality := (squares.cost - found.cost + shrunk) / promised) > 0:
                changed = (
                    length / 2 if quality < 0.25 else max(radius, 2 * length * (quality > 0.7))
                )
                return (trial, found), changed
        radius = length / 4
    return None, radius


def _moved(objective: Objective, point: Point, step: Array) -> Array:
    """Where a step in z ends. Beside a basis it is straight in the values, short of their bounds.

    A basis can do what a parameter does, and the valley of their sum would be curved in z.
    """
    if not objective.has_basis:
        return point.z + step
    transform, values = objective.transform, point.values
    least, most = (_TO_BOUND * (end - values) for end in (transform.lower, transform.upper))
    z = transform.inverse(values + np.clip(point.slopes * step, least, most))
    return np.where(transform.has_prior, point.z + step, z)


def _within(normal: Array, gradient: Array, radius: float) -> Array:
    """The best step of about this length at most. Newton's method finds its damping."""
    damped = normal.copy()
    for _ in range(20):
        step = -_solved(damped, gradient)
        if not (length := np.sqrt(step @ step)) > 1.1 * radius:
            break
        damped.flat[:: len(step) + 1] += (
            (length / radius - 1) * length**2 / (step @ _solved(damped, step))
        )
    return step


def _solved(matrix: Array, right: Array) -> Array:
    if not len(matrix):
        return right
    _, found, failed = lapack.dposv(matrix, right)
    return np.linalg.lstsq(matrix, right)[0] if failed else found
