"""DeepXDE has one backend in a process, so the tests of PyTorch's run in another."""

import importlib.util
from pathlib import Path

import deepxde as dde
import pytest
from backends import BUILDERS, plain_model
from processes import run

import deepxde_misspec as dm


@pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="the extra `torch` is missing")
def test_the_pytorch_backend_and_files_that_go_both_ways(tmp_path):
    posteriors = {}
    for name in BUILDERS:
        model, folder = plain_model(name, dde), tmp_path / name
        posteriors[name] = dm.laplace(model, progress=False)
        posteriors[name].save(folder / "posterior")
        model.save(folder / "model", use_iteration_suffix=False)
        (folder / "equations").write_text(str(model.equations))
    arguments = [str(Path(__file__).with_name("in_pytorch.py")), "--noconftest", "--tb=short", "-q"]
    code = f"import pytest; raise SystemExit(pytest.main({arguments!r}))"
    assert " passed" in run(code, DDE_BACKEND="pytorch", FILES_OF_TENSORFLOW=tmp_path)
    for name, ours in posteriors.items():
        theirs = dm.load(tmp_path / name / "from PyTorch", plain_model(name, dde))
        for key, own in ours.parameters.items():
            assert abs(theirs.parameters[key].mean - own.mean) < 0.1 * own.std


def test_a_model_from_text_imports_neither_backend():
    code = (
        "import sys, deepxde_misspec as dm\n"
        "dm.laplace(dm.ode('dx/dt = -k*x', {'t': [0, 1, 2, 3], 'x': [8, 4.1, 1.9, 1]}))\n"
        "print('loaded', {'torch', 'tensorflow'} & set(sys.modules))"
    )
    assert "loaded set()" in run(code, DDE_BACKEND="pytorch")
