"""Several runs as one, against least squares on their exact solutions."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from decays import TIMES, decays, measurements, reference, run_of

import deepxde_misspec as dm
from deepxde_misspec.expression.evaluation import program

pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")
J = dde.grad.jacobian


@pytest.fixture(scope="module")
def fitted():
    dde.config.set_default_float("float64")
    experiments = decays()
    experiments.fit(progress=False)
    return experiments


def test_the_fit_is_least_squares_on_all_runs(fitted):
    best, errors, level = reference()
    assert list(fitted.parameters) == ["k", "a/source", "b/source", "c/source"]
    assert np.all(abs(np.array(list(fitted.parameters.values())) - best) < 0.05 * errors)
    assert list(fitted.report.noise.values()) == pytest.approx([level] * 3, rel=0.01)
    t, y = TIMES[1], measurements()[1]
    assert np.std(fitted["b"].predict(t)[:, 0] - y) < 1.5 * level


@pytest.mark.parametrize(
    ("method", "slack"),
    [
        (lambda m: dm.laplace(m, 2000), 0.1),
        (lambda m: dm.ensemble(m, 60, progress=False), 0.3),
        pytest.param(lambda m: dm.hmc(m, 1000, 2, progress=False), 0.2, marks=pytest.mark.slow),
    ],
)
def test_posteriors_have_its_standard_errors(fitted, method, slack):
    posterior = method(fitted)
    assert [s.std for s in posterior.parameters.values()] == pytest.approx(reference()[1], slack)
    own = posterior["b"]
    assert np.array_equal(own.parameters["source"].draws, posterior.parameters["b/source"].draws)
    assert own.predict(TIMES[1]).mean == pytest.approx(fitted["b"].predict(TIMES[1]), abs=0.01)
    assert np.array_equal(*(posterior.noise[f"{n}/Observations 0"].draws for n in "ac"))
    with pytest.raises(TypeError, match=r"posterior\['a'\]"):
        posterior.predict(TIMES[0])


def test_nets_give_the_same_answer():
    experiments = decays(lambda: dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot normal"))
    best, errors, _ = reference()
    for refine in (False, True):
        assert experiments.fit(refine=refine, progress=False).refined == refine
        found = dm.laplace(experiments, 2000).parameters.values()
        assert np.all(abs(np.array([s.mean for s in found]) - best) < 0.3 * errors)
        assert [s.std for s in found] == pytest.approx(errors, rel=0.15)


@pytest.mark.slow
def test_nets_are_sampled_and_trained_too():
    experiments = decays(lambda: dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot normal"))
    experiments.fit(refine=False, progress=False)
    best, errors, _ = reference()
    found = dm.hmc(experiments, progress=False).parameters.values()
    assert [s.std for s in found] == pytest.approx(errors, rel=0.3)
    trained = dm.ensemble(experiments, 2, optimizer="adam", iterations=15_000, progress=False)
    assert trained.parameters["k"].mean == pytest.approx(best[0], rel=0.15)


def test_fits_and_posteriors_are_stored(fitted, tmp_path):
    posterior, fresh = dm.laplace(fitted, 50), decays()
    posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", fresh)
    assert np.array_equal(loaded["c"].predict([1.0]).draws, posterior["c"].predict([1.0]).draws)
    fresh.restore(fitted.save(tmp_path / "fit"))
    assert fresh.parameters == fitted.parameters and fresh.report == fitted.report
    assert fresh["a"].predict([0.5]) == fitted["a"].predict([0.5])
    for other in (dm.Experiments({n: fresh[n] for n in "ab"}), fresh["a"]):
        with pytest.raises(ValueError, match="different model"):
            dm.load(tmp_path / "posterior", other)


@pytest.mark.slow
def test_other_processes_give_the_same_members():
    here = dm.ensemble(decays, 3, progress=False)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = dm.ensemble(decays, 3, executor=pool, progress=False)
    assert there.parameters["k"].draws == pytest.approx(here.parameters["k"].draws, rel=1e-6)


def test_check_names_the_run_at_fault(fitted):
    assert not dm.check(fitted, progress=False).misspecified
    with pytest.warns(dm.warnings.DependentErrorsWarning):  # a bump is also one smooth error
        verdict = dm.check(decays(bump=0.12), progress=False)
    assert (verdict.misspecified, verdict.experiment) == (True, "b")
    assert verdict.experiments["b"] < 0.001 and "'b'" in repr(verdict)


@pytest.mark.usefixtures("by_collocation")
def test_runs_of_one_equation_share_its_programs():
    counts = []
    for count in (2, 6):
        k, noise = dm.Parameter("k", 1.0), dm.Noise()
        runs = {i: run_of(TIMES[0], measurements()[0], k, noise) for i in range(count)}
        program.cache_clear()
        dm.Experiments(runs).fit(progress=False)
        counts.append(program.cache_info().misses)
    assert counts[0] == counts[1] > 0


@pytest.mark.filterwarnings("ignore:The solution takes")
def test_one_law_is_found_for_all_runs_and_forecasts():
    s, noise, runs = dm.Discrepancy(lambda t, u: {"u": u}), dm.Noise(), {}

    def equation(t, u):
        return J(u, t) - u

    def logistic(t, start):
        return 2 / (1 + (2 / start - 1) * np.exp(-t))

    rng, domain = np.random.default_rng(0), dde.geometry.TimeDomain(0, 4)
    for start in (0.1, 1.0, 3.5):
        t = np.sort(rng.uniform(0, 4, 25))
        seen = dm.Observations(t, rng.normal(logistic(t, start), 0.01), noise=noise)
        runs[start] = dm.CorrectedModel(
            dm.CorrectedPDE(domain, equation, seen, discrepancy=s), dm.Spline()
        )
    posterior = dm.laplace(dm.Experiments(runs), progress=False)
    u = np.array([0.3, 1.5, 3.0])  # no single run sees them all
    learned = posterior.function()(u)[:, 0]
    assert np.all(abs(learned.mean - u**2 / 2) < 3 * learned.std) and learned.std.max() < 0.2
    assert dm.plot.discrepancy(posterior).get_xlim()[1] > 3
    law = dm.discover(posterior, engine="sums", candidates=3, progress=False)[0]
    assert law(u=u) == pytest.approx(u**2 / 2, rel=0.02)
    start = dde.icbc.IC(domain, lambda t: 0.5, lambda t, on: on)
    for source in (posterior, law):
        forecast = dm.simulate(source, dde.data.PDE(domain, equation, start, 4, 2), draws=5)
        assert forecast.predict([2.0]).mean == pytest.approx(logistic(2.0, 0.5), abs=0.02)


def test_the_default_discrepancy_is_each_runs_own():
    t, runs = np.linspace(0, 2, 40), {}
    for push in (-1.0, 2.0):
        y = np.random.default_rng(0).normal(push * t, 0.01)
        data = dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, 2), lambda t, u: J(u, t), dm.Observations(t, y, noise=0.01)
        )
        runs[push] = dm.CorrectedModel(data, dm.Spline())
    posterior = dm.laplace(dm.Experiments(runs), 100, progress=False)
    for push in runs:
        assert posterior[push].predict_discrepancy([1.0]).mean == pytest.approx(-push, abs=0.05)
    with pytest.raises(ValueError, match="do not share 's'"):
        dm.simulate(posterior, runs[2.0].data)


def test_what_cannot_be_fitted_as_one_is_refused():
    k, runs = dm.Parameter("k", 1.0), {}
    for dose in (1.0, 2.0):
        data = dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, 1),
            lambda t, u: J(u, t) + k * tf.sin(u) - dose,  # noqa: B023
            dm.Observations([0, 1], [1, 2]),
        )
        runs[dose] = dm.CorrectedModel(data, dm.Spline())
    with pytest.raises(ValueError, match="'1.0' uses a variable that has changed"):
        dm.Experiments(runs)
    with pytest.raises(ValueError, match="have one net"):
        dm.Experiments({"a": runs[2.0], "b": runs[2.0]})
    with pytest.raises(TypeError, match="expected a dict"):
        dm.Experiments(list(runs.values()))


def test_a_discrepancy_is_shared_as_one_object_with_one_name():
    def run(discrepancy):
        data = dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, 1),
            lambda t, u: [J(u, t, i=0), J(u, t, i=1)],
            dm.Observations([0, 1], [1, 2]),
            discrepancy=discrepancy,
        )
        return dm.CorrectedModel(data, dm.Spline(2))

    net, s = dde.nn.FNN([1, 4, 2], "tanh", "Glorot normal"), dm.Discrepancy(equations=0)
    with pytest.raises(ValueError, match="one `net` to two Discrepancy"):
        dm.Experiments({name: run(dm.Discrepancy(net=net)) for name in "ab"})
    with pytest.raises(ValueError, match="called 's' in the experiment 'a' and 's0' in 'b'"):
        dm.Experiments({"a": run(s), "b": run([s, dm.Discrepancy(equations=1)])})


def test_a_posterior_leaves_the_weights_of_a_run_alone():
    experiments = decays()
    experiments["a"].fit(progress=False)
    alone = experiments["a"].parameters
    assert dm.laplace(experiments).parameters["k"].mean == pytest.approx(reference()[0][0], 0.01)
    assert experiments["a"].parameters == alone


def pushed(orthogonal, equations):
    """Two runs of u' = -k u and v' = -v, where one equation of each also has a push of 0.5."""
    t, k, rng, runs = np.linspace(0, 3, 20), dm.Parameter("k", 1.0), np.random.default_rng(0), {}

    def equation(t, u):
        return [J(u, t, i=0) + (k if orthogonal else 1) * u[:, :1], J(u, t, i=1) + u[:, 1:]]

    for name, index in zip("ab", equations):
        exact = [2 * np.exp(-t) + 0.5 * (i == index) for i in range(2)]
        seen = [dm.Observations(t, rng.normal(u, 0.01), i, 0.01) for i, u in enumerate(exact)]
        s = dm.Discrepancy(equations=index, hidden=[6], orthogonal=orthogonal)
        data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, 3), equation, seen, discrepancy=s)
        runs[name] = dm.CorrectedModel(data, dm.Spline(2))
    return dm.Experiments(runs)


@pytest.mark.parametrize(
    ("orthogonal", "equations", "target"), [(True, (0, 0), "a/s"), (False, (0, 1), None)]
)
def test_laws_are_found_for_the_terms_of_single_runs(orthogonal, equations, target):
    options = {"engine": "sums", "operators": ["+"], "candidates": 1, "progress": False}
    laws = dm.discover(pushed(orthogonal, equations), target=target, **options)
    first = laws[: len(set(equations))]
    assert [law.equation for law in first] == sorted(set(equations))
    assert [law(t=1.0) for law in first] == pytest.approx([-0.5] * len(first), rel=0.05)
