"""Awkward inputs to `diagnose`, and what it says of them."""

import warnings

import deepxde as dde
import numpy as np
import pytest
import sympy
import tensorflow as tf
from problems import jacobian, of_state

import deepxde_misspec as dm
from deepxde_misspec.warnings import LocalMinimumWarning, SetupWarning

T = np.linspace(0, 4, 30)
LOGISTIC = 5 / (1 + 20 * np.exp(-1.5 * T))
QUIET = {"progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:In the backtest")


def noisy(values, level, seed=0):
    return np.random.default_rng(seed).normal(values, level)


def model_of(equation, *conditions, end=4, states=1, **options):
    span = dde.geometry.TimeDomain(0, end)
    data = dm.CorrectedPDE(span, equation, list(conditions), **{"discrepancy": None} | options)
    return dm.CorrectedModel(data, dm.Spline(states))


def first_order(t, y, guess, name="k", noise="auto", **options):
    k = dm.Parameter(name, guess)
    seen = dm.Observations(t, y, noise=noise)
    return model_of(lambda t, u: jacobian(u, t) - k * u, seen, **options)


def test_a_second_minimum_reaches_the_user():
    t, a, b = (
        np.linspace(0.3, 10, 40),
        *(dm.Parameter(n, g, lower=0) for n, g in zip("ab", (0.3, 1))),
    )
    y = noisy(1.5 * (np.exp(-0.4 * t) - np.exp(-1.2 * t)), 0.005)

    def chain(t, y):
        flow = a * y[:, :1]
        return [jacobian(y, t, i=0) + flow, jacobian(y, t, i=1) - flow + b * y[:, 1:]]

    seen = dm.Observations([0], [0], 1), dm.Observations(t, y, 1, "auto")
    with pytest.warns(LocalMinimumWarning, match=r"a = 1\.2\d*, b = 0\.[34]"):
        diagnosis = dm.diagnose(model_of(chain, *seen, end=10, states=2), **QUIET)
    assert sum("Another minimum" in own for own in diagnosis.warnings) == 1


def test_rows_that_stand_twice_are_named_and_count_once():
    y = noisy(5 * np.exp(-0.7 * T), 0.02)
    with pytest.warns(SetupWarning, match="30 rows of Observations 0 repeat .* first 30, 31"):
        twice = dm.diagnose(first_order(np.r_[T, T], np.r_[y, y], -1.0), **QUIET)
    once = dm.laplace(first_order(T, y, -1.0), **QUIET).parameters["k"]
    assert not twice.misspecified
    assert twice.laws[0].parameters["k"].mean == pytest.approx(-0.7, abs=0.01)
    assert twice.laws[0].parameters["k"].std == pytest.approx(once.std, rel=0.25)
    with pytest.warns(dm.MisspecWarning):
        report = first_order(np.r_[T, T], np.r_[y, y], -1.0, noise=0.02).fit(**QUIET)
    assert "count them as new evidence" in report.warnings[0]


def test_replicates_that_agree_by_rounding_are_no_copies():
    t = np.repeat(T, 2)
    y = noisy(5 * np.exp(-0.7 * t), 0.02).round(2)
    assert not first_order(t, y, -1.0, noise="unknown").fit(**QUIET).warnings


@pytest.fixture(scope="module")
def growth():
    """A model that lacks a ceiling, and whose parameter has the name of a law's constant."""
    dde.config.set_default_float("float64")
    model = first_order(T, noisy(LOGISTIC, 0.02), 1.0, name="c0")
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        return model, dm.diagnose(model, **QUIET)


def test_a_constant_does_not_take_the_name_of_a_parameter(growth):
    law = growth[1].laws[0]
    assert "du/dt = c0·u - c1·u²" in str(growth[1].laws)
    assert law.template == sympy.sympify("c1*u**2")
    assert law.constants["c1"].mean == pytest.approx(0.3, abs=0.02)
    assert law.parameters["c0"].mean == pytest.approx(1.5, abs=0.07)


