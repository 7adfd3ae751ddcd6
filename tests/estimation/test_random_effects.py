"""Parameters that vary between runs, against closed forms and nlme."""

import warnings

import deepxde as dde
import numpy as np
import pandas as pd
import pytest
from problems import fnn
from scipy import linalg

import deepxde_misspec as dm
from deepxde_misspec.linalg.mixing import Groups, Mixing
from deepxde_misspec.warnings import IdentifiabilityWarning

QUIET = {"progress": False}
T = np.linspace(0.5, 4, 6)
DECAY = "dx/dt = -k*x\nx(0) = 5"


def decays(rates, times=T, level=0.05, seed=0):
    t, k = np.tile(times, len(rates)), np.repeat(rates, len(times))
    x = np.random.default_rng(seed).normal(5 * np.exp(-k * t), level)
    return {"t": t, "x": x, "run": np.repeat(np.arange(len(rates)), len(times))}


def varying(table, **options):
    return dm.ode(DECAY, table, by="run", parameters={"k": 1.0}, varies=["k"], **options)


RATES = 0.5 * np.exp(0.3 * np.random.default_rng(1).normal(size=8))


def test_the_whitening_is_that_of_the_dense_covariance():
    rng, lengths = np.random.default_rng(0), [1, 4, 3]
    design, residuals = rng.normal(size=(8, 2)), rng.normal(size=8)
    dense = linalg.block_diag(*np.split(design, np.cumsum(lengths)[:-1]))
    mixing, covariance = Mixing(design, Groups.of(lengths)), np.eye(8) + dense @ dense.T
    solved = np.linalg.solve(covariance, residuals)
    np.testing.assert_allclose(mixing.whitened(mixing.whitened(residuals)), solved)
    np.testing.assert_allclose(mixing.modes(residuals).ravel(), -dense.T @ solved)
    np.testing.assert_allclose(1 - mixing.leverages, np.linalg.inv(covariance).diagonal())
    assert mixing.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_a_balanced_linear_study_has_the_closed_form_of_maximum_likelihood():
    rng = np.random.default_rng(0)
    x = rng.normal(rng.normal(3, 0.8, (10, 1)) * T, 0.5)
    table = {"t": np.tile(T, 10), "x": x.ravel(), "run": np.repeat(range(10), len(T))}
    model = dm.ode("dx/dt = v\nx(0) = 0", table, by="run", varies="v", noise=0.5)
    report, slopes, error = model.fit(**QUIET), x @ T / (T @ T), 0.25 / (T @ T)
    assert report.parameters["v"] == pytest.approx(slopes.mean(), rel=2e-3)
    assert report.variation["v"] == pytest.approx(np.sqrt(slopes.var() - error), rel=0.01)
    shrunk = slopes.mean() + (1 - error / slopes.var()) * (slopes - slopes.mean())
    assert model["3"].predict([1.0])[0, 0] == pytest.approx(shrunk[3], rel=2e-3)
    own = dm.laplace(model, **QUIET)["3"].parameters["v"]
    assert (own.mean, own.std) == pytest.approx((shrunk[3], np.sqrt(error)), rel=0.08)


def test_theophylline_and_the_orange_trees_have_the_values_of_nlme(outside_data):
    text = "dgut/dt = -ka*gut\ndconc/dt = ka*gut*ke/Cl - ke*conc\ngut(0) = Dose\nconc(0) = 0"
    table, guesses = pd.read_csv(outside_data / "theophylline/Theoph.csv"), [1.0, 0.1, 0.05]
    names = ["ka", "ke", "Cl"]
    model = dm.ode(text, table, "Time", "Subject", dict(zip(names, guesses)), names[::2], "unknown")
    report = model.fit(**QUIET)
    logs = np.log([report.parameters[name] for name in names])
    assert np.all(abs(logs - [0.466, -2.455, -3.227]) < 0.5 * np.array([0.199, 0.052, 0.060]))
    assert report.variation == pytest.approx({"ka": 0.644, "Cl": 0.167}, rel=0.03)
    text, table = "dy/dt = r*y*(1 - y)\ncircumference = K*y\ny(0) = y0", "orange/Orange.csv"
    guesses = {"r": 0.003, "y0": 0.1}
    model = dm.ode(
        text, pd.read_csv(outside_data / table), "age", "Tree", guesses, ["K"], "unknown"
    )
    report = model.fit(**QUIET)
    assert (report.parameters["K"], report.variation["K"]) == pytest.approx((191, 31.5), rel=0.03)


