"""Correlated errors, process noise and censoring, against their exact likelihoods."""

import deepxde as dde
import numpy as np
import pytest
from problems import fnn, jacobian
from scipy import optimize, stats

import deepxde_misspec as dm

pytestmark = pytest.mark.usefixtures("either_solver")

QUIET = {"progress": False}
T = np.sort(np.r_[0, np.random.default_rng(0).uniform(0, 6, 78), 6])


def decay(values, noise, net=None, t=T, **options):
    k = dm.Parameter("k", 1.0)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 6),
        lambda t, u: jacobian(u, t) + k * u,
        dm.Observations(t, values, noise=noise),
        40,
        discrepancy=None,
        **options,
    )
    return dm.CorrectedModel(data, net or dm.Spline())


def markov(rate, variance, seed=1):
    """An Ornstein-Uhlenbeck path at the times T, from zero."""
    path, rng = [0.0], np.random.default_rng(seed)
    for kept in np.exp(-rate * np.diff(T)):
        path.append(kept * path[-1] + rng.normal(0, np.sqrt(variance * (1 - kept**2))))
    return np.array(path)


FORCED = np.random.default_rng(2).normal(5 * np.exp(-0.5 * T) + markov(0.5, 0.2**2), 0.03)
CORRELATED = 5 * np.exp(-0.5 * T) + markov(3.0, 0.1**2)


def kalman(k, q):
    """The negative log likelihood of FORCED, with a flat prior on the first state."""
    mean, variance, total = FORCED[0], 0.03**2, 0.0
    for kept, y in zip(np.exp(-k * np.diff(T)), FORCED[1:]):
        mean, variance = kept * mean, kept**2 * variance + q**2 * (1 - kept**2) / (2 * k)
        total -= stats.norm.logpdf(y, mean, np.sqrt(variance + 0.03**2))
        gain = variance / (variance + 0.03**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total


def best_of(cost, start):
    """The minimum, and the standard error of its first entry."""
    best = optimize.minimize(cost, start, method="Nelder-Mead").x
    hessian = optimize.approx_fprime(best, lambda p: optimize.approx_fprime(p, cost, 1e-5), 1e-5)
    return best, np.linalg.inv(hessian)[0, 0] ** 0.5


def test_process_noise_has_the_estimates_of_a_kalman_filter():
    (k, q), error = best_of(lambda p: kalman(*p), [0.5, 0.2])
    model = decay(FORCED, 0.03, process_noise=True)
    report = model.fit(**QUIET)
    assert report.parameters["k"] == pytest.approx(k, abs=0.1 * error)
    assert next(iter(report.process_noise.values())) == pytest.approx(q, rel=0.05)
    assert dm.laplace(model, **QUIET).parameters["k"].std == pytest.approx(error, rel=0.15)


def test_process_noise_beside_an_algebraic_constraint_has_them_too():
    (k, q), error = best_of(lambda p: kalman(*p), [0.5, 0.2])
    rate = dm.Parameter("k", 1.0)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 6),
        lambda t, u: [dde.grad.jacobian(u, t, i=0) + u[:, 1:], u[:, 1:] - rate * u[:, :1]],
        dm.Observations(T, FORCED, 0, 0.03),
        discrepancy=None,
        process_noise=[0],
    )
    report = dm.CorrectedModel(data, dm.Spline(2)).fit(**QUIET)
    assert report.parameters["k"] == pytest.approx(k, abs=0.1 * error)
    assert list(report.process_noise.values()) == pytest.approx([q], rel=0.05)


@pytest.mark.parametrize("net", [dm.Spline, lambda: fnn(1, 16, 16, 1)])
def test_correlated_errors_have_the_estimates_of_generalised_least_squares(net):
    def cost(p):
        covariance = p[2] ** 2 * np.exp(-abs(T - T[:, None]) / abs(p[3]))
        return -stats.multivariate_normal.logpdf(CORRELATED, p[1] * np.exp(-p[0] * T), covariance)

    (k, _, _, tau), error = best_of(cost, [0.5, 5, 0.1, 0.3])
    model = decay(CORRELATED, dm.Noise(correlated=True), net())
    report = model.fit(**QUIET)
    assert report.parameters["k"] == pytest.approx(k, abs=0.3 * error)
    assert next(iter(report.correlation_time.values())) == pytest.approx(tau, rel=0.3)
    # Ours also allows for the doubt in τ.
    assert 0.9 * error < dm.laplace(model, **QUIET).parameters["k"].std < 3 * error


@pytest.mark.parametrize("side", ["limit", "ceiling"])
def test_a_censored_fit_has_the_greatest_likelihood(side):
    edge, sign = (1.0, 1) if side == "limit" else (3.0, -1)
    y = np.random.default_rng(0).normal(5 * np.exp(-0.5 * T), 0.2)
    cut = sign * y < sign * edge

    def cost(p):
        z = (np.where(cut, edge, y) - p[1] * np.exp(-p[0] * T)) / 0.2
        return np.where(cut, -stats.norm.logcdf(sign * z), z**2 / 2).sum()

    (k, _), error = best_of(cost, [0.5, 5])
    model = decay(np.where(cut, edge, y), dm.Noise(level=0.2, **{side: edge}))
    assert model.fit(**QUIET).parameters["k"] == pytest.approx(k, abs=0.05 * error)
    assert dm.laplace(model, **QUIET).parameters["k"].std == pytest.approx(error, rel=0.15)


def test_errors_that_were_taken_for_independent_are_pointed_out():
    with pytest.warns(dm.MisspecWarning) as caught:
        decay(CORRELATED, "unknown").fit(**QUIET)
    assert any("noise='auto'" in str(own.message) for own in caught)


@pytest.mark.parametrize("values", [CORRELATED, FORCED])
def test_auto_covers_passes_the_right_equation_and_is_stored(values, tmp_path):
    model = decay(values, "auto")
    posterior = dm.laplace(model, 200, **QUIET)
    lower, upper = posterior.parameters["k"].interval()
    assert lower < 0.5 < upper and not dm.check(model, **QUIET).misspecified
    posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", decay(values, "auto"))
    np.testing.assert_array_equal(loaded.predict(T).draws, posterior.predict(T).draws)
    restored = decay(values, "auto")
    restored.restore(model.save(tmp_path / "model"))
    assert restored.report.errors == model.report.errors
    again = dm.laplace(restored, 200, **QUIET).parameters["k"]
    assert again.std == pytest.approx(posterior.parameters["k"].std, rel=1e-3)


@pytest.mark.parametrize("method", [dm.ensemble, pytest.param(dm.hmc, marks=pytest.mark.slow)])
def test_the_posteriors_agree_under_correlated_errors(method):
    model = decay(CORRELATED, dm.Noise(correlated=True))
    first, other = (use(model, **QUIET).parameters["k"] for use in (dm.laplace, method))
    assert other.mean == pytest.approx(first.mean, abs=0.6 * first.std)
    assert other.std == pytest.approx(first.std, rel=0.5)


def test_a_forecast_spreads_as_the_process_noise_makes_it():
    model = decay(FORCED, 0.03, process_noise=True)
    posterior = dm.laplace(model, 200, **QUIET)
    start = dm.Observations([0], [0.0])
    data = dde.data.PDE(model.data.geom, model.data.pde, [start])
    spread = dm.simulate(posterior, data, draws=200, **QUIET).predict([6.0]).std
    k, (q,) = model.parameters["k"], model.report.process_noise.values()
    assert spread == pytest.approx(q / np.sqrt(2 * k), rel=0.2)
