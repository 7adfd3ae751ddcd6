"""Forecasts of initial value problems, against SciPy."""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, hessian, jacobian
from scipy.integrate import solve_ivp

import deepxde_misspec as dm
from deepxde_misspec.discretization.collocation import stepping

pytestmark = pytest.mark.usefixtures("by_collocation")


def posterior_of(equation, values, noise=None):
    span = dde.geometry.TimeDomain(0, 1)
    data = dm.CorrectedPDE(
        span, equation, dm.Observations(GRID, values, noise=noise), discrepancy=None
    )
    return dm.laplace(dm.CorrectedModel(data, dm.Spline()), 200, progress=False)


def test_a_stiff_oscillator_keeps_its_phase(either_float):
    k, span = dm.Parameter("k", 2.0), dde.geometry.TimeDomain(0, 300)
    posterior = posterior_of(lambda t, x: hessian(x, t) + k * x, np.cos(GRID))
    start = [
        dm.Observations([0], [2.0]),
        dm.Observations([0], [0], operator=lambda t, x: jacobian(x, t)),
    ]
    data = dde.data.PDE(
        span, lambda t, x: hessian(x, t) - 100 * (1 - x**2) * jacobian(x, t) + x, start, 4
    )
    t = np.linspace(0, 300, 26)
    exact = solve_ivp(
        lambda t, y: [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]],
        (0, 300),
        [2, 0],
        "LSODA",
        t,
        rtol=1e-10,
        atol=1e-10,
    )
    forecast = dm.simulate(posterior, data, draws=2, progress=False)
    assert forecast.predict(t).mean[:, 0] == pytest.approx(exact.y[0], abs=2e-3)


def test_draws_that_blow_up_are_counted_and_the_others_are_right():
    k = dm.Parameter("k", 1.0)

    def equation(t, u):
        return jacobian(u, t) - k * u**2

    posterior = posterior_of(equation, 1 / (2 - GRID), 0.02)
    rates = posterior.parameters["k"].draws[np.linspace(0, 199, 12).round().astype(int)]

    def forecast(end):
        data = dde.data.PDE(
            dde.geometry.TimeDomain(0, end), equation, dm.Observations([0], [1.0]), 4
        )
        with pytest.warns(dm.MisspecWarning, match="could not be solved.*blow up, the first near"):
            return dm.simulate(posterior, data, draws=12, progress=False)

    some = forecast(1.0)
    assert some.diagnostics.failed == np.sum(rates > 1) and not some.diagnostics.converged
    u = some.predict([0.9]).draws.ravel()
    assert u == pytest.approx(1 / (1 - 0.9 * some.parameters["k"].draws), rel=1e-4)
    assert np.isnan(forecast(2.0).predict([0.5, 1.9]).mean[:, 0]).tolist() == [False, True]


def test_an_equation_without_unknowns_is_forecast():
    def equation(t, u):
        return jacobian(u, t) + u

    data = dde.data.PDE(dde.geometry.TimeDomain(0, 3), equation, dm.Observations([0], [2.0]))
    forecast = dm.simulate(posterior_of(equation, np.exp(-GRID), 0.01), data, progress=False)
    assert forecast.predict([3.0]).draws == pytest.approx(2 * np.exp(-3), rel=1e-6)


def test_a_periodic_condition_is_no_initial_value():
    k, span = dm.Parameter("k", 2.0), dde.geometry.TimeDomain(0, 2 * np.pi)
    posterior = posterior_of(lambda t, u: jacobian(u, t) + k * u, np.exp(-GRID))
    cycle = dde.icbc.PeriodicBC(span, 0, lambda t, on: on and t[0] == 0)
    data = dde.data.PDE(span, lambda t, u: jacobian(u, t) + k * u - tf.cos(t), cycle, 20, 2)
    t = np.linspace(0, 6, 7)
    found = dm.simulate(posterior, data, draws=2, progress=False).predict(t).mean[:, 0]
    assert found == pytest.approx((np.cos(t) + np.sin(t)) / 2, abs=1e-3)


def test_a_solution_that_ends_at_a_pole_is_given_up_there(monkeypatch):
    """u' = -1 / (u - 1000) runs into its pole at t = 0.5, and has no way on from there."""
    cells, solved = [], stepping._Cell.solved
    monkeypatch.setattr(stepping._Cell, "solved", lambda *a: cells.append(1) or solved(*a))
    k, span = dm.Parameter("k", 2.0), dde.geometry.TimeDomain(0, 1)
    posterior = posterior_of(lambda t, u: jacobian(u, t) + k * u, np.exp(-GRID))
    start = dm.Observations([0], [1001.0])
    data = dde.data.PDE(span, lambda t, u: jacobian(u, t) + k / (u - 1000), start)
    with pytest.warns(dm.MisspecWarning, match=r"the first near 0\.(5|49)"):
        dm.simulate(posterior, data, draws=2, progress=False)
    assert len(cells) < 2000
