"""PySR's tests need its wheel: installed, or unpacked in the folder PYSR_PACKAGE_DIR."""

import ast
import importlib.util
import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import sympy
from problems import propose

from deepxde_misspec import MisspecWarning
from deepxde_misspec.symbolic.engines import operon_engine, pysr_engine
from deepxde_misspec.symbolic.engines.engine import EngineError, Task
from deepxde_misspec.symbolic.formulas.formula import OPERATORS

U = np.linspace(0.1, 2.0, 50)
TASK = Task(U[:, None], U**2, np.ones_like(U), OPERATORS, 10.0, 0)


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

    def install(*lines):
        head = "import sys, time\nclass PySRRegressor:\n def __init__(self, **options): pass\n"
        body = " def fit(self, X, y, weights, variable_names):\n  " + "\n  ".join(lines)
        (tmp_path / "pysr.py").write_text(head + body)
        monkeypatch.syspath_prepend(tmp_path)

    return install


@pytest.mark.parametrize(("method", "part"), [("__init__", "regressor"), ("fit", "fit")])
def test_our_arguments_match_the_signatures_in_the_wheel(wheel, method, part):
    def child(node, name):
        return next(n for n in node.body if getattr(n, "name", None) == name)

    module = ast.parse((wheel / "sr.py").read_text(encoding="utf-8"))
    signature = child(child(module, "PySRRegressor"), method).args
    hints = {arg.arg: arg.annotation for arg in signature.args + signature.kwonlyargs}
    for name, value in pysr_engine.request(TASK, "folder")[part].items():
        assert name in hints
        if hints[name] and "Literal" in ast.unparse(hints[name]):
            assert value in [n.value for n in ast.walk(hints[name]) if isinstance(n, ast.Constant)]


def test_pysr_by_name_fails_quickly_without_julia(no_julia):
    cause = "could not find Julia" if importlib.util.find_spec("juliapkg") else "juliacall"
    started = time.monotonic()
    with pytest.raises(EngineError, match=f"{cause}.*engine='operon'"):
        propose({"u": U}, U[None] ** 2, engine="pysr")
    assert time.monotonic() - started < 20
    assert "pysr" not in sys.modules


def test_the_default_falls_back_to_operon_without_julia(no_julia):
    with pytest.warns(MisspecWarning, match="Using Operon"):
        assert propose({"u": U}, U[None] ** 2).engine == "operon"


def test_pysr_is_the_default_and_its_front_comes_back_in_the_users_names(stand_in):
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
