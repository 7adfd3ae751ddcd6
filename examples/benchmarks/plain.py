"""The paper's ODE and cavity in plain DeepXDE and plain TFP: the baselines for `speed.py`."""

import time

import deepxde as dde
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from trials import common, ode

PHI = ode.reaction(ode.solution(ode.GRID))


def _residual(t, y, _=None):
    return dde.grad.jacobian(y, t, i=0) - 0.2 * tf.cos(y[:, :1]) + y[:, 1:]


def ode_model():
    """Case C on the clean data, with u and s as the two branches of one PFNN."""
    conditions = [
        dde.icbc.PointSetBC(ode.GRID, ode.solution(ode.GRID)),
        dde.icbc.PointSetOperatorBC(ode.GRID, ode.forcing(ode.GRID), _residual),
    ]
    data = dde.data.PDE(dde.geometry.TimeDomain(0, 1), None, conditions)
    return dde.Model(data, dde.nn.PFNN([1, [50, 50], [50, 50], 2], "tanh", "Glorot normal"))


def seconds_per_adam_step(model, steps):
    model.compile("adam", lr=1e-3, verbose=0)
    model.train(1, verbose=0)  # traced outside the timing, which favours the baseline
    start = time.perf_counter()
    model.train(steps, display_every=steps, verbose=0)
    return (time.perf_counter() - start) / steps


def best_effort(target, limit):
    """Scaled inputs, weighted data, Adam and then L-BFGS. Returns the seconds and the error."""
    start, model = time.perf_counter(), ode_model()
    model.net.apply_feature_transform(lambda t: 2 * t - 1)
    model.compile("adam", lr=1e-3, loss_weights=[100, 1], verbose=0)
    model.train(2000, verbose=0)
    dde.optimizers.set_LBFGS_options(maxiter=250)
    model.compile("L-BFGS", loss_weights=[100, 1], verbose=0)
    while True:
        u, s = model.predict(ode.GRID).T
        error, seconds = common.error(0.2 * np.cos(u) - s, PHI), time.perf_counter() - start
        if error <= target or seconds >= limit:
            return seconds, error
        model.train(verbose=0)


def hmc(observations, draws=1000):
    """Draws of φ on the grid: one chain, a standard normal prior, 50 leapfrog steps."""
    shapes = [(1, 50), (50,), (50, 50), (50,), (50, 1), (1,)] * 2
    sizes = [int(np.prod(shape)) for shape in shapes]

    def nets(w, t):
        parts = [tf.reshape(part, shape) for part, shape in zip(tf.split(w, sizes), shapes)]
        return [
            tf.tanh(tf.tanh(t @ a + b) @ c + d) @ e + f
            for a, b, c, d, e, f in (parts[:6], parts[6:])
        ]

    def log_density(w):
        (of_u, of_f), t = observations, tf.constant(observations[1].points)
        u, s = nets(w, t)
        f = tf.gradients(u, t)[0] - 0.2 * tf.cos(u) + s
        errors = [w, (nets(w, of_u.points)[0] - of_u.values) / 0.01, (f - of_f.values) / 0.05]
        return -sum(tf.reduce_sum(error**2) for error in errors) / 2

    @tf.function(autograph=False)
    def run(start):
        kernel = tfp.mcmc.HamiltonianMonteCarlo(log_density, 1e-4, 50)
        kernel = tfp.mcmc.SimpleStepSizeAdaptation(kernel, int(0.8 * draws), 0.6)
        chain = tfp.mcmc.sample_chain(
            draws, start, kernel=kernel, num_burnin_steps=draws, trace_fn=None, seed=(0, 0)
        )
        grid = tf.constant(ode.GRID, start.dtype)
        return tf.map_fn(lambda w: 0.2 * tf.cos(nets(w, grid)[0]) - nets(w, grid)[1], chain)

    start = 0.1 * np.random.default_rng(0).standard_normal(sum(sizes))
    return run(tf.constant(start, dde.config.real(tf))).numpy()


def cavity_model(cavity):
    """The corrected cavity with the paper's three nets of 3 × 100, on our example's points."""

    class ThreeNets(cavity.SeparateNets):
        def __init__(self):
            super().__init__([100] * 3)
            self.s = dde.nn.FNN([2, 100, 100, 100, 2], "tanh", "Glorot normal")

        def call(self, inputs, training=False):
            return tf.concat([super().call(inputs), self.s(inputs)], axis=1)

    def equations(x, y):
        along_x, along_y, continuity = cavity.navier_stokes(0.01)(x, y)
        return [along_x + y[:, 3:4], along_y + y[:, 4:], continuity]

    square = dde.geometry.Rectangle([0, 0], [1, 1])
    return dde.Model(
        dde.data.PDE(square, equations, cavity.observations(True, 1), 900, 160), ThreeNets()
    )
