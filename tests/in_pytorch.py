"""Tests under DeepXDE's `pytorch` backend, which `test_pytorch.py` runs in another process."""

import os
import pickle
from pathlib import Path

import deepxde as dde
import numpy as np
import pytest
import sympy
import torch
from backends import decay, plain_model
from scipy import special

import deepxde_misspec as dm
from deepxde_misspec.backend.reader import read
from deepxde_misspec.expression.derivatives import partial_derivatives
from deepxde_misspec.expression.evaluation import Leaves, Program
from deepxde_misspec.expression.graph import Node, is_opaque, jet, rewritten
from deepxde_misspec.pytorch.translation import translated

dde.config.set_default_float("float64")
QUIET, WIDTH, POINTS = {"progress": False}, 3, 12
T = np.linspace(0, 4, 25)[:, None]
jacobian = dde.grad.jacobian


def above(a):
    return 0.1 + a * a


def columns(*args):
    return torch.cat(args, dim=1)


def assigned(a, b, c):
    found = torch.zeros_like(columns(a, b, c))
    found[:, 1:2] = a
    found[:, 2] = b[:, 0]
    found *= c
    return found.sum(1, keepdim=True)


F = torch.nn.functional
PLAIN = "sin cos tanh atan asinh sigmoid abs erf erfc square relu floor ceil round neg"
OPERATIONS = [
    *((1, getattr(torch, name)) for name in PLAIN.split()),
    *(
        (1, lambda a, name=name: getattr(0.9 * a.tanh(), name)())
        for name in ["asin", "arccos", "atanh", "tan", "sinh", "cosh", "exp", "expm1"]
    ),
    *(
        (1, lambda a, name=name: getattr(torch, name)(above(a)))
        for name in ["sqrt", "rsqrt", "log", "log1p", "log10", "log2", "reciprocal"]
    ),
    *((1, own) for own in (F.softplus, F.silu, torch.special.erf, dde.backend.sin)),
    (1, lambda a: a**3 - 2 ** a.tanh() + 1 / above(a) - (2 - a)),
    (1, lambda a: a * a.detach()),
    (1, lambda a: a.clamp(-0.5, 0.7) + torch.clamp(a, min=0.1)),
    (1, lambda a: (3 * a).long().double() * a),
    (1, lambda a: a.reshape(-1).unsqueeze(1).view(a.shape[0], 1).to(a.dtype)),
    *((2, own) for own in (torch.add, torch.sub, torch.mul)),
    *((2, lambda a, b, f=f: f(a, b + 0.1)) for f in (torch.max, torch.minimum)),
    *((2, lambda a, b, f=f: f(a, b) * a) for f in (torch.lt, torch.le, torch.gt, torch.ne)),
    (2, lambda a, b: torch.atan2(a, above(b)) + a / above(b)),
    (2, lambda a, b: (1 + a.sigmoid()) ** b.tanh()),
    (2, lambda a, b: a % above(b)),
    (2, lambda a, b: (((a > 0) & ~(b > 0)) | (a < -1)).double() * b),
    (3, lambda a, b, c: torch.where(a > 0, b, c)),
    *(
        (3, lambda *args, f=f: f(columns(*args), dim=1, keepdim=True))
        for f in (torch.sum, torch.mean, torch.prod)
    ),
    (3, lambda *args: columns(*args)[:, [2]]),
    (3, lambda *args: columns(*args) @ torch.tensor([[0.5], [-1.0], [2.0]])),
    (3, lambda *args: torch.sub(*torch.hstack(args).split(1, dim=1)[1:])),
    (3, assigned),
]


def random_expression(rng, depth, operation=None):
    """A function of four tensors: the coordinates, the states, the inputs and the parameters."""
    if not depth:
        kind, index = int(rng.integers(4)), int(rng.integers(WIDTH))
        return lambda *own: own[kind][..., index : index + 1] + torch.zeros_like(own[0][:, :1])
    arity, function = operation or OPERATIONS[rng.integers(len(OPERATIONS))]
    parts = [random_expression(rng, depth - 1) for _ in range(arity)]
    return lambda *own: function(*(part(*own) for part in parts))


