"""The answer does not depend on the net: it is what least squares on the exact solution gives."""

import re

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, error, fnn, growth_model, hessian, jacobian, logistic, use_float
from scipy import special, stats
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from scripts import UNIT, on_edge

import deepxde_misspec as dm
from deepxde_misspec.networks import choice, refinement

QUIET = {"progress": False}
HOURS = np.array([0, 0.2, 0.5, 1, 1.5, 3, 5, 8, 10, 14, 20, 30])
DAY = dde.geometry.TimeDomain(0, 30)
pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")


def level(t, uptake, loss):
    return 5 * uptake / (uptake - loss) * (np.exp(-loss * t) - np.exp(-uptake * t))


LEVELS = np.random.default_rng(0).normal(level(HOURS, 4, 0.08), 0.1)


def dose(net, span=DAY):
    """A rate that is over within the first three of twelve samples."""
    uptake, loss = dm.Parameter("uptake", 1.0, lower=0), dm.Parameter("loss", 0.2, lower=0)

    def equations(t, y):
        taken = uptake * y[:, :1]
        return [jacobian(y, t, 0) + taken, jacobian(y, t, 1) - taken + loss * y[:, 1:]]

    known = [dde.icbc.IC(DAY, f, on_edge, i) for i, f in enumerate((lambda _: 5, lambda _: 0))]
    measured = dm.Observations(HOURS, LEVELS, 1, noise="unknown")
    data = dm.CorrectedPDE(span, equations, [measured, *known], 60, 2, discrepancy=None)
    return dm.CorrectedModel(data, net)


def assert_classical(posterior, values, covariance, quantile=1.96):
    for samples, value, variance in zip(
        posterior.parameters.values(), values, covariance.diagonal(), strict=True
    ):
        assert abs(samples.mean - value) < 0.2 * np.sqrt(variance)
        assert np.ptp(samples.interval()) == pytest.approx(
            2 * quantile * np.sqrt(variance), rel=0.1
        )


@pytest.fixture(scope="module")
def refined():
    use_float("float64")
    model = dose(fnn(1, 16, 16, 2))
    model.fit(**QUIET)
    return model


def test_a_fast_rate_is_found_and_the_report_says_how(refined):
    assert refined.report.refined and "integrator" in str(refined.report)
    values, covariance = curve_fit(level, HOURS, LEVELS, [4, 0.08])
    assert_classical(dm.laplace(refined, 4000, **QUIET), values, covariance, stats.t.isf(0.025, 10))
    t = 30 * GRID**3
    assert error(refined.predict(t)[:, 1], level(t, *values)) < 1e-3
    assert error(refined.net(t).numpy(), refined.predict(t)) < 0.02


def test_a_refined_model_is_stored_whole_and_trains_on_from_its_net(refined, tmp_path):
    model, t = dose(fnn(1, 16, 16, 2)), 30 * GRID
    posterior = dm.laplace(refined, 10, **QUIET)
    posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", model)
    np.testing.assert_array_equal(loaded.predict(t).draws, posterior.predict(t).draws)
    for other in (fnn(1, 8, 2), dm.Spline(2)):  # the answer does not belong to the net
        loaded = dm.load(tmp_path / "posterior", dose(other))
        np.testing.assert_allclose(loaded.predict(t).draws, posterior.predict(t).draws, 1e-12)
    model.restore(refined.save(tmp_path / "model"))
    np.testing.assert_array_equal(model.predict(t), refined.predict(t))
    np.testing.assert_array_equal(model.net(t), refined.net(t))
    assert model.report.refined and model.parameters == refined.parameters
    model.data.resample_train_points()
    np.testing.assert_array_equal(model.predict(t), refined.predict(t))
    model.compile("adam", lr=1e-4, verbose=0)
    model.train(iterations=1, verbose=0)
    np.testing.assert_array_equal(model.predict(t), model.net(t))
    assert error(model.predict(t), refined.predict(t)) < 0.1


def test_a_spline_for_another_span_is_not_restored(refined, tmp_path):
    model = dose(fnn(1, 16, 16, 2), dde.geometry.TimeDomain(0, 60))
    with pytest.warns(dm.MisspecWarning, match="different model.*starting point"):
        model.restore(refined.save(tmp_path / "model"))
    np.testing.assert_array_equal(model.predict(60 * GRID), refined.net(60 * GRID))


def test_an_operator_keeps_its_structure(refined):
    found = refined.predict(GRID, lambda t, y: {"high": y[:, 1] > 2, "mean": tf.reduce_mean(y)})
    np.testing.assert_array_equal(found["high"], refined.predict(GRID)[:, 1] > 2)
    assert found["high"].dtype == bool and found["mean"] == pytest.approx(
        refined.predict(GRID).mean()
    )


