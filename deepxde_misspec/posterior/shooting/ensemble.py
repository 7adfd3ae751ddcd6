"""Fits to perturbed data and priors: randomised maximum likelihood (Oliver and others 1996)."""

from copy import copy

import numpy as np

from ..._archive import Arrays
from ...estimation.shooting.descent import descend
from ...estimation.shooting.fit import ShootingFit
from .density import Density
from .laplace import laplace_draws

_ENOUGH, _FAILED = 1e-3, 2.0  # the nats that a member leaves
_PILOT = 1000  # draws of the errors


class Members:
    """Each has its own draw of the errors' model and levels, whatever the number of members."""

    def __init__(self, fit: ShootingFit, seed: int, max_steps: int) -> None:
        self.fit, self.seed, self.max_steps = fit, seed, max_steps
        self.pilot, self._density = laplace_draws(fit, _PILOT, seed), Density(fit)
        self._rows = len(self._density.squares(fit.point, fit.minimum.errors).residuals)

    def __call__(self, member: int, _: Arrays) -> Arrays:
        """The state of a finished member. It has no values if it did not converge."""
        fit, density, rng = (
            self.fit,
            copy(self._density),
            np.random.default_rng([self.seed, member]),
        )
        model, levels = self.pilot.models[member % _PILOT], self.pilot.levels[member % _PILOT]
        density.perturbation = rng.standard_normal(self._rows)
        density.prior_centre = rng.standard_normal(len(fit.point.z))
        errors = self.pilot.errors(density, model, levels)
        with np.errstate(all="ignore"):
            found = descend(density, fit.point.z, errors, fit.tolerance, self.max_steps, _ENOUGH)
        good = [found.point.values] if found and found.promised < _FAILED else []
        return {
            "done": np.array(1),
            "values": np.reshape(good, (len(good), len(fit.point.z))),
            "levels": levels[None][: len(good)],
            "models": model[None][: len(good)],
        }