@pytest.mark.filterwarnings("ignore:HMC has not converged")
@pytest.mark.parametrize("method", ["laplace", "ensemble", "hmc"])
def test_each_posterior_has_the_spread_and_each_runs_value_and_is_saved(method, tmp_path):
    model = varying(decays(RATES), noise="unknown")
    options = {"hmc": {"draws": 100, "chains": 1, "warmup": 50}}.get(method, {})
    posterior = getattr(dm, method)(model, **options, **QUIET)
    assert np.median(posterior.variation["k"].draws) == pytest.approx(np.log(RATES).std(), rel=0.35)
    assert posterior.parameters["k"].mean == pytest.approx(np.exp(np.log(RATES).mean()), rel=0.08)
    assert posterior["2"].parameters["k"].mean == pytest.approx(RATES[2], rel=0.04)
    assert posterior["2"].parameters["k"].std < posterior.parameters["k"].std / 2
    posterior.save(tmp_path / "file")
    again = dm.load(tmp_path / "file", varying(decays(RATES), noise="unknown"))
    np.testing.assert_array_equal(again["2"].predict(T).draws, posterior["2"].predict(T).draws)
    assert "variation of k" in posterior.to_arviz()["posterior"]


def test_a_new_run_has_the_spread_in_its_band_and_a_known_one_has_not():
    posterior, plan = dm.laplace(varying(decays(RATES)), **QUIET), {"t": [0, 4]}
    new, known = (dm.simulate(posterior, plan, experiment=own) for own in (None, "2"))
    rates = -np.log(new.predict([2.0]).draws / 5) / 2
    assert 1 < np.log(rates).std() / np.log(RATES).std() < 1.6
    assert known.predict([2.0]).mean == pytest.approx(5 * np.exp(-2 * RATES[2]), rel=0.03)
    assert known.predict([2.0]).std < new.predict([2.0]).std / 10


def test_what_the_data_cannot_tell_is_said():
    with pytest.warns(IdentifiabilityWarning, match="spread of 'k' between the runs from zero"):
        varying(decays(np.full(8, 0.5)), noise="unknown").fit(**QUIET)
    single = decays(0.5 * np.exp(0.2 * np.random.default_rng(0).normal(size=20)), np.array([2.0]))
    with pytest.warns(IdentifiabilityWarning, match="from the noise"):
        varying(single, noise="unknown").fit(**QUIET)
    assert varying(single, noise=0.05).fit(**QUIET).variation["k"] == pytest.approx(0.18, abs=0.04)
    low, high = dm.laplace(varying(decays([0.4, 0.6])), **QUIET).variation["k"].interval()
    assert high > 8 * low


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "run", "varies": ["x"]}, r"add the line 'x\(0\) = x0'"),
        ({"by": "run", "varies": ["kk"]}, "no parameter of the equations"),
        ({"varies": ["k"]}, "there is one run"),
    ],
)
def test_a_wrong_varies_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dm.ode(DECAY, decays(RATES), **options)


