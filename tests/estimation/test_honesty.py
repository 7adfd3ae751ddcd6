"""A result is right, or it warns: far guesses, few points, and what data and equations hide."""

import deepxde as dde
import honesty
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, fnn, hessian, jacobian
from scipy import stats
from scipy.optimize import curve_fit
from scripts import UNIT, at, on_edge

import deepxde_misspec as dm

QUIET = {"progress": False}
TIME = dde.geometry.TimeDomain(0, 1)
pytestmark = [
    pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning"),
    pytest.mark.usefixtures("either_solver"),
]


def series(equation, values, level, t=GRID, given=(), outputs=1, net=None, **options):
    """A model of noisy values whose noise is unknown."""
    measured = dm.Observations(t, np.random.default_rng(0).normal(values, level), noise="unknown")
    span, options = dde.geometry.TimeDomain(0, float(np.max(t))), {"discrepancy": None} | options
    data = dm.CorrectedPDE(span, equation, [measured, *given], 30, 2, **options)
    return dm.CorrectedModel(data, net or dm.Spline(outputs))


def start(value, component=0):
    return dde.icbc.IC(TIME, lambda _: value, on_edge, component)


def warned(model, message):
    with pytest.warns(dm.MisspecWarning, match=message):
        report = model.fit(**QUIET)
    assert len(report.warnings) == 1
    return report


@pytest.mark.parametrize("guesses", [(1, 1), (1e-3, 1e6), (500, 0.3)])
def test_a_first_guess_is_a_start_and_no_prior(guesses):
    def exact(t, rate, limit, first):
        return limit / (1 + (limit / first - 1) * np.exp(-rate * t))

    rate, limit = (dm.Parameter(name, guess, lower=0) for name, guess in zip("rK", guesses))
    t = np.arange(16.0)
    model = series(
        lambda t, u: jacobian(u, t) - rate * u * (1 - u / limit), exact(t, 0.7, 900, 9), 30, t
    )
    values, covariance = curve_fit(exact, t, np.ravel(model.data.bcs[0].values), [0.7, 900, 9])
    found = list(model.fit(**QUIET).parameters.values())
    assert np.all(abs(found - values[:2]) < 0.05 * np.sqrt(covariance.diagonal()[:2]))


def test_a_frequency_is_found_from_far_off():
    frequency = dm.Parameter("w", 1.0, lower=0)
    model = series(
        lambda t, u: jacobian(u, t) - tf.cos(frequency * t), np.sin(25 * GRID) / 25, 0.002
    )
    assert model.fit(**QUIET).parameters["w"] == pytest.approx(25, rel=0.01)


@pytest.mark.parametrize("seed", [20066, 21130, 21223, 30273])
def test_a_dip_where_a_rate_hardly_acts_is_not_taken_for_the_minimum(seed):
    """These draws have a few points, and a guess that leads the first starts to such a dip."""
    outcome = honesty.measure(seed, "spline", check=False)
    assert outcome.distance < 0.05 and not outcome.errors


def test_two_equal_minima_are_both_reported():
    """The two rates of a chain can be swapped."""
    a, b = dm.Parameter("a", 2.0, lower=0), dm.Parameter("b", 5.0, lower=0)

    def equations(t, y):
        return [jacobian(y, t, 0) + b * y[:, :1] - y[:, 1:], jacobian(y, t, 1) + a * y[:, 1:]]

    values, t = np.exp(-2 * GRID[::3]) - np.exp(-9 * GRID[::3]), GRID[::3]
    report = warned(series(equations, values, 0.002, t, [start(0)], 2), "Another minimum.*a = [89]")
    assert report.parameters == pytest.approx({"a": 2, "b": 9}, rel=0.05)


def test_a_known_start_does_not_make_a_state_measured():
    """An oral dose, whose rates of uptake and of loss can be swapped along with the volume."""
    dde.config.set_default_float("float64")
    up, down, volume = (dm.Parameter(*own, lower=0) for own in [("up", 1), ("down", 0.1), ("V", 1)])

    def equations(t, y):
        gut, blood = y[:, :1], y[:, 1:]
        return [jacobian(y, t, 0) + up * gut, jacobian(y, t, 1) - up * gut / volume + down * blood]

    t = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    blood = np.random.default_rng(0).normal(9.3 * (np.exp(-0.08 * t) - np.exp(-2.4 * t)), 0.05)
    seen = [dm.Observations([0], [4.5]), dm.Observations([0], [0], 1)]
    seen.append(dm.Observations(t, blood, 1, 0.05))
    data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, 24), equations, seen, discrepancy=None)
    report = warned(dm.CorrectedModel(data, dm.Spline(2)), "Another minimum.*down = 2")
    assert report.parameters == pytest.approx({"up": 2.4, "down": 0.08, "V": 0.5}, rel=0.05)


