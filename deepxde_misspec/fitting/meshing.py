"""Refine a spline's mesh, where that pays, until a finer one moves no answer."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..numerics.arrays import Array, rms
from ..spaces.mesh import Mesh
from ..spaces.spline import SplineSpace
from .holding import approached, settled
from .objective import Objective, State, resolution
from .outset import carried, resized
from .result import MET, Fit, Trail

_SHARE = 0.1  # of a standard error, that a finer mesh may move an answer
_ROUNDS = 40
_ROOM = 0.7  # of the allowed error, from which an axis is refined along with another
_DRAWS = 12  # that estimate the standard error of the solution
_MARKED = 0.9  # the cells that cause this share of the change are split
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
        assert isinstance(space, SplineSpace)
        if not fit.converged:
            return fit
        mesh, error, relative = _examined(space, fit.state, least, passed)
        if error <= 1:
            return fit
        finer = space.on(mesh)
        if number == _ROUNDS or _too_large(space, finer):
            break
        if mesh.softness < space.mesh.softness:
            passed.clear()
        try:
            state = resized(finer, approached(finer, carried(space, fit.state, finer), trail))
            better = replace(settled(finer, state, trail, least), sharpness=fit.sharpness)
        except FloatingPointError:
            break
        if better.state.slack > fit.state.slack:
            break
        fit = better
    if not fit.space.noisy:  # what counts then is whether it is as close as nets come
        return replace(fit, limited=bool(relative > MET / 5))
    moved = min(error * _SHARE, 1e3)
    return replace(fit, limited=True, widening=float(np.hypot(1, moved))) if moved > 0.3 else fit


def _examined(
    space: SplineSpace, state: State, least: float, passed: dict[int, Array]
) -> tuple[Mesh, float, float]:
    """A finer mesh, and by `_Trial`'s two measures how much this one falls short.

    `passed` keeps the noise under which each axis was found fine enough, with room to spare.
    """
    mesh, objective = space.mesh, Objective(space, state)
    coarse = objective.linearise(state.z)
    # What a step on the present mesh would still do is no fault of that mesh.
    own = coarse.move_within(objective.defect(state.z), state.z, 0.0, objective.limits(state.z))[0]
    tried = partial(
        _Trial, space, state, least, own, coarse.covariance(state.prior.scalars).diagonal()
    )
    del coarse
    sigma, axes = np.r_[state.noise, state.tolerance], range(len(mesh.breaks))
    pieces: list[Any] = [1 for _ in axes]
    error = relative = 0.0
    for axis in axes:
        if axis not in passed or np.any(sigma < 0.8 * passed[axis]):
            trial = tried(mesh.split([1 + (each == axis) for each in axes]))
            error, relative = max(error, trial.error), max(relative, trial.relative)
            pieces[axis] = trial.pieces(axis)
            if trial.error <= _ROOM:
                passed[axis] = sigma
    if error > 1 or not space.softens:
        return mesh.split(pieces), error, relative
    sharper = Mesh(mesh.form, mesh.breaks, mesh.softness / 2)
    trial = tried(sharper)
    return sharper, trial.error, trial.relative


def _too_large(space: SplineSpace, finer: SplineSpace) -> bool:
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


class _Trial:
    """What a finer mesh would change, to first order.

    `error` is the largest change of any answer, in units of what is allowed, and `relative` that
    of the solution against its size.
    """

    def __init__(
        self,
        space: SplineSpace,
        state: State,
        least: float,
        own: Array,
        variances: Array,
        mesh: Mesh,
    ) -> None:
        """`own` is the step on the present mesh, and `variances` are its parameters'."""
        self.space, self.fine = space, space.on(mesh)
        fine = self.fine
        self.state = carried(space, state, fine)
        self._probes: list[Array] = []
        self._local = np.zeros(len(fine.collocation))
        self.error = self.relative = 0.0
        objective, z = Objective(fine, self.state), self.state.z
        self.defect = objective.defect(z)
        try:
            if not np.isfinite(self.defect).all():
                raise FloatingPointError
            self.linear = objective.linearise(z)
            step = self.linear.move_within(self.defect, z, 0.0, objective.limits(z))[0]
        except FloatingPointError:
            self.error = self.relative = np.inf
            return
        count = space.mesh.size
        self.gains = self.state.prior.gain[: fine.mesh.size]
        moves = space.mesh.carried((own * state.prior.gain)[:count], fine.mesh) / self.gains
        self.change = step - np.r_[moves, own[count:]]
        rng = np.random.default_rng(0)
        errors = rng.standard_normal((fine.size, _DRAWS))
        self.draws = self.linear.step(errors, rng.standard_normal((len(z), _DRAWS)))
        self._weigh_parameters(variances, least)
        self._weigh_solution(least)
        self._weigh_terms()

    def _note(self, error: float, direction: Array) -> None:
        """Record one answer's error, and the linear function of z that gives it."""
        self.error = max(self.error, error)
        if error > 0.5 and (along := direction @ self.change):
            self._probes.append(direction * error / along)

    def _weigh_parameters(self, variances: Array, least: float) -> None:
        prior, z = self.state.prior, self.state.z
        finer = self.linear.covariance(prior.scalars).diagonal()
        floors = (
            least
            * abs(self.state.values[prior.scalars])
            / np.maximum(prior.slopes(z)[prior.scalars], 1e-300)
        )
        for index, before, now, floor in zip(prior.scalars, variances, finer, floors):
            allowed = max(_SHARE * np.sqrt(now), floor, 1e-300)
            self._note(abs(self.change[index]) / allowed, np.eye(1, len(z), index)[0])
            if self.space.noisy and np.sqrt(now) > floor:  # the band, too, is an answer
                self.error = max(self.error, abs(np.sqrt(before / now) - 1) / _SHARE)

    def _weigh_solution(self, least: float) -> None:
        fine, count = self.fine, self.fine.mesh.size
        matrix, outputs = fine.mesh.stencil(fine.collocation, 0).matrix, len(fine.mesh.spans)
        changes = (matrix @ (self.gains * self.change[:count])).reshape(-1, outputs)
        spreads = np.sqrt(np.mean((matrix @ (self.gains[:, None] * self.draws[:count])) ** 2, 1))
        for component, (change, spread) in enumerate(
            zip(changes.T, spreads.reshape(-1, outputs).T)
        ):
            size = self.gains[fine.mesh.spans[component].start] / fine.unit
            allowed = np.maximum(
                _SHARE * np.maximum(spread, rms(spread)),
                max(least, _SHARE * resolution(fine, self.state)) * size,
            )
            ratios = change / allowed
            # A corner where two conditions disagree never converges, and matters to nothing else.
            share = 1.0 if fine.collocation.shape[1] == 1 else 0.98
            error = float(np.quantile(abs(ratios), share))
            self.relative = max(self.relative, float(np.quantile(abs(change), share)) / size)
            weights = np.zeros(changes.shape)
            weights[:, component] = np.clip(ratios, -error, error) ** 3 / allowed
            direction = self.gains * (matrix.T @ weights.ravel())
            self._note(error, np.r_[direction, np.zeros(len(self.change) - count)])
            self._local += np.minimum(ratios**2, error**2) * (error > 0.5)

    def _weigh_terms(self) -> None:
        """Learned terms, by what they add to the residuals."""
        count, border = self.fine.mesh.size, self.linear.jacobian.border
        weights = slice(count, len(self.change) - len(self.state.prior.scalars))
        columns = border[:, : weights.stop - count]
        norms = np.linalg.norm(columns, axis=1)
        if not self.space.noisy or not norms.any():
            return
        columns = columns[norms > 0] / norms[norms > 0, None]
        change = columns @ self.change[weights]
        direction = np.zeros(len(self.change))
        direction[weights] = change @ columns
        self._note(rms(change) / (_SHARE * rms(columns @ self.draws[weights])), direction)

    def pieces(self, axis: int) -> Array:
        """Into how many pieces to cut each cell along the axis that was halved."""
        mesh = self.space.mesh
        count = len(mesh.breaks[axis]) - 1
        if self.error <= _ROOM or not self._probes:
            return np.full(count, 1 + (self.error > _ROOM))
        # An answer's adjoint says how much each row's defect changes it.
        probes = np.column_stack(self._probes)
        adjoints = self.linear.move(np.zeros((self.fine.size, probes.shape[1])), probes)[1]
        cells = np.concatenate([mesh.cells(block.points, axis) for block in self.fine.blocks])
        held = np.repeat([b.held for b in self.fine.blocks], [b.size for b in self.fine.blocks])
        shares = sum(abs(np.bincount(cells, own * self.defect * held, count)) for own in adjoints.T)
        if np.sum(shares) < 0.3 * self.error:  # the cause is a lack of freedom, and not a defect
            shares = np.bincount(mesh.cells(self.fine.collocation, axis), self._local, count)
        if not np.any(shares):
            return np.full(count, 2)
        order = np.argsort(-np.asarray(shares))
        shares = np.asarray(shares)[order] / np.sum(shares)
        pieces = np.ones(count, int)
        pieces[order[np.cumsum(shares) - shares < max(_MARKED, 1 - 0.5 / self.error)]] = 2
        # On a line cells are cheap, and a jump takes many halvings.
        pieces[order[shares * self.error > 4]] = 4 if len(mesh.breaks) == 1 else 3
        return pieces
