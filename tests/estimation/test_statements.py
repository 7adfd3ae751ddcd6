"""Ways to state a problem that are easy to get wrong, and the ways in which a fit ends."""

import logging

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, fnn, growth_model, hessian, jacobian, logistic

import deepxde_misspec as dm

QUIET = {"progress": False}
TIME = dde.geometry.TimeDomain(0, 1)


def spline_model(equation, conditions, span=TIME):
    data = dm.CorrectedPDE(span, equation, conditions, discrepancy=None)
    return dm.CorrectedModel(data, dm.Spline())


def growth_with(rate):
    measured = dm.Observations(GRID, np.random.default_rng(0).normal(logistic(GRID), 0.01), 0, 0.01)
    return spline_model(lambda t, u: jacobian(u, t) - rate * u * (1 - u), measured)


def test_a_pulse_between_two_measurements_is_not_stepped_over():
    k, t = dm.Parameter("k", 0.5), np.array([0, 2, 6, 8, 12, 16, 20.0])
    exact = np.where(t > 3, 100 / 0.15 * np.expm1(0.15 * 0.02) * np.exp(-0.15 * (t - 3)), 0)

    def equation(t, u):
        return jacobian(u, t) + k * u - 100 * tf.cast((t > 3) & (t < 3.02), t.dtype)

    model = spline_model(
        equation, dm.Observations(t, exact, noise=0.01), dde.geometry.TimeDomain(0, 20)
    )
    assert model.fit(**QUIET).parameters["k"] == pytest.approx(0.15, rel=1e-3)


def test_a_bound_that_the_data_press_against_is_named():
    with pytest.warns(dm.MisspecWarning) as caught:
        growth_with(dm.Parameter("rate", 1.0, upper=3.5)).fit(**QUIET)
    assert any(own.category is dm.warnings.BoundWarning for own in caught)


def test_a_net_that_the_equation_calls_is_never_swapped_away():
    net, k = fnn(1, 12, 12, 1), dm.Parameter("k", 1.0)
    data = dm.CorrectedPDE(
        TIME,
        lambda t, u: jacobian(u, t) + k * net(t / 2) ** 2,  # exp(-2t) meets it with k = 2
        dm.Observations(GRID, np.exp(-2 * GRID)),
        40,
        discrepancy=None,
    )
    report = dm.CorrectedModel(data, net).fit(**QUIET)
    assert not report.refined and report.parameters["k"] == pytest.approx(2, rel=1e-2)


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_steps": 1}, dm.Status.STEP_LIMIT), ({"time_limit": 1e-6}, dm.Status.TIME_LIMIT)],
)
def test_a_fit_that_is_cut_short_says_so(limit, status):
    with pytest.warns(dm.MisspecWarning) as caught:
        report = growth_model(0.01).fit(**QUIET, **limit)
    assert report.status is status and not report.converged
    assert any(own.category is dm.warnings.ConvergenceWarning for own in caught)


def test_a_fit_logs_what_it_tried(caplog):
    with caplog.at_level(logging.DEBUG, "deepxde_misspec"):
        report = growth_with(dm.Parameter("rate", 1.0)).fit(**QUIET)
    assert report.status is dm.Status.CONVERGED
    assert any(record.name.startswith("deepxde_misspec.") for record in caplog.records)


@pytest.mark.parametrize("net", [dm.Spline, lambda: fnn(1, 4, 1)], ids=["spline", "net"])
def test_callbacks_of_a_prediction_see_the_fitted_solution(net):
    k, t = dm.Parameter("k", 1.0), np.array([[0.1], [0.4], [0.9]])
    seen = dm.Observations(GRID, 2 * np.exp(-3 * GRID))
    data = dm.CorrectedPDE(TIME, lambda t, u: jacobian(u, t) + k * u, seen, 20, discrepancy=None)
    model = dm.CorrectedModel(data, net())
    model.fit(**QUIET)
    square = dde.callbacks.OperatorPredictor(t, lambda t, u: u**2)
    slope = dde.callbacks.FirstDerivative(t)
    model.predict(GRID, callbacks=[square, slope])
    np.testing.assert_allclose(square.get_value(), 4 * np.exp(-6 * t), 1e-4)
    np.testing.assert_allclose(slope.get_value(), -6 * np.exp(-3 * t), 1e-4)


def test_a_function_that_only_a_condition_calls_is_found():
    """A sensor reads u plus a drift, which is t² where u = exp(-t)."""
    drift, u = dm.Function("drift"), np.exp(-GRID)
    drifting = dm.Observations(GRID, u + GRID**2, noise=0.01, operator=lambda t, u: u + drift(t))
    model = spline_model(lambda t, u: jacobian(u, t) + u, [drifting, dm.Observations([0], [1])])
    found = dm.laplace(model, 200, **QUIET).function(drift)([0.2, 0.5, 0.8])
    assert found.mean.ravel() == pytest.approx([0.04, 0.25, 0.64], abs=0.01)
    assert np.all((found.std > 0.001) & (found.std < 0.01))


def test_a_missing_term_of_a_higher_order_than_the_equation_is_refitted_in_that_order():
    """u'' / 4 + u' + 5 u = 0, written without its inertia."""
    measured = np.random.default_rng(0).normal(np.exp(-4 * GRID) * np.cos(8 * GRID), 0.002)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 2),
        lambda t, u: jacobian(u, t) + 5 * u,
        dm.Observations(2 * GRID, measured, noise=0.002),
    )
    laws = dm.discover(
        dm.CorrectedModel(data, dm.Spline()),
        lambda t, u: {"a": hessian(u, t)},
        forms=["mass*a"],
        engine="sums",
        operators=["+"],
        candidates=1,
        **QUIET,
    )
    assert laws[0](np.array([1.0, -2.0])) == pytest.approx([0.25, -0.5], rel=0.01)
    assert laws[0].weight > 0.5
    assert sum(law.weight for law in laws) + laws.unexplained == pytest.approx(1, abs=0.01)
