"""`discover` from end to end, and the plots of its laws."""

import deepxde as dde
import numpy as np
import pytest
import sympy
from problems import GRID, error, fnn, growth, growth_model, jacobian, logistic, of_state

import deepxde_misspec as dm
from deepxde_misspec.symbolic.bending import bent
from deepxde_misspec.symbolic.formulas.formula import Formula

FEW = {"candidates": 4, "engine": "operon", "progress": False}
TIME = dde.geometry.TimeDomain(0, 1)
U = sympy.Symbol("u")


def coefficients(expression, symbol=U):
    return [float(c) for c in sympy.Poly(expression, symbol).all_coeffs()]


@pytest.mark.slow
def test_a_law_has_its_interval_and_forecasts_another_initial_value():
    posterior = dm.laplace(growth_model(0.01), progress=False)
    laws = dm.discover(posterior, edges=True, **FEW)
    law, (lower, upper) = laws[0], laws[0].intervals["c0"]
    assert law.template == sympy.Symbol("c0") * U**2 and lower < 4 < upper < lower + 0.2
    assert sum(law.weight for law in laws) + laws.unlisted + laws.unexplained == pytest.approx(1)
    assert laws.engine == "operon" and 0 < laws.unexplained < 0.1 and len(laws) == 6
    assert (
        laws.ranges["u"] == pytest.approx((0.1, 0.86), abs=0.02) and "<math" in laws._repr_html_()
    )
    assert law(u=[1.0, 2.0]) == pytest.approx([4, 16], rel=0.02) and "u^{2}" in law.latex
    low, high = (float(edge.subs(U, 0.5)) for edge in laws.edges[0])
    assert 0.9 < low < high < 1.1
    assert str(dm.discover(posterior, edges=False, **FEW)) in str(laws)

    ahead = dde.data.PDE(TIME, growth, dm.Observations([0], [0.2]), 40, 2)
    with pytest.warns(dm.MisspecWarning, match="outside the range"):
        forecast = dm.simulate(law, ahead, draws=10, progress=False)
    assert error(forecast.predict(GRID).mean, logistic(GRID, 0.2)) < 0.02

    assert np.allclose(dm.plot.laws(laws).lines[1].get_ydata()[-1], 4 * logistic(1) ** 2, rtol=0.05)
    ax = dm.plot.tradeoff(laws)
    assert ax.lines[1].get_xdata() == law.complexity
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert ax.texts[0].get_text() == "1" and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_doubted_term_is_replaced_in_other_inputs(either_float):
    model = growth_model(discrepancy=dm.Discrepancy())
    laws = dm.discover(model, of_state, lambda t, u: -4 * u, **FEW)
    assert coefficients(laws[0].expression) == pytest.approx([4, -4, 0], rel=1e-3)


@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_a_law_comes_with_the_parameters_that_were_refitted_with_it():
    rate = dm.Parameter("rate", 1.0)
    model = growth_model(0.003, equation=lambda t, u: jacobian(u, t) - rate * u)
    laws, u = dm.discover(model, **FEW), np.linspace(0.2, 0.8, 7)
    whole = laws[0].parameters["rate"].mean * u - laws[0](u)
    np.testing.assert_allclose(whole, 4 * u * (1 - u), atol=0.03)
    assert list(laws[0].parameters) == ["rate"] and "rate = " in str(laws)


def test_the_first_law_for_a_right_equation_is_zero():
    model = growth_model(0.01, equation=lambda t, u: growth(t, u) + 4 * u**2)
    assert dm.discover(model, **FEW)[0].expression == 0


def test_formulas_that_the_data_cannot_tell_apart_are_said_to_be_so():
    laws = dm.discover(growth_model(0.15), candidates=8, progress=False)
    assert laws.ambiguous and "cannot tell" in str(laws) and laws[0].weight < 0.9
    assert laws.ranges["u"][1] <= laws.agreement["u"][1] < 2 and "laws differ" in str(laws)


@pytest.mark.slow
def test_a_function_inside_a_derivative():
    diffusivity = dm.Function("K", lower=0)

    def equation(x, u):  # u = x² and K = 2 + 3 u
        return jacobian(diffusivity(u) * jacobian(u, x), x) - 4 - 18 * x**2

    line = dde.geometry.Interval(0, 1)
    data = dm.CorrectedPDE(line, equation, dm.Observations(GRID, GRID**2), 40, 2, discrepancy=None)
    laws = dm.discover(dm.CorrectedModel(data, fnn(1, 16, 16, 1)), target=diffusivity, **FEW)
    assert coefficients(laws[0].expression) == pytest.approx([3, 2], rel=1e-3)


