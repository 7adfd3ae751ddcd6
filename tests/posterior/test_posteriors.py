"""The three posteriors, against one that is known exactly and against manufactured truths."""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, error, fnn, growth_model, jacobian, logistic
from scipy import stats

import deepxde_misspec as dm
from deepxde_misspec.backend.operations import POINT_COUNTS
from deepxde_misspec.posterior.diagnostics import mixing
from deepxde_misspec.posterior.hmc import chain

QUIET = {"progress": False}
T = np.linspace(0, 1, 12)
Y = np.random.default_rng(0).normal(0.7 * T - 0.4 * T**2, 0.1 + 0.1 * T)


def linear_model(noise=0.1 + 0.1 * T, **bounds):
    """u' = a + 2 b t with u(0) = 0, so u = a t + b t²: a regression with normal priors."""
    a, b = (
        dm.Parameter("a", 0.5, prior=(0.5, 0.3)),
        dm.Parameter("b", 0.0, prior=(0, 0.5), **bounds),
    )
    span = dde.geometry.TimeDomain(0, 1)
    conditions = [
        dm.Observations(T, Y, noise=noise),
        dde.icbc.IC(span, lambda t: 0, lambda t, on: on),
    ]
    data = dm.CorrectedPDE(
        span, lambda t, u: jacobian(u, t) - a - 2 * b * t, conditions, 20, 2, discrepancy=None
    )
    model = dm.CorrectedModel(data, fnn(1, 12, 1))
    model.fit(refine=False, **QUIET)  # a spline's posteriors have their own tests
    return model


def exact_posterior():
    design = np.column_stack([T, T**2]) / (0.1 + 0.1 * T[:, None])
    precision = np.diag([0.3**-2, 0.5**-2])
    covariance = np.linalg.inv(design.T @ design + precision)
    return covariance @ (design.T @ (Y / (0.1 + 0.1 * T)) + precision @ [0.5, 0]), covariance


METHODS = {
    "laplace": lambda model: dm.laplace(model, 2000, **QUIET),
    "ensemble": lambda model: dm.ensemble(model, 200, **QUIET),
    "hmc": lambda model: dm.hmc(model, 3000, 2, **QUIET),
    "nuts": lambda model: dm.hmc(model, 2000, 2, sampler="nuts", **QUIET),
}


@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=pytest.mark.slow) if m == "ensemble" else m for m in METHODS]
)
def test_the_exact_gaussian_posterior_is_matched(method):
    posterior = METHODS[method](linear_model())
    mean, covariance = exact_posterior()
    count = min(posterior.diagnostics.draws, posterior.diagnostics.ess or np.inf)
    assert posterior.diagnostics.converged and not posterior.diagnostics.warnings
    found = [posterior.parameters["a"], posterior.parameters["b"], posterior.predict([1.0])[0, 0]]
    for samples, row in zip(found, np.array([[1, 0], [0, 1], [1, 1]])):
        variance = row @ covariance @ row
        assert abs(samples.mean - row @ mean) < 4 * np.sqrt(variance / count)
        # A chain's squares mix more slowly than its values, and have their own effective size.
        squares = (samples.draws - samples.mean).reshape(posterior.diagnostics.chains, -1, 1) ** 2
        effective = count if posterior.diagnostics.ess is None else min(count, mixing(squares)[1])
        assert effective >= (200 if method == "ensemble" else 1000)
        assert abs(samples.std**2 / variance - 1) < 4 * np.sqrt(2 / effective)


def test_hmc_samples_a_posterior_that_a_bound_cuts_off():
    b = dm.hmc(linear_model(lower=0), 1000, 2, **QUIET).parameters["b"]
    mean, covariance = exact_posterior()
    std = np.sqrt(covariance[1, 1])
    exact = stats.truncnorm(-mean[1] / std, np.inf, mean[1], std)
    assert b.draws.min() >= 0
    assert (b.mean, b.std) == pytest.approx((exact.mean(), exact.std()), rel=0.15)


@pytest.mark.parametrize("method", [dm.laplace, dm.ensemble, dm.hmc])
def test_unknown_noise_is_recovered_and_widens_new_measurements(method):
    model = growth_model(0.02, known=False)
    posterior = method(model, **QUIET)
    noise = posterior.noise["Observations 0"]
    actual = np.std(model.data.bcs[0].values - logistic(GRID))
    assert noise.mean == pytest.approx(actual, rel=0.1)
    assert noise.mean == pytest.approx(model.report.noise["Observations 0"], rel=0.06)
    assert 0.06 < noise.std / noise.mean < 0.2  # about 1 / sqrt(2 × 37)
    u, new = posterior.predict(GRID), posterior.predict(GRID, noise=True)
    assert np.mean(new.std**2 - u.std**2) == pytest.approx(noise.mean**2, rel=0.2)
    apart = [posterior.predict([t], noise=1.0).draws.ravel() for t in np.linspace(0.2, 0.8, 60)]
    assert np.std(np.diff(apart, axis=0)) == pytest.approx(2**0.5, rel=0.15)  # as if independent
    assert posterior.diagnostics.converged and "noise of Observations 0" in str(posterior)
    assert error(posterior.function()(u=logistic(GRID)).mean, 4 * logistic(GRID) ** 2) < 0.1


def test_collocation_points_are_not_data():
    few, many = (
        dm.laplace(growth_model(0.01, num_domain=count), **QUIET)
        .predict_discrepancy(GRID)
        .std.mean()
        for count in (40, 160)
    )
    assert many == pytest.approx(few, rel=0.2)


