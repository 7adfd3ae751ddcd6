"""The marginal likelihood against quadrature, its guards, and what takes its results."""

import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor

import deepxde as dde
import numpy as np
import pytest
import sympy
from problems import fnn, jacobian
from scipy import linalg, stats
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import deepxde_misspec as dm
from deepxde_misspec.hypotheses import refits
from deepxde_misspec.warnings import ConvergenceWarning, LackOfFitWarning

T = np.linspace(0, 8, 25)
RATES = np.array([[-2.0, 0.3], [1.0, -0.3]])
QUIET = {"progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:In the backtest")


def two_pools(t, start=4.0):
    return np.array([start * linalg.expm(RATES * own)[0, 0] for own in t])


def noisy(values, level, seed=0):
    return np.random.default_rng(seed).normal(values, level)


def decay(values=None, t=T, **options):
    values = noisy(two_pools(T), 0.01) if values is None else values
    return dm.ode("dx/dt = -k*x", {"t": t, "x": values}, **options)


@pytest.fixture(scope="module")
def diagnosis():
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        return dm.diagnose(decay(), **QUIET)


def test_compare_gives_the_bayes_factor_of_quadrature():
    y, grid = noisy(np.exp(-0.7 * T) + 0.02, 0.03), np.linspace(-5, 5, 401)
    priors = {"k": (0.7, 0.1), "c": (0.0, 0.05)}

    def model(text):
        given = {n: dm.Parameter(n, own[0], prior=own) for n, own in priors.items() if n in text}
        return dm.ode([text, "x(0) = 1"], {"t": T, "x": y}, parameters=given, noise=0.03)

    def evidence(sources):
        k, c = 0.7 + 0.1 * grid[:, None, None], sources[:, None]
        squares = np.sum((c / k + (1 - c / k) * np.exp(-k * T) - y) ** 2, axis=2) / 0.03**2
        weights = stats.norm.pdf(grid)[:, None] * stats.norm.pdf(sources / 0.05)
        return np.average(np.exp(-squares / 2), weights=weights)

    found = dm.compare({"plain": model("dx/dt = -k*x"), "fed": model("dx/dt = c - k*x")}, **QUIET)
    chances = {own.description: own.probability for own in found}
    ratio = evidence(0.05 * grid) / evidence(np.zeros(1))
    assert chances["fed"] / chances["plain"] == pytest.approx(ratio, rel=0.05)


def test_compare_forecasts_what_its_models_share_and_refuses_other_data():
    table = {"t": T, "x": noisy(two_pools(T), 0.01)}
    pools = dm.ode(["dh/dt = a*x - b*h", "dx/dt = b*h - (a + k)*x", "h(0) = 0"], table)
    found = dm.compare({"one": decay(), "two": pools}, **QUIET)
    assert found[0].model() is pools and found[0].probability > 0.95 and pools.report is None
    ahead = dm.simulate(found, until=12).predict([12.0], "x")
    assert ahead.mean[0, 0] == pytest.approx(two_pools([12])[0], abs=3 * ahead.std[0, 0])
    with pytest.raises(ValueError, match=r"`models\['two'\]` has other measurements"):
        dm.compare({"one": decay(2 * table["x"]), "two": pools})
    with pytest.raises(TypeError, match="a dict of two models or more"):
        dm.compare([pools, pools])


@pytest.mark.parametrize(("power", "words"), [(0, None), (0.5, "counts"), (1, "proportional")])
def test_the_data_choose_the_scale_of_the_errors(power, words):
    t = np.linspace(0, 5, 120)
    model = decay(noisy(exact := 100 * np.exp(-t), 0.05 * exact**power), t)
    report = model.fit(**QUIET)
    assert report.noise["x"] == pytest.approx(0.05, rel=0.15)
    assert words in " ".join(report.notes) if words else not report.notes
    lower, upper = dm.laplace(model, **QUIET).predict(t, noise=True)[:, 0].interval()
    assert (upper - lower)[[5, -1]] == pytest.approx(0.2 * exact[[5, -1]] ** power, rel=0.25)
    assert not decay(noisy(exact, 0.05 * exact), t, noise=dm.Noise(correlated="auto")).fit().notes


