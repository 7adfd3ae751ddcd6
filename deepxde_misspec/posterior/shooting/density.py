"""The posterior itself, with the default priors that a fit leaves out."""

import numpy as np

from ...estimation.shooting.fit import ShootingFit
from ...estimation.shooting.objective import WIDTH, Errors, Objective, Point, Squares
from ...linalg.arrays import Array
from .laplace import logarithmic


class Density(Objective):
    """Its residuals end with one for each unknown's default prior. The levels are not estimated.

    That prior is normal about the fit, in z or in the value as `logarithmic` says.
    """

    def __init__(self, fit: ShootingFit) -> None:
        super().__init__(fit.problem, fit.objective.sizes)
        self.centre, self.logarithmic = fit.point, logarithmic(fit)
        widths = np.where(self.logarithmic, WIDTH, self.prior_widths(fit.point))
        self._weights = ~self.transform.has_prior / widths
        self._defaults = np.flatnonzero(self._weights)
        self._flat = np.flatnonzero(~self.logarithmic)
        self.estimated, self.estimates_spreads = np.zeros_like(self.estimated), False
        self.perturbation: Array | float = 0.0  # of the residuals

    def _distances(self, point: Point) -> Array:
        """From the fit, in widths of the default priors; zero under any other."""
        return self._weights * np.where(
            self.logarithmic, point.z - self.centre.z, point.values - self.centre.values
        )

    def prior(self, point: Point) -> tuple[float, Array]:
        """What `measured_squares` lacks of minus the log density of z, and its gradient by z."""
        distances, flat = self._distances(point), self._flat
        cost, gradient = distances @ distances / 2, distances * self._weights
        if len(flat):  # a density in the value has the slope as a factor in z
            cost -= np.log(point.slopes[flat]).sum()
            rates = self.transform.log_slope_rates(point.z)
            gradient = np.where(self.logarithmic, gradient, gradient * point.slopes - rates)
        return float(cost), gradient + point.z * self.transform.has_prior

    def measured_squares(self, point: Point, errors: Errors) -> Squares:
        """Without the rows of the default priors."""
        return super().squares(point, errors)

    def squares(self, point: Point, errors: Errors, expected: bool = False) -> Squares:
        data, i = super().squares(point, errors), self._defaults
        slopes = self._weights / np.where(self.logarithmic, point.slopes, 1.0)
        rows = np.zeros((len(i), data.jacobian.shape[1]))
        rows[np.arange(len(i)), i] = slopes[i]
        return Squares(
            np.concatenate([data.residuals, self._distances(point)[i]]) - self.perturbation,
            np.vstack([data.jacobian, rows]),
            data.offset,
            data.mixing,
        )