@pytest.mark.parametrize("noise", [None, 0.01])
def test_members_differ_follow_the_seed_and_share_one_trace(noise):
    traces = []

    def equation(t, u):
        traces.append(None)
        return jacobian(u, t) - 4 * u

    model = growth_model(noise, equation=equation)
    model.fit(**QUIET)
    before, counts, draws = model.predict(GRID), [], []
    for members, seed in ((2, 0), (5, 0), (2, 1)):
        traces.clear()
        posterior = dm.ensemble(model, members, seed, **QUIET)
        counts.append(len(traces))
        draws.append(posterior.predict_discrepancy(GRID).draws)
    assert counts[0] == counts[1] <= len(POINT_COUNTS)  # the traces of one reading
    np.testing.assert_array_equal(draws[0], draws[1][:2])
    assert len(np.unique(np.concatenate(draws[1:])[:, 0, 0])) == 7
    np.testing.assert_array_equal(model.predict(GRID), before)


@pytest.mark.usefixtures("by_collocation")
def test_a_member_that_fails_is_retried_or_left_out(monkeypatch):
    from deepxde_misspec.posterior.gaussian.ensemble import _Member

    working = _Member._perturbed

    def failing(self, own, rng, noise):
        _, _, member, attempt = rng.bit_generator.seed_seq.entropy
        if member == 0 or (member, attempt) == (1, 1):
            raise FloatingPointError("it blew up")
        return working(self, own, rng, noise)

    monkeypatch.setattr(_Member, "_perturbed", failing)
    with pytest.warns(dm.MisspecWarning, match="1 of 4 members failed.*it blew up"):
        found = dm.ensemble(growth_model(0.01), 4, **QUIET).diagnostics
    assert (found.draws, found.failed, found.retried, found.converged) == (3, 1, 2, False)


def test_the_papers_adam_is_an_option():
    posterior = dm.ensemble(
        growth_model(), 2, optimizer="adam", iterations=3000, learning_rate=0.01, **QUIET
    )
    u = posterior.predict(GRID)
    assert error(u.mean, logistic(GRID)) < 0.05 and u.std.min() > 0


def test_the_papers_sampler_is_an_option_and_is_found_wanting():
    settings = {"prior": "standard", "leapfrog_steps": 5, "target_acceptance": 0.6, "xla": False}
    with pytest.warns(dm.MisspecWarning, match="HMC has not converged.*Raise `draws`"):
        posterior = dm.hmc(growth_model(0.01), 50, 2, warmup=50, **settings, **QUIET)
    assert not posterior.diagnostics.converged
    assert error(posterior.predict(GRID).mean, logistic(GRID)) < 0.05


@pytest.mark.usefixtures("by_collocation")
def test_a_chain_that_cannot_move_is_called_stuck(monkeypatch):
    def walled(self, w):  # finite at the mode alone
        return tf.where(tf.reduce_all(w == 0), w[0], np.nan), tf.zeros_like(w)

    monkeypatch.setattr(chain.Chain, "_with_gradient", walled)
    with pytest.warns(dm.MisspecWarning) as caught:
        found = dm.hmc(growth_model(0.01), 50, 2, warmup=0, xla=False, **QUIET).diagnostics
    text = " ".join(str(warning.message) for warning in caught)
    assert "stuck" in text and "not finite" in text
    assert not found.converged and found.divergences == found.trajectories == 3 * found.draws


@pytest.mark.parametrize(
    ("sampler", "cap", "limit"),
    [("nuts", "_MAX_DEPTH", "maximum tree depth"), ("hmc", "_MAX_LEAPFROG", "most leapfrog steps")],
)
def test_trajectories_that_are_cut_short_are_reported(monkeypatch, sampler, cap, limit):
    model, options = linear_model(), {"sampler": sampler, "xla": False, **QUIET}
    with pytest.warns(dm.MisspecWarning, match="has not converged.*data better.$"):
        assert dm.hmc(model, 20, 1, warmup=30, **options).diagnostics.truncated == 0
    monkeypatch.setattr(chain, cap, 1)
    with pytest.warns(dm.MisspecWarning, match=f"of 20 trajectories were cut short at the {limit}"):
        # Without warm-up the step stays short, and a single one comes nowhere near a turn.
        found = dm.hmc(model, 20, 1, warmup=0, **options).diagnostics
    assert found.truncated > 15 and f"{found.truncated} of 20" in repr(found).split("Warning")[0]


def test_hmc_goes_on_without_xla_if_it_does_not_compile_in_time(monkeypatch):
    monkeypatch.setattr(chain, "_COMPILE_SECONDS", 0.0)
    with pytest.warns(dm.MisspecWarning, match="XLA did not compile"):
        posterior = dm.hmc(linear_model(), 150, 2, warmup=50, **QUIET)
    assert posterior.parameters["a"].mean == pytest.approx(exact_posterior()[0][0], abs=0.06)


def test_an_operator_is_read_once_for_each_prediction_and_not_for_each_draw():
    traces = []

    def slope(t, u):
        traces.append(None)
        return jacobian(u, t)

    posterior = dm.laplace(growth_model(), 5, **QUIET)
    for t in (GRID, GRID[:7]):
        assert error(posterior.predict(t, slope).mean, 4 * logistic(t) * (1 - logistic(t))) < 1e-3
    assert len(traces) == 2 * len(POINT_COUNTS)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: dm.ensemble(m, 1), "`members` must be at least 2"),
        (lambda m: dm.ensemble(m, optimizer="sgd"), "`optimizer` must be one of"),
        (lambda m: dm.hmc(m, chains=0), "`chains` must be at least 1"),
        (lambda m: dm.hmc(m, target_acceptance=80), "`target_acceptance` must lie between"),
        (lambda m: dm.laplace(m, seed=-1), "`seed` must be at least 0"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(None)