@pytest.mark.parametrize("errors", ["additive", "proportional", "correlated", "understated"])
def test_a_right_equation_comes_first(errors):
    exact, white = 4 * np.exp(-0.4 * (t := np.linspace(0, 8, 60))), noisy(np.zeros(60), 0.02, 1)
    misses = {"proportional": exact * white, "correlated": lfilter([1], [1, -0.6], white)}
    model = decay(
        exact + misses.get(errors, white), t, noise=0.005 if errors == "understated" else "auto"
    )
    with warnings.catch_warnings(action="ignore", category=LackOfFitWarning):
        found = dm.diagnose(model, **QUIET)
    assert not found.misspecified and found.hypotheses[0].kinds == ()
    assert sum(own.probability for own in found.hypotheses) == pytest.approx(1)


def test_errors_as_large_as_the_signal_do_not_acquit_unless_the_user_says_so():
    t = np.arange(150.0)
    walk = 5 * np.exp(-t / 30) + lfilter([1], [1, -0.95], noisy(0 * t, 1.0))
    with pytest.warns(LackOfFitWarning, match="no edit explains"):
        found = dm.diagnose(decay(walk, t), **QUIET)
    assert found.misspecified and "unknown" in found.hypotheses[0].kinds
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        assert not dm.diagnose(
            decay(walk, t, noise=dm.Noise(correlated=True)), **QUIET
        ).misspecified


def test_replicates_that_agree_convict_a_misfit_without_any_pattern():
    t = np.repeat(np.linspace(0, 4, 12), 3)
    values = noisy(4 * np.exp(-0.5 * t) + np.repeat(noisy(np.zeros(12), 0.05, 3), 3), 0.005)
    with pytest.warns(LackOfFitWarning, match="no edit explains"):
        assert dm.diagnose(decay(values, t), **QUIET).misspecified


def test_a_hypothesis_has_equations_and_is_a_model(diagnosis):
    found = next(own for own in diagnosis.hypotheses if "starts empty" in own.description)
    t, (k, a, b) = sympy.Symbol("t"), sympy.symbols("k to_pool from_pool")
    x, pool = (sympy.Function(name)(t) for name in ("x", "pool"))
    expected = [x.diff(t) + (k + a) * x - b * pool, pool.diff(t) - a * x + b * pool]
    assert [sympy.expand(own - e) for own, e in zip(found.equations, expected, strict=True)] == [
        0,
        0,
    ]
    model = found.model()
    model.fit(**QUIET)
    assert model.parameters == pytest.approx({"k": 1, "to_pool": 1, "from_pool": 0.3}, rel=0.06)
    assert model.predict([2.0])[0] == pytest.approx(4 * linalg.expm(2 * RATES)[:, 0], rel=0.05)
    assert "dpool/dt = to_pool*x - from_pool*pool" in str(model) and "pool(0) = 0" in str(model)


def test_a_file_needs_no_model_and_forecasts_the_same(diagnosis, tmp_path):
    (ours := diagnosis.hypotheses).save(tmp_path / "file")
    for theirs in (dm.load(tmp_path / "file"), pickle.loads(pickle.dumps(ours))):
        assert str(theirs) == str(ours) and theirs[0].equations == ours[0].equations
        for plan in ({"until": 12}, {"data": {"t": [0, 12], "x": [9, np.nan]}}):
            one, other = (dm.simulate(own, **plan).predict([10.0]).draws for own in (ours, theirs))
            np.testing.assert_allclose(one, other, 1e-6)
    diagnosis.posterior.save(tmp_path / "posterior")
    with pytest.raises(TypeError, match="needs its `model`"):
        dm.load(tmp_path / "posterior")
    (tmp_path / "cut").write_bytes((tmp_path / "file").read_bytes()[:-99])
    with pytest.raises(ValueError, match="truncated, damaged"):
        dm.load(tmp_path / "cut")


def test_workers_change_nothing(diagnosis):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert str(dm.diagnose(decay(), executor=pool, **QUIET)) == str(diagnosis)


