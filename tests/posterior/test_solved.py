"""HMC on a spline, against quadrature over the exact solution."""

import deepxde as dde
import numpy as np
import processes
import pytest
import tensorflow as tf
from problems import jacobian

import deepxde_misspec as dm
from deepxde_misspec.posterior.hmc.chain import Chain
from deepxde_misspec.posterior.hmc.solved import SolvedDensity, solved_coordinates

pytestmark = pytest.mark.usefixtures("by_collocation")
T = np.linspace(0, 1, 8)
Y = np.random.default_rng(0).normal(1 / (1 + 3 * T), 0.08)


def decay(noise=0.08, **options):
    """u' = -k u², whose start is free. The noise leaves k skewed."""
    k = dm.Parameter("k", 1.0, lower=0, prior=(2, 5))
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 1),
        lambda t, u: jacobian(u, t) + k * u**2,
        [dm.Observations(T, Y, noise=noise)],
        **{"discrepancy": None} | options,
    )
    return dm.CorrectedModel(data, dm.Spline())


def test_a_skewed_posterior_is_matched():
    k, first = np.meshgrid(np.linspace(0, 12, 400), np.linspace(0.5, 1.5, 200))
    misfit = np.sum((1 / (1 / first[..., None] + k[..., None] * T) - Y) ** 2, axis=2) / 0.08**2
    weights = np.exp(-(misfit + (k - 2) ** 2 / 25) / 2)
    mean = np.average(k, weights=weights)
    std = np.sqrt(np.average((k - mean) ** 2, weights=weights))
    posterior = dm.hmc(decay(), 500, 2, warmup=100, progress=False)
    found, count = posterior.parameters["k"], posterior.diagnostics.ess
    assert posterior.diagnostics.converged and abs(found.mean - mean) < 4 * std / np.sqrt(count)
    assert found.std == pytest.approx(std, rel=0.15)
    u = posterior.predict([1.0]).draws.ravel(), posterior.predict([0.0]).draws.ravel()
    np.testing.assert_allclose(u[0], 1 / (1 / u[1] + found.draws), 2e-3)


def test_a_thinned_chain_counts_the_divergences_between_its_draws(monkeypatch):
    def walled(self, w):  # finite at the mode alone
        return tf.where(tf.reduce_all(w == 0), w[0], np.nan), tf.zeros_like(w)

    monkeypatch.setattr(Chain, "_with_gradient", walled)
    with pytest.warns(dm.MisspecWarning) as caught:
        found = dm.hmc(decay(), 20, 1, warmup=0, xla=False, progress=False).diagnostics
    assert (found.draws, found.trajectories, found.divergences) == (20, 60, 60)
    assert any("60 of 60 trajectories diverged" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")
def test_the_adjoint_gives_the_slope_of_the_density():
    model = decay("unknown", discrepancy=dm.Discrepancy(hidden=[4]))
    model.fit(progress=False)
    fit = model._fitter.latest
    density = SolvedDensity(fit, solved_coordinates(fit))
    density._close = 1e-10
    w, direction = 0.3 * np.random.default_rng(0).normal(size=(2, density.size))
    above, below = (density._evaluate(w + sign * 1e-4 * direction)[0] for sign in (1, -1))
    assert density._evaluate(w)[1] @ direction == pytest.approx((above - below) / 2e-4, rel=0.05)


@pytest.mark.parametrize("threads", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_chains_that_solve_in_python_end_with_a_thread_of_tensorflow_for_each(threads):
    """Each holds a thread of that pool while it solves, and solving needs another."""
    code = f"""
from concurrent.futures import ThreadPoolExecutor
from posterior.test_solved import dde, decay, dm
from deepxde_misspec.backend import callbacks
from deepxde_misspec.posterior.hmc import emulated
from deepxde_misspec.model.fitter import Fitter
Fitter.integrated = lambda _: None
dde.config.set_default_float("float64")
emulated._MOST_UNKNOWNS, executor = 0, ThreadPoolExecutor({threads})
posterior = dm.hmc(decay(), 10, {threads}, warmup=40, leapfrog_steps=2, executor=executor)
assert callbacks._has_a_spare_thread.cache_info().misses == 1  # it did solve in Python
print("distinct draws:", len(set(posterior.parameters["k"].draws)))
"""
    output = processes.run(code, TF_NUM_INTEROP_THREADS=threads)
    assert int(output.split("distinct draws:")[1].split()[0]) > 1
