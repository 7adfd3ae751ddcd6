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
        self.estimated, self.estimates_spreads = np.zeros_like(self.estimated), False
        self.perturbation: Array | float = 0.0  # of the residuals

    def squares(self, point: Point, errors: Errors, expected: bool = False) -> Squares:
        data, i = super().squares(point, errors), self._defaults
        distances = np.where(
            self.logarithmic, point.z - self.centre.z, point.values - self.centre.values
        )
        slopes = self._weights / np.where(self.logarithmic, point.slopes, 1.0)
        rows = np.zeros((len(i), data.jacobian.shape[1]))
        rows[np.arange(len(i)), i] = slopes[i]
        return Squares(
            np.concatenate([data.residuals, (distances * self._weights)[i]]) - self.perturbation,
            np.vstack([data.jacobian, rows]),
            data.offset,
            data.mixing,
        )
