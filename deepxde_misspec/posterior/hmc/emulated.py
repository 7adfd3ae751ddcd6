"""The log posterior of a collocation with few free unknowns, from an interpolant of its solver.

Solving the equations and their adjoint at each leapfrog step takes milliseconds, in Python. So
the residuals are interpolated between some hundred exact solutions, which are placed where the
posterior lies. The chains run on that, compiled. Each draw is then solved exactly, and a Metropolis
step on the ratio of the two densities takes out what the interpolant got wrong.
"""

import zlib
from typing import Any

import numpy as np
import tensorflow as tf

from ..._archive import Arrays, nested, under
from ..._types import Namespace, Operand
from ...estimation.objective import Objective
from ...estimation.result import Fit
from ...linalg.arrays import Array
from ..draws import Draws
from .density import ON_TENSORS
from .solved import SolvedDensity, standing

# Beyond these, the interpolant costs more than the solutions that it saves.
_MOST_UNKNOWNS, _MOST_ROWS, _MOST_SOLUTIONS = 24, 600, 900
# Each round moves so many walkers so often, and solves where they end.
_ROUNDS, _WALKERS, _MOVES = 12, 96, 150
_ACCURATE = 0.05  # standard deviations that the residuals may be off at new points, all together
_WARMER = 2.0  # the temperature at which solutions are placed, so that they cover the tails


def suits_an_interpolant(fit: Fit, coordinates: Arrays) -> bool:
    few = 0 < len(coordinates["directions"]) <= _MOST_UNKNOWNS
    return few and fit.space.noisy and np.sum(~fit.space.solved) <= _MOST_ROWS


def with_interpolant(fit: Fit, coordinates: Arrays) -> Arrays:
    """The coordinates, and an interpolant if the problem is small enough for one."""
    if not suits_an_interpolant(fit, coordinates):
        return coordinates
    count = len(coordinates["directions"])
    exact, rng = SolvedDensity(fit, coordinates), np.random.default_rng(0)
    objective, loose = Objective(fit.space, fit.state).expected(fit.state.z), ~fit.space.solved
    least = np.inf

    def squares(raw: Array) -> Array:
        """The sum for each row of residuals that are not solved for."""
        r = np.zeros((len(raw), len(loose)))
        r[:, loose] = raw
        return np.sum(objective.whitened((r - objective.offset * objective.sigma).T) ** 2, axis=0)

    freedom = coordinates["freedom"][coordinates["freedom"] > 0].min(initial=1e6)
    interpolant: Interpolant | None = None
    needed = (count + 1) * (count + 2)  # twice the coefficients of a quadratic
    walkers, known = (
        np.sqrt(_WARMER) * rng.standard_normal((max(_WALKERS, needed + count), count)),
        {},
    )

    def cost(w: Array) -> Array:
        """As under normal noise, with Student's tails if its level is unknown."""
        assert interpolant is not None
        moves, slopes = exact.inside(w)[:2]
        rise = np.maximum(squares(interpolant(moves, np)[:, : loose.sum()]) - least, 0)
        misfit = (freedom + count) / 2 * np.log1p(rise / freedom) + exact.prior_cost(moves, np)
        return misfit / _WARMER - np.log(slopes).sum(axis=1)

    for number in range(_ROUNDS):
        errors = [0.0]
        for moves in exact.inside(walkers)[0]:
            r, start = (
                np.split(interpolant(moves[None], np)[0], [loose.sum()])
                if interpolant
                else (0, None)
            )
            if found := exact.solved(moves, start):
                errors.append(float(np.linalg.norm((found[2][loose] - r) / objective.sigma[loose])))
                known[moves.tobytes()] = np.r_[moves, found[2][loose], found[0][: exact.count]]
        if len(table := np.array(list(known.values()))) < needed:
            return coordinates
        interpolant = Interpolant.through(table[:, :count], table[:, count:])
        least = squares(table[:, count : count + loose.sum()]).min()
        walkers = _evolved(walkers, cost, rng)
        if len(table) > _MOST_SOLUTIONS or (number >= 2 and np.quantile(errors, 0.97) < _ACCURATE):
            break
    assert interpolant is not None
    shape = {
        "mean": walkers.mean(0),
        "root": np.linalg.cholesky(np.atleast_2d(np.cov(walkers.T)) / _WARMER),
    }
    return coordinates | nested("interpolant", vars(interpolant)) | nested("shape", shape)


def _evolved(walkers: Array, cost: Any, rng: np.random.Generator) -> Array:
    """Metropolis steps along the differences of other walkers, which suit any shape."""
    walkers, now = walkers.copy(), cost(walkers)
    for _ in range(_MOVES):
        steps = rng.permutation(walkers) - rng.permutation(walkers)
        tried = walkers + steps * 10 ** rng.uniform(-1.3, 0, (len(walkers), 1))
        new = cost(tried)
        taken = now - new > np.log(rng.random(len(walkers)))
        walkers[taken], now[taken] = tried[taken], new[taken]
    return walkers


