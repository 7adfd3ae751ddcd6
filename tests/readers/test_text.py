"""What `ode` makes of a text and a table, and what it says of mistakes."""

import io

import numpy as np
import pandas as pd
import pytest
import sympy

import deepxde_misspec as dm
from deepxde_misspec.model.integrated import integrated
from deepxde_misspec.warnings import SetupWarning

T = np.arange(8.0)
TABLE = {"t": T, "x": np.exp(-T / 2)}
pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")


def problem(text="dx/dt = -k*x", table=TABLE, **options):
    return integrated(dm.ode(text, table, **options)).statement.problem


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("-a^2*x + b/2/x", "-a**2*x + b/(2*x)"),
        ("2**-a - a^b^2", "2**(-a) - a**(b**2)"),
        ("−a·x² + 1e-3×b  # a comment", "-a*x**2 + 0.001*b"),
        ("a - (b - x) - +b", "a + x - 2*b"),
        ("ln(a*t) + asin(b)", "log(a*t) + asin(b)"),
    ],
)
def test_the_rules_of_arithmetic(right, expected):
    x = sympy.Function("x")(sympy.Symbol("t"))
    (residual,) = dm.ode(f"dx/dt = {right}", TABLE).equations
    assert sympy.simplify(x.diff() - residual - sympy.sympify(expected, {"x": x})) == 0


@pytest.mark.parametrize("second", ["d^2x/dt^2", "d²x/dt²", "x''", "d2x / dhours2"])
def test_the_spellings_of_a_derivative(second):
    table = {"hours": T, "x": TABLE["x"]}
    first, other = (problem(f"{own} = -k*x", table, time="hours") for own in ("d2x/dt2", second))
    assert first == other


def test_each_name_gets_its_role_in_any_order_of_the_lines():
    text = """
        conc = amount/V
        damount/dt = lambda*gut - k₁*amount + feed
        gut(0) = Dose - amount(0)
        dgut/dt = -lambda*gut
    """
    table = {"t": T, "conc": T, "Dose": 4, "feed": T, "notes": ["?"] * 8}
    found = problem(text, table)
    assert [own.name for own in found.parameters] == ["V", "lambda", "k₁", "initial amount"]
    assert found.inputs == ("feed", "Dose") and [own.name for own in found.sensors] == ["conc"]


@pytest.mark.parametrize(
    ("text", "line", "column", "message"),
    [
        ("dx/dt = -k x", 1, 12, r"found 'x'. Write a product with \*"),
        ("\n  dx/dt = -k*(x", 2, 16, r"expected an operator or '\)', and found the end"),
        ("dx/dt = -k*", 1, 12, "expected a name, a number"),
        ("dx/dt -k*x", 1, 11, "expected an operator or '='"),
        ("dx/dt = sqrtt(x)", 1, 9, "no function. Did you mean 'sqrt'"),
        ("dx/dt = k(1 - x)", 1, 9, r"Write a product with \*"),
        ("dx/dt = exp(x, 2)", 1, 9, "exp takes 1 argument"),
        ("dx/dt = __import__('os')", 1, 20, "expected a name"),
        ("dx/dt = x.real", 1, 10, "found '.'"),
        ("d2x/dt = -k*x", 1, 1, "the orders above and below differ"),
        ("dx/dt = -k*x\ndx/dt = 1", 2, 1, "line 1 gives 'x' already"),
        ("dx/dt = -k*x\nx = 1", 2, 1, r"an initial value as x\(0\)"),
        ("dx/dt = dy/dt", 1, 9, "'y' has no equation of order 1"),
        ("dx/dt = -k*x\nX(0) = 1", 2, 1, "no state.*Did you mean 'x'"),
        ("dx/dt = -k*x\nx'(0) = 1", 2, 1, "has an equation of order 1"),
        ("x'' = -k*x\nx(0) = 1\nx'(1) = 0", 3, 1, "all initial values at one time"),
        ("dx/dt = a\na = b\nb = 2*a", 2, 1, "defined through itself"),
        ("dx/dt = -k*x\nt = 3", 2, 1, "has a meaning already"),
        ("dx/dt = -k*x\n2*y = x", 2, 1, "a name on the left"),
        ("dx/dt = " + "(" * 500, 1, 109, "fewer brackets"),
    ],
)
def test_a_mistake_gets_its_line_and_column(text, line, column, message):
    with pytest.raises(ValueError, match=f"`equations`, line {line}, column {column}: .*{message}"):
        dm.ode(text, TABLE)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("dX/dt = -k*X", {}, "Nothing is measured.*Did you mean 'x' for 'X'"),
        ("dx/dt = -k*x", {"time": "T"}, "`time` is 'T', which is no column.*Did you mean 't'"),
        ("dx/dt = -k*x", {"by": "run"}, "`by` is 'run', which is no column"),
        ("dx/dt = -k*x", {"parameters": {"K": 1}}, "`parameters` has 'K'.*Did you mean 'k'"),
        ("dx/dt = -k*x", {"noise": {"y": 1}}, "`noise` has 'y', which is not measured"),
        ("dx/dt = -k*x", {"noise": dm.Noise("counts")}, "the column 'x' holds 0.6.* in row 1"),
        ("dx/dt = -k*x\nx(2) = 1", {}, "a row at 0, before the initial values at 2"),
        ("(dx/dt)^2 = k*x", {}, "not linear in the highest derivatives"),
        ("y = 2*x", {}, "has no derivative"),
    ],
)
def test_other_mistakes_name_their_argument(text, options, message):
    with pytest.raises(ValueError, match=message):
        dm.ode(text, TABLE, **options)


