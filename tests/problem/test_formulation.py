"""What collocation and the nets solve is a value too."""

import pickle
from dataclasses import FrozenInstanceError

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from processes import run
from scripts import CASES, built, on_edge

import deepxde_misspec as dm
from deepxde_misspec.model.fitted import fitter_of
from deepxde_misspec.problem.basis import first_pieces
from deepxde_misspec.problem.forms import Expansion, Network

X = np.linspace(0.1, 0.9, 12)


def rod(power=1, end=0.0, values=X, prior=(1, 0.3), noise="unknown", inputs=lambda x, u: {"u": u}):
    """Every object is made anew."""
    k, source = dm.Parameter("k", 1.0, 0, prior=prior), dm.Function("f", lower=0)
    geometry = dde.geometry.Interval(0, 1)
    conditions = [
        dde.icbc.DirichletBC(geometry, lambda x: end + x, on_edge),
        dm.Observations(X, values, noise=noise),
        dm.Observations(X, X, noise=0.1, operator=lambda x, u: k * tf.sin(u)),
    ]
    data = dm.CorrectedPDE(
        geometry,
        lambda x, u: dde.grad.hessian(u, x) - k * u**power + source(x),
        conditions,
        discrepancy=dm.Discrepancy(inputs),
    )
    return fitter_of(dm.CorrectedModel(data, dm.Spline())).space()


def test_equal_problems_compare_equal_and_survive_a_pickle():
    one, other = rod().problem, rod().problem
    copied = pickle.loads(pickle.dumps(one))
    assert one == other == copied and len({one, other, copied}) == 1
    with pytest.raises(ValueError, match="read-only"):
        copied.conditions[1].values[0] = 0
    with pytest.raises(FrozenInstanceError):
        one.pinned = True


@pytest.mark.parametrize(
    "change",
    [
        {"power": 2},
        {"end": 1.0},
        {"values": 2 * X},
        {"prior": (1, 0.4)},
        {"noise": dm.Noise("lognormal")},
        {"inputs": lambda x, u: {"u": u**2}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_any_change_of_the_statement_gives_another_problem(change):
    assert rod(**change).problem != rod().problem


def test_an_edit_gives_another_problem_which_a_space_then_solves():
    space = rod()
    before, basis = space.problem, Expansion(1, tuple(first_pieces([0], 1, False)))
    edited = before.with_terms({"s": basis, "f": basis})
    assert isinstance(before.terms["s"], Network) and not space.on_arrays
    other = space.for_problem(edited)
    assert other.problem == edited != before and other.on_arrays
    assert other.for_problem(edited.without("s")).problem.terms == {"f": basis}
    # With no weights s is zero and f is exp(0), so the residual of u = 0 is that.
    rows = other.blocks_of(("equation", 0))[0].rows
    np.testing.assert_allclose(other.residuals(other.layout.read())[rows], 1.0)


def test_the_problem_of_any_script_opens_without_tensorflow(tmp_path):
    problems = [rod().problem]
    for name in CASES:
        with built(name) as case:
            problems.append(fitter_of(dm.correct(case.model)).space().problem)
    (path := tmp_path / "problems").write_bytes(pickle.dumps(problems))
    code = (
        "import pickle, sys, deepxde_misspec.estimation.spline_fit\n"
        "from deepxde_misspec.discretization.blocks import Arrangement\n"
        f"problems = pickle.load(open({str(path)!r}, 'rb'))\n"
        "rows = [Arrangement(problem).size for problem in problems]\n"
        "print('found', len(rows), all(rows), {'tensorflow', 'deepxde'} & set(sys.modules))"
    )
    assert f"found {len(CASES) + 1} True set()" in run(code)