def test_a_deepxde_model_with_a_net_forecasts_another_dose():
    def equation(t, x):
        return jacobian(x, t) + k * x

    k, span = dm.Parameter("k", 1.0), dde.geometry.TimeDomain(0, 8)
    seen = dm.Observations(T, noisy(two_pools(T), 0.002), noise="auto")
    model = dm.CorrectedModel(dm.CorrectedPDE(span, equation, [seen], 20), fnn(1, 8, 1))
    hypotheses = dm.diagnose(model, **QUIET).hypotheses
    found = next(own for own in hypotheses.rivals if own.kinds == ("state",))
    plans = [dde.data.PDE(span, equation, dm.Observations([0], [dose])) for dose in (4, 40)]
    assert dm.simulate(found, plans[1]).predict(T).mean[:, 0] == pytest.approx(
        two_pools(T, 40), rel=0.03
    )
    assert np.all(dm.suggest(hypotheses, plans, T, **QUIET).gains >= 0)
    with pytest.raises(ValueError, match="other equations than were fitted"):
        dm.simulate(found, dde.data.PDE(span, lambda t, x: equation(t, x) - 1, plans[0].bcs))


def test_the_users_form_is_weighed():
    table = {"t": T, "x": noisy(1 / np.sqrt(0.25 + T), 0.01)}
    found = dm.diagnose(dm.ode("dx/dt = -k*x", table), forms=["cubic*x**3"], **QUIET).hypotheses
    assert found[0].parameters["cubic"].mean == pytest.approx(0.5, abs=0.03)
    with pytest.raises(ValueError, match="`forms`"):
        dm.diagnose(decay(), forms=["x +* 2"], **QUIET)


def test_an_edit_that_fails_is_left_out(monkeypatch):
    def failing(job, call=refits.Refit.__call__):
        if job.problem.states[1:]:
            raise FloatingPointError
        return call(job)

    monkeypatch.setattr(refits.Refit, "__call__", failing)
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        found = dm.diagnose(decay(), **QUIET)
    assert found.misspecified and not found.hypotheses.probability("state")


def test_what_the_time_did_not_allow_is_named():
    with pytest.warns(ConvergenceWarning, match="Not tried in full: .*delay.*state"):
        found = dm.diagnose(decay(), time_limit=1e-3, **QUIET)
    assert "state" in found.hypotheses.untried and "Ruled out" not in str(found)


@pytest.mark.usefixtures("by_collocation")
def test_without_the_integrator_they_are_the_laws(tmp_path):
    k, span = dm.Parameter("k", 1.0), dde.geometry.TimeDomain(0, 8)
    seen = dm.Observations(T, noisy(5 / (1 + 20 * np.exp(-T)), 0.01), noise=0.01)
    data = dm.CorrectedPDE(span, lambda t, x: jacobian(x, t) - k * x, [seen])
    found = dm.diagnose(dm.CorrectedModel(data, dm.Spline()), **QUIET)
    first = found.hypotheses[0]
    assert first.kinds == ("term",) and first.probability == pytest.approx(
        found.laws[0].weight, abs=0.05
    )
    assert 0.005 < first.rms < 0.01 and "state" in " ".join(found.hypotheses.untried)
    found.hypotheses.save(tmp_path / "file")
    again = dm.load(tmp_path / "file")[0]
    assert sympy.expand(again.equations[0] - first.equations[0]) == 0
    np.testing.assert_array_equal(again.parameters["k"].draws, first.parameters["k"].draws)


def test_a_term_of_no_simple_form_is_told_with_its_nearest_formulas():
    def rate(_, x):
        return -np.interp(x, [0, 1, 1.5, 2.5, 3, 4], [0, 0.3, 0.9, 1, 0.4, 1.2])

    t, plan = np.linspace(0, 5, 60), {"rtol": 1e-9, "max_step": 0.02}
    runs = [solve_ivp(rate, (0, 5), [start], t_eval=t, **plan).y[0] for start in (2.2, 4.0)]
    table = {"t": np.tile(t, 2), "x": noisy(np.ravel(runs), 0.001), "run": np.repeat([0, 1], 60)}
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        found = dm.diagnose(dm.ode("dx/dt = -k*x", table, by="run"), **QUIET)
    assert "of no simple form" in found.hypotheses[0].description and "Formulas" in str(found)
    assert found.hypotheses.probability("state") < 0.01


def test_counts_that_never_fall_may_be_a_running_total():
    t = np.arange(1.0, 15)
    cases = np.random.default_rng(0).poisson(1000 * (np.exp(0.3) - 1) * np.exp(-0.3 * t)).cumsum()
    model = dm.ode(["dx/dt = k*(N - x)", "x(0) = 0"], {"t": t, "x": cases})
    with pytest.warns(LackOfFitWarning, match="may be a running total"):
        dm.diagnose(model, **QUIET)


