"""Refine a spline's mesh, where that pays, until a finer one moves no answer."""

import itertools
import logging
from collections.abc import Callable
from dataclasses import replace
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
from ..result import MET, Fit, Trail
from ..scaling.collocation import resized, warm_start
from .error_estimate import ROOM, SHARE, Trial

log = logging.getLogger(__name__)

_ROUNDS = 40
# A mesh is not refined if a step on it would cost more than one on a dense matrix of this order.
_LARGEST_ORDER = 4000
_MOST_ON_A_LINE = 200_000  # coefficients, unless the measurements are more than a tenth as many
# A sign is narrowed no further than this, nor with more coefficients: each step makes it stiffer.
_SHARPEST, _MOST_FOR_A_SIGN = 1e-5, 5000


def on_fine_mesh(fit: Fit, trail: Trail, least: float) -> Fit:
    """The fit on a mesh that is fine enough, or else `limited`, with its `widening`."""
    passed: dict[int, Array] = {}
    for number in itertools.count():
        space = fit.space
        if out_of_time() or not fit.finished:
            return replace(fit, stop="time") if out_of_time() else fit
        meshes, error, relative = _examined(space, fit.state, least, passed)
        if error <= 1:
            return fit
        finer = _on(space, meshes)
        log.info("on %s the error is %.2g times what is allowed", space, error)
        pairs = [(one.space, other.space) for one, other in zip(space.runs, finer.runs)]
        if number == _ROUNDS or any(_too_large(*pair) for pair in pairs):
            break
        if any(fine.mesh.softness < coarse.mesh.softness for coarse, fine in pairs):
            passed.clear()
        try:
            state = resized(finer, approached(finer, warm_start(space, fit.state, finer), trail))
            better = replace(settled(finer, state, trail, least), inverse_length=fit.inverse_length)
        except FloatingPointError:
            break
        if better.state.penalty_scale > fit.state.penalty_scale:
            break
        fit = better
    if not fit.space.noisy:  # what counts then is whether it is as close as nets come
        return replace(fit, limited=bool(relative > MET / 5))
    moved = min(error * SHARE, 1e3)
    return replace(fit, limited=True, widening=float(np.hypot(1, moved))) if moved > 0.3 else fit


def _on(space: Discretization, mesh_of: Callable[[Any], Mesh]) -> Discretization:
    return space.mapped(lambda own: own.on(mesh_of(own)))


def _examined(
    space: Discretization, state: State, least: float, passed: dict[int, Array]
) -> tuple[Callable[[Any], Mesh], float, float]:
    """A finer mesh for each run's space, and by `Trial`'s two measures how much these fall short.

    `passed` keeps the noise under which each axis was found fine enough, with room to spare.
    """
    objective = Objective(space, state)
    coarse = objective.linearise(state.z)
    # What a step on the present mesh would still do is no fault of that mesh.
    pull, limits = state.z - objective.anchor, objective.limits(state.z)
    own = coarse.move_within(objective.defect(state.z), pull, 0.0, limits)[0]
    variances = coarse.covariance(state.prior.scalars).diagonal()
    tried = partial(Trial, space, state, least, own, variances)
    del coarse
    sigma = np.r_[state.noise, state.tolerance]
    pieces: dict[Any, list[Any]] = {run.space: [1] * run.space.dimension for run in space.runs}
    error = relative = 0.0
    for axis in range(space.dimension):
        if axis not in passed or np.any(sigma < 0.8 * passed[axis]):
            trial = tried(_on(space, partial(_halved, axis)))
            error, relative = max(error, trial.error), max(relative, trial.relative)
            for one, counts in trial.pieces(axis).items():
                pieces[one][axis] = counts
            if trial.error <= ROOM:
                passed[axis] = sigma
    if error > 1 or not any(run.space.softens for run in space.runs):
        return lambda one: one.mesh.split(pieces[one]), error, relative
    trial = tried(_on(space, _sharper))
    return _sharper, trial.error, trial.relative


def _halved(axis: int, space: Collocation) -> Mesh:
    return space.mesh.split([1 + (each == axis) for each in range(space.dimension)])


def _sharper(space: Collocation) -> Mesh:
    return Mesh(space.mesh.form, space.mesh.breaks, space.mesh.softness / 2)


def _too_large(space: Collocation, finer: Collocation) -> bool:
    if finer.mesh.softness < space.mesh.softness:
        return finer.mesh.softness < _SHARPEST or space.mesh.size > _MOST_FOR_A_SIGN
    if len(space.mesh.breaks) == 1:
        return finer.mesh.size > max(
            _MOST_ON_A_LINE, 10 * sum(b.size * b.measured for b in space.blocks)
        )
    # With a learned term, each step also solves for some hundred of its directions.
    largest = _LARGEST_ORDER / (
        2 if len(space.joint.terms) > 1 and space.layout.free_size > space.mesh.size else 1
    )
    return space.order * (finer.mesh.size / space.mesh.size) ** (2 / 3) > largest
