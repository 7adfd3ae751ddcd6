"""Problems with a known missing term, for measuring coverage and formula recovery.

Each is a function of the seed of its noise. The noise is 1% of the largest value.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import deepxde as dde
import numpy as np
import tensorflow as tf
from scipy.integrate import solve_ivp

import deepxde_misspec as dm

sys.path.append(str(Path(__file__).parents[1] / "paper"))
import common  # noqa: E402, F401
import ode  # noqa: E402

jacobian, hessian = dde.grad.jacobian, dde.grad.hessian


@dataclass
class Trial:
    model: dm.CorrectedModel
    learned: Callable  # from a posterior to the samples of the term on a grid
    truth: np.ndarray
    formula: str = ""


def _noisy(points, values, rng, component=0):
    noise = 0.01 * np.abs(values).max()
    return dm.Observations(points, values + rng.normal(0, noise, values.shape), component, noise)


def _model(data, inputs=1, outputs=1):
    width = 32 if inputs == 1 else 24
    net = dde.nn.FNN([inputs, width, width, outputs], "tanh", "Glorot normal")
    return dm.CorrectedModel(data, net)


def _ode(seed, rates, start, end, equation, discrepancy, term, formula, measured=1):
    """Measure the first components of y' = rates(t, y) at 100 even times."""
    t, rng = np.linspace(0, end, 100), np.random.default_rng(seed)
    y = solve_ivp(rates, (0, end), start, t_eval=t, rtol=1e-10, atol=1e-12).y
    observations = [_noisy(t, y[i], rng, i) for i in range(measured)]
    span = dde.geometry.TimeDomain(0, end)
    data = dm.CorrectedPDE(span, equation, observations, 120, 2, discrepancy=discrepancy)
    model = _model(data, outputs=measured)
    return Trial(model, lambda p: p.predict_discrepancy(t), term(*y)[:, None], formula)


def paper_ode(seed):
    """The paper's noisy ODE, case C. The term is φ."""
    model, assumed = ode.build("C", ode.measure("noisy and gappy", seed))
    truth = ode.reaction(ode.solution(ode.GRID))
    return Trial(model, lambda p: ode.learned_reaction(p, "C", assumed), truth)


def growth(seed):
    """A random logistic curve, all of whose slope is s(t). It has 25 points, with 2% noise."""
    rng, t, grid = np.random.default_rng(seed), np.linspace(0, 2.5, 25), np.linspace(0, 2.5, 101)
    rate, start = rng.uniform(3, 5), rng.uniform(0.01, 0.05)
    measured, u = (1 / (1 + (1 / start - 1) * np.exp(-rate * own)) for own in (t, grid))
    seen = dm.Observations(t, rng.normal(measured, 0.02), noise=0.02)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 2.5), lambda t, u: jacobian(u, t), [seen], 120, 2
    )
    return Trial(
        _model(data), lambda p: p.predict_discrepancy(grid), -rate * (u * (1 - u))[:, None]
    )


def uptake(seed):
    """A pulsed feed with saturating uptake."""
    return _ode(
        seed,
        lambda t, u: 1 + np.sin(t) - 1.6 * u / (0.5 + u),
        [0.05],
        12,
        lambda t, u: jacobian(u, t) - 1 - tf.sin(t),
        dm.Discrepancy(lambda t, u: {"u": u}),
        lambda u: 1.6 * u / (0.5 + u),
        "1.6*u/(0.5 + u)",
    )


def swing(seed):
    """A pendulum whose friction is known and whose restoring force is not."""
    return _ode(
        seed,
        lambda t, y: [y[1], -0.3 * y[1] - 4 * np.sin(y[0])],
        [2.6, 0],
        8,
        lambda t, x: hessian(x, t) + 0.3 * jacobian(x, t),
        dm.Discrepancy(lambda t, x: {"x": x}),
        lambda x, v: 4 * np.sin(x),
        "4*sin(x)",
    )


