"""The posteriors of a model from `ode` against quadrature, and the other calls that take it."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import deepxde_misspec as dm
from deepxde_misspec.warnings import ConvergenceWarning

T = np.linspace(0, 4, 12)
Y = np.random.default_rng(0).normal(5 * np.exp(-0.7 * T), 0.1)
DRAWS = {"laplace": (4000,), "ensemble": (1000,), "hmc": (1000, 2)}
pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")


def decay(values=Y, **options):
    return dm.ode("dx/dt = -k*x", {"t": T, "x": values}, **{"noise": "unknown"} | options)


def moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


@pytest.mark.parametrize("method", DRAWS)
def test_each_posterior_is_that_of_quadrature(method):
    k, start = np.meshgrid(np.linspace(0.55, 0.85, 200), np.linspace(4.5, 5.5, 200))
    squares = np.sum((start[..., None] * np.exp(-k[..., None] * T) - Y) ** 2, axis=2)
    weights = squares ** (-len(T) / 2)  # with the level integrated out
    posterior = getattr(dm, method)(decay(), *DRAWS[method])
    pairs = (
        (posterior.parameters["k"], k),
        (posterior.predict([2.5])[0, 0], start * np.exp(-2.5 * k)),
    )
    for samples, values in pairs:
        mean, spread = moments(values, weights)
        assert samples.mean == pytest.approx(mean, abs=0.12 * spread)
        assert samples.std == pytest.approx(spread, rel=0.08)
    variance = np.average(squares, weights=weights) / (len(T) - 2)
    assert np.mean(posterior.noise["x"].draws ** 2) == pytest.approx(variance, rel=0.06)
    new = posterior.predict([2.5], noise=True)[0, 0]
    assert new.std**2 == pytest.approx(variance + spread**2, rel=0.15)


@pytest.mark.parametrize("method", ["laplace", "hmc"])
def test_a_parameter_that_may_be_zero_is_truncated_there(method):
    y = np.random.default_rng(1).normal(-0.05 * T, 1)
    model = dm.ode("dx/dt = a\nx(0) = 0", {"t": T, "x": y}, parameters={"a": 1}, noise=1.0)
    centre, spread = T @ y / (T @ T), (T @ T) ** -0.5
    exact = stats.truncnorm(-centre / spread, np.inf, centre, spread)
    found = getattr(dm, method)(model, *DRAWS[method]).parameters["a"]
    assert [found.mean, found.std] == pytest.approx([exact.mean(), exact.std()], rel=0.1)


def test_hmc_weighs_the_models_of_the_errors_as_laplace_does_where_that_is_exact():
    t = np.linspace(0, 4, 25)
    y = 2 * t + np.convolve(np.random.default_rng(2).normal(0, 0.1, 26), [1, 0.5], "valid")
    model = dm.ode("dx/dt = a\nx(0) = 0", {"t": t, "x": y})
    exact, sampled = dm.laplace(model, 8000), dm.hmc(model, 1000, 2)
    chances = [np.mean(own.correlation_time["x"].draws > 0) for own in (exact, sampled)]
    assert 0.1 < chances[0] < 0.9 and chances[1] == pytest.approx(chances[0], abs=0.07)
    assert sampled.to_arviz().sample_stats["diverging"].shape == (2, 1000)


def test_a_forecast_goes_on_from_each_draws_state_or_from_a_new_start():
    posterior = dm.ensemble(decay(), 50)
    k, start = posterior.parameters["k"].draws, posterior.predict([0.0]).draws[:, 0, 0]
    later = dm.simulate(posterior, until=9).predict([6.0]).draws[:, 0, 0]
    np.testing.assert_allclose(later, start * np.exp(-6 * k), rtol=1e-5)
    other = dm.simulate(posterior, {"t": [1, 3], "x": [2, np.nan]}).predict([3.0]).draws[:, 0, 0]
    np.testing.assert_allclose(other, 2 * np.exp(-2 * k), rtol=1e-5)
    with pytest.raises(ValueError, match="expected a time after the record's end, 4"):
        dm.simulate(posterior, until=3)


def test_a_forecast_takes_another_input_and_says_when_it_blows_up():
    model = dm.ode("dx/dt = a*u*x^2\nx(0) = 1", {"t": T, "u": -1, "x": 1 / (1 + T / 2)})
    assert dm.simulate(model, {"t": [0, 1], "u": 1}).predict([1.0]).mean[0, 0] == pytest.approx(
        2, rel=1e-4
    )
    with pytest.warns(ConvergenceWarning, match="the first near 2; shorten"):
        assert not dm.simulate(model, {"t": [0, 3], "u": 1}, draws=5).diagnostics.converged


def test_a_forecast_under_process_noise_spreads_as_a_random_walk():
    rng, t = np.random.default_rng(0), np.arange(300.0)
    y = rng.normal(0.1 * t + np.cumsum(rng.normal(0, 0.5, 300)), 0.5)
    posterior = dm.laplace(dm.ode("dx/dt = a", {"t": t, "x": y}), 2000)
    ahead = dm.simulate(posterior, until=399, draws=2000).predict([299.0, 399.0])
    force, slope = posterior.process_noise["x"].mean, posterior.parameters["a"].std
    assert force == pytest.approx(0.5, rel=0.2) and ahead.mean[0, 0] == pytest.approx(y[-1], abs=1)
    assert (ahead[1, 0] - ahead[0, 0]).std == pytest.approx(
        np.hypot(10 * force, 100 * slope), rel=0.08
    )


@pytest.mark.parametrize("method", DRAWS)
def test_a_saved_posterior_opens_with_its_model_and_no_other(method, tmp_path):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        posterior = getattr(dm, method)(decay(noise="auto"), 20)
    posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", decay(noise="auto", parameters={"k": -1.0}))
    assert isinstance(loaded, dm.Posterior) and loaded.diagnostics == posterior.diagnostics
    np.testing.assert_allclose(loaded.predict(T).draws, posterior.predict(T).draws, rtol=1e-5)
    for other, part in ((decay(2 * Y, noise="auto"), "observations"), (decay(), "kinds of noise")):
        with pytest.raises(ValueError, match=f"different model: it has other {part}"):
            dm.load(tmp_path / "posterior", other)


def test_the_plots_draw_its_own_draws():
    posterior = dm.ensemble(decay(), 20)
    line = dm.plot.fit(posterior).lines[1]
    np.testing.assert_allclose(line.get_ydata(), posterior.predict(line.get_xdata()).mean[:, 0])
    assert dm.plot.parameter(posterior, "k").get_xlabel() == "k"


def dosed(loss):
    """Two doses, an input with a jump, and a sensor that reads a definition."""
    t = np.r_[np.linspace(0, 2, 12), np.linspace(2, 5, 14)]
    feed, rng, values = 1.0 * (np.arange(26) >= 12), np.random.default_rng(0), []
    for dose in (2, 6):
        rates = lambda t, x: (t > 2) - loss(x)
        x = solve_ivp(rates, (0, 5), [dose], dense_output=True, rtol=1e-9, atol=1e-9).sol(t)[0]
        values += list(rng.normal(x / 2, 0.01))
    table = {
        "hours": np.r_[t, t],
        "feed": np.r_[feed, feed],
        "dose": np.repeat([2, 6], 26),
        "c": values,
    }
    return dm.ode("dx/dt = feed - k*x\nx(0) = dose\nc = x/2", table, "hours", "dose", noise=0.01)


def test_check_agrees_with_the_fit_and_does_not_reject_a_right_equation():
    model = dosed(lambda x: 0.6 * x)
    verdict, found = dm.check(model), dm.laplace(model).parameters["k"]
    assert not verdict.misspecified
    assert verdict.parameters["k"] == pytest.approx(model.parameters["k"], abs=0.1 * found.std)


@pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")
def test_a_diagnosis_and_discover_find_the_missing_term(tmp_path):
    model = dosed(lambda x: 0.6 * x + 0.2 * x**2)
    diagnosis = dm.diagnose(model)
    assert diagnosis.misspecified and "dx/dhours = feed - k·x" in str(diagnosis)
    for law in (diagnosis.laws[0], dm.discover(model, engine="sums")[0]):
        assert str(law.template) == "c0*x**2" and law.constants["c0"].mean == pytest.approx(
            0.2, abs=0.01
        )
    diagnosis.posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", model)
    np.testing.assert_array_equal(
        loaded.parameters["k"].draws, diagnosis.posterior.parameters["k"].draws
    )


@pytest.mark.parametrize("method", ["ensemble", "hmc"])
def test_workers_and_a_checkpoint_change_no_draw(method, tmp_path):
    def draws(count, values=Y, **options):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return getattr(dm, method)(decay(values), count, **options).parameters["k"].draws

    expected, checkpoint = draws(30), tmp_path / "checkpoint"
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_allclose(draws(30, executor=pool), expected, 1e-9)
    draws(10, checkpoint=checkpoint)
    np.testing.assert_allclose(draws(30, checkpoint=checkpoint), expected, 1e-9)
    with pytest.raises(ValueError, match="different model"):
        draws(30, 2 * Y, checkpoint=checkpoint)
