"""Fits of models from `ode`, against least squares on closed forms or through SciPy's solvers."""

import pickle
import re

import numpy as np
import pytest
from processes import run
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize

import deepxde_misspec as dm
from deepxde_misspec import warnings as kinds

T = np.linspace(0, 4, 30)
DECAY = {"t": T, "x": np.random.default_rng(0).normal(5 * np.exp(-0.7 * T), 0.02)}
pytestmark = pytest.mark.filterwarnings(
    "error::deepxde_misspec.MisspecWarning", "error::RuntimeWarning"
)


def noisy(values, level, seed=0):
    return np.random.default_rng(seed).normal(values, level)


def assert_least_squares(model, misfit, truth, level=None):
    """The model's parameters are the first of `truth`."""
    best = least_squares(misfit, truth, x_scale=np.abs(truth), diff_step=1e-6)
    level = level or np.sqrt(2 * best.cost / (len(best.fun) - len(truth)))
    scaled = best.jac * best.x
    errors = level * abs(best.x) * np.sqrt(np.linalg.inv(scaled.T @ scaled).diagonal())
    posterior = dm.laplace(model, 4000)
    for name, value, error in zip(model.parameters, best.x, errors):
        assert model.parameters[name] == pytest.approx(value, abs=0.05 * error)
        assert posterior.parameters[name].std == pytest.approx(error, rel=0.12)
    return posterior


@pytest.mark.parametrize(
    ("second", "size", "origin"), [(1, 1, 0), (1e-5, 1e9, 0), (3e7, 1e-9, 0), (1, 1, 1e9)]
)
@pytest.mark.parametrize("guess", [None, -1e3, -1e-3])
def test_the_answer_does_not_depend_on_units_origin_or_guess(second, size, origin, guess):
    table = {"t": origin + second * T, "x": size * DECAY["x"]}
    model = dm.ode(
        "dx/dt = k*x", table, parameters=guess and {"k": guess / second}, noise="unknown"
    )
    assert_least_squares(
        model, lambda p: p[1] * np.exp(p[0] * second * T) - DECAY["x"], [-0.7 / second, 5]
    )


def test_an_order_of_reaction_from_one_end_value_at_each_temperature():
    kelvin = np.linspace(400, 490, 10)

    def end(p):
        return (1 + (p[2] - 1) * 10 * np.exp(p[0] - p[1] / 8.314 / kelvin)) ** (1 / (1 - p[2]))

    y = noisy(end([np.log(1e9), 85e3, 1.5]), 0.01)
    text, guesses = "dc/dt = -A*exp(-E/(8.314*T))*c^n\nc(0) = 1", {"A": 1e8, "E": 7e4, "n": 1.2}
    found = dm.laplace(
        dm.ode(text, {"t": np.full(10, 10), "T": kelvin, "c": y}, "t", "T", guesses, noise=0.01),
        4000,
    ).parameters
    for samples, value, error in (
        (np.log(found["A"]), 20.1, 1.1),
        (found["E"], 82_900, 3800),
        (found["n"], 1.44, 0.1),
    ):
        assert samples.mean == pytest.approx(value, abs=0.15 * error)
        assert samples.std == pytest.approx(error, rel=0.1)


def test_a_bouncing_ball():
    t = np.linspace(0, 2.5, 76)
    rates = lambda t, z: [z[1], -9.81 - (z[0] < 0) * (5000 * z[0] + 10 * z[1])]
    height = solve_ivp(rates, (0, 2.5), [1, 0], t_eval=t, rtol=1e-9, atol=1e-10, max_step=0.01).y[0]
    text = "z'' = -g - where(z < 0, 5000*z + d*z', 0)\nz(0) = 1\nz'(0) = 0"
    model = dm.ode(
        text, {"t": t, "z": noisy(height, 0.005)}, parameters={"g": 9, "d": 5}, noise=0.005
    )
    assert model.fit().parameters == pytest.approx({"g": 9.834, "d": 9.96}, abs=0.005)


def test_a_start_far_below_the_noise():
    t = np.arange(1.0, 41)
    y = noisy(1 / (1 + (1e8 - 1) * np.exp(-0.8 * t)), 0.005, 1)
    guesses = {"r": 0.5, "K": 2.0, "u0": 1e-8}
    model = dm.ode(
        "du/dt = r*u*(1 - u/K)\nu(0) = u0", {"t": t, "u": y}, parameters=guesses, noise=0.005
    )
    misfit = lambda p: p[1] / (1 + (p[1] / p[2] - 1) * np.exp(-p[0] * t)) - y
    posterior = assert_least_squares(model, misfit, [0.8, 1, 1e-8], 0.005)
    assert posterior.parameters["u0"].mean == pytest.approx(1.25e-8, rel=0.03)
    assert posterior.predict([0.0])[0, 0].mean == pytest.approx(1.25e-8, rel=0.03)


def test_a_long_record_is_fitted_by_an_equation_without_unknowns():
    t = np.linspace(0, 5, 1500)
    table = {"t": t, "x": np.random.default_rng(0).normal(np.exp(-t), 0.01)}
    report = dm.ode(["dx/dt = -x", "x(0) = 1"], table).fit(progress=False)
    assert report.noise["x"] == pytest.approx(0.01, rel=0.1)


