"""`Parameter` as a tensor, and `Function` as a bounded network."""

import math
import operator

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import growth_model, jacobian
from scipy import stats

import deepxde_misspec as dm

OPERATORS = "add sub mul truediv pow lt le gt ge".split()  # noqa: SIM905
COLUMN = np.array([[0.5], [3.0]])


@pytest.mark.parametrize("name", OPERATORS)
def test_arithmetic_on_either_side(name, either_float):
    operation, p = getattr(operator, name), dm.Parameter("p", 1.5)
    others = [
        (2, 2),
        (0.1, 0.1),
        (np.float64(0.1), 0.1),
        (np.int64(2), 2),
        (COLUMN, COLUMN),
        (COLUMN.astype(np.float32), COLUMN),
        (np.array([1, 2]), np.array([1, 2])),
        (tf.constant(COLUMN, either_float), COLUMN),
        (dde.Variable(0.1, either_float), 0.1),
        (dm.Parameter("q", 0.1), 0.1),
    ]
    tolerance = 10 * np.finfo(either_float).eps
    for other, value in others:
        np.testing.assert_allclose(operation(p, other), operation(1.5, value), tolerance)
        np.testing.assert_allclose(operation(other, p), operation(value, 1.5), tolerance)


@pytest.mark.parametrize(
    ("function", "value", "derivative"),
    [
        (tf.exp, math.exp(2), math.exp(2)),
        (tf.sin, math.sin(2), math.cos(2)),
        (tf.sqrt, 2**0.5, 8**-0.5),
        (tf.square, 4, 4),
        (tf.abs, 2, 1),
        (tf.math.log, math.log(2), 0.5),
        (tf.nn.softplus, math.log(1 + math.exp(2)), 1 / (1 + math.exp(-2))),
        (dde.backend.tanh, math.tanh(2), math.cosh(2) ** -2),
        (lambda p: tf.pow(p, 3), 8, 12),
        (lambda p: tf.maximum(p, 1.0), 2, 1),
        (lambda p: tf.where(p > 1, p, 3 * p), 2, 1),
        (lambda p: tf.reduce_sum(tf.stack([p, p])), 4, 2),
        (lambda p: tf.cast(p, tf.float32), 2, 1),
        (lambda p: tf.ones_like(p) * p, 2, 1),
        (lambda p: -p + abs(p) * (+p), 2, 3),
    ],
)
def test_tensorflow_functions_and_their_gradients(function, value, derivative, either_float):
    p = dm.Parameter("p", 2.0)

    def both():
        with tf.GradientTape() as tape:
            result = function(p)
        return result, tape.gradient(result, p._variable)

    for call in (both, tf.function(both, autograph=False)):
        np.testing.assert_allclose(call(), [value, derivative], 1e-5)


@pytest.mark.parametrize("function", [math.exp, np.exp])
def test_math_and_numpy_functions_in_an_equation_are_refused_with_the_remedy(function):
    p = dm.Parameter("p", 2.0)
    with pytest.raises(TypeError, match="'p' is a tensor inside the equation: use tf.exp"):
        growth_model(equation=lambda t, u: jacobian(u, t) - function(p) * u)
    assert function(p) == pytest.approx(math.exp(2))
    assert f"{p:.2f}" == "2.00"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": ""}, "`name` must be"),
        ({"initial": np.nan}, "`initial` must be finite"),
        ({"initial": [1, 2]}, "`initial` must be one real number"),
        ({"lower": 2}, "`initial` of 'p' is 1.0; expected a value inside"),
        ({"lower": 1, "upper": 1}, "`lower` of 'p' must be below `upper`"),
        ({"prior": (0, -1)}, "`prior` must be positive"),
        ({"prior": stats.poisson(1)}, "`prior` of 'p'.*continuous"),
        ({"prior": stats.uniform(5, 1), "upper": 2}, "no mass between its bounds"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dm.Parameter(**{"name": "p", "initial": 1.0} | arguments)


@pytest.mark.parametrize(("lower", "upper"), [(None, None), (1, None), (None, 3), (1, 5)])
def test_a_function_starts_at_its_initial_value_and_keeps_its_bounds(lower, upper):
    function = dm.Function("K", lower, upper, initial=2.0)
    assert function([0.0]).numpy().item() == pytest.approx(2.0)
    kernel = function._net.trainable_variables[-2]
    kernel.assign(50 * kernel)
    values = function(np.linspace(-5, 5, 50)).numpy()
    assert np.ptp(values) > 1
    assert (lower or -np.inf) <= values.min() and values.max() <= (upper or np.inf)
    with pytest.raises(ValueError, match="first called with 1 input column.* now with 2"):
        function(COLUMN, COLUMN)
