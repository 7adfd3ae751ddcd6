"""The factored Jacobian, against central differences of the residuals."""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import fnn, jacobian
from scripts import CASES, UNIT, built, on_edge, wave

import deepxde_misspec as dm
from deepxde_misspec.linalg.jacobian import Jacobian

COUPLED = {"coupled", "delayed"}


def assert_jacobian(model, coupled=False):
    problem, rng = model._fitter.space(), np.random.default_rng(0)
    layout, residuals = problem.layout, problem.traced
    values = rng.uniform(-0.7, 0.7, layout.size)
    step = np.cbrt(problem.epsilon)
    bounds = np.tile([[-np.inf], [np.inf]], layout.size)
    tiles = problem.differentiator.tiles(values, residuals.size, np.full(layout.size, step), bounds)
    found = Jacobian([tile for _, tile in tiles], (residuals.size, layout.size))
    for part in layout.parts:
        move = np.zeros(layout.size)
        move[part.span] = rng.normal(size=move[part.span].size)
        change = (residuals(values + step * move) - residuals(values - step * move)) / (2 * step)
        slack = 1e3 * step**2 * max(abs(change).max(), 1)
        np.testing.assert_allclose(found.dot(move), change, 0, slack, err_msg=part.owner)
    # The row-by-row fallback is right for everything, but quadratic in the points.
    assert bool(problem.differentiator._coupled) == coupled
    dense = found.dot(np.eye(layout.size))
    np.testing.assert_allclose(found.row_gram(), dense @ dense.T, 0, slack * abs(dense).max())


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_condition_and_net(name):
    with built(name) as case:
        assert_jacobian(dm.correct(case.model, dm.Discrepancy(hidden=[4])), name in COUPLED)


def test_unknowns_sources_penalties_and_corrected_conditions():
    rate, diffusivity = dm.Parameter("rate", 1.0), dm.Function("K", lower=0, hidden=[4])
    vector, x = dde.Variable([1.0, 2.0], "float64"), np.linspace(0.1, 0.9, 5)

    def equations(x, y):
        flux = diffusivity(y[:, :1]) * jacobian(y, x, 0)
        return [jacobian(flux, x) + rate * y[:, 1:], vector[0] * jacobian(y, x, 1) + vector[1] ** 2]

    conditions = [
        dde.icbc.DirichletBC(UNIT, wave, on_edge),
        dde.icbc.PeriodicBC(UNIT, 0, on_edge, 1),
        dm.SourceObservations(x, x, 1),
        dm.Observations(x, x),
        dm.SourceObservations(x[:2], x[:2], 1),
    ]
    discrepancies = [
        dm.Discrepancy(lambda x, y: {"slope": jacobian(y, x, 0)}, hidden=[4], penalty=0.1),
        dm.Discrepancy(condition=0, net=fnn(1, 3, 1)),
        dm.Discrepancy(condition=1, hidden=[3], penalty=2.0),
    ]
    data = dm.CorrectedPDE(
        UNIT, equations, conditions, 6, 2, discrepancy=discrepancies, unknowns=[vector]
    )
    assert_jacobian(dm.CorrectedModel(data, fnn(1, 5, 2)))


@pytest.mark.parametrize(
    "operator",
    [lambda y: tf.cumsum(y), lambda y: y[::-1], lambda y: y - tf.reduce_mean(y)],
    ids=["cumulative", "reversed", "centred"],
)
def test_a_condition_that_couples_its_points(operator):
    x = np.linspace(0.1, 0.9, 5)[:, None]
    condition = dde.icbc.PointSetOperatorBC(x, x, lambda x, y, _: operator(y))
    data = dm.CorrectedPDE(UNIT, lambda x, y: jacobian(y, x), [condition], 6)
    assert_jacobian(dm.CorrectedModel(data, fnn(1, 5, 1)), coupled=True)


def test_normalisation_layers(request):
    x = tf.constant([0.0, 1.0])
    with tf.GradientTape() as outer:
        outer.watch(x)
        with tf.GradientTape() as inner:
            inner.watch(x)
            variance = tf.nn.moments(x, [0])[1]
        slope = inner.gradient(variance, x)[0]
    wrong = bool(outer.gradient(slope, x)[0] != 0.5)
    reason = "this TensorFlow's second derivative of a variance is wrong, as in 2.20"
    request.applymarker(pytest.mark.xfail(wrong, reason=reason, strict=True))
    layers = tf.keras.layers

    class Normalised(dde.nn.NN):
        def __init__(self):
            super().__init__()
            self.steps = [layers.Dense(4), layers.BatchNormalization(), layers.Dense(4, "tanh")]
            self.steps += [layers.LayerNormalization(), layers.Dense(1)]

        def call(self, y, training=False):
            for layer in self.steps:
                y = layer(y, training=training)
            return y

    data = dm.CorrectedPDE(UNIT, lambda x, y: jacobian(y, x), [dm.Observations([0.5], [1])], 6)
    assert_jacobian(dm.CorrectedModel(data, Normalised()))
