"""A law as a corrected equation, and what the equation and the user say of it beforehand."""

import re

import deepxde as dde
import numpy as np
import pytest
import sympy
from problems import jacobian
from scipy.integrate import solve_ivp

import deepxde_misspec as dm
from deepxde_misspec.expression.typeset import Text, solved
from deepxde_misspec.symbolic.formulas.formula import Formula
from deepxde_misspec.symbolic.formulas.knowledge import Knowledge, OwnTerm
from deepxde_misspec.symbolic.law import interval_in_words
from deepxde_misspec.symbolic.laws import rankings_of

QUICK = {"engine": "sums", "progress": False}
T, SPAN = np.linspace(0, 6, 50), dde.geometry.TimeDomain(0, 6)
a, b, t, u, v, x = sympy.symbols("a b t u v x")
U, V = sympy.Function("u")(t), sympy.Function("v")(t)


def measured(rate, start, noise, unit=1.0, count=None):
    truth = solve_ivp(rate, (0, 6), start, t_eval=T, rtol=1e-10, atol=1e-12).y[:count]
    values = unit * np.random.default_rng(0).normal(truth, noise)
    return [dm.Observations(T, own, i, unit * noise) for i, own in enumerate(values)]


def of_state(t, u):
    return {"u": u}


def laws_of(equation, seen, s, outputs=None, **options):
    data = dm.CorrectedPDE(SPAN, equation, seen, discrepancy=s, outputs=outputs)
    return dm.discover(dm.CorrectedModel(data, dm.Spline(len(seen))), **QUICK | options)


def logistic_laws(unit=1.0, noise=0.02, **options):
    r, seen = dm.Parameter("r", 0.5), measured(lambda t, u: u * (1 - u), [0.05], noise, unit)
    return laws_of(lambda t, u: jacobian(u, t) - r * u, seen, dm.Discrepancy(of_state), **options)


def test_a_shared_term_is_one_law_of_two_equations():
    k = dm.Parameter("k", 1.0)
    seen = measured(
        lambda t, y: np.array([-1, 1]) * (0.8 * y[0] - 0.3 * y[1] ** 2), [2.0, 0.0], 0.005
    )
    s = dm.Discrepancy(lambda t, y: {"u": y[:, :1], "v": y[:, 1:]}, {0: -1, 1: 1})

    def equation(t, y):
        return [jacobian(y, t, i=0) + k * y[:, :1], jacobian(y, t, i=1) - k * y[:, :1]]

    laws = laws_of(equation, seen, s, ["u", "v"])
    law, rate = laws[0], sympy.Symbol("k")
    assert law.terms == {0: -law.expression, 1: law.expression}
    assert (factor := float(law.expression / v**2)) == pytest.approx(0.3, rel=0.02)
    expected = [U.diff(t) + rate * U - factor * V**2, V.diff(t) - rate * U + factor * V**2]
    assert [sympy.expand(own - other) for own, other in zip(law.equations, expected)] == [0, 0]
    assert str(laws).count("dv/dt = ") == str(laws).count("du/dt = ") >= 4
    written = rankings_of(laws)[0][0].written
    assert written.place([1, 0]) == "the equations for du/dt and dv/dt"


def test_the_range_of_a_state_that_is_not_measured_is_said_to_be_the_fits():
    seen = measured(lambda t, y: [y[1], -0.5 * y[1]], [0.0, 2.0], 0.005, count=1)
    seen.append(dm.Observations([0], [2.0], component=1))
    s = dm.Discrepancy(lambda t, y: {"speed": y[:, 1:]}, 0)

    def equation(t, y):
        return [jacobian(y, t, i=0), jacobian(y, t, i=1) + 0.5 * y[:, 1:]]

    laws = laws_of(equation, seen, s, operators=["*"], candidates=2)
    found = re.search(r"speed is not measured directly; .* from (\S+) to (\S+)\.", str(laws))
    assert list(map(float, found.groups())) == pytest.approx([2 * np.exp(-3), 2], rel=0.02)
    assert "The data cover" not in str(laws) and "below -" not in str(laws)


def test_the_weights_are_the_same_in_any_units_and_one_curve_is_listed_once():
    found = [logistic_laws(unit) for unit in (1.0, 3e4)]
    assert [own[0].template for own in found] == [sympy.Symbol("c0") * u**2] * 2
    assert found[0][0].weight == pytest.approx(found[1][0].weight, abs=0.03)
    grid = np.linspace(0.01, 2, 30)
    rates = [law.parameters["r"].mean * grid - law(grid) for law in found[0][:5]]
    assert all(abs(own - rates[0]).max() > 0.01 for own in rates[1:])


@pytest.mark.parametrize("free", [True, False])
def test_a_variant_takes_the_place_of_the_written_term(free):
    w = dm.Parameter("w", 3.0, lower=0) if free else 3.0
    seen = measured(lambda t, y: [y[1], -4 * np.sin(y[0])], [2.0, 0.0], 0.01, count=1)
    law = laws_of(lambda t, u: dde.grad.hessian(u, t) + w * u, seen, dm.Discrepancy(of_state))[0]
    values = {name: own.mean for name, own in law.parameters.items()}
    rest = sympy.expand(law.equations[0] - U.diff(t, 2)).subs(values)
    assert float(rest / sympy.sin(U)) == pytest.approx(4, rel=0.005)
    assert list(values.values()) == pytest.approx([4] * free, rel=0.005)


