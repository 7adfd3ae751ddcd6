"""Refine a spline's mesh, where that pays, until a finer one moves no answer."""

import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._deadline import out_of_time
from ...discretization.base import Discretization
from ...discretization.collocation.mesh import Mesh
from ...discretization.collocation.spline import Collocation
from ...linalg.arrays import Array
from ..continuation import approached, settled
from ..objective import Objective, State
from ..result import MET, Fit, Shortfall, Trail
from ..scaling.collocation import resized, warm_start
from .error_estimate import ROOM, SHARE, TOLERATED, Trial

log = logging.getLogger(__name__)

_ROUNDS = 40  # so that a singular solution is not refined for ever
# A sign is narrowed no further than this, nor with more coefficients: each step makes it stiffer.
_SHARPEST, _MOST_FOR_A_SIGN = 1e-5, 5000
_GROWTH = 1.1  # the least that is worth another fit, where the budget allows only a part


@dataclass(frozen=True)
class _Verdict:
    """What finer meshes would change, by `Trial`'s two measures for each axis."""

    errors: Array
    relative: Array
    # For each run's space and axis, into how many pieces to cut each cell. None: sharpen the signs.
    pieces: dict[Any, list[Any]] | None

    def wanted(self, space: Collocation) -> Mesh:
        return _sharper(space) if self.pieces is None else space.mesh.split(self.pieces[space])

    def affordable(self, space: Collocation) -> Mesh | None:
        """The wanted mesh, or else its finer cells along the worst axis alone."""
        mesh = self.wanted(space)
        if self.pieces is None:
            too_stiff = mesh.softness < _SHARPEST or space.mesh.size > _MOST_FOR_A_SIGN
            return None if too_stiff else mesh
        if mesh.size <= max(space.scheme.budget, space.mesh.size):
            return mesh
        worst, pieces = np.argmax(self.errors), enumerate(self.pieces[space])
        mesh = space.mesh.split(
            [np.minimum(counts, 1 + (axis == worst)) for axis, counts in pieces]
        )
        return mesh if _GROWTH * space.mesh.size < mesh.size <= space.scheme.budget else None


def on_fine_mesh(fit: Fit, trail: Trail, least: float) -> Fit:
    """The fit on a mesh that is fine enough, or else `limited`, with its `widening`."""
    passed: dict[int, Array] = {}
    for number in itertools.count():
        space, wanted = fit.space, 0
        if out_of_time() or not fit.finished:
            return replace(fit, stop="time") if out_of_time() else fit
        verdict = _examined(space, fit.state, least, passed)
        if verdict.errors.max() <= 1:
            return fit
        log.info("on %s the errors are %s times what is allowed", space, verdict.errors.round(1))
        meshes: dict[Any, Any] = {run.space: verdict.affordable(run.space) for run in space.runs}
        if lacking := [part for part, mesh in meshes.items() if mesh is None]:
            wanted = max(verdict.wanted(part).size for part in lacking) * bool(verdict.pieces)
        if lacking or number == _ROUNDS:
            break
        if verdict.pieces is None:
            passed.clear()
        finer = _on(space, meshes.__getitem__)
        try:
            state = resized(finer, approached(finer, warm_start(space, fit.state, finer), trail))
            better = settled(finer, state, trail, least)
        except (FloatingPointError, MemoryError):
            break
        if better.state.penalty_scale > fit.state.penalty_scale:
            break
        fit = better.with_solver(inverse_length=fit.inverse_length)  # the rest was of the old mesh
    # Without noise, what counts is whether it is as close as nets come.
    errors = verdict.errors * SHARE / TOLERATED if space.noisy else verdict.relative / (MET / 5)
    if errors.max() <= 1:
        return fit
    # A large error along one axis spills into the estimates for the others.
    unresolved = (errors >= max(1, errors.max() / 3)) & bool(verdict.pieces)
    axes = [int(axis) for axis in np.argsort(-errors) if unresolved[axis]]
    shortfall = Shortfall(tuple(axes), float(verdict.relative.max()), wanted)
    moved = min(verdict.errors.max() * SHARE, 1e3) * space.noisy
    return fit.with_solver(limited=True, widening=float(np.hypot(1, moved)), shortfall=shortfall)


def _on(space: Discretization, mesh_of: Callable[[Any], Mesh]) -> Discretization:
    return space.mapped(lambda part: part.on(mesh_of(part)))


def _examined(
    space: Discretization, state: State, least: float, passed: dict[int, Array]
) -> _Verdict:
    """Try a mesh that is twice as fine, along one axis at a time.

    `passed` keeps the noise under which each axis was found fine enough, with room to spare.
    """
    objective = Objective(space, state)
    coarse = objective.linearise(state.z)
    # What a step on the present mesh would still do is no fault of that mesh.
    pull, limits = state.z - objective.anchor, objective.limits(state.z)
    step = coarse.move_within(objective.defect(state.z), pull, 0.0, limits)[0]
    variances = coarse.covariance(state.prior.scalars).diagonal()
    tried = partial(Trial, space, state, least, step, variances)
    del coarse
    sigma = np.r_[state.noise, state.tolerance]
    pieces: dict[Any, list[Any]] = {run.space: [1] * run.space.dimension for run in space.runs}
    errors, relative = np.zeros((2, space.dimension))
    for axis in range(space.dimension):
        if axis not in passed or np.any(sigma < 0.8 * passed[axis]):
            trial = tried(_on(space, partial(_halved, axis)))
            errors[axis], relative[axis] = trial.error, trial.relative
            for one, counts in trial.pieces(axis).items():
                pieces[one][axis] = counts
            if trial.error <= ROOM:
                passed[axis] = sigma
            del trial  # frees its factors before the next is made
    if errors.max() > 1 or not any(run.space.softens for run in space.runs):
        return _Verdict(errors, relative, pieces)
    trial = tried(_on(space, _sharper))
    return _Verdict(np.array([trial.error]), np.array([trial.relative]), None)


def _halved(axis: int, space: Collocation) -> Mesh:
    return space.mesh.split([1 + (each == axis) for each in range(space.dimension)])


def _sharper(space: Collocation) -> Mesh:
    return Mesh(space.mesh.form, space.mesh.breaks, space.mesh.softness / 2)