@pytest.mark.slow
def test_each_equation_of_a_system_gets_its_own_laws():
    observed = [dm.Observations(GRID, np.sin(3 * GRID)), dm.Observations(GRID, np.cos(3 * GRID), 1)]
    s = dm.Discrepancy(lambda t, y: {"a": y[:, :1], "b": y[:, 1:]}, hidden=[12, 12])
    data = dm.CorrectedPDE(
        TIME, lambda t, y: [jacobian(y, t, i=0), jacobian(y, t, i=1)], observed, 30, discrepancy=s
    )
    model = dm.CorrectedModel(data, fnn(1, 16, 16, 2))
    laws = dm.discover(model, operators=["+", "*"], candidates=2, progress=False)
    assert [law.equation for law in laws[:2]] == [0, 1]
    assert coefficients(laws[0].expression, sympy.Symbol("b")) == pytest.approx([-3, 0], rel=1e-3)
    assert coefficients(laws[1].expression, sympy.Symbol("a")) == pytest.approx([3, 0], rel=1e-3)
    with pytest.raises(ValueError, match="say which with `equation=`"):
        dm.discover(model, replace=lambda t, y: y[:, :1])


def test_draws_of_constants_follow_a_curved_valley():
    a, b = sympy.symbols("a b")
    formula = Formula.from_template(a * (b + U), ["u"], {a: 1.0, b: 100.0})
    straight = np.outer([-0.3, 0.4], np.where(np.array(formula.values) == 1, 1, -100))
    moves = bent(formula, [GRID[:, 0]], straight)
    np.testing.assert_allclose(np.prod(formula.values + moves, axis=1), 100, 1e-6)


def test_bad_input():
    posterior = dm.laplace(growth_model(), 5, progress=False)
    with pytest.raises(ValueError, match=r"`target` is 'K'.*\['s'\]"):
        dm.discover(posterior, target="K")
    with pytest.raises(ValueError, match="`equation` is 1"):
        dm.discover(posterior, equation=1)
    with pytest.raises(TypeError, match="`inputs` must be a function.*but is \\['u'\\]"):
        dm.discover(posterior, ["u"])


def test_inputs_broadcast_to_a_grid():
    model = growth_model(0.003, discrepancy=dm.Discrepancy(lambda t, u: {"t": t, "u": u}))
    posterior, a = dm.laplace(model, 100, progress=False), np.linspace(0.2, 0.8, 4)
    learned, law = posterior.function(), dm.discover(posterior, **FEW | {"engine": "sums"})[0]
    t, u = (grid.ravel() for grid in np.meshgrid(a, a, indexing="ij"))
    np.testing.assert_array_equal(learned(t=a[:, None], u=a[None]).draws, learned(t, u).draws)
    np.testing.assert_array_equal(law(t=a[:, None], u=a[None]), law(t, u).reshape(4, 4))
    np.testing.assert_array_equal(law(t=a[:, None], u=a), law(a, a)[:, None])
    with pytest.raises(ValueError, match="expected shapes that broadcast together"):
        law(t=a, u=a[:3])


def test_a_discrepancy_at_one_point_is_drawn_there_and_has_no_formula():
    start = dde.icbc.IC(TIME, lambda t: 0.2, lambda t, on: on)
    measured = dm.Observations(GRID, logistic(GRID), noise=0.003)
    both = [dm.Discrepancy(of_state), dm.Discrepancy(condition=start, hidden=[4])]
    data = dm.CorrectedPDE(TIME, growth, [measured, start], 40, 2, discrepancy=both)
    posterior = dm.laplace(dm.CorrectedModel(data, fnn(1, 16, 16, 1)), 100, progress=False)
    with pytest.warns(dm.MisspecWarning, match="'s1' is known at fewer than 3 points"):
        laws = dm.discover(posterior, **FEW | {"engine": "sums"})
    assert coefficients(laws[0].expression) == pytest.approx([4, 0, 0], rel=0.02)
    with pytest.raises(ValueError, match="'s1' is known at fewer than 3 points"):
        dm.discover(posterior, target="s1")
    drawn = dm.plot.discrepancy(posterior, target="s1").lines[0].get_xydata()
    np.testing.assert_allclose(drawn, [[0, 0.1]], atol=0.01)
