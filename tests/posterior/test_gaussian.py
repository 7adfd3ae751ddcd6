"""A spline's linearised draws, in a few directions, against the exact Gaussian."""

import deepxde as dde
import numpy as np
import pytest
from problems import jacobian
from scipy import stats

import deepxde_misspec as dm
from deepxde_misspec.posterior.posterior import SampledPosterior, sampled_of

pytestmark = pytest.mark.usefixtures("either_solver")

T = np.linspace(0, 1, 30)


def parabola(noise):
    """u' = a + 2 b t and u(0) is unknown, which makes a linear regression."""
    a, b = dm.Parameter("a", 1.0), dm.Parameter("b", 1.0)

    def equation(t, u):
        return jacobian(u, t) - a - 2 * b * t

    y = np.random.default_rng(0).normal(1 + T + T**2, 0.05)
    observations = [dm.Observations(T, y, noise=noise)]
    data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, 1), equation, observations, discrepancy=None)
    return dm.CorrectedModel(data, dm.Spline()), y


@pytest.mark.parametrize("noise", [0.05, "unknown"])
def test_the_bands_of_the_solution_and_its_slope_are_those_of_the_regression(noise):
    model, y = parabola(noise)
    posterior = dm.laplace(model, 20_000, progress=False)
    assert (
        not isinstance(posterior, SampledPosterior) or len(sampled_of(posterior).draws.basis) < 20
    )
    design, spare = np.vander(T, 3, increasing=True), len(T) - 3
    level, quantile = 0.05, stats.norm.ppf(0.975)
    if noise == "unknown":
        level = np.sqrt(np.linalg.lstsq(design, y)[1][0] / spare)
        quantile = stats.t.ppf(0.975, spare)
    covariance, t = level**2 * np.linalg.inv(design.T @ design), T[::7]
    slopes = np.column_stack([0 * t, 0 * t + 1, 2 * t])
    for operator, rows in ((None, design[::7]), (lambda t, u: jacobian(u, t), slopes)):
        widths = np.ptp(posterior.predict(t, operator).interval(0.95), axis=0).ravel()
        exact = 2 * quantile * np.sqrt(np.sum(rows @ covariance * rows, axis=1))
        np.testing.assert_allclose(widths, exact, rtol=0.03)
    # The parameters move with the spline, so every draw meets the equation.
    assert abs(posterior.predict_source(t).draws).max() < 1e-5


def test_a_posterior_of_more_directions_than_the_first_basis_loses_none():
    """Twenty constants, each measured five times with an error of 0.1."""
    y = np.random.default_rng(0).normal(np.arange(1.0, 21), 0.1, (5, 20))
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 1),
        lambda t, u: [jacobian(u, t, i=i) for i in range(20)],
        [dm.Observations(T[::7], y[:, i], noise=0.1, component=i) for i in range(20)],
        discrepancy=None,
    )
    posterior = dm.laplace(dm.CorrectedModel(data, dm.Spline(20)), 4000, progress=False)
    covariance = np.cov(posterior.predict([0.5]).draws[:, 0].T)
    np.testing.assert_allclose(covariance / (0.1**2 / 5), np.eye(20), atol=0.1)


def test_the_rates_are_the_highest_derivative_of_each_output():
    """u'' = a and v' = u, from rest. So v = a t³/6, and the rates are a and a t²/2."""
    a, y = dm.Parameter("a", 1.0), np.random.default_rng(0).normal(T**3, 0.05)

    def equation(t, y):
        return [dde.grad.hessian(y, t, component=0) - a, jacobian(y, t, i=1) - y[:, :1]]

    conditions = [dm.Observations([0], [0], component=i) for i in (0, 1)]
    conditions.append(dm.Observations([0], [0], operator=lambda t, y: jacobian(y, t, i=0)))
    conditions.append(dm.Observations(T, y, component=1, noise=0.05))
    data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, 1), equation, conditions, discrepancy=None)
    rates = dm.laplace(dm.CorrectedModel(data, dm.Spline(2)), 4000).predict_rates([0.5, 1.0])
    design, shape = T**3 / 6, np.array([[1, 0.125], [1, 0.5]])
    np.testing.assert_allclose(rates.mean, shape * (design @ y) / (design @ design), rtol=0.005)
    np.testing.assert_allclose(rates.std, shape * 0.05 / np.linalg.norm(design), rtol=0.05)