def test_a_misfit_is_not_taken_for_noise_and_every_result_says_so():
    rate = dm.Parameter("rate", 1.0)
    model = series(lambda t, u: jacobian(u, t) + rate * u, 1 / (1 + 8 * GRID), 0.005)
    warned(model, "The model does not follow these data.*scatter of its own values")
    assert "does not follow" in dm.laplace(model, 10, **QUIET).diagnostics.warnings[0]
    assert dm.check(model, **QUIET).misspecified


@pytest.mark.parametrize("count", [6, 8])
def test_few_points_keep_their_noise_and_can_reject(count):
    t, slope = np.linspace(0, 1, count), dm.Parameter("k", 1.0)
    options = {"net": fnn(1, 10, 1), "discrepancy": dm.Discrepancy()}
    posterior = dm.laplace(
        series(lambda t, u: jacobian(u, t) - 1, t**2, 1e-3, t, **options), **QUIET
    )
    lower, upper = posterior.noise["Observations 0"].interval()
    assert 1e-4 < lower < 1e-3 < upper < 0.02
    s = posterior.predict_discrepancy(GRID)
    assert np.mean(abs(s.mean - (1 - 2 * GRID)) < 2 * s.std) > 0.9
    assert (
        dm.check(series(lambda t, u: jacobian(u, t) - slope, t**2, 1e-3, t), **QUIET).p_value < 0.01
    )


def test_with_few_points_the_interval_is_students():
    t, slope = np.linspace(0, 1, 6), dm.Parameter("k", 1.0)
    model = series(lambda t, u: jacobian(u, t) - slope, 2 * t, 0.1, t)
    line = stats.linregress(t, np.ravel(model.data.bcs[0].values))
    exact = stats.t(4, line.slope, line.stderr).interval(0.95)
    found = dm.laplace(model, 20_000, **QUIET).parameters["k"].interval()
    assert found == pytest.approx(exact, abs=0.15 * line.stderr)


def test_parameters_that_act_only_together_are_named():
    a, b = dm.Parameter("a", 1.0), dm.Parameter("b", 2.0)
    model = series(lambda t, u: jacobian(u, t) + a * b * u, np.exp(-3 * GRID), 0.01)
    found = warned(model, "parameters 'a', 'b' apart, only in combination").parameters
    assert found["a"] * found["b"] == pytest.approx(3, rel=0.02)


def test_a_parameter_that_runs_away_is_named_and_its_reciprocal_is_the_remedy():
    rate, limit = dm.Parameter("r", 1.0), dm.Parameter("K", 10.0, lower=0)
    model = series(lambda t, u: jacobian(u, t) - rate * u * (1 - u / limit), np.exp(GRID), 0.02)
    warned(model, "how large 'K' is.*reciprocal")
    inverse = dm.Parameter("1/K", 0.1)
    model = series(lambda t, u: jacobian(u, t) - rate * u * (1 - u * inverse), np.exp(GRID), 0.02)
    lower, upper = dm.laplace(model, **QUIET).parameters["1/K"].interval(0.99)
    assert lower < 0 < upper


def test_a_field_that_s_can_absorb_is_named():
    def build(**options):
        measured = dde.icbc.PointSetBC(GRID, np.sin(3 * GRID))
        data = dde.data.PDE(UNIT, lambda x, y: y[:, 1:] - jacobian(y, x, 0), [measured], 40)
        return dm.correct(dde.Model(data, fnn(1, 16, 2)), **options)

    warned(build(), r"output\(s\) \[1\].*discrepancy=None")
    remedied = build(discrepancy=None)
    remedied.fit(**QUIET)
    assert remedied.predict([0.2])[0, 1] == pytest.approx(3 * np.cos(0.6), rel=1e-3)


@pytest.mark.parametrize(
    "method, net, refine",
    [("laplace", False, True), ("ensemble", False, True), ("hmc", False, True)]
    + [("laplace", True, False), pytest.param("ensemble", True, False, marks=pytest.mark.slow)],
)
def test_a_bound_truncates_the_posterior(method, net, refine):
    """The best slope lies a standard error beyond the bound."""
    centred = GRID - 0.5
    spread, slope = 0.01 / np.linalg.norm(centred), dm.Parameter("k", 0.1, lower=0)
    measured = dm.Observations(GRID, 1 - spread * centred, noise=0.01)
    data = dm.CorrectedPDE(
        TIME, lambda t, u: jacobian(u, t) - slope, measured, 20, discrepancy=None
    )
    model = dm.CorrectedModel(data, fnn(1, 8, 1) if net else dm.Spline())
    model.fit(refine=refine, **QUIET)
    sizes = {"laplace": (2000,), "ensemble": (150,), "hmc": (400, 2)}[method]
    found = getattr(dm, method)(model, *sizes, **QUIET).parameters["k"]
    exact = stats.truncnorm(1, np.inf, -spread, spread)
    assert (found.mean, found.std) == pytest.approx((exact.mean(), exact.std()), rel=0.22)
    assert found.draws.min() >= 0 and np.mean(found.draws < exact.ppf(0.02)) < 0.1


