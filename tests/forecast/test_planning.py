"""Going on from the end of a record, and choosing the next experiment."""

import deepxde as dde
import numpy as np
import pytest
from problems import fnn, jacobian
from scipy.integrate import solve_ivp

import deepxde_misspec as dm

T, SPAN = np.linspace(0, 4, 30), dde.geometry.TimeDomain(0, 4)
pytestmark = pytest.mark.filterwarnings("ignore:The solution takes")


def spring(end, net=None):
    w = dm.Parameter("w", 3.0)
    seen = dm.Observations(T, np.random.default_rng(0).normal(np.cos(2 * T), 0.03), noise=0.03)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, end),
        lambda t, u: dde.grad.hessian(u, t) + w * u,
        [seen],
        40,
        discrepancy=None,
    )
    return dm.CorrectedModel(data, net or dm.Spline())


def test_each_draw_goes_on_from_its_own_state():
    posterior, later = dm.laplace(spring(4, fnn(1, 16, 1)), 400), np.array([4.0, 5.0, 6.5])
    ahead = dm.simulate(posterior, until=7, draws=400).predict(later)
    np.testing.assert_allclose(ahead.draws[:, 0], posterior.predict([4.0]).draws[:, 0], atol=1e-6)
    whole = dm.laplace(spring(7), 4000).predict(later)  # the same band, by another way
    np.testing.assert_allclose(ahead.mean, whole.mean, atol=0.005)
    np.testing.assert_allclose(ahead.std, whole.std, rtol=0.15)


def test_a_pde_goes_on_from_its_last_profile():
    box = dde.geometry.GeometryXTime(dde.geometry.Interval(0, np.pi), dde.geometry.TimeDomain(0, 1))
    rng, D = np.random.default_rng(0), dm.Parameter("D", 1.0, lower=0)
    X = np.vstack([rng.uniform(0, [np.pi, 1], (80, 2)), [1.0, 1.0]])
    seen = dm.Observations(
        X, rng.normal(np.sin(X[:, 0]) * np.exp(-0.5 * X[:, 1]), 0.02), noise=0.02
    )
    walls = dde.icbc.DirichletBC(box, lambda x: 0, lambda x, on: on)

    def heat(x, u):
        return jacobian(u, x, j=1) - D * dde.grad.hessian(u, x, i=0, j=0)

    data = dm.CorrectedTimePDE(box, heat, [walls, seen], discrepancy=None)
    posterior = dm.laplace(dm.CorrectedModel(data, dm.Spline()), 20)
    ahead = dm.simulate(posterior, until=2, draws=20).predict([[1.5, 1.0], [1.5, 2.0]])
    np.testing.assert_allclose(
        ahead.draws[:, 0], posterior.predict([[1.5, 1.0]]).draws[:, 0], atol=2e-3
    )
    assert abs(ahead.mean[1, 0] - np.sin(1.5) / np.e) < 3 * ahead.std[1, 0] < 0.06


def test_bad_arguments_of_until():
    posterior = dm.laplace(spring(4), 10)
    with pytest.raises(TypeError, match="Give `data`.*or `until`"):
        dm.simulate(posterior)
    with pytest.raises(TypeError, match="`data` is list.*`until=`"):
        dm.simulate(posterior, [5, 6])
    with pytest.warns(dm.warnings.ExtrapolationWarning, match="For later times raise `until`"):
        dm.simulate(posterior, until=5).predict([6.0])
    with pytest.raises(ValueError, match="`until` is 3; expected a time after the record's end, 4"):
        dm.simulate(posterior, until=3)
    runs = dm.Experiments({"a": spring(4), "b": spring(4)})
    with pytest.raises(ValueError, match="experiment='a'"):
        dm.simulate(runs, until=5)
    assert dm.simulate(runs, until=5, experiment="b").predict([5.0]).mean == pytest.approx(
        np.cos(10), abs=0.05
    )


def growth(t, u):
    return jacobian(u, t)


def test_a_mean_that_a_few_draws_make_is_said_to_be_so():
    k = dm.Parameter("k", 0.1)
    seen = dm.Observations(T, np.random.default_rng(0).normal(1, 0.3, len(T)), noise=0.3)
    data = dm.CorrectedPDE(SPAN, lambda t, u: growth(t, u) - k * u, [seen], discrepancy=None)
    posterior = dm.laplace(dm.CorrectedModel(data, dm.Spline()))
    assert not dm.simulate(posterior, until=8).diagnostics.warnings
    with pytest.warns(dm.warnings.ExtrapolationWarning, match="a few draws that run far off"):
        dm.simulate(posterior, until=120, draws=100)


def test_draws_that_blow_up_are_those_that_should():
    t, k = np.linspace(0, 1, 20), dm.Parameter("k", 1.0)
    seen = dm.Observations(t, np.random.default_rng(0).normal(-np.log(2 - t), 0.02), noise=0.02)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 1),
        lambda t, u: growth(t, u) - k * dde.backend.exp(u),
        [seen],
        discrepancy=None,
    )
    posterior = dm.laplace(dm.CorrectedModel(data, dm.Spline()), 60)
    ends = np.sort(
        1 + np.exp(-posterior.predict([1.0]).draws[:, 0, 0]) / posterior.parameters["k"].draws
    )
    with pytest.warns(dm.warnings.ConvergenceWarning, match="25 of 60 draws could not be solved"):
        forecast = dm.simulate(posterior, until=ends[24:26].mean(), draws=60)
    expected = -np.log(
        np.exp(-posterior.predict([1.0]).draws[:, 0, 0]) - 0.5 * posterior.parameters["k"].draws
    )
    assert abs(forecast.predict([1.5]).draws[:, 0] - expected).min(axis=1).max() < 1e-4


def test_the_plan_that_leaves_the_measured_range_tells_most():
    truth = solve_ivp(lambda t, u: -u / (1 + u), (0, 4), [1.0], t_eval=T, rtol=1e-9).y[0]
    seen = dm.Observations(T, np.random.default_rng(0).normal(truth, 0.02), noise=0.02)
    data = dm.CorrectedPDE(SPAN, growth, [seen], discrepancy=dm.Discrepancy(lambda t, u: {"u": u}))
    laws = dm.discover(dm.CorrectedModel(data, dm.Spline()), engine="sums")
    plans = [
        dde.data.PDE(SPAN, growth, dm.Observations([0], [start])) for start in (0.001, 5.0, 0.9)
    ]
    found = dm.suggest(laws, plans, T)
    assert found.best == 1 and found.gains[0] < 0.3 * found.gains[1] and "Plan 1" in str(found)
    assert 0.3 * found.entropy < found.gains[1] <= found.entropy
    fewer = dm.suggest(laws, plans[1:2], [[0.0, 1e-5]])
    assert fewer.gains[0] < 0.2 * found.gains[1]
    with pytest.raises(ValueError, match="outside the geometry of plan 0"):
        dm.suggest(laws, plans, [9.0])
    with pytest.raises(TypeError, match="`laws` is Law"):
        dm.suggest(laws[0], plans, T)


def test_arviz_gets_the_draws_with_their_chains():
    posterior = dm.laplace(spring(4), 40)
    posterior.diagnostics = dm.Diagnostics("hmc", 40, True, chains=4)
    group = posterior.to_arviz([1.0, 2.0]).posterior
    np.testing.assert_array_equal(group["w"].sel(chain=1), posterior.parameters["w"].draws[10:20])
    assert group["u"].dims == ("chain", "draw", "point") and list(group["t"]) == [1, 2]
