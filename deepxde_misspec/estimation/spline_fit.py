"""The fit of a spline, from first guesses to its error model and a mesh that is fine enough."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..discretization.base import Space
from ..linalg.arrays import Array
from .adaptivity.refine import on_fine_mesh
from .continuation import approached, settled
from .errors.models import allows_forces, with_forces
from .errors.selection import mixture_of, with_error_model
from .multistart import misfit_share, multistart
from .objective import State
from .residual_tests import unfollowed
from .result import Fit, Trail
from .scaling.collocation import resized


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
    # A force lets the solution follow the data where no start of the plain equation does.
    lost = best.state.slack or (misfit_share(best) > 0.3 and unfollowed(best))
    if lost and allows_forces(space) and (loose := with_forces(space, True)) is not space:
        with suppress(FloatingPointError):
            other = finished(multistart(loose, guesses, rng, trail, least), trail, least)
            return other if best.state.slack else min(other, best, key=evidence_cost)
    return replace(finished(best, trail, least), rivals=best.rivals)


def finished(fit: Fit, trail: Trail, least: float) -> Fit:
    """On a fine mesh and under its error model. A mesh's error must not pass for the data's."""
    trail = Trail(trail.limit, trail.on_step, fit.history)
    if not any(block.forced for block in fit.space.blocks):
        fit = on_fine_mesh(fit, trail, least)
    chosen = with_error_model(fit, partial(refitted, trail=trail, least=least))
    return (
        fit
        if chosen is fit and fit.space.solved.sum() == fit.space.held.sum()
        else on_fine_mesh(chosen, trail, least)
    )


def refitted(space: Space, state: State, trail: Trail, least: float) -> Fit:
    """After a small change of the problem."""
    return settled(space, resized(space, approached(space, state, trail)), trail, least)


def evidence_cost(fit: Fit) -> float:
    """Minus the log marginal likelihood, over all the error models that are open."""
    mixture = mixture_of(fit)
    return fit.negative_log_evidence if mixture is None else mixture.cost
