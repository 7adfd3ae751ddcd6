import numpy as np
import pytest
import sympy
from sympy import Abs, cos, exp, log, sin, sqrt, tanh

from deepxde_misspec.symbolic.formulas.formula import Formula
from deepxde_misspec.symbolic.formulas.grammar import is_allowed

a, b, u, v = sympy.symbols("a b u v")
COLUMNS = [np.linspace(0.2, 2.0, 7), np.linspace(-1.0, 1.3, 7)]
TEMPLATES = [
    sympy.Integer(0),
    a,
    a * u * (1 - u),
    a * u**2 / (b + u**2),
    a * v * Abs(v) + b * sqrt(u),
    a * sin(b * v) + cos(u) / 3,
    a * exp(b / u) - log(u) * tanh(v),
    a * u**b + u ** sympy.Rational(-3, 2),
]


def formula(template):
    return Formula.from_template(template, ("u", "v"), {a: 1.5, b: 0.7})


@pytest.mark.parametrize("template", TEMPLATES, ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_evaluation_agrees_with_sympy_and_keeps_shape_and_precision(template, dtype):
    law = formula(template)
    result = law.evaluate([column.astype(dtype) for column in COLUMNS], law.values)
    expected = [float(law.expression().subs({u: p, v: q})) for p, q in zip(*COLUMNS)]
    assert (result.shape, result.dtype) == ((7,), dtype)
    np.testing.assert_allclose(result, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("template", TEMPLATES, ids=str)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_evaluation_on_tensors(template, dtype):
    tf = pytest.importorskip("tensorflow")
    law = formula(template)
    columns = [tf.constant(column, dtype) for column in COLUMNS]
    result = law.evaluate(columns, [tf.Variable(c, dtype=dtype) for c in law.values], tf.math)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, law.evaluate(COLUMNS, law.values), rtol=1e-5, atol=1e-6)


def test_equal_forms_get_equal_templates():
    assert formula(a * u + b * u**2).template == formula(b * u + a * u**2).template
    assert formula(sympy.Integer(0)).constants == ()


def test_constants_avoid_the_names_of_inputs():
    law = Formula.from_template(a * sympy.Symbol("c0"), ("c0", "cc0"), {a: 2.0})
    assert law.constants[0].name not in law.inputs
    assert law.expression([3.0]) == 3.0 * sympy.Symbol("c0")


@pytest.mark.parametrize("template", TEMPLATES[1:], ids=str)
def test_the_prior_falls_with_each_addition_and_ignores_names_and_values(template):
    prior, c = formula(template).log_prior, sympy.Symbol("c")
    for longer in (template + c * u**5, template * exp(c * v), tanh(c * u + template)):
        assert Formula.from_template(longer, ("u", "v"), {a: 1, b: 1, c: 1}).log_prior < prior
    swapped = template.xreplace({u: v, v: u})
    assert Formula.from_template(swapped, ("u", "v"), {a: 1e6, b: -3}).log_prior == pytest.approx(
        prior
    )


def test_one_minus_an_input_has_no_discount():
    assert formula(a * u * (1 - u)).log_prior == formula(a * u * (1 + u)).log_prior


def test_complexity_counts_what_is_written():
    templates = (a, a * u, a * u * (1 - u), a * u / (b + u))
    assert [formula(template).complexity for template in templates] == [1, 3, 7, 7]


@pytest.mark.parametrize(
    ("template", "needs"),
    [
        (a * u / (b + u), {"+", "/"}),
        (a * v * Abs(v), {"*", "abs"}),
        (a * sin(b * u), {"sin"}),
        (a * sqrt(u), {"sqrt"}),
        (a * u**b, {"exp", "log"}),
    ],
    ids=lambda value: " ".join(sorted(value)) if isinstance(value, set) else str(value),
)
def test_a_formula_needs_each_of_its_operators(template, needs):
    assert is_allowed(formula(template), needs)
    assert not any(is_allowed(formula(template), needs - {name}) for name in needs)
