import math

import numpy as np
import pytest
import sympy

from deepxde_misspec.symbolic.formulas.formula import OPERATORS, Formula
from deepxde_misspec.symbolic.search.fitting import Pool, fit
from deepxde_misspec.symbolic.search.shortlist import shortlist
from deepxde_misspec.symbolic.search.simplify import add_simpler, with_free_constants
from deepxde_misspec.symbolic.search.target import SearchTarget

a, b, c, u = sympy.symbols("a b c u")
U = np.linspace(0.1, 2.0, 60)


def pool_for(values):
    errors = 1e-3 * np.random.default_rng(0).normal(size=(200, 4)) @ np.vander(U, 4).T
    return Pool(SearchTarget({"u": U}, values + errors), OPERATORS, math.inf)


def formula(template):
    return Formula.from_template(template, ("u",), {a: 1.0, b: 1.0, c: 1.0})


@pytest.mark.parametrize(
    ("found", "values", "expected"),
    [
        (0.001 + 2.0 * sympy.sin(1.002 * u), 2 * np.sin(U), a * sympy.sin(u)),
        (1.49 * u - 1.51 * u**2, 1.5 * U * (1 - U), a * u + b * u**2),
        (2.0 * u / (3.0 + 4.0 * u), U / (1.5 + 2 * U), a * u / (b + u)),
        (0.7 * sympy.exp(0.2 + 0.4 * u), np.exp(0.4 * U), a * sympy.exp(b * u)),
        (2.0 * sympy.log(3.0 * u) + 0.5, 2 * np.log(U) + 5, a * sympy.log(u) + b),
        (2.0 * sympy.sqrt(3.0 * u + 1.2), 5 * np.sqrt(U + 0.4), a * sympy.sqrt(u + b)),
    ],
    ids=["snap", "sum", "rational", "exponential", "logarithm", "root"],
)
def test_an_engines_expression_loses_its_needless_constants(found, values, expected):
    pool = pool_for(values)
    for start in with_free_constants(found, ("u",), {}):
        add_simpler(pool, pool.add(start))
    best = shortlist(pool.ranked(), 1)[0].formula
    assert len(best.constants) == len(formula(expected).constants)
    np.testing.assert_allclose(best.evaluate([U], best.values), values, atol=5e-3)


def test_a_rate_that_the_data_resolve_is_not_snapped():
    pool = pool_for(np.sin(1.1 * U))
    add_simpler(pool, pool.add(formula(a * sympy.sin(b * u))))
    assert sorted(pool.ranked()[0].formula.values) == pytest.approx([1.0, 1.1], rel=5e-3)


def test_redundant_constants_are_noticed():
    target = pool_for(U / (0.5 + U)).target
    assert fit(formula(a * u / (b + u)), target).identifiable
    assert not fit(formula(a * u / (b + c * u)), target).identifiable


def test_a_pole_among_the_points_is_refused():
    start = Formula.from_template(a / (b + u), ("u",), {a: 1.0, b: -1.003})
    assert fit(start, SearchTarget({"u": U}, 1 / (U[None] - 1.003))) is None


def test_two_spellings_merge_into_the_plainer():
    pool = pool_for(U + 3 * U**2)
    pool.add(formula(a * u * (b + u)))
    plain = pool.add(formula(a * u + b * u**2))
    assert shortlist(pool.ranked(), 5) == [plain]


def test_a_misfit_that_the_draws_allow_costs_little():
    target = SearchTarget(
        {"u": U}, np.random.default_rng(0).normal(size=(2000, 1)) * np.ones_like(U)
    )
    assert np.sum(target.whiten(np.ones_like(U)) ** 2) == pytest.approx(1.0, rel=0.1)
    assert np.sum(target.whiten(np.sin(9 * U)) ** 2) > 100


def test_a_formula_that_would_exhaust_sympy_is_dropped():
    nested = 0.3 * sympy.sin(sympy.tanh(sympy.exp(-3.8e9 * u)))
    assert with_free_constants(nested, ("u",), {u: u - 10**9}) == []
    assert with_free_constants(0.3 * sympy.tanh(2.0 * u), ("u",), {})
