"""The log posterior of a collocation, over just what the equations leave free.

The solution follows from the parameters, the learned terms and its own free part, such as an
initial state. So each evaluation solves the equations, and its gradient solves their adjoint.
Networks are linear in their weights about the fit, as in `density`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._archive import Arrays
from ..._types import Namespace, Operand
from ...discretization.base import Discretization
from ...estimation.objective import Objective, resolution
from ...estimation.result import Fit
from ...linalg.arrays import Array
from ...linalg.bordered import Bordered, BorderedJacobian
from ..draws import Draws
from ..levels import noise_freedom
from .density import OFFSETS, UNINFORMED
from .likelihood import NoiseLevels

_NEWTON_STEPS, _NEW_FACTORS = 25, 5  # after which a position counts as having no solution
_ADJOINT_STEPS = 8
_MOST_FORCES = 3000  # the coordinates take memory in proportion to the square
_CLOSE = 0.01  # the equations are solved to this share of what the data can see
_SOFTNESS = 0.5  # in standard errors: the distance from a bound within which w bends away from it


def solved_coordinates(fit: Fit) -> Arrays:
    """The `directions` of z for each w, the free `rows` that stay, and what follows `offsets`."""
    space: Any = fit.space
    state, forced = fit.state, np.flatnonzero(space.solved & ~space.constrained)
    if len(forced) > _MOST_FORCES:
        raise NotImplementedError(
            f"`hmc` would have to sample {len(forced):,} values of the process noise, and takes "
            f"at most {_MOST_FORCES:,}. Use `ensemble` or `laplace`, which suit long records."
        )
    linear = Objective(space, state).expected(state.z).linearise(state.z)
    jacobian, count, scalars = linear.jacobian, space.layout.coefficients, len(state.prior.scalars)
    constrained, parts = space.solved, [strip.jacobian for strip in getattr(jacobian, "strips", [])]
    chosen = [_independent(run.space, part) for run, part in zip(space.runs, parts or [jacobian])]
    rows = np.flatnonzero(np.concatenate(chosen))
    by_coefficients = sparse.csr_array(sparse.block_diag([p.sparse for p in parts or [jacobian]]))
    square = sparse.vstack([by_coefficients[constrained], _free_rows(space)[rows]], "csr")
    border = np.zeros((space.size, len(state.z) - count))
    for tile in jacobian.tiles:
        border[tile.rows, tile.columns.start - count : tile.columns.stop - count] = tile.dense()
    # The whitened force at each point counts as one more weight, in front of the others.
    border = np.hstack([-np.eye(space.size)[:, forced] if len(forced) else border[:, :0], border])
    right = linalg.block_diag(-border[constrained], np.eye(len(rows)))
    # How z follows each unknown of the border, and then each free row.
    tangent = np.vstack([_solver(square)(right), np.eye(border.shape[1], right.shape[1])])
    tangent /= np.where(
        np.arange(right.shape[1]) < len(tangent) - count, 1, np.linalg.norm(tangent, axis=0)
    )
    weights, forces = border.shape[1] - scalars, slice(count, count + len(forced))
    effects = jacobian.dot(np.delete(tangent, forces, axis=0))[~constrained]
    strengths, modes = np.linalg.svd(effects[:, :weights], full_matrices=False)[1:]
    informed = modes[strengths**2 > UNINFORMED]
    span = linalg.block_diag(informed.T, np.eye(right.shape[1] - weights))
    root = np.linalg.qr(np.vstack([effects @ span, tangent @ span]), mode="r")
    rest = np.random.default_rng(0).standard_normal((OFFSETS * bool(weights), weights))
    directions = linalg.solve_triangular(root, (tangent @ span).T, trans="T")
    offsets = (rest - rest @ informed.T @ informed) @ tangent[:, :weights].T
    return {
        "directions": np.delete(directions, forces, axis=1),
        "forces": directions[:, forces],
        "rows": rows,
        "offsets": np.delete(offsets, forces, axis=1),
        "freedom": noise_freedom(fit, linear),
    }


class SolvedDensity:
    """The posterior over w: the moves of the free unknowns, then each unknown noise level."""

    compiles, reach, thinning = False, 1.0, 1

    def __init__(self, fit: Fit, coordinates: Arrays) -> None:
        self.state, self.prior, self.z = fit.state, fit.state.prior, fit.state.z
        self.centre, self.directions = fit.state.values, coordinates["directions"]
        space: Any = fit.space.linearised(self.centre)
        self.space: Discretization = space
        self.noise = NoiseLevels(fit, coordinates["freedom"])
        self.size = len(self.directions) + self.noise.size
        self._offsets, self.count = coordinates["offsets"], self.space.layout.coefficients
        self._constrained, self._sigma = space.solved, self.state.sigma(self.space.blocks)
        self._forced = np.flatnonzero(space.solved & ~space.constrained)
        self._force = fit.standardised[self._forced]
        self._force_moves = coordinates.get("forces", self.directions[:, :0])
        self._free = _free_rows(space)[coordinates["rows"]]
        self._gains = self.prior.gain[: self.count]
        sizes = [run.space.mesh.size for run in space.runs]
        self._units = np.repeat([run.space.unit for run in space.runs], sizes)
        self._weight_changes = self.prior.weight_changes(self.directions)
        of_scalars = self.directions[:, self.prior.scalars]
        # The shortest move of w that changes each parameter's entry of z by one.
        self._follow = (
            np.linalg.pinv(of_scalars / np.linalg.norm(of_scalars, axis=0))
            / np.linalg.norm(of_scalars, axis=0)[:, None]
        )
        self._softness = _SOFTNESS * np.linalg.norm(of_scalars, axis=0)
        seen = resolution(self.space, self.state) or self.state.tolerance / 10
        self._close = max(min(_CLOSE * seen, 1e-4), 30 * self.space.epsilon)
        self._solve = self._factorised(self.centre)

    def prepared(self) -> "SolvedDensity":
        """With its gradient traced, which cannot be done inside the sampler."""
        self._pullback(self.centre)(np.zeros(self.space.size), True)
        return self

    def with_gradient(self, w: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The log density and its gradient, inside a trace."""
        value, gradient = tf.numpy_function(self._evaluate, [w], [tf.float64] * 2, stateful=False)
        return tf.ensure_shape(value, []), tf.ensure_shape(gradient, [self.size])

    def draws(self, w: Array, rng: np.random.Generator) -> Draws:
        """The values for some rows of w."""
        moves, solved = np.zeros((len(w), len(self.centre))), np.zeros(len(w), bool)
        for index, draw in enumerate(self.inside(w[:, : len(self.directions)])[0]):
            repeated = index and np.array_equal(w[index], w[index - 1])
            if not repeated and (found := self.solved(draw)):
                moves[index], solved[index] = found[1] - self.centre, True
        return self.as_draws(moves[standing(solved)])

    def as_draws(self, moves: Array) -> Draws:
        """For moves of the values."""
        offsets = self.prior.weight_changes(self._offsets) if len(self._offsets) else None
        return Draws(self.centre, moves, None, offsets, linear=True)

    def inside(self, w: Operand, xp: Namespace = np) -> tuple[Any, Any, Any]:
        """The move that keeps the bounds, and each parameter's slope and bend along it."""
        scalars = self.prior.scalars
        straight = self.z[scalars] + w @ self.directions[:, scalars]
        box = np.clip(self.prior.box, -1e100, 1e100)
        lower, upper = (xp.clip((straight - end) / self._softness, -1e6, 1e6) for end in box)
        below, over = xp.logaddexp(0.0, -lower), xp.logaddexp(0.0, upper)
        above, beyond = xp.exp(-below), xp.exp(upper - over)
        slope = xp.maximum(above - beyond, 1e-300)
        bend = (above * (1 - above) - beyond * (1 - beyond)) / self._softness
        return w + (self._softness * (below - over)) @ self._follow, slope, bend

    def prior_cost(self, moves: Operand, xp: Namespace) -> Operand:
        """Half the square of z for rows of moves, with the solution taken as linear in them."""
        directions, z = np.hstack([self.directions, self._force_moves]), np.r_[self.z, self._force]
        half = moves @ (directions @ directions.T / 2)
        return xp.sum(moves * (half + directions @ z), axis=1) + z @ z / 2

    def _factorised(self, values: Array) -> Callable:
        by_run = [run.space.by_coefficients(values[run.indices]) for run in self.space.runs]
        rows = sparse.csr_array(sparse.block_diag(by_run))[self._constrained] * self._gains
        return _solver(sparse.vstack([rows, self._free], "csr"))

    def _pullback(self, values: Array) -> Callable[[Array, bool], Array]:
        maps = [(run, run.space.pullback(values[run.indices])) for run in self.space.runs]

        def gradient(seeds: Array, everything: bool) -> Array:
            found = np.zeros(len(values))
            for run, run_map in maps:
                found[run.indices] += run_map(seeds[run.rows], everything)
            return found

        return gradient

    def solved(
        self, w: Array, start: Array | None = None
    ) -> tuple[Array, Array, Array, Callable] | None:
        """z and then the whitened forces, the values, the residuals, and a factorisation.

        `start` is a guess of the coefficients' entries of z.
        """
        z, count, scalars = self.z + w @ self.directions, self.count, self.prior.scalars
        values = self.centre + w @ self._weight_changes
        values[scalars] = self.prior.parameters(z[scalars])
        if start is not None:
            values[:count] += self._gains * (start - z[:count])
            z[:count] = start
        solve, before, fresh = self._solve, np.inf, 0
        right, force = np.zeros(count), self._force + w @ self._force_moves
        for _ in range(_NEWTON_STEPS):
            r = self.space.residuals(values)
            r[self._forced] -= force * self._sigma[self._forced]
            right[: self._constrained.sum()] = -r[self._constrained]
            step = solve(right)
            size = abs(step * self._units).max()
            if size < self._close or before / 2 < size < 1e-4:
                return np.r_[z, force], values, r, solve
            if not size < before / 5:
                if (fresh := fresh + 1) > _NEW_FACTORS or not np.isfinite(size):
                    return None
                try:
                    solve = self._factorised(values)
                except FloatingPointError:
                    return None
                step = solve(right)
            before = abs(step * self._units).max()
            z[:count] += step
            values[:count] += self._gains * step
        return None

    def _evaluate(self, w: Array) -> tuple[Array, Array]:
        moves, slope, bend = self.inside(w[: len(self.directions)])
        with np.errstate(all="ignore"), suppress(FloatingPointError):
            if np.isfinite(w).all() and (found := self.solved(moves)):
                z, values, r, solve = found
                value, by_r, by_noise = self.noise.likelihood(r, w[len(self.directions) :])
                gradient = self._adjoint(z, values, by_r, solve)
                of_scalars = self.directions[:, self.prior.scalars]
                gradient += of_scalars @ ((slope - 1) * (self._follow @ gradient) + bend / slope)
                return np.array(value - z @ z / 2 + np.log(slope).sum()), np.r_[gradient, by_noise]
        return np.array(-np.inf), np.zeros(self.size)

    def _adjoint(self, z: Array, values: Array, seeds: Array, solve: Callable) -> Array:
        """The gradient by the moves. Forces on the constraints take up that by the coefficients."""
        count, scalars, rows = self.count, self.prior.scalars, self._constrained.sum()
        first, (z, force) = None, np.split(z, [len(self.z)])
        pullback = self._pullback(values)
        for _ in range(_ADJOINT_STEPS):
            gradient = pullback(seeds, False)
            forces = solve(self._gains * gradient[:count] - z[:count], transposed=True)[:rows]
            size = np.linalg.norm(forces)
            if not size > 0.003 * (first := first or size):
                break
            seeds[self._constrained] -= forces
        gradient = pullback(seeds, True)
        by_parameters = gradient[scalars] * self.prior.slopes(z)[scalars]
        return (
            self._weight_changes @ gradient
            + self.directions[:, scalars] @ by_parameters
            - self.directions @ z
            - self._force_moves @ (force + (seeds * self._sigma)[self._forced])
        )