def reading(functions, parameters):
    every = translated(lambda x, y, u: [own(x, y, u, parameters) for own in functions])
    nodes = read(lambda x, y, u, _: every(x, y, u), WIDTH, WIDTH, WIDTH).nodes
    return rewritten(
        nodes, lambda n, _: Node("value", data=n.data[1]) if n.op == "unknown" else None
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_reading_has_the_values_and_the_gradients_of_pytorch(seed):
    rng = np.random.default_rng(seed)
    functions = [random_expression(rng, 1, own) for own in OPERATIONS]
    functions += [random_expression(rng, 3) for _ in range(10)]
    (x, y, u), values = rng.normal(size=(3, POINTS, WIDTH)), rng.normal(size=WIDTH)
    by = [Node("coordinate", data=i) for i in range(WIDTH)]
    by += [jet(i, [0] * WIDTH) for i in range(WIDTH)]
    by += [Node(op, data=i) for op in ("input", "value") for i in range(WIDTH)]
    tensors = [torch.tensor(a, requires_grad=True) for a in (x, y, u, np.tile(values, (POINTS, 1)))]
    for function, node in zip(functions, reading(functions, dde.Variable(values)), strict=True):
        column = function(*tensors)
        slopes = torch.autograd.grad(column.sum(), tensors, materialize_grads=True)
        found = Program([node, *(own for (own,) in partial_derivatives([node], by))])(
            Leaves(x, lambda component, _: y[:, component], values, u)
        )
        ours = np.column_stack([np.broadcast_to(own, POINTS) for own in found])
        np.testing.assert_allclose(ours, torch.hstack([column, *slopes]).detach(), 1e-8, 1e-10)


@pytest.mark.parametrize(
    "function",
    [lambda u: u / u.shape[0], lambda u: u - u.mean(), lambda u: u.cumsum(0), torch.special.i0e],
)
def test_what_mixes_the_points_or_has_no_rule_is_opaque(function):
    assert is_opaque(reading([lambda x, y, *_: function(y[:, :1])], None))


@pytest.mark.parametrize(
    "source",
    [
        lambda t: torch.special.i0e(t),
        lambda t: torch.as_tensor(special.i0e(t.detach().cpu().numpy())),
    ],
    ids=["an operation", "NumPy"],
)
def test_an_opaque_equation_is_fitted(source):
    k = dde.Variable(1.0)
    exact = 0.7 * (special.i0e(T) + np.cos(T))

    def relaxing(t, u):
        return 0.01 * jacobian(u, t) + u - k * (source(t) + torch.cos(t))

    seen = dm.Observations(T[1:], exact[1:], noise=0.02)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 4),
        relaxing,
        [dm.Observations([0.0], [1.4]), seen],
        discrepancy=None,
        unknowns=[k],
    )
    dm.CorrectedModel(data, dm.Spline()).fit(**QUIET)
    assert k.item() == pytest.approx(0.7, rel=0.01)


def test_a_fit_leaves_its_values_in_the_variables_and_predicts(tmp_path):
    model, (k,) = decay(dde)
    model = dm.correct(model, None, noise="unknown")
    watcher = dde.callbacks.VariableValue(k, period=1, filename=str(tmp_path / "k"))
    model.fit(callbacks=[watcher], **QUIET)
    assert isinstance(model, dde.Model) and k.item() == pytest.approx(0.7, abs=0.01)
    assert float((tmp_path / "k").read_text().split("[")[-1][:-2]) == pytest.approx(k.item(), 0.01)
    np.testing.assert_allclose(model.predict(T), 2 * np.exp(-0.7 * T), atol=0.02)
    np.testing.assert_allclose(model.net(torch.tensor(T)).detach(), model.predict(T), atol=0.01)
    rates = lambda t, u: jacobian(u, t) / torch.clamp(u, min=1e-9)
    np.testing.assert_allclose(model.predict(T, rates), -k.item(), rtol=1e-4)
    for posterior in (dm.laplace(model, **QUIET), dm.ensemble(model, **QUIET)):
        assert posterior.predict(T, rates).mean == pytest.approx(-0.7, abs=0.01)
    assert not dm.check(model, **QUIET).misspecified


@pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")
def test_a_diagnosis_forecasts_and_plans_with_problems_in_pytorch(tmp_path):
    r, span = dm.Parameter("r", 0.5, lower=0), dde.geometry.TimeDomain(0, 4)
    growth = lambda t, u: jacobian(u, t) - r * u
    values = np.random.default_rng(0).normal(1 / (1 + 9 * np.exp(-2 * T)), 0.01)
    data = dde.data.PDE(span, growth, [dde.icbc.PointSetBC(T, values)], 30)
    net = dde.nn.FNN([1, 8, 1], "tanh", "Glorot normal")
    diagnosis = dm.diagnose(dm.correct(dde.Model(data, net), noise="unknown"), **QUIET)
    assert diagnosis.misspecified and "logistic" in diagnosis.hypotheses[0].description
    assert diagnosis.laws[0].template.has(sympy.Symbol("u") ** 2)
    start = lambda u: [dde.icbc.IC(span, lambda _: u, lambda _, on: on)]
    plans = [dde.data.PDE(span, growth, start(u), 10, 2) for u in (0.5, 3.0)]
    forecast = dm.simulate(diagnosis.hypotheses[0], plans[0]).predict([1.0])
    assert forecast.mean == pytest.approx(1 / (1 + np.exp(-2)), abs=0.02)
    assert dm.suggest(diagnosis.hypotheses, plans, T, **QUIET).best == 1
    assert str(pickle.loads(pickle.dumps(diagnosis))) == str(diagnosis)


def test_train_learns_the_discrepancy_a_parameter_and_a_function_together():
    dde.config.set_random_seed(0)
    c, g = dm.Parameter("c", 0.3, lower=0), dm.Function("g", hidden=[8])
    t, span = T / 4, dde.geometry.TimeDomain(0, 1)

    def equations(t, y):
        return [jacobian(y, t, i=i) - own for i, own in enumerate([0, c, g(t)])]

    seen = [dm.Observations(t, own, i) for i, own in enumerate([t**2, 0.8 * t, np.sin(t)])]
    data = dm.CorrectedPDE(
        span, equations, seen, 20, discrepancy=dm.Discrepancy(None, 0, hidden=[8])
    )
    model = dm.CorrectedModel(data, dde.nn.FNN([1, 12, 3], "tanh", "Glorot normal"))
    model.compile("adam", lr=0.02, verbose=0)
    model.train(300, display_every=300, verbose=0)
    dde.optimizers.set_LBFGS_options(maxiter=300)
    model.compile("L-BFGS", verbose=0)
    history, _ = model.train(verbose=0)
    assert sum(history.loss_train[-1]) < 1e-3 * sum(history.loss_train[0])
    assert float(c) == pytest.approx(0.8, abs=0.03) and model.parameters["c"] == float(c)
    np.testing.assert_allclose(model.predict_discrepancy(t)[3:-3], -2 * t[3:-3], atol=0.08)
    np.testing.assert_allclose(g(torch.tensor(t)).detach()[3:-3], np.cos(t)[3:-3], atol=0.08)
    np.testing.assert_allclose(model.predict(t)[:, :1], t**2, atol=0.02)


def test_a_net_of_the_users_own_class_is_fitted_by_a_spline():
    class Net(dde.nn.NN):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(1, 1)

        def forward(self, x):
            return self.layer(x)

    model, (k,) = decay(dde)
    model = dm.correct(dde.Model(model.data, Net()), None, [k], noise="unknown")
    model.fit(**QUIET)
    np.testing.assert_allclose(model.predict(T), 2 * np.exp(-0.7 * T), atol=0.02)
    with pytest.raises(NotImplementedError, match="needs TensorFlow: call `compile` and `train`"):
        model.fit(refine=False)


@pytest.mark.parametrize("name", ["decay", "diffusion", "boundary values"])
def test_the_other_backend_has_the_same_problem_and_opens_the_files(name):
    folder = Path(os.environ["FILES_OF_TENSORFLOW"]) / name
    model = plain_model(name, dde)
    theirs = dm.load(folder / "posterior", model)
    assert str(model.equations) == (folder / "equations").read_text()
    ours = dm.laplace(model, **QUIET)
    for key, own in theirs.parameters.items():
        assert abs(ours.parameters[key].mean - own.mean) < 0.1 * own.std
    ours.save(folder / "from PyTorch")
    fresh = plain_model(name, dde)
    fresh.restore(folder / "model.npz")
    x = model.data.train_x[:5]
    np.testing.assert_allclose(fresh.predict(x), model.predict(x), atol=1e-3)