def test_the_time_of_a_switch_is_found_and_a_net_alone_says_that_it_cannot():
    def build(net):
        def equation(t, u):
            return jacobian(u, t) + 3 * u - tf.where(t < moment, 3.0 + 0 * t, 0 * t)

        moment = dm.Parameter("τ", 0.7)
        exact = (1 - np.exp(-3 * np.minimum(GRID, 0.41))) * np.exp(-3 * np.maximum(GRID - 0.41, 0))
        return series(equation, exact, 0.005, net=net)

    found = dm.laplace(build(None), **QUIET).parameters["τ"]
    assert abs(found.mean - 0.41) < 3 * found.std < 0.004
    with pytest.warns(dm.MisspecWarning) as caught:
        build(fnn(1, 8, 1)).fit(max_steps=5, refine=False, **QUIET)
    assert "'τ' goes into a comparison" in str(caught[0].message)


def test_a_derivative_across_a_jump_is_named_and_a_flux_is_the_remedy():
    outer, x = dm.Parameter("k", 1.0, lower=0), GRID[1:-1]
    values = np.random.default_rng(0).normal(np.where(x < 0.4, x, 0.4 + 4 * (x - 0.4)), 0.005)
    given = [
        dm.Observations(x, values, noise=0.005),
        dde.icbc.DirichletBC(UNIT, lambda _: 0, at(0)),
    ]

    def flux(x, y):
        return tf.where(x < 0.4, 1 + 0 * x, outer + 0 * x) * jacobian(y, x, 0)

    def build(equation, outputs):
        return dm.CorrectedModel(
            dm.CorrectedPDE(UNIT, equation, given, discrepancy=None), dm.Spline(outputs)
        )

    with pytest.warns(dm.MisspecWarning) as caught:
        build(lambda x, u: jacobian(flux(x, u), x), 1).fit(**QUIET)
    assert "derivative across a jump, near 0.4" in str(caught[0].message)
    remedied = build(lambda x, y: [flux(x, y) - y[:, 1:], jacobian(y, x, 1)], 2)
    assert remedied.fit(**QUIET).parameters["k"] == pytest.approx(0.25, rel=0.02)


def test_a_kink_under_a_derivative_is_no_jump():
    def equation(x, u):  # u = x
        return jacobian(tf.where(x < 0.5, 1 + 0 * x, 0.5 + x) * jacobian(u, x), x) - tf.cast(
            x >= 0.5, x.dtype
        )

    data = dm.CorrectedPDE(
        UNIT, equation, dde.icbc.DirichletBC(UNIT, lambda x: x, on_edge), discrepancy=None
    )
    assert not dm.CorrectedModel(data, dm.Spline()).fit(**QUIET).warnings


@pytest.mark.parametrize(
    "read",
    [tf.gather, lambda v, i: tf.gather_nd(v, [i]), lambda v, i: tf.nn.embedding_lookup(v, i)],
)
def test_a_variable_is_fitted_however_it_is_read(read):
    k = dde.Variable([1.0, 1.0], "float64")
    model = series(
        lambda t, u: jacobian(u, t) - read(k, 0) - read(k, 1) * t,
        2 * GRID + 2 * GRID**2,
        1e-5,
        unknowns=[k],
    )
    assert model.fit(**QUIET).parameters["variable_0"] == pytest.approx([2, 4], rel=1e-3)


def test_a_condition_sees_the_points_that_deepxde_gives_it():
    mean = dde.icbc.OperatorBC(UNIT, lambda x, y, _: 0 * y + tf.reduce_mean(y) - 3, at(0))
    data = dde.data.PDE(
        UNIT,
        lambda x, u: hessian(u, x) - 2,
        [mean, dde.icbc.NeumannBC(UNIT, lambda _: 0, at(0))],
        20,
        2,
    )
    model = dm.correct(dde.Model(data, fnn(1, 10, 1)), None)
    model.fit(**QUIET)
    assert model.predict(data.train_x).mean() == pytest.approx(3, rel=1e-4)


def test_a_power_under_a_derivative_is_no_comparison():
    shift = dm.Parameter("c", 1.0)
    model = series(
        lambda t, u: jacobian((shift + t) ** 2 * u, t), 1 / (2 + GRID) ** 2, 1e-3, net=fnn(1, 8, 1)
    )
    assert model.fit(refine=False, **QUIET).parameters["c"] == pytest.approx(2, rel=0.03)
