"""Problems with known answers that several tests share."""

from types import SimpleNamespace

import deepxde as dde
import numpy as np
import tensorflow as tf

import deepxde_misspec as dm
from deepxde_misspec.symbolic.search.search import Search
from deepxde_misspec.symbolic.search.target import SearchTarget

jacobian, hessian = dde.grad.jacobian, dde.grad.hessian
GRID = np.linspace(0, 1, 41)[:, None]


def use_float(name):
    """Switch floats in a process that has already built Keras layers."""
    if dde.config.default_float() != name:
        dde.config.set_default_float(name)
    tf.keras.config.set_dtype_policy(name)


def fnn(*sizes):
    return dde.nn.FNN(list(sizes), "tanh", "Glorot normal")


def error(found, truth):
    """The relative L2 error."""
    return np.linalg.norm(np.ravel(found) - np.ravel(truth)) / np.linalg.norm(truth)


def of_state(x, y):
    return {"u": y[:, 0:1]}


def logistic(t, start=0.1):
    """The solution of u' = 4 u (1 - u)."""
    return 1 / (1 + (1 / start - 1) * np.exp(-4 * t))


def growth(t, u):
    """u' = 4 u, which lacks the term s = 4 u²."""
    return jacobian(u, t) - 4 * u


def growth_model(noise=None, seed=0, equation=growth, known=True, num_domain=40, **options):
    """Logistic data on GRID, for an equation that by default gets a discrepancy s(u)."""
    values = logistic(GRID) + (noise or 0) * np.random.default_rng(seed).normal(size=GRID.shape)
    observations = dm.Observations(GRID, values, noise=noise if known else "unknown")
    options.setdefault("discrepancy", dm.Discrepancy(of_state))
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 1), equation, [observations], num_domain, 2, **options
    )
    return dm.CorrectedModel(data, fnn(1, 16, 16, 1))


def propose(inputs, draws, count=10, **options):
    """The formulas of a whole search for a term with these draws, and the engine that ran."""
    search = Search(SearchTarget(inputs, draws), **options).run(thorough=True)
    return SimpleNamespace(formulas=[f.formula for f in search.best(count)], engine=search.engine)
