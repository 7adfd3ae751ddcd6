"""The log posterior, in coordinates w in which it is close to a standard normal.

Under the scaled prior each network is linear in its weights about the fit, which makes it a
Gaussian process. The equation, s's dependence on the solution, bounds and noise stay nonlinear.
Of the thousands of weights the residuals then respond to a few hundred combinations at most. HMC
moves in those, scaled by the Gauss-Newton curvature, and the others are drawn from their prior.
"""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import linalg, stats

from ..._archive import Arrays
from ..._types import Tensor
from ...discretization.base import Discretization
from ...discretization.prior import KNOTS, SPACING, Prior, blank_prior, quantile_table
from ...estimation.objective import Objective, State
from ...estimation.result import Fit
from ...linalg.arrays import Array
from ...linalg.dense import linearise
from ...linalg.jacobian import Jacobian
from ...linalg.levenberg import minimise
from ...networks.residuals import traced_residuals
from ..draws import Draws
from ..levels import noise_freedom
from .likelihood import NoiseLevels

# A direction is left out if the data narrow its prior variance by less than this fraction.
UNINFORMED = 0.01
OFFSETS = 500
# TensorFlow's functions under NumPy's names, for code that serves both.
ON_TENSORS = SimpleNamespace(
    sum=tf.reduce_sum,
    concatenate=tf.concat,
    take=tf.gather,
    max=tf.reduce_max,
    where=tf.where,
    log_ndtr=lambda a: tfp.distributions.Normal(tf.zeros_like(a), 1.0).log_cdf(a),
    clip=tf.clip_by_value,
    logaddexp=lambda a, b: a + tf.math.softplus(b - a),
    **{n: getattr(tf.math, n) for n in ("exp", "log", "log1p", "sqrt", "maximum", "sign")},
)


def informed_coordinates(fit: Fit) -> Arrays:
    """The `directions` such that z = state.z + w @ directions, and the `freedom` for the noise."""
    space, state = fit.space, fit.state
    jacobian = Objective(space, state).expected(state.z).jacobian(state.z)
    linear = linearise(Jacobian(jacobian.tiles, jacobian.shape))
    axes = np.zeros((len(state.z), len(state.prior.scalars)))
    axes[state.prior.scalars, np.arange(axes.shape[1])] = 1.0
    span = linalg.orth(np.hstack([axes, linear.directions(UNINFORMED)[1]]), rcond=1e-8)
    # The QR factor of [J; I] is the Cholesky factor of the curvature, with half its rounding.
    root = np.linalg.qr(np.vstack([linear.jacobian.dot(span), np.eye(span.shape[1])]), mode="r")
    return {
        "z": state.z,
        "directions": linalg.solve_triangular(root, span.T, trans="T"),
        "freedom": noise_freedom(fit, linear),
    }


def with_standard_prior(space: Discretization, state: State) -> State:
    """The same values under the paper's prior: a standard normal on every weight and parameter."""
    prior = blank_prior(space.layout, np.zeros(space.layout.size))
    prior.centre[space.layout.free_size :] = state.values[space.layout.free_size :]
    tables, bounds = state.prior.tables.copy(), prior.bounds
    for name, unknown in space.unknowns.parameters.items():
        if unknown.prior is None:
            for index in range(space.layout.size)[space.layout.span(name)]:
                tables[prior.scalars == index] = quantile_table(stats.norm(), *bounds[:, index])
    prior = replace(prior, tables=tables)
    return replace(state, prior=prior, z=prior.locate(state.values))


def standard_coordinates(fit: Fit) -> Arrays:
    """The mode under the paper's prior, about which w is z itself."""
    state = with_standard_prior(fit.space, fit.state)
    descent = minimise(Objective(fit.space, state), state.z, 100)
    return {"z": descent.z, "freedom": noise_freedom(fit, descent.linear)}


