"""A problem linearised about one point: its Gaussian posterior and its marginal likelihood."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ...linalg.arrays import Array, log_sum
from . import spreads
from .objective import Errors, Objective, Point

_TRUST = 1.0  # nats
_SETTLED, _NEAR = 0.01, 0.25  # changes in the logarithm of a level


@dataclass(frozen=True)
class Gaussian:
    """Under one model of the errors. It is in the values, and ignores their bounds."""

    errors: Errors
    shift: Array  # of the mean, from the point
    covariance: Array
    freedom: Array  # behind each sensor's level
    cost: float  # minus the log marginal likelihood, but for what all models of the errors share
    weight: float = 1.0
    prior: float = 1.0  # the probability of this model of the errors, before the data
    profiles: tuple[spreads.Profile, ...] = ()  # of the spreads between the runs

    @property
    def deviations(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


def linearised(
    objective: Objective, point: Point, errors: Errors, trust: float = _TRUST, rough: bool = False
) -> Gaussian:
    """With the levels at their restricted maximum likelihood.

    Beside random effects the linearisation is believed only for a gain of about `trust` nats.
    If it may be `rough`, the last change of the levels counts in the cost alone.
    """
    widths, centre = objective.prior_widths(point), -point.z * objective.transform.has_prior
    near = _NEAR if rough and objective.is_scalable else _SETTLED
    for last in (False, False, True):
        squares = objective.squares(point, errors)
        # The slope of a deviance holds the error itself, which a slow level would let it explain.
        fisher = errors.correlation_time and not objective.is_normal
        jacobian = (objective.squares(point, errors, True) if fisher else squares).jacobian * widths
        covariance, log_determinant = _inverse(jacobian.T @ jacobian + np.eye(len(widths)))
        shift = covariance @ (centre - jacobian.T @ squares.residuals)
        if objective.effects and (gain := np.sum((jacobian @ shift) ** 2) / 2) > trust:
            shift *= trust / gain
        left = squares.residuals + jacobian @ shift
        freedom = objective.freedom(jacobian, covariance, squares.mixing)
        updated = objective.with_levels(point, errors, replace(squares, residuals=left), freedom)
        if last or abs(np.log(updated.levels / errors.levels)).max() < near:
            break
        errors = updated
    cost = (left @ left + np.sum((shift - centre) ** 2) - centre @ centre + log_determinant) / 2
    if near == _NEAR:
        factors, sensors = updated.levels / errors.levels, objective.sensors
        cost += freedom @ (np.log(factors) / objective.pooled(np.ones(len(factors))))
        cost += left[: len(sensors)] ** 2 @ (factors[sensors] ** -2 - 1) / 2
        errors = updated
    scaled, transform = covariance * np.outer(widths, widths), objective.transform
    if (bounded := transform.bounded).any():  # the share of the Gaussian within the nearest bound
        mean = point.values + shift * widths
        margins = np.minimum(mean - transform.lower, transform.upper - mean) / np.sqrt(
            scaled.diagonal()
        )
        cost -= special.log_ndtr(margins[bounded].min())
    profiles = spreads.profiles(objective, point, errors) if np.isfinite(cost) else ()
    cost += squares.offset + squares.volume + spreads.evidence_cost(profiles, trust)
    return Gaussian(errors, shift * widths, scaled, freedom, float(cost), profiles=profiles)


def weighted(gaussians: list[Gaussian], priors: Array) -> list[Gaussian]:
    """With their posterior probabilities."""
    costs = np.array([gaussian.cost for gaussian in gaussians])
    weights = priors * np.exp(costs.min() - costs)
    return [
        replace(gaussian, weight=weight, prior=prior)
        for gaussian, weight, prior in zip(gaussians, weights / weights.sum(), priors)
    ]


def evidence_cost(gaussians: list[Gaussian]) -> float:
    """Minus the log marginal likelihood, over these models of the errors."""
    return -log_sum([np.log(gaussian.prior) - gaussian.cost for gaussian in gaussians])


def log_weights(gaussians: list[Gaussian]) -> list[float]:
    """The logarithms of their weights, which may be too small for a number."""
    total = evidence_cost(gaussians)
    return [float(np.log(gaussian.prior) - gaussian.cost + total) for gaussian in gaussians]


def _inverse(matrix: Array) -> tuple[Array, float]:
    """With the log determinant. Rounding cannot tell far smaller eigenvalues from these."""
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan), np.inf
    scales = np.sqrt(matrix.diagonal())
    matrix = matrix / np.outer(scales, scales)
    root, failed = lapack.dpotrf(matrix, clean=True) if len(matrix) else (matrix, True)
    if not failed and root.diagonal().min() > 1e-7:
        factor = lapack.dtrtri(root)[0] / scales[:, None]
        return factor @ factor.T, 2 * float(np.log(root.diagonal() * scales).sum())
    spectrum, axes = np.linalg.eigh(matrix)
    spectrum, axes = np.maximum(spectrum, 1e-15), axes / scales[:, None]
    return axes / spectrum @ axes.T, float(np.log(spectrum).sum() + 2 * np.log(scales).sum())
