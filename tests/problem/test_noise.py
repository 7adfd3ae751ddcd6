"""Each kind of noise, against SciPy's densities and their maxima."""

import warnings

import deepxde as dde
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy import optimize, stats

import deepxde_misspec as dm
from deepxde_misspec.posterior.hmc.density import ON_TENSORS
from deepxde_misspec.problem.likelihoods import KINDS

pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")
T = np.linspace(0, 4, 40)
DENSITIES = {
    "normal": (3.0, lambda m, level: stats.norm(m, level)),
    "proportional": (0.15, lambda m, level: stats.norm(m, level * abs(m))),
    "lognormal": (0.3, lambda m, level: stats.lognorm(level, scale=m)),
    "counts": (1.0, lambda m, level: stats.poisson(m)),
    "robust": (2.0, lambda m, level: stats.t(4, m, level)),
}


def cost(kind, m, y, level):
    density = DENSITIES[kind][1](m, level)
    return -(density.logpmf(y) if kind == "counts" else density.logpdf(y))


def drawn(kind):
    level, density = DENSITIES[kind]
    return density(100 * np.exp(-1.2 * T), level).rvs(random_state=3).astype(float), level


def decay(y, noise, net=None, t=T):
    k = dm.Parameter("k", 0.5)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 4),
        lambda t, u: dde.grad.jacobian(u, t) + k * u,
        [dm.Observations(t, y, noise=noise)],
        num_domain=50,
        discrepancy=None,
    )
    return dm.CorrectedModel(data, net or dm.Spline())


def exact_posterior(kind, y, level):
    """The mode of k, and its standard deviation by quadrature."""

    def total(p):
        return cost(kind, p[1] * np.exp(-p[0] * T), y, level).sum(axis=-1)

    best = optimize.minimize(total, [1.2, 100], method="Nelder-Mead", options={"xatol": 1e-6}).x
    grid = np.array(np.meshgrid(*(np.linspace(0.6, 1.5, 150) * p for p in best)))
    weights = np.exp(total(best) - total(grid[..., None]))
    return best[0], np.sqrt(np.cov(grid[0].ravel(), aweights=weights.ravel(), ddof=0))


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_has_its_density_and_its_derivatives(kind):
    (y, level), likelihood = drawn(kind), KINDS[kind]
    m = 100 * np.exp(-1.2 * T)
    other = level if kind == "counts" else 1.3 * level
    change = likelihood.cost(1.1 * m, y, other) - likelihood.cost(m, y, level)
    assert change == pytest.approx(cost(kind, 1.1 * m, y, other) - cost(kind, m, y, level))
    for values in (m, m - 30):  # the second is partly impossible
        r, slope = likelihood.deviance(values, y, level)
        ends = [likelihood.deviance(values + step, y, level)[0] for step in (1e-6, -1e-6)]
        assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-3)
        assert r * slope == pytest.approx(likelihood.score(values, y, level))
    many = np.full(40_000, 6.0)
    y = likelihood.drawn(many, level, np.random.default_rng(0))
    information = np.mean(likelihood.score(many, y, level) ** 2)
    assert information == pytest.approx(likelihood.spread(many, y, level)[0] ** -2, rel=0.05)
    assert likelihood.squares(many, y, level).mean() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_has_the_same_density_on_tensors(kind):
    (y, level), likelihood = drawn(kind), KINDS[kind]
    m = 100 * np.exp(-1.2 * T)
    found = likelihood.cost(tf.constant(m), y, tf.constant(level, tf.float64), ON_TENSORS)
    assert np.asarray(found) == pytest.approx(likelihood.cost(m, y, level))


@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_the_fit_has_the_greatest_likelihood(kind):
    y, level = drawn(kind)
    best, error = exact_posterior(kind, y, level)
    model = decay(y, dm.Noise(kind, level))
    posterior = dm.laplace(model, 2000, progress=False)
    assert model.parameters["k"] == pytest.approx(best, abs=0.05 * error)
    assert posterior.parameters["k"].std == pytest.approx(error, rel=0.2)
    new = posterior.predict([1.0], noise=True)
    wanted = DENSITIES[kind][1](posterior.predict([1.0]).mean.item(), level).interval(0.8)
    assert np.ravel(new.interval(0.8)) == pytest.approx(wanted, rel=0.08)
    estimated = decay(y, dm.Noise(kind)).fit(progress=False)
    assert estimated.noise["Observations 0"] == pytest.approx(level, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("spline", [True, False])
@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_samplers_and_check_follow_the_kind(kind, spline):
    y, level = drawn(kind)
    best, error = exact_posterior(kind, y, level)
    net = None if spline else dde.nn.FNN([1, 24, 24, 1], "tanh", "Glorot normal")
    model = decay(y, dm.Noise(kind), net)
    model.fit(refine=False, progress=False)
    # A net's members take minutes where the noise spans decades.
    method = dm.ensemble if spline or kind == "robust" else dm.laplace
    members = method(model, 60, progress=False)
    model.fit(progress=False)  # on a net alone, chains for an ODE's rate mix badly and say so
    for posterior in (dm.hmc(model, progress=False), members):
        assert posterior.parameters["k"].mean == pytest.approx(best, abs=0.6 * error)
        assert posterior.parameters["k"].std == pytest.approx(error, rel=0.4)
    assert not dm.check(model, progress=False).misspecified
    # An offset is also one error that all readings share, which `check` may rightly point out.
    with warnings.catch_warnings(action="ignore", category=dm.warnings.DependentErrorsWarning):
        assert dm.check(decay(y + 12, dm.Noise(kind), net), progress=False).misspecified


def test_outliers_are_named_or_discounted():
    y = drawn("normal")[0] / 3 + 200 / 3 * np.exp(-1.2 * T)
    y[[2, 11, 12, 30]] += [np.nan, 25, 30, 20]
    with pytest.warns(
        dm.MisspecWarning, match=r"gross outliers.*rows 11, 12, 30 of Observations 0"
    ):
        assert decay(y, "unknown").fit(progress=False).parameters["k"] < 1.1
    report = decay(y, dm.Noise("robust")).fit(progress=False)
    assert report.outliers == {"Observations 0": [11, 12, 30]} and "[11, 12, 30]" in repr(report)
    assert report.parameters["k"] == pytest.approx(1.2, abs=0.03)


@pytest.mark.parametrize(
    ("kind", "value"), [("lognormal", 0), ("proportional", 0), ("counts", -1), ("counts", 1.5)]
)
def test_impossible_values_are_refused(kind, value):
    with pytest.raises(ValueError, match=f"`values` holds {value} in row 2, which '{kind}' noise"):
        dm.Observations([0, 1, 2], [np.nan, 3, value], noise=dm.Noise(kind))


def test_missing_values_are_left_out():
    table = pd.DataFrame({"t": [0, 1, 2, 3], "y": pd.array([5, None, 7, 8], dtype="Int64")})
    for values in (table.y, table[["y"]], [5, None, 7, 8], table.y.astype(object)):
        seen = dm.Observations(table.t, values, noise=pd.Series([1, 1, 2, np.nan]))
        assert np.hstack([seen.points, seen.values]).tolist() == [[0, 5], [2, 7]]
        assert seen.noise.tolist() == [1, 2]
