"""Edits beside a term that the equation calls: a `Function`, or a source that is measured."""

import deepxde as dde
import numpy as np
import ode
import pytest
import tensorflow as tf
from problems import jacobian
from scipy.integrate import solve_ivp

import deepxde_misspec as dm

pytestmark = pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")
QUIET = {"progress": False}
T = np.linspace(0, 12, 60)


def feed(t):
    return 1 + np.sin(1.3 * t)


def tank(times, to_pool, source=feed, start=0.0):
    def rates(t, y):
        exchange = to_pool * y[0] - 0.4 * y[1]
        return [source(t) - 0.8 * y[0] - exchange, exchange]

    return solve_ivp(rates, (0, times[-1]), [start, 0], t_eval=times, rtol=1e-10, atol=1e-12).y[0]


def fed(to_pool, net=None):
    """The feed is measured at other times than the level."""
    rng, k = np.random.default_rng(0), dm.Parameter("k", 1.0, lower=0)
    when = rng.uniform(0, 12, 70)
    conditions = [
        dm.Observations(T, rng.normal(tank(T, to_pool), 0.01), noise=0.01),
        dm.SourceObservations(when, rng.normal(feed(when), 0.03), noise=0.03),
    ]
    span = dde.geometry.TimeDomain(0, 12)
    data = dm.CorrectedPDE(span, lambda t, u: jacobian(u, t) + k * u, conditions, discrepancy=None)
    return dm.CorrectedModel(data, net or dm.Spline()), k


def plan(k):
    span = dde.geometry.TimeDomain(0, 12)
    start = dde.icbc.IC(span, lambda _: 2.0, lambda _, on: on)
    return dde.data.PDE(span, lambda t, u: jacobian(u, t) + k * u - tf.exp(-t / 4), [start], 20)


@pytest.mark.parametrize("with_a_net", [False, True])
def test_a_measured_source_is_learned_by_the_integrator(with_a_net, tmp_path):
    model, k = fed(0.0, dde.nn.FNN([1, 16, 1], "tanh", "Glorot normal") if with_a_net else None)
    assert "integrator" in model.fit(**QUIET).representation
    posterior, inner = dm.laplace(model, **QUIET), T[5:-5]
    assert abs(posterior.parameters["k"].mean - 0.8) < 3 * posterior.parameters["k"].std < 0.03
    source = posterior.predict_source(inner)
    assert np.all(abs(source.mean[:, 0] - feed(inner)) < 4 * source.std[:, 0])
    assert source.std.mean() < 0.02 < posterior.predict_source(inner, noise=True).std.mean()
    posterior.save(tmp_path / "file")
    again = dm.load(tmp_path / "file", fed(0.0)[0]).predict_source(inner)
    np.testing.assert_allclose(again.mean, source.mean, 1e-6)
    forecast = dm.simulate(posterior, plan(k), **QUIET).predict(T).mean[:, 0]
    np.testing.assert_allclose(forecast, tank(T, 0.0, lambda t: np.exp(-t / 4), 2.0), atol=0.02)
    with pytest.raises(ValueError, match="written with its source"):
        dm.simulate(posterior, until=15)
    with pytest.raises(ValueError, match="expected the name of a discrepancy or a Function"):
        dm.discover(posterior)


def test_a_pool_is_found_behind_a_measured_source_and_forecasts_another(tmp_path):
    model, k = fed(0.9)
    diagnosis = dm.diagnose(model, **QUIET)
    first = diagnosis.hypotheses[0]
    assert diagnosis.misspecified and first.kinds == ("state",)
    assert first.parameters["to_pool"].mean == pytest.approx(0.9, rel=0.1)
    assert "f(t)" in str(first.equations) and "f(t)" not in str(diagnosis.laws[0].equations)
    forecast = dm.simulate(first, plan(k), **QUIET).predict(T).mean[:, 0]
    np.testing.assert_allclose(forecast, tank(T, 0.9, lambda t: np.exp(-t / 4), 2.0), atol=0.05)
    diagnosis.save(tmp_path / "page.html")
    diagnosis.hypotheses.save(tmp_path / "file")
    assert dm.load(tmp_path / "file")[0].equations == first.equations
    assert "f(t)" in str(first.model())
    assert first.model().fit(**QUIET).parameters["to_pool"] == pytest.approx(0.9, rel=0.1)
    assert not dm.diagnose(fed(0.0)[0], **QUIET).misspecified


def uptake(lag):
    """The uptake is an unknown function of the level, which the sensor may follow slowly."""

    def rates(t, y):
        return [feed(t) - 1.6 * y[0] / (0.5 + y[0]), (y[0] - y[1]) / (lag or 1.0)]

    y = solve_ivp(rates, (0, 12), [0.2, 0.2], t_eval=T, rtol=1e-10).y[int(lag > 0)]
    g, values = dm.Function("g"), np.random.default_rng(1).normal(y, 0.01)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 12),
        lambda t, u: jacobian(u, t) - 1 - tf.sin(1.3 * t) + g(u),
        [dm.Observations(T, values, noise="unknown")],
    )
    return dm.CorrectedModel(data, dm.Spline())


def test_a_function_does_not_hide_a_slow_sensor(tmp_path):
    diagnosis = dm.diagnose(uptake(0.5), **QUIET)
    assert diagnosis.misspecified and not diagnosis.hypotheses.untried
    lagging = next(own for own in diagnosis.hypotheses.rivals if "lags" in own.description)
    assert lagging.parameters["sensor_time"].mean == pytest.approx(0.5, rel=0.1)
    assert "Likeliest" in str(diagnosis)
    diagnosis.save(tmp_path / "page.html")


def test_the_laws_of_a_function_are_shown_where_the_equation_stands():
    diagnosis = dm.diagnose(uptake(0.0), **QUIET)
    assert not diagnosis.misspecified and not diagnosis.hypotheses[0].kinds
    assert diagnosis.laws[0](1.0) == pytest.approx(1.6 / 1.5, rel=0.02)
    assert "Corrected" in str(diagnosis) and "probability" in str(diagnosis).split("Corrected")[0]


def test_another_form_takes_the_place_of_a_wrong_one():
    model = ode.build("B", ode.measure("noisy and gappy", 101))[0]
    rivals = dm.diagnose(model, **QUIET).hypotheses.rivals
    logistic = next(own for own in rivals if "logistic" in own.description)
    low, high = logistic.parameters["ceiling"].interval()
    assert low < 1 < high


@pytest.mark.slow
def test_runs_that_share_a_bounded_function_of_a_parameter_are_edited():
    g, scale = dm.Function("g", lower=0), dm.Parameter("scale", 1.0, prior=(1, 0.01))

    def run(start):
        values = np.random.default_rng(start).normal(tank(T, 0.9, start=start), 0.01)
        data = dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, 12),
            lambda t, u: jacobian(u, t) - 1 - tf.sin(1.3 * t) + u * g(scale * u),
            [dm.Observations(T[::2], values[::2], noise=0.01)],
        )
        return dm.CorrectedModel(data, dm.Spline())

    hypotheses = dm.diagnose(dm.Experiments({"low": run(1), "high": run(4)}), **QUIET).hypotheses
    assert "starts empty" in hypotheses[0].description
    assert hypotheses[0].parameters["from_pool"].mean == pytest.approx(0.4, rel=0.1)