def test_a_transform_without_a_slope_at_zero():
    rate, spline = dm.Parameter("rate", 1.0), dm.Spline()
    spline.apply_output_transform(lambda _, y: y**2)
    model = growth_model(
        0.01, equation=lambda t, u: jacobian(u, t) - rate * u * (1 - u), discrepancy=None
    )
    model = dm.CorrectedModel(model.data, spline)
    model.fit(**QUIET)
    assert error(model.predict(GRID), logistic(GRID)) < 0.01


def test_features_that_impose_a_slope_are_not_lost_to_a_spline():
    net = fnn(1, 8, 1)
    net.apply_feature_transform(lambda x: tf.cos(np.pi * x))
    data = dde.data.PDE(UNIT, lambda x, u: hessian(u, x) - u + 11 * tf.cos(np.pi * x), [], 20)
    model = dm.correct(dde.Model(data, net), None)
    assert not model.fit(**QUIET).refined
    assert error(model.predict(GRID), 11 / (1 + np.pi**2) * np.cos(np.pi * GRID)) < 5e-3


def test_a_stretch_without_collocation_points_stays_without_the_equation():
    """Two runs of one decay, one after the other."""
    t, rate = np.vstack([0.4 * GRID, 0.6 + 0.4 * GRID]), dm.Parameter("rate", 1.0)
    measured = dm.Observations(t, np.tile(np.exp(-1.2 * GRID), (2, 1)), noise=0.01)
    data = dm.CorrectedPDE(
        UNIT, lambda t, u: jacobian(u, t) + rate * u, measured, anchors=t, discrepancy=None
    )
    report = dm.CorrectedModel(data, fnn(1, 16, 16, 1)).fit(**QUIET)
    assert report.parameters["rate"] == pytest.approx(3, rel=0.01)


@pytest.mark.usefixtures("by_collocation")
def test_an_ode_is_solved_by_a_spline_and_the_net_follows_it():
    model = growth_model(0.01)
    assert model.fit(**QUIET).refined and "spline" in model.report.representation
    np.testing.assert_allclose(model.predict(GRID), model.net(GRID), atol=1e-3)
    assert not model.fit(**QUIET, refine=False).refined and model.report.representation is None
    np.testing.assert_allclose(model.predict(GRID), model.net(GRID), 1e-12)


def test_a_logged_input_that_the_net_cannot_follow(either_float):
    rng, times = np.random.default_rng(1), np.linspace(0, 8, 33)
    log, t = 1 + rng.normal(0, 0.4, 33), np.linspace(0, 8, 50)

    def exact(t, gain, loss, first):
        def rate(t, u):
            return gain * np.interp(t, times, log) - loss * u

        return solve_ivp(rate, (0, 8), [first], t_eval=t, rtol=1e-7, max_step=0.05).y[0]

    y = rng.normal(exact(t, 2, 0.7, 0.5), 0.02)
    gain, loss = dm.Parameter("gain", 1.0), dm.Parameter("loss", 1.0)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 8),
        lambda t, u, inflow: jacobian(u, t) - gain * inflow + loss * u,
        [dm.Observations(t, y, noise=0.02)],
        80,
        auxiliary_var_function=lambda t: np.interp(t, times, log),
        discrepancy=None,
    )
    options = {"sigma": np.full(50, 0.02), "absolute_sigma": True, "epsfcn": 1e-6}
    values, covariance = curve_fit(exact, t, y, [2, 0.7, 0.5], **options)
    posterior = dm.laplace(dm.CorrectedModel(data, fnn(1, 8, 1)), 4000)
    assert_classical(posterior, values[:2], covariance[:2, :2])  # the third is the initial value


def test_an_output_transform_holds_in_the_refined_solution():
    net = fnn(1, 3, 1)
    net.apply_output_transform(lambda x, y: x * (1 - x) * y)
    data = dde.data.PDE(
        UNIT, lambda x, u: hessian(u, x) + 81 * np.pi**2 * tf.sin(9 * np.pi * x), [], 30
    )
    model = dm.correct(dde.Model(data, net), None)
    assert model.fit(**QUIET).refined and not model.predict([[0.0], [1.0]]).any()
    assert error(model.predict(GRID), np.sin(9 * np.pi * GRID)) < 1e-3
    with pytest.warns(dm.warnings.LackOfFitWarning, match="not met: equation 0"):
        assert not model.fit(refine=False, **QUIET).refined


