"""The fit of a spline, from first guesses to a mesh that is fine enough."""

from dataclasses import replace

import numpy as np

from ..discretization.base import Space
from ..linalg.arrays import Array
from .adaptivity.refine import on_fine_mesh
from .multistart import multistart
from .result import Fit, Trail


def fit_spline(
    space: Space,
    guesses: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    near: Fit | None = None,
) -> Fit:
    """`near` is a fit of the same problem, in any discretisation, to start from."""
    best = multistart(space, guesses, rng, trail, least, near)
    fine = on_fine_mesh(best, Trail(trail.limit, trail.on_step, best.history), least)
    return replace(fine, rivals=best.rivals)