class Interpolant:
    """A polyharmonic spline of the fifth order with a quadratic, in whitened coordinates."""

    def __init__(self, mean: Array, whitening: Array, centres: Array, weights: Array) -> None:
        self.mean, self.whitening, self.centres, self.weights = mean, whitening, centres, weights

    @classmethod
    def through(cls, x: Array, y: Array) -> "Interpolant":
        mean, root = x.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(x.T)))
        whitening = np.linalg.inv(root).T / 3
        emulator = cls(mean, whitening, (x - mean) @ whitening, y)
        rows = emulator._features(x, np)
        tail = rows[:, len(x) :]
        matrix = np.block([[rows], [tail.T, np.zeros((tail.shape[1],) * 2)]])
        matrix[np.diag_indices(len(x))] -= (
            1e-9  # the solutions are exact only to the solver's limit
        )
        emulator.weights = np.linalg.solve(
            matrix, np.vstack([y, np.zeros((tail.shape[1], y.shape[1]))])
        )
        return emulator

    def _features(self, x: Operand, xp: Namespace) -> Operand:
        """`xp` is NumPy, or TensorFlow's functions under its names."""
        x = (x - self.mean) @ self.whitening
        squares = xp.sum((x[:, None] - self.centres) ** 2, axis=2)
        one, other = (
            np.eye(len(self.mean))[:, indices] for indices in np.triu_indices(len(self.mean))
        )
        columns = [
            squares**2 * xp.sqrt(squares + 1e-30),
            0 * x[:, :1] + 1,
            x,
            (x @ one) * (x @ other),
        ]
        return xp.concatenate(columns, axis=1)

    def __call__(self, x: Operand, xp: Namespace, columns: int | None = None) -> Any:
        return self._features(x, xp) @ self.weights[:, :columns]


class EmulatedDensity:
    """The posterior over w as in `SolvedDensity`, but scaled by the spread that was found."""

    compiles = True
    # Leapfrog steps are cheap, and the last Metropolis step needs draws that are independent.
    reach, thinning = 2.0, 3

    def __init__(self, fit: Fit, coordinates: Arrays) -> None:
        self._exact = SolvedDensity(fit, coordinates)
        self.size, self.noise, self._loose = self._exact.size, self._exact.noise, ~fit.space.solved
        self._interpolant = Interpolant(**under("interpolant", coordinates))
        self._mean, self._root = coordinates["shape/mean"], coordinates["shape/root"]

    def with_gradient(self, w: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The log density and its gradient, inside a trace."""
        value = self._log_density(w, ON_TENSORS)
        return value, tf.convert_to_tensor(tf.gradients(value, w)[0])

    def _log_density(self, w: Operand, xp: Namespace) -> Operand:
        count = len(self._mean)
        moves, slopes = self._exact.inside(self._mean + w[None, :count] @ self._root.T, xp)[:2]
        r = self._interpolant(moves, xp, int(self._loose.sum()))[0]
        r = xp.take(r, np.maximum(np.cumsum(self._loose) - 1, 0))  # constraints have no weight
        likelihood = self.noise.log_likelihood(r, w[count:], xp)
        return likelihood - self._exact.prior_cost(moves, xp)[0] + xp.sum(xp.log(slopes))

    def draws(self, w: Array, rng: np.random.Generator) -> Draws:
        """The values for some rows of w. Where a draw is refused, `w` gets the one before too."""
        exact, count, ratio = self._exact, len(self._mean), -np.inf
        moves, slopes = exact.inside(self._mean + w[:, :count] @ self._root.T)[:2]
        values, accepted = np.tile(exact.centre, (len(w), 1)), np.zeros(len(w), bool)
        for index, draw in enumerate(w):
            start, new = self._interpolant(moves[None, index], np)[0, self._loose.sum() :], -np.inf
            with np.errstate(all="ignore"):
                if found := exact.solved(moves[index], start):
                    z, values[index], r, _ = found
                    new = self.noise.log_likelihood(r, draw[count:], np) - z @ z / 2
                    new += np.log(slopes[index]).sum() - self._log_density(draw, np)
            # The draw itself seeds its step, so that a longer run begins with the same draws.
            if new - np.log((zlib.crc32(draw.tobytes()) + 0.5) / 2**32) > ratio:
                ratio, accepted[index] = new, True
        kept = standing(accepted)
        w[:] = w[kept]
        return exact.as_draws(values[kept] - exact.centre)