def test_the_range_is_that_of_the_data(growth):
    assert growth[1].laws.ranges["u"] == pytest.approx(LOGISTIC[[0, -1]], abs=0.03)


def test_the_posterior_of_a_diagnosis_opens_with_the_model(growth, tmp_path):
    model, diagnosis = growth
    diagnosis.posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", model)
    np.testing.assert_array_equal(loaded.predict(T).draws, diagnosis.posterior.predict(T).draws)
    with pytest.raises(ValueError, match="comes from a different model"):
        dm.load(tmp_path / "posterior", first_order(T, noisy(LOGISTIC, 0.02, 1), 1.0, name="c0"))


def test_what_the_user_says_of_the_errors_is_kept():
    drift = np.cumsum(noisy(0 * T, 0.03))
    y = 5 * np.exp(-0.7 * T) + drift
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        stated, left_open = (
            str(dm.diagnose(first_order(T, y, -1.0, noise=noise), **QUIET))
            for noise in (dm.Noise(correlated=False), dm.Noise())
        )
    assert "Independent" in stated and "Independent" not in left_open


def test_printing_does_not_read_the_equation_again():
    rate, calls = [0.7], []

    def equation(t, u):
        calls.append(1)
        return jacobian(u, t) + rate[0] * u

    seen = dm.Observations(T, noisy(5 * np.exp(-0.7 * T), 0.02), noise=0.02)
    diagnosis = dm.diagnose(model_of(equation, seen), **QUIET)
    rate[0], before = 9.0, len(calls)
    assert "du/dt = -0.7·u" in str(diagnosis) and len(calls) == before


@pytest.mark.parametrize("name", ["µ", "ϕ", "k₁", "lambda"])
def test_any_name_serves_in_a_form(name):
    model = first_order(
        T, noisy(LOGISTIC, 0.02), 1.0, noise=0.02, discrepancy=dm.Discrepancy(of_state)
    )
    laws = dm.discover(model, forms=[f"{name}*u**2"], engine="sums", **QUIET)
    assert laws[0].constants[name].mean == pytest.approx(0.3, abs=0.02)


def test_dollar_signs_in_a_name_stay_text():
    seen = dm.Observations(T, noisy(LOGISTIC, 0.02), noise=0.02, name=r"$\bad{ and $")
    model = model_of(lambda t, u: jacobian(u, t) - 1.5 * u + 0.3 * u**2, seen)
    axes = np.ravel(dm.plot.fit(dm.laplace(model, 20, **QUIET)))[0]
    axes.figure.canvas.draw()  # as mathematics, the name would raise an error
    assert r"$\bad{ and $" in [axes.get_ylabel(), *axes.get_legend_handles_labels()[1]]


def test_an_overflow_on_the_way_is_no_warning():
    k = dm.Parameter("k", 300.0, lower=0)
    seen = dm.Observations(T, noisy(np.log(1 + 2 * T) / 2, 0.005), noise=0.005)
    model = model_of(lambda t, u: jacobian(u, t) - tf.exp(-k * u), seen)
    with np.errstate(all="raise"), warnings.catch_warnings(action="error"):
        assert not dm.diagnose(model, **QUIET).misspecified
    assert dm.laplace(model, **QUIET).parameters["k"].mean == pytest.approx(2, abs=0.03)


def test_a_free_term_does_not_cancel_an_equation_whose_time_constant_is_unknown():
    t = np.linspace(0, 6, 40)
    table = {"t": t, "u": np.random.default_rng(0).normal(5 * np.exp(-t / 2.5), 0.04)}
    diagnosis = dm.diagnose(
        dm.ode("tau*u' + u = 0", table, parameters={"tau": 2.0}), progress=False
    )
    assert diagnosis.posterior.parameters["tau"].mean == pytest.approx(2.5, rel=0.05)
    assert diagnosis.laws[0].template == 0 and not diagnosis.warnings
