"""Which DeepXDE models the integrator takes, and that it solves the problem that they state."""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import fnn, hessian, jacobian
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import deepxde_misspec as dm

pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")
NETS = pytest.mark.parametrize("net", [dm.Spline, lambda: fnn(1, 8, 1)], ids=["spline", "net"])
QUIET = {"progress": False}


def model_of(equation, end, *conditions, net=dm.Spline):
    span = dde.geometry.TimeDomain(0, end)
    return dm.CorrectedModel(
        dm.CorrectedPDE(span, equation, list(conditions), 20, discrepancy=None), net()
    )


def assert_classical(model, names, curve, t, y, noise, truth):
    values, covariance = curve_fit(
        curve,
        t,
        y,
        truth,
        np.full(len(y), noise),
        True,
        x_scale=truth,
        method="trf",
        diff_step=1e-6,
    )
    assert "integrator" in model.fit(**QUIET).representation
    found = dm.laplace(model, 4000, **QUIET).parameters
    for name, value, deviation in zip(names, values, np.sqrt(covariance.diagonal())):
        assert model.parameters[name] == pytest.approx(value, abs=0.05 * deviation)
        assert found[name].std == pytest.approx(deviation, rel=0.1)


def test_runs_whose_equations_differ_in_a_number():
    def remaining(kelvin, energy, order):
        return (1 + (order - 1) * 1e10 * np.exp(-energy / 8.314 / kelvin)) ** (1 / (1 - order))

    def run(kelvin, value):
        def kinetics(t, c):
            return jacobian(c, t) + 1e9 * tf.exp(-E / (8.314 * kelvin)) * c**n

        seen = dm.Observations([10], [value], noise=0.01)
        return model_of(kinetics, 10, dm.Observations([0], [1]), seen)

    kelvins, E, n = np.linspace(400, 490, 8), dm.Parameter("E", 7e4, 0), dm.Parameter("n", 1.2, 0)
    y = np.random.default_rng(0).normal(remaining(kelvins, 85e3, 1.5), 0.01)
    runs = dm.Experiments({f"{own:.0f} K": run(own, c) for own, c in zip(kelvins, y)})
    assert_classical(runs, "En", remaining, kelvins, y, 0.01, [85e3, 1.5])


@NETS
def test_a_contact_that_is_a_stiff_spring(net):
    def height(t, gravity, damping):
        def rates(_, z):
            return [z[1], -gravity - (z[0] < 0) * (5000 * z[0] + damping * z[1])]

        return solve_ivp(rates, (0, 1.5), [1, 0], t_eval=t, rtol=1e-11, atol=1e-12).y[0]

    def ball(t, z):
        return hessian(z, t) + g + tf.where(z < 0, 5000 * z + d * jacobian(z, t), 0 * z)

    t, g, d = np.linspace(0, 1.5, 40), dm.Parameter("g", 9.0, 0), dm.Parameter("d", 5.0, 0)
    y = np.random.default_rng(0).normal(height(t, 9.81, 10), 0.005)
    start = (
        dm.Observations([0], [1]),
        dm.Observations([0], [0], operator=lambda t, z: jacobian(z, t)),
    )
    model = model_of(ball, 1.5, *start, dm.Observations(t, y, noise=0.005), net=net)
    assert_classical(model, "gd", height, t, y, 0.005, [9.81, 10])


@NETS
def test_a_start_that_is_a_parameter_far_below_the_noise(net):
    def logistic(t, rate, start):
        return 1 / (1 + (1 / start - 1) * np.exp(-rate * t))

    t, r, u0 = np.arange(1.0, 41), dm.Parameter("r", 0.5, 0), dm.Parameter("u0", 1e-8, 0)
    y = np.random.default_rng(1).normal(logistic(t, 0.8, 1e-8), 0.005)
    seen = (
        dm.Observations(t, y, noise=0.005),
        dm.Observations([0], [0], operator=lambda t, u: u - u0),
    )
    model = model_of(lambda t, u: jacobian(u, t) - r * u * (1 - u), 40, *seen, net=net)
    assert_classical(model, ["r", "u0"], logistic, t, y, 0.005, [0.8, 1e-8])


def test_a_boundary_value_problem_is_left_to_collocation():
    t, k = np.linspace(0.1, 0.9, 12), dm.Parameter("k", 1.0)
    y = np.random.default_rng(0).normal(np.sinh(2 * t) / np.sinh(2), 0.002)
    seen = dm.Observations([0, 1], [0, 1]), dm.Observations(t, y, noise=0.002)
    report = model_of(lambda t, u: hessian(u, t) - k * u, 1, *seen).fit(**QUIET)
    assert "spline" in report.representation and report.parameters["k"] == pytest.approx(4, abs=0.1)
