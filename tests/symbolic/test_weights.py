"""What the weights of laws mean, the user's own forms, and forecasts by all the laws."""

import deepxde as dde
import numpy as np
import pytest
import sympy
from problems import jacobian
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import deepxde_misspec as dm
from deepxde_misspec.symbolic.search.forms import as_forms

QUICK = {"engine": "sums", "progress": False}
SPAN, T = dde.geometry.TimeDomain(0, 4), np.linspace(0, 4, 30)


def solved(rate, start, t=T):
    return solve_ivp(rate, (0, t[-1]), start, t_eval=t, rtol=1e-9, atol=1e-12).y


def growth(t, u):
    return jacobian(u, t)


def loss_model(rate, noise, unit=1.0, seed=0):
    y = unit * np.random.default_rng(seed).normal(solved(rate, [2.0])[0], noise)
    seen = [dm.Observations([0], [2 * unit]), dm.Observations(T, y, noise="unknown")]
    s = dm.Discrepancy(lambda t, u: {"u": u}, hidden=[12, 12])
    return dm.CorrectedModel(dm.CorrectedPDE(SPAN, growth, seen, discrepancy=s), dm.Spline()), y


def uptake(t, u):
    return -u / (1 + u)


def test_forms_are_refitted_as_a_solver_would_and_weighed_in_any_units():
    forms = ["lambda*u/(K + u)", sympy.sympify("a*u**n"), "k*u^3"]
    weights = []
    for unit in (1.0, 1e6):
        model, y = loss_model(uptake, 0.01, unit)
        laws = dm.discover(model, forms=forms, operators=["+"], candidates=1, **QUICK)
        found = {str(law.template): law for law in laws}
        weights.append(found["lambda*u/(K + u)"].weight / found["a*u**n"].weight)
        assert found["k*u**3"].weight < 1e-6 and "k*u**3" in str(laws)
    best = least_squares(
        lambda p: solved(lambda t, u: -p[0] * u / (p[1] + u), [2.0])[0] - y / unit, [1, 1]
    )
    own = found["lambda*u/(K + u)"]
    assert own.expression.subs("u", unit) / unit == pytest.approx(best.x[0] / (best.x[1] + 1), 1e-3)
    assert own.intervals["K"][0] < unit < own.intervals["K"][1]
    assert weights[0] == pytest.approx(weights[1], rel=0.15)


@pytest.mark.parametrize(
    "form",
    [
        "__import__('os').getcwd()",
        "u.real",
        "a*u +",
        "gamma(u)",
        "9**9**9",
        3,
        sympy.tan(sympy.Symbol("u")),
    ],
)
def test_a_form_is_never_run(form):
    with pytest.raises(ValueError, match="`forms` holds"):
        as_forms([form], ["u"])


def test_a_poor_list_has_no_confident_winner():
    model, _ = loss_model(lambda t, u: -u * (1 + 0.25 * np.sin(5 * u)) / 2, 0.01)
    with pytest.warns(dm.MisspecWarning, match="No formula explains"):
        laws = dm.discover(model, operators=["+"], **QUICK)
    assert laws.unexplained > 0.5 > laws[0].weight and "none of these" in str(laws)


def test_the_laws_of_two_equations_are_found_together_on_a_short_noisy_record():
    t = np.linspace(0, 10, 30)
    truth = solved(lambda t, y: [y[0] - 0.6 * y[0] * y[1], 0.4 * y[0] * y[1] - y[1]], [5.0, 1.0], t)
    y = np.random.default_rng(0).normal(truth, 0.05 * truth.std(axis=1, keepdims=True))
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 10),
        lambda t, y: [jacobian(y, t, i=0) - y[:, :1], jacobian(y, t, i=1) + y[:, 1:]],
        [dm.Observations(t, own, i, "unknown") for i, own in enumerate(y)],
        discrepancy=dm.Discrepancy(lambda t, y: {"a": y[:, :1], "b": y[:, 1:]}),
    )
    laws = dm.discover(dm.CorrectedModel(data, dm.Spline(2)), **QUICK)
    assert [str(law.template) for law in laws[:2]] == ["a*b*c0"] * 2
    assert [law(1.0, 1.0) for law in laws[:2]] == pytest.approx([0.6, -0.4], rel=0.03)
    assert min(law.weight for law in laws[:2]) > 0.5


@pytest.mark.filterwarnings("ignore:The solution takes")
def test_a_forecast_by_all_laws_shows_the_doubt_about_the_form():
    laws = dm.discover(loss_model(uptake, 0.04)[0], **QUICK)
    span = dde.geometry.TimeDomain(0, 2)
    far = dde.data.PDE(span, growth, dm.Observations([0], [6.0]), 4)
    one, every = (dm.simulate(own, far, progress=False).predict([2.0]) for own in (laws[0], laws))
    lower, upper = every.interval()
    assert laws.ambiguous and every.std > 1.5 * one.std
    assert lower < solved(uptake, [6.0], np.array([2.0]))[0] < upper


@pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")
@pytest.mark.parametrize(
    ("runs", "warning"), [(1, "depends on the coordinates alone"), (2, "no law is right")]
)
def test_a_forecast_says_what_is_amiss_with_its_free_share(runs, warning):
    y = solved(lambda t, u: -u * (1 + 0.25 * np.sin(5 * u)) / 2, [2.0])[0]
    models = {}
    for seed in range(runs):
        seen = dm.Observations(T, np.random.default_rng(seed).normal(y, 0.01), noise=0.01)
        models[seed] = dm.CorrectedModel(dm.CorrectedPDE(SPAN, growth, seen), dm.Spline())
    fitted = dm.Experiments(models) if runs > 1 else models[0]
    laws = dm.discover(fitted, lambda t, u: {"u": u}, operators=["+"], candidates=1, **QUICK)
    for weights in laws._outcome.ranking.weights:  # half for the laws, half for the free term
        weights.candidates, weights.unexplained = (
            np.eye(len(weights.candidates))[weights.order[0]],
            1,
        )
    new = dde.data.PDE(SPAN, growth, dm.Observations([0], [1.0]), 4)
    forecast = dm.simulate(laws, new, draws=6, progress=False)
    assert any(warning in own for own in forecast.diagnostics.warnings)
    assert forecast.function()(u=1.0).draws == pytest.approx(0.5, abs=0.2)
