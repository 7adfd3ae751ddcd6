"""A problem linearised about one point: its Gaussian posterior and its marginal likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from ...linalg.arrays import Array
from .objective import Errors, Objective, Point

WIDTH = 10.0  # of the normal prior on a parameter that has none, against its size or its value


@dataclass(frozen=True)
class Gaussian:
    """Under one model of the errors. It is in the values, and ignores their bounds."""

    errors: Errors
    shift: Array  # of the mean, from the point
    covariance: Array
    freedom: Array  # behind each sensor's level
    cost: float  # minus the log marginal likelihood, but for what all models of the errors share
    weight: float = 1.0

    @property
    def deviations(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


def prior_widths(objective: Objective, point: Point) -> Array:
    """A default prior is about the point itself, and so leaves the estimate to the data."""
    transform = objective.transform
    default = WIDTH * np.maximum(abs(point.values), transform.sizes)
    return np.where(transform.has_prior, point.slopes, default)


def linearised(objective: Objective, point: Point, errors: Errors) -> Gaussian:
    """With the levels at their restricted maximum likelihood."""
    widths, centre = prior_widths(objective, point), -point.z * objective.transform.has_prior
    for last in (False, False, True):
        squares = objective.squares(point, errors)
        jacobian = squares.jacobian * widths
        covariance, log_determinant = _inverse(jacobian.T @ jacobian + np.eye(len(widths)))
        shift = covariance @ (centre - jacobian.T @ squares.residuals)
        left = squares.residuals + jacobian @ shift
        freedom = objective.freedom(jacobian, covariance)
        updated = objective.with_levels(point, errors, left, freedom)
        if last or np.all(abs(updated.levels / errors.levels - 1) < 0.01):
            break
        errors = updated
    cost = (left @ left + np.sum((shift - centre) ** 2) - centre @ centre + log_determinant) / 2
    scaled = covariance * np.outer(widths, widths)
    return Gaussian(errors, shift * widths, scaled, freedom, float(cost + squares.offset))


def weighted(gaussians: list[Gaussian], priors: Array) -> list[Gaussian]:
    """With their posterior probabilities."""
    costs = np.array([own.cost for own in gaussians])
    weights = priors * np.exp(costs.min() - costs)
    return [replace(own, weight=weight) for own, weight in zip(gaussians, weights / weights.sum())]


def _inverse(matrix: Array) -> tuple[Array, float]:
    """With the log determinant. Rounding cannot tell far smaller eigenvalues from these."""
    scales = np.sqrt(matrix.diagonal())
    spectrum, axes = np.linalg.eigh(matrix / np.outer(scales, scales))
    spectrum, axes = np.maximum(spectrum, 1e-15), axes / scales[:, None]
    return axes / spectrum @ axes.T, float(np.log(spectrum).sum() + 2 * np.log(scales).sum())
