"""An equation that was read gives what TensorFlow gives, and so do its derivatives."""

import deepxde as dde
import numpy as np
import pytest
import sympy
import tensorflow as tf
from problems import GRID, jacobian, logistic

import deepxde_misspec as dm
from deepxde_misspec.backend.reader import read
from deepxde_misspec.expression.derivatives import total_derivative
from deepxde_misspec.expression.evaluation import Leaves, Program
from deepxde_misspec.expression.graph import is_opaque

TIME = dde.geometry.TimeDomain(0, 1)
UNARY = [tf.sin, tf.cos, tf.tanh, tf.atan, tf.sigmoid, tf.math.softplus, tf.math.erf, tf.square]
UNARY += [
    lambda a: tf.sqrt(1 + a**2),
    lambda a: tf.math.log(2 + tf.abs(a)),
    lambda a: tf.exp(-a * a),
]
BINARY = [tf.add, tf.subtract, tf.multiply, tf.maximum, lambda a, b: a / (1 + b**2)]
BINARY += [lambda a, b: tf.where(a > 0.1, a, b), lambda a, b: (1 + a * a) ** tf.tanh(b)]


def random_function(rng, depth):
    if not depth:
        axis, factor = rng.integers(2), rng.normal()
        return lambda x: factor * x[:, axis : axis + 1]
    outer, joined = rng.choice(UNARY), rng.choice(BINARY)
    left, right = (random_function(rng, depth - 1) for _ in range(2))
    return lambda x: outer(joined(left(x), right(x)))


@pytest.mark.parametrize("seed", range(12))
def test_a_random_expression_has_tensorflows_values_and_derivatives(seed):
    rng = np.random.default_rng(seed)
    function, x = random_function(rng, 3), tf.constant(rng.normal(size=(30, 2)))
    (node,) = read(lambda x, *_: [function(x)], 2, 1, 0).nodes
    with tf.GradientTape() as tape:
        tape.watch(x)
        values = function(x)
    expected = np.hstack([values, tape.gradient(values, x)])
    found = Program([node, total_derivative(node, 0), total_derivative(node, 1)])(Leaves(x.numpy()))
    for own, column in zip(found, expected.T, strict=True):
        np.testing.assert_allclose(np.ravel(own) + 0 * column, column, 1e-6, 1e-9)


def test_an_operation_without_a_rule_is_opaque_and_still_fits():
    def bessel(t):
        return tf.math.bessel_i0e(t)

    assert is_opaque(read(lambda x, *_: [bessel(x)], 1, 1, 0).nodes)
    k, data = dm.Parameter("k", 1.0), dm.Observations(GRID, logistic(GRID))

    def equation(t, u):
        return bessel(u) * (jacobian(u, t) - k * u * (1 - u))

    model = dm.CorrectedModel(dm.CorrectedPDE(TIME, equation, data, discrepancy=None), dm.Spline())
    assert model.fit(progress=False).parameters["k"] == pytest.approx(4, rel=1e-3)


def test_the_equation_is_shown_in_the_users_names():
    k = dm.Parameter("k", 1.0)
    data = dm.CorrectedPDE(
        TIME,
        lambda t, u: jacobian(u, t) - k * u * tf.sin(t),
        dm.Observations(GRID, logistic(GRID)),
        coordinates=["day"],
        outputs=["mass"],
    )
    (equation,) = dm.CorrectedModel(data, dm.Spline()).equations
    assert isinstance(equation, sympy.Expr)
    assert "k*mass*sin(day)" in str(equation).replace("mass(day)", "mass")


@pytest.mark.parametrize("place", range(5))
def test_an_exponent_is_fitted_at_any_place_among_the_parameters(place):
    t = np.linspace(0, 4, 30)
    exact = (2.0**-0.6 + 0.6 * 0.5 * t) ** (-1 / 0.6)  # u' = -0.5 u^1.6
    k, n = dm.Parameter("k", 1.0), dm.Parameter("n", 1.0)
    ones = [dm.Parameter(f"one{i}", 1.0, prior=(1.0, 1e-6)) for i in range(3)]
    unknowns = [k, *ones]
    unknowns.insert(place, n)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 4),
        lambda t, u: jacobian(u, t) + ones[0] * ones[1] * ones[2] * k * u**n,
        dm.Observations(t, exact, noise=1e-3),
        discrepancy=None,
        unknowns=unknowns,
    )
    found = dm.CorrectedModel(data, dm.Spline()).fit(progress=False).parameters
    assert [found["k"], found["n"]] == pytest.approx([0.5, 1.6], rel=1e-3)
