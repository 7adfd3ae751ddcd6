"""Fits to perturbed data and priors: randomised maximum likelihood (Oliver and others 1996)."""

from copy import copy

import numpy as np

from ..._archive import Arrays
from ...estimation.shooting.descent import descend
from ...estimation.shooting.fit import ShootingFit
from ...estimation.shooting.objective import Errors, Point
from ...linalg.arrays import Array
from .density import Density
from .effects import drawn_effects
from .laplace import laplace_draws

_ENOUGH, _FAILED = 1e-3, 2.0  # the nats that a member leaves
_PILOT = 1000  # draws of the errors


class Members:
    """Each has its own draw of the errors' model and levels, whatever the number of members."""

    def __init__(self, fit: ShootingFit, seed: int, max_steps: int) -> None:
        self.fit, self.seed, self.max_steps = fit, seed, max_steps
        self.pilot, self._density = laplace_draws(fit, _PILOT, seed), Density(fit)

    def __call__(self, member: int, _: Arrays) -> Arrays:
        """The state of a finished member. It has no values if it did not converge."""
        fit, density, rng = (
            self.fit,
            copy(self._density),
            np.random.default_rng([self.seed, member]),
        )
        model, levels = self.pilot.models[member % _PILOT], self.pilot.levels[member % _PILOT]
        spreads = self.pilot.spreads[member % _PILOT]
        errors, found = self.pilot.errors(density, model, levels, spreads), None
        with np.errstate(all="ignore"):
            if point := density.at(fit.point.z, errors, fit.tolerance):
                _perturb(density, point, errors, self.pilot.changes[member % _PILOT], rng)
                for z in (density.transform.inverse(self.pilot.values[member % _PILOT]), point.z):
                    if not found or found.promised >= _FAILED:
                        found = descend(density, z, errors, fit.tolerance, self.max_steps, _ENOUGH)
        good = [found.point.values] if found and found.promised < _FAILED else []
        end, still = found.point if found and good else fit.point, np.zeros((1, len(fit.point.z)))
        effects = drawn_effects(density, end, errors, still, spreads[None], np.ones(1), rng)
        return {
            "spreads": spreads[None][: len(good)],
            "effects": effects[: len(good)],
            "done": np.array(1),
            "values": np.reshape(good, (len(good), len(fit.point.z))),
            "levels": levels[None][: len(good)],
            "models": model[None][: len(good)],
        }


def _perturb(
    density: Density, point: Point, errors: Errors, change: Array, rng: np.random.Generator
) -> None:
    """At random, but so that a linear problem would end at this draw of Laplace's.

    That draw is within the bounds, where a plain perturbation would put many members on them.
    """
    squares, has_prior = density.squares(point, errors), density.transform.has_prior
    matrix = np.vstack([squares.jacobian, np.diag(1 / point.slopes)[has_prior]])
    residuals = np.r_[squares.residuals, point.z[has_prior]]
    noise, norms = rng.standard_normal(len(matrix)), np.linalg.norm(matrix, axis=0)
    noise += matrix @ (change - np.linalg.lstsq(matrix / norms, noise - residuals)[0] / norms)
    density.perturbation, density.prior_centre = noise[: len(squares.residuals)], 0 * point.z
    density.prior_centre[has_prior] = noise[len(squares.residuals) :]