def predators(seed):
    """Lotka-Volterra, with the predation missing from the prey's equation."""

    def equations(t, y):
        a, b = y[:, :1], y[:, 1:]
        return [jacobian(y, t, i=0) - 1.1 * a, jacobian(y, t, i=1) + 0.8 * b - 0.3 * a * b]

    return _ode(
        seed,
        lambda t, y: [1.1 * y[0] - 0.6 * y[0] * y[1], -0.8 * y[1] + 0.3 * y[0] * y[1]],
        [5, 1],
        10,
        equations,
        dm.Discrepancy(lambda t, y: {"a": y[:, :1], "b": y[:, 1:]}, equations=[0]),
        lambda a, b: 0.6 * a * b,
        "0.6*a*b",
        measured=2,
    )


def drag(seed):
    """A spring with quadratic drag."""
    return _ode(
        seed,
        lambda t, y: [y[1], -9 * y[0] - 0.35 * y[1] * abs(y[1])],
        [1.5, 0],
        6,
        lambda t, x: hessian(x, t) + 9 * x,
        dm.Discrepancy(lambda t, x: {"v": jacobian(x, t)}),
        lambda x, v: 0.35 * v * abs(v),
        "0.35*v*abs(v)",
    )


def stiffening(seed):
    """Duffing's oscillator taken for a linear one, with the velocity as a false lead."""
    return _ode(
        seed,
        lambda t, y: [y[1], -0.2 * y[1] - y[0] - 0.5 * y[0] ** 3],
        [2, 0],
        10,
        lambda t, x: hessian(x, t) + 0.2 * jacobian(x, t) + x,
        dm.Discrepancy(lambda t, x: {"x": x, "v": jacobian(x, t)}),
        lambda x, v: 0.5 * x**3,
        "0.5*x**3",
    )


def nothing_missing(seed):
    """A correct equation, offered a discrepancy all the same."""
    return _ode(
        seed,
        lambda t, u: 2 * u * (1 - u) + 0.3 * np.sin(3 * t),
        [0.1],
        4,
        lambda t, u: jacobian(u, t) - 2 * u * (1 - u) - 0.3 * tf.sin(3 * t),
        dm.Discrepancy(lambda t, u: {"u": u}),
        lambda u: 0 * u,
        "0",
    )


def _heat(seed, term, inputs, formula):
    """u_t = 0.1 u_xx + f - term(x, t, u), with f made for a chosen solution."""

    def exact(x, xp):
        return xp.exp(-x[:, 1:]) * xp.sin(np.pi * x[:, :1])

    def equation(x, u):
        f = (0.1 * np.pi**2 - 1) * exact(x, tf) + term(x[:, :1], x[:, 1:], exact(x, tf), tf)
        return jacobian(u, x, j=1) - 0.1 * hessian(u, x) - f

    rng = np.random.default_rng(seed)
    box = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    points, grid = rng.random((150, 2)), box.uniform_points(400)
    conditions = [
        _noisy(points, exact(points, np), rng),
        dde.icbc.DirichletBC(box, lambda x: 0, lambda _, on: on),
        dde.icbc.IC(box, lambda x: exact(x, np), lambda _, on: on),
    ]
    data = dm.CorrectedTimePDE(
        box, equation, conditions, 250, 30, 15, discrepancy=dm.Discrepancy(inputs)
    )
    truth = term(grid[:, :1], grid[:, 1:], exact(grid, np), np)
    return Trial(_model(data, 2), lambda p: p.predict_discrepancy(grid), truth, formula)


def heat_source(seed):
    """The heat equation with a hidden source s(x, t)."""
    return _heat(seed, lambda x, t, u, xp: xp.sin(3 * x) * (1 - t) + 0.5 * x * t, None, "")


def heat_reaction(seed):
    """The heat equation with a hidden reaction s(u)."""
    return _heat(seed, lambda x, t, u, xp: 2 * u**2 - u, lambda x, u: {"u": u}, "2*u**2 - u")