def test_a_long_oscillation_with_a_mass_and_no_guess():
    t = np.linspace(0, 100, 900)
    exact = lambda p: (
        np.exp(-0.02 * t / p[0]) * np.cos(np.sqrt(9 / p[0] - (0.02 / p[0]) ** 2) * t + p[2]) * p[1]
    )
    y = noisy(exact([1.5, 1, 0.4]), 0.05)
    model = dm.ode("m*d2x/dt2 + 0.04*dx/dt = -9*x", {"t": t, "x": y}, noise="unknown")
    assert_least_squares(model, lambda p: exact(p) - y, [1.5, 1, 0.4])


def test_chaos_is_led_in():
    def rates(t, u):
        return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

    t = np.linspace(0, 8, 200)
    x, y, z = noisy(solve_ivp(rates, (0, 8), [-6, -7, 22], t_eval=t, rtol=1e-11, atol=1e-11).y, 0.3)
    text = ["dx/dt = s*(y - x)", "dy/dt = x*(r - z) - y", "dz/dt = x*y - b*z"]
    found = dm.laplace(dm.ode(text, {"t": t, "x": x, "y": y, "z": z})).parameters
    for name, truth in {"s": 10, "r": 28, "b": 8 / 3}.items():
        assert abs(found[name].mean - truth) < 3 * found[name].std < 0.05 * truth


def test_runs_share_the_parameters_and_have_their_own_starts():
    times = [T[:12], T[5:], T[::3]]
    curves = lambda p: np.concatenate(
        [x0 * np.exp(-p[0] * (t - t[0])) for t, x0 in zip(times, p[1:])]
    )
    y = noisy(curves([0.7, 1, 3, 2]), 0.02)
    table = {"t": np.concatenate(times), "x": y, "run": np.repeat(["a", "b", "c"], [12, 25, 10])}
    model = dm.ode("dx/dt = -k*x", table, by="run", noise="unknown")
    posterior = assert_least_squares(model, lambda p: curves(p) - y, [0.7, 1, 3, 2])
    assert list(model) == ["a", "b", "c"] and list(posterior.parameters) == ["k"]
    assert model["b"].predict(T[5:6])[0, 0] == pytest.approx(3, abs=0.03)
    assert posterior["c"].predict([0.0])[0, 0].mean == pytest.approx(2, abs=0.04)
    with pytest.raises(TypeError, match=r"call model\['a'\].predict"):
        model.predict(T)


@pytest.mark.parametrize("kind", ["lognormal", "counts", "robust", "censored"])
def test_other_kinds_of_noise_reach_the_greatest_likelihood(kind):
    rng, mean = np.random.default_rng(3), 200 * np.exp(-T)
    y, noise, cost = {
        "lognormal": (
            mean * rng.lognormal(0, 0.1, 30),
            dm.Noise("lognormal"),
            lambda m, y: np.log(m / y) ** 2 * 50,
        ),
        "counts": (
            rng.poisson(mean),
            dm.Noise("counts", 1),
            lambda m, y: -stats.poisson.logpmf(y, m),
        ),
        "robust": (
            mean + 2 * rng.standard_t(4, 30),
            dm.Noise("robust", 2),
            lambda m, y: -stats.t.logpdf(y, 4, m, 2),
        ),
        "censored": (
            np.maximum(rng.normal(mean, 2), 20),
            dm.Noise(level=2, limit=20),
            lambda m, y: -np.where(y > 20, stats.norm.logpdf(y, m, 2), stats.norm.logcdf(20, m, 2)),
        ),
    }[kind]
    best = minimize(
        lambda p: cost(200 * p[1] * np.exp(-p[0] * T), y).sum(),
        [1, 1],
        method="Nelder-Mead",
        tol=1e-9,
    )
    found = dm.ode("dx/dt = -k*x", {"t": T, "x": y}, noise=noise).fit()
    assert found.parameters["k"] == pytest.approx(best.x[0], abs=5e-4)


def test_a_prior_and_the_data_combine_as_normals_do():
    y, prior = noisy(2 * T, 1), {"a": dm.Parameter("a", 1.0, prior=(2.3, 0.1))}
    found = dm.laplace(
        dm.ode("dx/dt = a\nx(0) = 0", {"t": T, "x": y}, parameters=prior, noise=1.0), 20_000
    )
    precision = T @ T + 100
    assert found.parameters["a"].mean == pytest.approx((T @ y + 230) / precision, abs=0.002)
    assert found.parameters["a"].std == pytest.approx(precision**-0.5, rel=0.02)


def test_exact_data_give_exact_parameters():
    model = dm.ode("dx/dt = r*x*(1 - x/K)", {"t": T, "x": 5 / (1 + 20 * np.exp(-1.5 * T))})
    assert model.fit().parameters == pytest.approx({"r": 1.5, "K": 5}, rel=1e-6)
    np.testing.assert_allclose(
        model.predict([9.0], ["x", "dx/dt + r"]), [[4.99986, 1.5002]], rtol=1e-5
    )