def test_periodic_features_are_not_lost_to_a_spline():
    net = fnn(1, 12, 1)
    net.apply_feature_transform(lambda x: tf.concat([tf.sin(x), tf.cos(x)], 1))
    circle = dde.geometry.Interval(0, 2 * np.pi)
    data = dde.data.PDE(circle, lambda x, u: hessian(u, x) - u + 2 * tf.sin(x), [], 30)
    model = dm.correct(dde.Model(data, net), None)
    assert not model.fit(**QUIET).refined
    assert error(model.predict(6 * GRID), np.sin(6 * GRID)) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_where_no_spline_applies_the_answer_is_right_or_its_band_says_so(seed, recwarn):
    """A thin layer at the rim of a disk, which a small net would rather make thick."""
    disk, rng = dde.geometry.Disk([0, 0], 1), np.random.default_rng(0)
    radius, angle = rng.random(80) ** 0.25, rng.uniform(0, 2 * np.pi, 80)
    x = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])

    def exact(radius, k):
        return special.i0(np.sqrt(k) * radius) / special.i0(np.sqrt(k))

    y, k = rng.normal(exact(radius, 100), 0.03), dm.Parameter("k", 30.0, lower=0)
    (value,), ((variance,),) = curve_fit(exact, radius, y, [100])
    given = [
        dm.Observations(x, y, noise="unknown"),
        dde.icbc.DirichletBC(disk, lambda _: 1, on_edge),
    ]
    data = dm.CorrectedPDE(
        disk,
        lambda x, u: hessian(u, x) + hessian(u, x, i=1, j=1) - k * u,
        given,
        400,
        80,
        discrepancy=None,
    )
    found = dm.laplace(dm.CorrectedModel(data, fnn(2, 10, 10, 1)), seed=seed, **QUIET)
    k = found.parameters["k"]
    assert abs(k.mean - value) < k.std and k.std > 0.7 * np.sqrt(variance)
    # A band may be wider than the classical one by the factor that a warning owns up to.
    said = [
        re.search(r"net's own error.* ([\d.]+) times", own) for own in found.diagnostics.warnings
    ]
    widening = max([1.0, *(float(match[1]) for match in said if match)])
    assert k.std < 1.5 * widening * np.sqrt(variance)


def test_large_nets_are_fitted_by_small_ones_which_they_then_hold(monkeypatch, tmp_path):
    for module in (choice, refinement):
        monkeypatch.setattr(module, "MOST_WEIGHTS", 100)
    disk = dde.geometry.Disk([0, 0], 1)
    x = disk.random_points(250, "Halton")

    def build():
        s = dm.Discrepancy(hidden=[40, 40])
        seen = dm.Observations(x, x[:, 0] ** 2 * x[:, 1])
        data = dm.CorrectedPDE(disk, lambda x, u: jacobian(u, x, j=0), seen, 250, discrepancy=s)
        return dm.CorrectedModel(data, fnn(2, 50, 50, 1))

    model, again, lacking = build(), build(), -2 * x[:, :1] * x[:, 1:]
    assert "[20, 20, 20]" in model.fit(tolerance=1e-3, **QUIET).representation
    assert error(model.predict_discrepancy(x), lacking) < 0.03
    posterior = dm.laplace(model, 20)
    posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", again)
    assert np.array_equal(*(own.predict_discrepancy(x).draws for own in (loaded, posterior)))
    again.restore(model.save(tmp_path / "model"))
    assert again.predict_discrepancy(x) == pytest.approx(model.predict_discrepancy(x))
    model.net.trainable_variables[-1].assign_add([1e-9])  # from here on the large nets predict
    assert model.predict_discrepancy(x) == pytest.approx(again.predict_discrepancy(x))


def delayed(t, rate, lag):
    """u' = -rate u(t - lag), with u = 1 up to t = 0, by the method of steps."""
    powers = np.arange(12)[:, None]
    terms = (-rate * np.maximum(t - (powers - 1) * lag, 0)) ** powers / special.factorial(powers)
    return terms.sum(axis=0)


def delay_model(t, y):
    rate, lag = dm.Parameter("rate", 0.8, lower=0), dm.Parameter("lag", 0.7, lower=0)
    net = fnn(1, 20, 20, 1)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 8),
        lambda t, u: jacobian(u, t) + rate * net(tf.maximum(t - lag, 0)),
        [dm.Observations([0], [1]), dm.Observations(t, y, noise="unknown")],
        120,
        discrepancy=None,
    )
    return dm.CorrectedModel(data, net)


def test_the_kink_of_an_unknown_delay_does_not_lock_the_net():
    t = np.linspace(0.1, 8, 50)
    y = np.random.default_rng(0).normal(delayed(t, 1.3, 1.0), 0.02)
    values, covariance = curve_fit(delayed, t, y, [1.3, 1.0])
    posterior = dm.laplace(delay_model(t, y), **QUIET)
    found = [posterior.parameters[name] for name in ("rate", "lag")]
    errors = np.sqrt(covariance.diagonal())
    assert np.all(abs([own.mean for own in found] - values) < errors)
    assert [own.std for own in found] == pytest.approx(errors, rel=0.25)


@pytest.mark.slow
def test_slack_does_not_excuse_a_wrong_equation_with_a_delay():
    """The data have a slow drift of 1% that the equation lacks, and little noise."""
    t = np.linspace(0.1, 8, 50)
    y = np.random.default_rng(0).normal(delayed(t, 1.3, 1.0) + 0.01 * np.sin(t / 2), 0.002)
    with pytest.warns(dm.MisspecWarning) as caught:
        delay_model(t, y).fit(**QUIET)
    assert any(own.category is dm.warnings.LackOfFitWarning for own in caught)