class Density:
    """The posterior over w: the moves of z, then one entry for each unknown noise level."""

    compiles = True  # whether XLA can take it
    reach, thinning = 1.0, 1  # a trajectory's length against the usual, and how many make a draw

    def __init__(self, fit: Fit, coordinates: Arrays) -> None:
        space: Any = fit.space
        self.space, self.z = space, coordinates["z"]
        self.directions: Array | None = coordinates.get("directions")
        self.state = with_standard_prior(space, fit.state) if self.directions is None else fit.state
        self.prior = self.state.prior
        self.moves = len(self.z if self.directions is None else self.directions)
        self.noise = NoiseLevels(fit, coordinates["freedom"])
        self.size = self.moves + self.noise.size
        self.centre = self.prior.values(self.z)
        if self.directions is not None:
            self.space = space.linearised(self.centre)
            # The shortest move that changes each parameter's entry of z by one.
            self._follow = np.linalg.pinv(self.directions[:, self.prior.scalars])

    def with_gradient(self, w: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The log density and its gradient, inside a trace."""
        value = self._log_density(w)
        return value, tf.convert_to_tensor(tf.gradients(value, w)[0])

    def _log_density(self, w: tf.Tensor) -> tf.Tensor:
        moves, scalars = w[: self.moves], self.prior.scalars
        if self.directions is None:
            values, scalar_values = (
                self.centre + tf.pad(moves, [[0, len(self.centre) - self.moves]]),
                tf.gather(moves, scalars),
            )
            parameters = (
                _parameters(self.prior, self.z[scalars] + scalar_values) if len(scalars) else None
            )
            log_prior = -tf.reduce_sum((self.z + moves) ** 2) / 2
        else:
            log_prior, parameters = 0.0, None
            if len(scalars):
                scalar_values = self.z[scalars] + tf.linalg.matvec(
                    self.directions[:, scalars].T, moves
                )
                parameters = _parameters(self.prior, scalar_values)
                lag = self._lag(scalar_values, parameters)
                moves += tf.linalg.matvec(self._follow.T, lag)
                log_prior = tf.reduce_sum((scalar_values + lag) ** 2 - scalar_values**2) / 2
            values = (
                self.centre + tf.matmul(moves[None], self.prior.weight_changes(self.directions))[0]
            )
            half = tf.linalg.matvec(self.directions @ self.directions.T / 2, moves)
            log_prior -= tf.reduce_sum(moves * (self.directions @ self.z + half))
        if parameters is not None:  # they stand last
            values = tf.concat([values[: scalars[0]], parameters], 0)
        r = traced_residuals(self.space).evaluate(values)
        return log_prior + self.noise.log_likelihood(r, w[self.moves :], ON_TENSORS)

    def draws(self, w: Array, rng: np.random.Generator) -> Draws:
        """The values for some rows of w."""
        moves, scalars = w[:, : self.moves], self.prior.scalars
        if self.directions is None:
            return Draws(self.centre, self.prior.values(self.z + moves) - self.centre)
        whitened = self.z[scalars] + moves @ self.directions[:, scalars]
        parameters = self.prior.parameters(whitened)
        moves = moves + self._lag(whitened, parameters) @ self._follow
        axes = np.zeros((len(scalars), len(self.centre)))
        axes[np.arange(len(scalars)), scalars] = 1.0
        span = np.linalg.qr(self.directions.T)[0]
        rest = rng.standard_normal((min(len(w), OFFSETS), len(self.z)))
        rest -= (rest @ span) @ span.T
        return Draws(
            self.centre,
            np.hstack([moves, parameters - self.centre[scalars]]),
            np.vstack([self.prior.weight_changes(self.directions), axes]),
            self.prior.weight_changes(rest),
            linear=True,
        )

    def _lag(self, whitened: Tensor, parameters: Tensor) -> Any:
        """How far the parameters are from the straight line that the networks follow, in z.

        Near a bound that line is wrong, and the equation would confine the chain to a thin bent
        valley. Shifting the networks by the lag straightens it, and as a shear keeps volumes.
        """
        scalars = self.prior.scalars
        slopes = np.maximum(self.prior.slopes(self.z)[scalars], 1e-300)
        return (parameters - self.centre[scalars]) / slopes - (whitened - self.z[scalars])


def _parameters(prior: Prior, z: tf.Tensor) -> tf.Tensor:
    """`Prior.parameters`, inside a trace."""
    position = (z - KNOTS[0]) / SPACING
    knot = tf.clip_by_value(tf.stop_gradient(tf.floor(position)), 0, len(KNOTS) - 2)
    index = tf.cast(knot, tf.int32) + np.arange(len(prior.scalars), dtype=np.int32) * len(KNOTS)
    start, end = (tf.gather(prior.tables.ravel(), index + step) for step in (0, 1))
    return tf.clip_by_value(
        start + (end - start) * (position - knot), *prior.bounds[:, prior.scalars]
    )
