import numpy as np
import pytest
import sympy
from problems import propose

from deepxde_misspec import MisspecWarning
from deepxde_misspec.symbolic.engines import operon_engine
from deepxde_misspec.symbolic.formulas.formula import Formula
from deepxde_misspec.symbolic.search.search import check_options, fit_curve

a, b, c, u, v, x = sympy.symbols("a b c u v x")
T = np.linspace(0.0, 1.0, 100)
U = 0.02 + 0.9 * np.sin(2.2 * T) ** 2
X, V = 2.4 * np.exp(-T) * np.cos(11 * T), -3.1 * np.exp(-T) * np.sin(11 * T)


@pytest.fixture
def short_evolution(monkeypatch):
    """Save time where the test does not depend on how far the engine gets."""
    monkeypatch.setattr(operon_engine, "_EVALUATIONS", 30_000)


def draws_about(inputs, truth, error, count, seed=0):
    """Draws with smooth errors, about a mean that is itself off by such an error."""
    rng = np.random.default_rng(seed)
    points = np.column_stack([(z - z.mean()) / z.std() for z in inputs.values()])
    waves = np.cos(points @ rng.normal(0, 0.7, (len(inputs), 40)) + rng.uniform(0, 7, 40))
    errors = error * truth.std() * rng.normal(size=(count + 1, 40)) @ waves.T / np.sqrt(20)
    return truth + errors[0] + errors[1:]


def form(template, inputs):
    return Formula.from_template(template, tuple(inputs), {a: 1, b: 1, c: 1}).template


def templates(proposal):
    return [formula.template for formula in proposal.formulas]


LAWS = [
    ({"u": U}, 2 * U / (0.4 + U), a * u / (b + u)),
    ({"x": X, "v": V}, 2 * np.sin(X) - 2 * X + 0.3 * V, a * x + c * sympy.sin(x) + b * v),
    ({"u": U, "x": X, "v": V}, 0.7 * X**2 * V, a * x**2 * v),
    ({"x": X, "v": V}, 3e-9 * np.sin(V) * np.cos(X), a * sympy.sin(v) * sympy.cos(x)),
    ({"u": 1e4 * U, "x": X, "v": V}, X * V * U / (0.3 + U), a * x * v * u / (b + u)),
    ({"u": U}, 2 / (1 + np.exp(9 * (U - 0.4))), a / (1 + sympy.exp(c * (u - b)))),
    # No sum of simple terms gives this one: it has to come from the engine.
    ({"x": X, "v": V}, 1.7 * np.sin(0.6 * X * V), a * sympy.sin(b * x * v)),
]


@pytest.mark.parametrize(("inputs", "truth", "template"), LAWS, ids=[str(law[2]) for law in LAWS])
def test_the_true_form_comes_first_on_clean_draws(inputs, truth, template):
    engine = "operon" if template == LAWS[-1][2] else "sums"
    best = propose(inputs, draws_about(inputs, truth, 1e-4, 20), engine=engine).formulas[0]
    assert best.template == form(template, inputs)
    np.testing.assert_allclose(best.evaluate(list(inputs.values()), best.values), truth, atol=5e-3)


def test_a_noisy_shortlist_is_distinct_repeatable_and_holds_the_truth(short_evolution):
    inputs = {"u": U}
    draws = draws_about(inputs, 1.5 * U * (U - 1), 0.15, 1000)
    proposal = propose(inputs, draws, engine="operon", count=8, seed=3)
    found = templates(proposal)
    assert proposal.engine == "operon"
    assert len(set(found)) == len(found) <= 10
    assert {form(t, inputs) for t in (sympy.Integer(0), a, a * u + b * u**2)} <= set(found)
    assert propose(inputs, draws, engine="operon", count=8, seed=3) == proposal


def test_draws_that_cover_zero_give_zero_first(short_evolution):
    draws = draws_about({"u": U}, U, 0.1, 500) - U
    assert templates(propose({"u": U}, draws, engine="operon"))[0] == 0


@pytest.mark.parametrize(
    ("name", "column", "values", "constants"),
    [
        ("lambda", 1e-9 * U, 2e9 * U / (0.4 + U), 2),
        ("S", 1e6 + U, 1e-9 * np.exp(1.3 * U), 2),
        ("gamma", 1e9 * U, 1e6 + U**2, 2),
        ("E", U, np.zeros_like(U), 0),
        ("N", np.ones_like(U), np.full_like(U, 3.0), 1),
    ],
    ids=["tiny input", "offset input", "offset values", "zero", "constant"],
)
def test_a_curve_is_fitted_in_any_units(name, column, values, constants, short_evolution):
    formula = fit_curve({name: column}, values, engine="operon")
    assert len(formula.constants) == constants
    assert formula.expression().free_symbols <= {sympy.Symbol(name)}
    error = formula.evaluate([column], formula.values) - values
    assert abs(error).max() <= 1e-6 * np.ptp(values) + 1e-14 * abs(values).max()


def test_only_the_chosen_operators_are_used(short_evolution):
    proposal = propose({"u": U}, np.sin(3 * U)[None], operators=["+", "*"], engine="operon")
    assert all(template.is_polynomial(u) for template in templates(proposal))
    assert len(proposal.formulas) > 4


def test_one_is_not_added_to_an_input_of_another_size():
    c = 100 * U / U.max()
    proposal = propose({"c": c}, draws_about({"c": c}, 4e-7 * c**2, 0.03, 200), engine="sums")
    assert str(proposal.formulas[0].template) == "c**2*k0"
    symbol = sympy.Symbol("c")
    sums = set().union(*(formula.template.atoms(sympy.Add) for formula in proposal.formulas))
    assert sums.isdisjoint({1 - symbol, symbol - 1, 1 + symbol})


def test_reaching_the_time_limit_warns_and_still_answers():
    with pytest.warns(MisspecWarning, match="Raise time_limit"):
        proposal = propose({"u": U}, U[None], engine="operon", time_limit=1e-3)
    assert 0 in templates(proposal)


@pytest.mark.parametrize(
    "option",
    [
        {"operators": "+*"},
        {"operators": ["+", "tan"]},
        {"operators": ["sin"]},
        {"operators": []},
        {"engine": "eureqa"},
        {"time_limit": 0},
        {"time_limit": float("nan")},
        {"time_limit": "10"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must"):
        check_options(**option)


@pytest.mark.parametrize(
    ("inputs", "draws", "message"),
    [
        ({}, U[None], "inputs is empty"),
        ({"u": U}, U, "draws must have shape"),
        ({"u": U[:5]}, U[None], "one value per point"),
        ({"u": U}, np.nan * U[None], "NaN"),
        ({"u": np.inf * U}, U[None], "NaN"),
    ],
)
def test_bad_arrays_are_named(inputs, draws, message):
    with pytest.raises(ValueError, match=message):
        propose(inputs, draws)
