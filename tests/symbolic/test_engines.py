"""PySR's tests need its wheel: installed, or unpacked in the folder PYSR_PACKAGE_DIR."""

import ast
import importlib.util
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import sympy
from problems import growth_model, propose

import deepxde_misspec as dm
from deepxde_misspec import MisspecWarning
from deepxde_misspec.symbolic.engines import operon_engine, pysr_engine
from deepxde_misspec.symbolic.engines.engine import EngineError, Task
from deepxde_misspec.symbolic.formulas.formula import OPERATORS

U = np.linspace(0.1, 2.0, 50)
TASK = Task(U[:, None], U**2, np.ones_like(U), OPERATORS, 10.0, 0)
ANSWER = "self.equations_ = {'equation': ['x0 * x0']}"
JULIA_ERROR = """TaskFailedException
Stacktrace:
 [1] wait
   @ ./task.jl:352 [inlined]

    nested task error: DomainError with -1.0:
    sqrt was called with a negative real argument.
    Stacktrace:
     [1] throw_complex_domainerror(f::Symbol, x::Float32)
       @ Base.Math ./math.jl:33"""


@pytest.fixture
def wheel(monkeypatch):
    """The folder of the real pysr package, made findable but never imported."""
    if folder := os.environ.get("PYSR_PACKAGE_DIR"):
        path = Path(folder)
        root = path.parent if (path / "sr.py").exists() else path
        monkeypatch.setattr(sys, "path", [*sys.path, str(root)])
    spec = importlib.util.find_spec("pysr")
    if spec is None:
        assert not folder, f"There is no pysr package in {folder}"
        pytest.skip("needs the pysr wheel: install it, or set PYSR_PACKAGE_DIR")
    return Path(spec.origin).parent


@pytest.fixture
def no_julia(wheel, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("PYTHON_JULIA")]:
        monkeypatch.delenv(name)
    for name in ("PATH", "PYTHON_JULIAPKG_PROJECT", "JULIA_DEPOT_PATH"):
        monkeypatch.setenv(name, str(tmp_path))


@pytest.fixture
def stand_in(monkeypatch, tmp_path):
    """Put a pysr with the given body for `fit` on the path, to test our side of the exchange."""

    def install(*lines, on_import=""):
        head = f"import os, sys, time\n{on_import}\nclass PySRRegressor:\n"
        head += " def __init__(self, **options): vars(self).update(options)\n"
        body = " def fit(self, X, y, weights, variable_names):\n  " + "\n  ".join(lines)
        (tmp_path / "pysr.py").write_text(head + body)
        monkeypatch.syspath_prepend(tmp_path)

    return install