def test_a_diagnosis_pickles_whole(diagnosis, tmp_path):
    copy = pickle.loads(pickle.dumps(diagnosis))
    assert str(copy) == str(diagnosis) and copy.misspecified
    assert copy.laws[0].expression == diagnosis.laws[0].expression
    ours, theirs = (dm.simulate(own.hypotheses[0], until=10) for own in (copy, diagnosis))
    np.testing.assert_allclose(ours.predict([9.0]).draws, theirs.predict([9.0]).draws)
    copy.save(tmp_path / "page.html")
    assert "What was not measured" in (tmp_path / "page.html").read_text("utf-8")


def test_a_model_whose_fit_runs_along_a_flat_valley_keeps_its_weight():
    table = {"t": T[:8], "x": noisy(two_pools(T[:8]), 0.05)}  # too short to show the return
    pools = ["dx/dt = b*h - (a + k)*x", "dh/dt = a*x - b*h", "h(0) = 0"]
    models = {"pool": dm.ode(pools, table), "square": dm.ode("dx/dt = -k*x - a*x^2", table)}
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        assert dm.compare(models, **QUIET)[0].description == "pool"


def test_suggest_proposes_a_start_that_parts_a_pool_from_a_nonlinear_loss():
    table = {"t": T[:8], "x": noisy(two_pools(T[:8]), 0.05)}
    pools = ["dx/dt = b*h - (a + k)*x", "dh/dt = a*x - b*h", "h(0) = 0"]
    models = {"pool": dm.ode(pools, table), "square": dm.ode("dx/dt = -k*x - a*x^2", table)}
    hypotheses = dm.compare(models, **QUIET)
    assert hypotheses[1].probability > 0.01
    suggestion = dm.suggest(hypotheses, **QUIET)
    plan = suggestion.plans[suggestion.best]
    assert plan.starts["x"] > 10 and "'pool'" in suggestion.sentence
    assert suggestion.gains.max() == pytest.approx(suggestion.entropy, rel=0.05)
    assert dm.simulate(hypotheses, plan).predict([0.0]).mean == pytest.approx(plan.starts["x"])


def test_suggest_finds_nothing_to_part_one_model_written_in_two_orders():
    table = {"t": T, "x": noisy(two_pools(T), 0.01)}
    lines = ["dx/dt = b*h - (a + k)*x", "dh/dt = a*x - b*h"]
    models = {str(own): dm.ode([*own, "h(0) = 0"], table) for own in (lines, lines[::-1])}
    suggestion = dm.suggest(dm.compare(models, **QUIET), **QUIET)
    assert any(plan.measure == "h" for plan in suggestion.plans)
    assert suggestion.gains.max() < 0.25 * suggestion.entropy


def test_suggest_values_what_lies_outside_the_data(diagnosis):
    plans = [{"t": [0, 8], "x": [start, np.nan]} for start in (4.0, 12.0)]
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        gains = dm.suggest(diagnosis.hypotheses, plans, T, **QUIET).gains
    assert diagnosis.hypotheses.probability("state") > 0.9 and gains[1] > gains[0] + 0.05


def test_the_backtest_knows_nothing_of_a_fault_that_sets_in_late():
    t = np.linspace(0, 8, 40)
    late = 4 * np.exp(-0.2 * t - 0.5 * np.maximum(t - 6.2, 0))
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        found = dm.diagnose(decay(noisy(late, 0.01), t, noise=0.01), **QUIET)
    assert found.misspecified and found.hypotheses[0].rms < 0.015
    assert found.backtest.form == "The equation as written" and found.backtest.error["x"] > 0.2


def test_the_draws_of_a_forecast_follow_a_curved_valley():
    t = np.linspace(0, 1, 30)
    y = noisy(20 + 80 * np.exp(-0.12 * t), 0.05)
    model = dm.ode("dx/dt = -k*(x - room)", {"t": t, "x": y}, noise=0.05)
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        posterior = dm.laplace(model, **QUIET)
        again = dm.simulate(posterior, {"t": [0, 1]}).predict(t).draws[..., 0]
    assert np.quantile(np.std(again - y, axis=1), 0.95) < 0.07