def test_accept_rules_laws_out():
    laws = logistic_laws(accept=lambda law: law(u=0.0) == 0 and not law.expression.is_polynomial())
    assert all(law(u=0.0) == 0 and not law.expression.is_polynomial() for law in laws)
    assert sum(law.weight for law in laws) + laws.unlisted + laws.unexplained == pytest.approx(1)
    with pytest.raises(ValueError, match="`accept` refuses every formula"):
        logistic_laws(accept=lambda law: False)
    with pytest.raises(TypeError, match="`accept` is 3"):
        logistic_laws(accept=3)


@pytest.mark.filterwarnings("ignore::deepxde_misspec.warnings.ExtrapolationWarning")
def test_the_bounds_of_a_function_hold_for_its_laws():
    g, seen = dm.Function("g", lower=0), measured(lambda t, u: -u * (1 - u / 3), [2.5], 0.005)
    laws = laws_of(lambda t, u: jacobian(u, t) + u * g(u), seen, None)
    grid = np.linspace(0.01, 30, 200)
    assert laws[0]([1.5, 6.0]) == pytest.approx([0.5, 0], abs=0.02)
    assert all(law(grid).min() >= 0 and law.expression.subs(u, 12) >= 0 for law in laws[:5])
    assert not laws[0].equations[0].has(sympy.Function("g")) and "none of these" not in str(laws)
    far = dde.data.PDE(SPAN, lambda t, u: jacobian(u, t) + u * g(u), dm.Observations([0], [6.0]))
    assert dm.simulate(laws[0], far).predict([6.0]).draws.max() < 6.001


def test_a_rejection_that_no_function_of_the_inputs_mends_is_said():
    seen = measured(lambda t, u: -0.2 * u + 0.2 * np.sin(7 * t), [2.0], 0.02)
    with pytest.warns(dm.warnings.LackOfFitWarning, match="A state or a delay may be missing"):
        laws = laws_of(
            lambda t, u: jacobian(u, t) + 0.2 * u,
            seen,
            dm.Discrepancy(of_state),
            operators=["+", "*"],
        )
    assert laws.unexplained > 0.9


COLUMNS = {"u": np.linspace(1, 2, 20), "v": np.linspace(3, 2, 20)}


def log_prior(knowledge, template, **values):
    formula = Formula.from_template(
        template, list(COLUMNS), {a: values.get("a", 1), b: values.get("b", 1)}
    )
    return knowledge.penalised(formula).log_prior + knowledge.credit(formula)


def test_the_prior_minds_poles_signs_and_the_written_terms():
    plain, saturation = Knowledge(COLUMNS), a * u * v / (b + u)
    far, near, nearer = (log_prior(plain, saturation, b=-pole) for pole in (9, 2.8, 2.1))
    assert log_prior(plain, saturation) == far > near > nearer
    assert log_prior(plain, saturation, b=1e5) < near  # it has run off to a product
    positive = Knowledge(COLUMNS, kept_positive=[(["u"], -1.0)])
    assert (
        log_prior(positive, a * v) < log_prior(positive, a * v, a=-1) == log_prior(positive, a * u)
    )
    written = Knowledge(COLUMNS, [OwnTerm(sympy.S.One, u * v, {})])
    assert log_prior(written, saturation) > far
    assert log_prior(written, a * u / (b + u)) == log_prior(plain, a * u / (b + u))


W = sympy.Function("u")(x, t)


@pytest.mark.parametrize(
    ("residual", "coordinates", "text"),
    [
        (U.diff(t) - a * U + 0.5 * U**2, "t", "du/dt = a·u - 0.5·u²"),
        (a * U.diff(t, 2) + sympy.sin(U), "t", "d²u/dt² = -sin(u)/a"),
        (U.diff(t) + 2.5 * U / (0.25 + U), "t", "du/dt = -2.5·u/(u + 0.25)"),
        (U.diff(t) + a * U * V / 763 - U / (2 * b), "t", "du/dt = u/(2·b) - a·u·v/763"),
        (U.diff(t) ** 2 - U ** sympy.Float(1.5), "t", "(du/dt)² - u^1.5 = 0"),
        (W.diff(t) + W * W.diff(x) - b * W.diff(x, 2), "xt", "∂u/∂t = b·∂²u/∂x² - u·∂u/∂x"),
    ],
)
def test_an_equation_is_solved_for_its_leading_derivative(residual, coordinates, text):
    assert Text(coordinates).equation(*solved(residual, coordinates)) == text


def test_an_interval_that_misses_its_own_estimate_is_not_shown():
    draws = dm.Samples(np.linspace(1, 3, 201))
    assert interval_in_words(2.0, draws) == "1.05 to 2.95"
    assert interval_in_words(1.0, draws) == "1.05 to 2.95"  # as on a bound
    assert interval_in_words(0.5, draws) == "not determined"
