import pytest
import sympy

from deepxde_misspec.symbolic.formulas.parse import parse

x, y = sympy.symbols("x y", real=True)
NAMES = {"x0": x, "x1": y}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("((-1.500) + (2.000 * (0.500 * x0)))", -1.5 + x),
        ("sin(x0 * 2.5e-1) / (x1 - -3)", sympy.sin(x / 4) / (y + 3)),
        ("abs(x0 - 2) * (x1 ^ 2)", abs(x - 2) * y**2),
    ],
)
def test_engine_text_is_read(text, expected):
    point = {x: 0.3, y: 1.7}
    assert float(parse(text, NAMES).subs(point)) == pytest.approx(float(expected.subs(point)))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "x2",
        "nan",
        "True",
        "'x0'",
        "x0.real",
        "x0[0]",
        "gamma(x0)",
        "sin(x0, x1)",
        "lambda: x0",
        "x0 ** x1",
        "9 ** 9 ** 9",
        "exp(exp(exp(exp(9))))",
        "1 / 0",
        "sqrt(-1)",
        pytest.param("-" * 4000 + "x0", id="deep"),
        pytest.param("x0 + " * 2000 + "x0", id="long"),
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="Expected"):
        parse(text, NAMES)


def test_text_is_not_run(tmp_path):
    path = tmp_path / "written"
    with pytest.raises(ValueError, match="Expected"):
        parse(f"open({str(path)!r}, 'w')", NAMES)
    assert not path.exists()
