"""Measurements that are integrals over a window of time."""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import fnn, hessian, jacobian, of_state
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import deepxde_misspec as dm
from deepxde_misspec.warnings import DiscretizationWarning

pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")
EDGES = np.array([0, 0.5, 1, 2, 3, 4, 6, 8, 12])


def collected(p, edges=EDGES):
    return -np.diff(p[1] / p[0] * np.exp(-p[0] * edges))


URINE = np.random.default_rng(0).normal(collected([0.4, 3]), 0.02)


def urine(net, window=None, **options):
    k = dm.Parameter("k", 1.0, lower=0)
    window = np.diff(EDGES) if window is None else window
    seen = dm.Observations(EDGES[1:], URINE, noise=0.02, window=window, **options)
    span = dde.geometry.TimeDomain(0, 12)
    data = dm.CorrectedPDE(span, lambda t, u: jacobian(u, t) + k * u, [seen], 60, discrepancy=None)
    return dm.CorrectedModel(data, net)


@pytest.mark.parametrize("how", ["spline", "net", "opaque"])
def test_windows_of_their_own_lengths_give_least_squares(how):
    best = least_squares(lambda p: (collected(p) - URINE) / 0.02, [0.4, 3])
    error = np.sqrt(np.linalg.inv(best.jac.T @ best.jac)[0, 0])
    opaque = {"operator": lambda t, u: u + 1e-30 * tf.math.lgamma(1 + t)} if how == "opaque" else {}
    model = urine(fnn(1, 12, 12, 1) if how == "net" else dm.Spline(), **opaque)
    assert model.fit(refine=how != "net").parameters["k"] == pytest.approx(
        best.x[0], abs=0.1 * error
    )
    assert dm.laplace(model).parameters["k"].std == pytest.approx(error, rel=0.1)


def test_the_loss_of_train_holds_the_integrals():
    model = urine(fnn(1, 6, 1))
    model.compile("adam", lr=1e-12)
    loss = model.train(iterations=1)[0].loss_train[0][1]
    grids = np.linspace(EDGES[:-1], EDGES[1:], 2001, axis=1)
    sums = [np.trapezoid(model.predict(t[:, None])[:, 0], t) for t in grids]
    assert loss == pytest.approx(np.mean((sums - URINE) ** 2), rel=1e-5)


@pytest.mark.parametrize("net", [lambda: dm.Spline(2), lambda: fnn(1, 20, 20, 2)])
def test_weekly_counts_of_new_cases(net):
    size, t = 1e5, np.arange(0.0, 113, 7)
    rates = lambda t, z: [-0.4 * z[0] * z[1] / size, 0.4 * z[0] * z[1] / size - 0.2 * z[1]]
    healthy = solve_ivp(rates, (0, 112), [size - 10, 10], t_eval=t, rtol=1e-10, atol=1e-8).y[0]
    cases = np.random.default_rng(0).poisson(-np.diff(healthy))
    beta, gamma = dm.Parameter("beta", 0.5, lower=0), dm.Parameter("gamma", 0.25, lower=0)
    new = lambda t, z: beta * z[:, :1] * z[:, 1:] / size

    def sir(t, z):
        return [jacobian(z, t, i=0) + new(t, z), jacobian(z, t, i=1) - new(t, z) + gamma * z[:, 1:]]

    seen = [dm.Observations([0], [size - 10], 0), dm.Observations([0], [10], 1)]
    seen.append(dm.Observations(t[1:], cases, noise=dm.Noise("counts"), operator=new, window=7))
    data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, 112), sir, seen, 100, discrepancy=None)
    found = dm.CorrectedModel(data, net()).fit().parameters
    assert found == pytest.approx({"beta": 0.3981, "gamma": 0.1976}, abs=3e-4)


def test_a_diagnosis_finds_a_term_through_windows_and_backtests_it():
    t = np.linspace(0, 4, 25)
    totals = np.diff(5 / 1.5 * np.log(np.exp(1.5 * t) + 20))  # of a logistic curve
    r, y = dm.Parameter("r", 1.0), np.random.default_rng(0).normal(totals, 0.002)
    seen = dm.Observations(t[1:], y, noise=0.002, window=t[1])
    span, s = dde.geometry.TimeDomain(0, 4), dm.Discrepancy(of_state)
    data = dm.CorrectedPDE(span, lambda t, u: jacobian(u, t) - r * u, [seen], discrepancy=s)
    diagnosis = dm.diagnose(dm.CorrectedModel(data, dm.Spline()))
    assert str(diagnosis.laws[0].template) == "c0*u**2" and diagnosis.backtest.count == 6
    assert diagnosis.laws[0].constants["c0"].mean == pytest.approx(0.3, abs=0.01)


def test_samplers_of_a_diffusing_field():
    rng, diffusivity = np.random.default_rng(0), dm.Parameter("D", 0.3, lower=0)
    box = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    x, rate = rng.uniform([0, 0.3], 1, (30, 2)), 0.1 * np.pi**2
    totals = np.sin(np.pi * x[:, 0]) * np.exp(-rate * x[:, 1]) * np.expm1(0.3 * rate) / rate
    conditions = [
        dde.icbc.DirichletBC(box, lambda x: 0, lambda _, on: on),
        dde.icbc.IC(box, lambda x: np.sin(np.pi * x[:, :1]), lambda _, on: on),
        dm.Observations(x, rng.normal(totals, 0.001), noise=0.001, window=0.3),
    ]
    heat = lambda x, u: jacobian(u, x, j=1) - diffusivity * hessian(u, x)
    data = dm.CorrectedTimePDE(box, heat, conditions, discrepancy=None)
    assert dm.CorrectedModel(data, dm.Spline()).fit().parameters["D"] == pytest.approx(
        0.1, rel=0.01
    )


@pytest.mark.usefixtures("by_collocation")
def test_a_pulse_that_the_quadrature_misses_is_said():
    model = urine(dm.Spline(), operator=lambda t, u: u + 3 * tf.exp(-(((t - 10) / 0.1) ** 2)))
    with pytest.warns(dm.MisspecWarning) as caught:
        model.fit()
    assert any(w.category is DiscretizationWarning and "`window`" in str(w.message) for w in caught)


def test_a_file_knows_its_windows(tmp_path):
    dm.laplace(urine(dm.Spline()), 10).save(tmp_path / "posterior")
    assert dm.load(tmp_path / "posterior", urine(dm.Spline())).diagnostics.draws == 10
    with pytest.raises(ValueError, match="other observations"):
        dm.load(tmp_path / "posterior", urine(dm.Spline(), 0.5))


@pytest.mark.parametrize(
    ("window", "message"),
    [
        (0, "expected positive"),
        ([1, 2], "one per point"),
        (1, "starts at -0.5, before the geometry"),
    ],
)
def test_a_wrong_window_is_refused(window, message):
    with pytest.raises(ValueError, match=f"`window` .*{message}"):
        urine(dm.Spline(), window)