@pytest.mark.parametrize("net", [dm.Spline, lambda: fnn(1, 8, 1)], ids=["spline", "net"])
def test_experiments_take_a_parameter_that_varies(net):
    k, noise, table = dm.Parameter("k", 1.0, 0, varies=True), dm.Noise(), decays(RATES[:4])

    def run(x):
        seen = [dm.Observations([0.0], [5.0]), dm.Observations(T, x, noise=noise)]
        span = dde.geometry.TimeDomain(0, 4)
        data = dm.CorrectedPDE(
            span, lambda t, u: dde.grad.jacobian(u, t) + k * u, seen, 20, discrepancy=None
        )
        return dm.CorrectedModel(data, net())

    experiments = dm.Experiments(dict(enumerate(map(run, np.split(table["x"], 4)))))
    expected = varying(table, noise="unknown").fit(**QUIET)
    assert experiments.fit(**QUIET).variation == pytest.approx(expected.variation, rel=0.01)
    assert float(k) == pytest.approx(expected.parameters["k"], rel=0.01)
    assert experiments[2].predict([[2.0]]) == pytest.approx(5 * np.exp(-2 * RATES[2]), rel=0.03)
    assert not dm.check(experiments, **QUIET).misspecified


def weighed_decays():
    weights = np.linspace(50, 90, 8)[[3, 0, 7, 5, 1, 6, 2, 4]]
    rates = 0.5 * np.exp(0.025 * (weights - 70) + 0.05 * np.random.default_rng(0).normal(size=8))
    return decays(rates) | {"weight": np.repeat(weights, len(T))}


def test_diagnose_finds_that_a_rate_follows_a_column_and_holds_out_whole_runs():
    table = weighed_decays()
    table["age"] = np.repeat([31, 55, 42, 28, 60, 47, 35, 52], len(T))
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        diagnosis = dm.diagnose(dm.ode(DECAY, table, by="run"), **QUIET)
    first = diagnosis.hypotheses[0]
    assert not diagnosis.misspecified and not first.kinds
    assert first.description.endswith("k follows weight") and "k follows weight" in str(diagnosis)
    assert "with the likeliest correction" not in str(diagnosis)
    assert first.parameters["k_by_weight"].mean == pytest.approx(0.025, rel=0.15)
    assert diagnosis.backtest.runs == ("6", "7") and diagnosis.backtest.count == 10
    heavy = dm.simulate(first, {"t": [0, 4], "weight": 90}).predict([1.0]).mean
    assert heavy == pytest.approx(5 * np.exp(-0.5 * np.exp(0.5)), rel=0.08)


def test_an_edit_without_a_constant_is_reported_beside_a_rate_that_follows_a_column():
    model = dm.ode(DECAY.replace("k*x", "k*tanh(x)"), weighed_decays(), by="run")
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        diagnosis = dm.diagnose(model, **QUIET)
    first = diagnosis.hypotheses[0]
    assert "in proportion to x" in first.description and "k follows weight" in first.description
    assert "with the likeliest correction" in str(diagnosis)


def test_the_slope_of_the_volume_is_that_of_finite_differences():
    table = decays(RATES, level=0.3)
    model = dm.ode(
        "dx/dt = -k*x^n\nx(0) = a", table, "t", "run", {"k": 1, "n": 1, "a": 4}, ["k", "a"]
    )
    with warnings.catch_warnings(action="ignore", category=IdentifiabilityWarning):
        model.fit(**QUIET)
    fit = model._solver.latest.fit
    objective, errors = fit.objective, fit.minimum.errors

    def volume(step):
        return objective.squares(objective.at(fit.point.z + step, errors, 1e-9), errors).volume

    expected = [(volume(step) - volume(-step)) / 0.4 for step in 0.2 * np.eye(3)]
    np.testing.assert_allclose(
        fit.point.volume_slope * fit.point.slopes, expected, atol=0.3, rtol=0.15
    )


def test_check_does_not_take_the_spread_for_a_missing_term():
    def p_value(seed):
        rates = 0.5 * np.exp(0.3 * np.random.default_rng([seed, 1]).normal(size=20))
        return dm.check(varying(decays(rates, T[::2], 0.1, seed), noise="unknown"), **QUIET).p_value

    assert np.median([p_value(seed) for seed in range(5)]) > 0.1