def standing(accepted: Array) -> Array:
    """For each draw, the latest that was accepted, as in a chain; before any, the first."""
    if not accepted.any():
        raise FloatingPointError(
            "The equations could not be solved for any draw of `hmc`. Use `ensemble` or `laplace`."
        )
    return np.maximum.accumulate(np.where(accepted, np.arange(len(accepted)), accepted.argmax()))


def _free_rows(space: Discretization) -> Any:
    return sparse.csr_array(sparse.block_diag([run.space.free_rows() for run in space.runs]))


def _independent(space: Any, jacobian: BorderedJacobian) -> Array:
    """A mask of as many of a run's free rows as make its constraints a regular square system."""
    candidates, constrained = space.free_rows(), space.solved
    count, every = space.mesh.size - constrained.sum(), np.arange(candidates.shape[0])
    if len(every) == count or count <= 0:
        return every < count
    # A force counts as given here, so its rows are as tight as the others.
    entries = (
        jacobian.entries * np.where(space.constrained, 1.0, 1e9 * constrained)[jacobian.band.rows]
    )
    alone = Bordered(
        replace(jacobian, entries=entries, tiles=[], shape=jacobian.band.shape), 0, 1.0
    )
    rows = candidates.toarray().T
    free = alone.step(np.zeros((space.size, rows.shape[1])), rows / np.linalg.norm(rows, axis=0))
    return np.isin(every, linalg.qr(free, mode="r", pivoting=True)[1][:count])


def _solver(matrix: Any) -> Callable:
    """Solves with a square sparse matrix or its transpose."""
    norms = np.sqrt((matrix * matrix).sum(axis=1))
    try:
        factor = splu((matrix / norms[:, None]).tocsc())
    except (RuntimeError, ValueError) as error:
        raise FloatingPointError(
            "The conditions do not determine the solution from its free part, so `hmc` cannot "
            "solve for it. Use `ensemble` or `laplace`."
        ) from error

    def solve(right: Array, transposed: bool = False) -> Array:
        return factor.solve(right, "T") / norms if transposed else factor.solve((right.T / norms).T)

    return solve