def test_a_name_that_is_nearly_a_columns_gets_a_hint():
    with pytest.warns(
        SetupWarning, match="'dose' in line 2 .* unknown parameter. Did you mean 'Dose'"
    ):
        dm.ode("dx/dt = -k*x\nx(0) = dose", TABLE | {"Dose": 1})
    dm.ode("dx/dt = -k*x\nx(0) = dose", TABLE | {"Dose": 1}, parameters={"dose": 1})


def test_the_form_of_the_table_does_not_matter():
    t, x = np.r_[T, 3, 9, np.nan], np.r_[TABLE["x"], 0.25, np.nan, np.nan]
    frame, expected = pd.DataFrame({"t": t, "x": x}), problem(table={"t": t[:9], "x": x[:9]})
    texts = frame.map(lambda own: "NA" if np.isnan(own) else f" {own!r}")
    forms = [
        frame,
        frame.sample(frac=1, random_state=0),
        frame.set_index("t"),
        frame.convert_dtypes(),
    ]
    forms += [frame.to_records(), texts, {"t": list(t), "x": np.ma.masked_invalid(x[:, None])}]
    assert [problem(table=table) == expected for table in forms] == [True] * 7


@pytest.mark.parametrize(
    ("column", "entries", "message"),
    [
        ("t", pd.date_range("2020-01-01", periods=8), "Dates and durations have no unit"),
        ("t", pd.date_range("2020-01-01", periods=8, tz="UTC"), "Dates and durations"),
        ("t", pd.to_timedelta(T, "h"), "Dates and durations"),
        ("t", [f"2020-01-0{day}" for day in range(1, 9)], "If it is a date"),
        ("x", ["1"] * 7 + ["<0.1"], r"'<0.1' in row 7.*Noise\(limit="),
        ("x", ["0,5"] * 8, "decimal=','"),
        ("x", ["low"] * 8, "holds 'low' in row 0; expected a number"),
        ("x", [np.inf] * 8, "holds infinity"),
        ("x", [1, 2], "as long as the others"),
    ],
)
def test_a_column_that_holds_no_numbers_is_refused_with_the_cause(column, entries, message):
    with pytest.raises(ValueError, match=f"The column '{column}' of `table` .*{message}"):
        dm.ode("dx/dt = -k*x", TABLE | {column: entries})


def test_runs_and_their_inputs():
    table = pd.read_csv(
        io.StringIO("id,t,x,u\n2,0,1,5\n1,0,2,0\n,,,\n1,1,,0\n1,1,3,4\n2,2,4,\n1,2,5,4\n")
    )
    two, one = problem("dx/dt = k*u", table, by="id").runs
    assert (two.name, one.name) == ("2", "1") and list(one.values) == [2, 3, 5]
    assert list(one.inputs[0].at([0.5, 1, 1.5])) == [0, 4, 4] and two.inputs[0].at(7) == 5
    with pytest.raises(ValueError, match="'u' has two values at 0.*tell the runs apart with `by`"):
        dm.ode("dx/dt = k*u", table.sort_values("id"))
    with pytest.raises(ValueError, match="'u' is given from 0 to 1, but it is needed from 0 to 7"):
        dm.ode("dx/dt = k*u", TABLE | {"u": [0, 1, *[np.nan] * 6]})