@pytest.mark.parametrize("family", ["independent", "correlated", "process noise"])
def test_the_data_choose_the_model_of_the_errors(family):
    rng, t = np.random.default_rng(0), np.arange(400) * 0.1
    white, drift, x = rng.normal(0, 0.02, (3, 400)), [0.0], [np.array([1.0, 0])]
    cos, sin = np.cos(0.2), np.sin(0.2)
    for kick, change in zip(*white[:2, 1:]):
        drift.append(0.85 * drift[-1] + change)
        x.append(
            [[cos, sin / 2], [-2 * sin, cos]] @ x[-1] + [0, 2 * kick * (family == "process noise")]
        )
    y = np.array(x)[:, 0] + (drift if family == "correlated" else white[2])
    model = dm.ode("x'' = -k*x", {"t": t, "x": y})
    report, posterior = model.fit(), dm.laplace(model)
    assert max(report.errors, key=report.errors.get) == family
    assert abs(posterior.parameters["k"].mean - 4) < 3 * posterior.parameters["k"].std
    if family == "correlated":
        realised = np.dot(drift[1:], drift[:-1]) / np.dot(drift[:-1], drift[:-1])
        assert np.exp(-0.1 / report.correlation_time["x"]) == pytest.approx(realised, abs=0.03)
    if family == "process noise":
        assert report.process_noise["x"] == pytest.approx(0.04 / 0.1**0.5, rel=0.3)
        low, high = posterior.predict(t)[:, 0].interval()
        assert (
            np.mean((low < np.array(x)[:, 0]) & (np.array(x)[:, 0] < high)) > 0.88
            and np.max(high - low) < 0.07
        )


CHAIN = {"t": 2.5 * T, "B": noisy(1.5 * (np.exp(-T) - np.exp(-3 * T)), 0.005)}


@pytest.mark.parametrize(
    ("text", "table", "options", "kind", "message"),
    [
        (
            "dx/dt = -k*x^2",
            DECAY,
            {"noise": "unknown"},
            kinds.LackOfFitWarning,
            "x is missed by .* the scatter of its own values",
        ),
        ("dx/dt = -k*x", DECAY, {"noise": 0.005}, kinds.LackOfFitWarning, "times its noise"),
        ("dx/dt = -a*b*x", DECAY, {}, kinds.IdentifiabilityWarning, "parameters 'a', 'b' apart"),
        (
            "dx/dt = -a*x - b",
            {"t": T, "x": DECAY["x"] + 0.5},
            {"parameters": {"b": 1}, "noise": 0.02},
            kinds.BoundWarning,
            "'b' sits on its lower bound, 0",
        ),
        (
            "A' = -a*A\nB' = a*A - b*B\nB(0) = 0",
            CHAIN,
            {},
            kinds.LocalMinimumWarning,
            r"a = (1\.2|0\.4)",
        ),
        (
            "dx/dt = -k*x",
            {"t": T, "x": DECAY["x"] + 0.5 * (T[9] == T)},
            {},
            kinds.OutlierWarning,
            "rows 9 of x",
        ),
        (
            "dx/dt = -k*x",
            {n: np.r_[a, a] for n, a in DECAY.items()},
            {},
            kinds.SetupWarning,
            "30 rows of x repeat",
        ),
    ],
)
def test_what_cannot_be_trusted_is_said(text, table, options, kind, message):
    with pytest.warns(dm.MisspecWarning) as caught:
        dm.ode(text, table, **options).fit()
    assert any(own.category is kind and re.search(message, str(own.message)) for own in caught)


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"time_limit": 1e-9}, dm.Status.TIME_LIMIT), ({"max_steps": 1}, dm.Status.STEP_LIMIT)],
)
def test_a_fit_that_is_cut_short_says_so(limit, status):
    model = dm.ode("dx/dt = -V*x/(K + x)", DECAY, parameters={"V": 0.01, "K": 0.1}, noise=0.02)
    with pytest.warns(dm.MisspecWarning):
        report = model.fit(**limit)
    assert report.status is status and next(iter(limit)) in report.warnings[0]


def test_equations_without_a_solution_are_refused():
    with pytest.raises(FloatingPointError, match="no finite solution"):
        dm.ode("dx/dt = log(-1 - k^2)", DECAY).fit()


def test_a_fitted_model_pickles():
    (model := dm.ode("dx/dt = -k*x", DECAY)).fit()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(T), model.predict(T))


def test_a_fit_its_bands_and_a_diagnosis_do_not_load_tensorflow():
    code = (
        "import sys, deepxde_misspec as dm\n"
        "k, table = dm.Parameter('k', 1, 0), {'t': [0, 1, 2, 3], 'x': [1, 0.4, 0.1, 0.05]}\n"
        "model = dm.ode('dx/dt = -k*x', table, parameters={'k': k}, noise=dm.Noise())\n"
        "print(model.fit(), dm.laplace(model).predict([1.5]), dm.diagnose(model))\n"
        "print('loaded', {'tensorflow', 'deepxde'} & set(sys.modules))"
    )
    assert "loaded set()" in run(code)