@pytest.fixture
def no_operon(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyoperon", None)


@pytest.mark.parametrize(
    ("method", "part", "choices"),
    [("__init__", "regressor", ["precision", "parallelism"]), ("fit", "fit", [])],
)
def test_our_arguments_match_the_signatures_in_the_wheel(wheel, method, part, choices):
    def child(node, name):
        return next(n for n in node.body if getattr(n, "name", None) == name)

    module = ast.parse((wheel / "sr.py").read_text(encoding="utf-8"))
    signature = child(child(module, "PySRRegressor"), method).args
    hints = {arg.arg: arg.annotation for arg in signature.args + signature.kwonlyargs}
    ours = pysr_engine.request(TASK, "folder")[part]
    assert ours and ours.keys() <= hints.keys()
    assert [n for n in ours if hints[n] and "Literal" in ast.unparse(hints[n])] == choices
    for name in choices:
        assert ours[name] in [n.value for n in ast.walk(hints[name]) if isinstance(n, ast.Constant)]


def test_pysr_by_name_says_how_to_install_julia(no_julia):
    cause = "could not find Julia" if importlib.util.find_spec("juliapkg") else "juliacall"
    with pytest.raises(EngineError, match=f"not start.*{cause}.*install Julia.*engine='operon'"):
        propose({"u": U}, U[None] ** 2, engine="pysr")
    assert "pysr" not in sys.modules


def test_operon_is_the_default_and_leaves_pysr_alone(stand_in, tmp_path):
    stand_in(ANSWER, on_import=f"open({str(tmp_path / 'started')!r}, 'w')")
    assert propose({"u": U}, U[None] ** 2).engine == "operon"
    assert not (tmp_path / "started").exists()


def test_without_operon_a_pysr_that_does_not_start_gives_way_to_sums(stand_in, no_operon):
    stand_in(ANSWER, on_import="raise OSError('no Julia here')")
    with pytest.warns(MisspecWarning, match="only sums.*no Julia here.*install Julia.*'sums'"):
        assert propose({"u": U}, U[None] ** 2).engine == "sums"


def test_without_operon_pysr_runs_and_its_front_is_in_the_users_names(stand_in, no_operon):
    stand_in(
        "assert not {'tensorflow', 'deepxde_misspec'} & set(sys.modules)",
        "assert variable_names == ['x0'] and X.shape == (len(weights), 1)",
        "self.equations_ = {'equation': ['not a formula', 'exp(sin(x0 * 2.3) * 0.8)']}",
    )
    proposal = propose({"gamma": U}, 3 * np.exp(0.8 * np.sin(2 * U))[None])
    best = proposal.formulas[0]
    assert proposal.engine == "pysr"
    assert best.expression().free_symbols == {sympy.Symbol("gamma")}
    assert sorted(best.values) == pytest.approx([0.8, 2.0, 3.0], rel=1e-5)


def test_julia_starts_once_for_a_call_and_ends_with_it(stand_in, tmp_path):
    log = tmp_path / "searches"
    stand_in(
        "assert not sys.stdin.read()",  # Julia watches its input for a "q", and prints
        "os.write(1, b'{\"progress\": 1}\\n')",
        f"if self.niterations > 1: print(os.getpid(), file=open({str(log)!r}, 'a'), flush=True)",
        ANSWER,
    )
    laws = dm.discover(
        growth_model(0.01), engine="pysr", operators=["+", "*"], candidates=1, edges=True
    )
    processes = log.read_text().split()  # of the search for the term, and for each edge
    assert laws.engine == "pysr" and len(processes) == 3 and len(set(processes)) == 1
    assert not psutil.pid_exists(int(processes[0]))


def test_a_search_that_pysrs_time_limit_cuts_is_warned_of(stand_in):
    stand_in("if self.niterations > 1: time.sleep(self.timeout_in_seconds + 0.01)", ANSWER)
    with pytest.warns(dm.warnings.ConvergenceWarning, match="time limit of 4 s"):
        propose({"u": U}, U[None] ** 2, engine="pysr", operators=["*"], time_limit=4)


def test_julias_compilation_is_not_counted_as_search(stand_in):
    """The stand-in's first search moves the worker's clock on by an hour."""
    stand_in(
        "hours[0] = 1",
        ANSWER,
        on_import="hours = [0]; time.monotonic = lambda: 3600.0 * hours[0]",
    )
    assert pysr_engine.search(TASK).seconds == 0


def test_an_error_in_julia_keeps_its_message_and_is_not_blamed_on_the_installation(stand_in):
    stand_in(f"raise RuntimeError({JULIA_ERROR!r})")
    with pytest.raises(EngineError, match="DomainError with -1.0: sqrt.*another `seed`") as caught:
        pysr_engine.search(TASK)
    assert "install" not in str(caught.value) and "math.jl" not in str(caught.value)


def test_a_crash_is_reported_with_what_julia_printed(stand_in):
    stand_in("os.write(2, b'[7] signal (11.1): Segmentation fault')", "os._exit(139)")
    with pytest.raises(EngineError, match="exit status 139.*Segmentation fault"):
        pysr_engine.search(TASK)


def test_a_hung_pysr_is_stopped(stand_in, monkeypatch):
    stand_in("time.sleep(60)")
    monkeypatch.setattr(pysr_engine, "_START_SECONDS", 0.5)
    with pytest.raises(EngineError, match="no answer"):
        propose({"u": U}, U[None], engine="pysr", time_limit=0.2)


@pytest.mark.parametrize(("engine", "module"), [("pysr", "pysr"), ("operon", "pyoperon")])
def test_a_missing_engine_says_how_to_install_it(monkeypatch, engine, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(EngineError, match="pip install"):
        propose({"u": U}, U[None], engine=engine)


def test_without_an_engine_sums_are_still_searched(monkeypatch):
    for module in ("pysr", "pyoperon"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.warns(MisspecWarning, match="only sums of simple terms"):
        proposal = propose({"u": U}, (2 * U / (0.5 + U))[None])
    assert proposal.engine == "sums"
    assert sorted(proposal.formulas[0].values) == pytest.approx([0.5, 2.0], rel=1e-5)


def test_operon_sees_rows_in_proportion_to_their_weight():
    rows = operon_engine.weighted_rows(np.array([1.0, 0.0, 3.0, 4.0]), 16)
    assert np.bincount(rows).tolist() == [2, 0, 6, 8]


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("julia") is None, reason="needs Julia on the PATH")
def test_pysr_end_to_end(wheel):
    """PySR must have been imported once before, so that its Julia packages are installed."""
    v = np.cos(9 * U)
    truth = 1.7 * np.sin(2.1 * U * v)
    proposal = propose({"S": U, "N": v}, truth[None], engine="pysr", time_limit=600)
    best = proposal.formulas[0]
    assert proposal.engine == "pysr"
    np.testing.assert_allclose(best.evaluate([U, v], best.values), truth, atol=1e-4)
