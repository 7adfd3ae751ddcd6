"""Plain DeepXDE models with a wrong equation, one for each feature that a script may use.

Each case has a manufactured solution u, and lacks a known term s of the coordinates.
"""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

import deepxde as dde
import numpy as np
import tensorflow as tf
from problems import fnn, hessian, jacobian, use_float

PI = np.pi
UNIT = dde.geometry.Interval(0, 1)
CASES = {}


@dataclass
class Case:
    model: dde.Model
    u: Callable
    s: Callable


def case(function):
    CASES[function.__name__] = function
    return function


@contextmanager
def built(name):
    """A case, with the global settings that it needs."""
    np.random.seed(0)  # noqa: NPY002  (DeepXDE shuffles some points with the global generator)
    try:
        yield CASES[name]()
    finally:
        dde.config.autodiff = "reverse"


def on_edge(_, on_boundary):
    return on_boundary


def at(value):
    return lambda x, on_boundary: on_boundary and np.isclose(x[0], value)


def measured(geometry, u, count, component=0):
    points = geometry.random_points(count, "Hammersley")
    return dde.icbc.PointSetBC(points, u(points)[:, component : component + 1], component)


def wave(x):
    return np.sin(2 * x) + 1


def slope(x):
    return 2 * np.cos(2 * x)


def rod_equation(x, y):
    """u'' = -4 sin 2x + x, whose last term is wrong."""
    return hessian(y, x) + 4 * tf.sin(2 * x) - x


def rod(conditions=None, net=None, equation=rod_equation, **options):
    if conditions is None:
        conditions = [dde.icbc.DirichletBC(UNIT, wave, on_edge)]
    data = dde.data.PDE(UNIT, equation, [*conditions, measured(UNIT, wave, 20)], 24, 2, **options)
    return Case(dde.Model(data, net or fnn(1, 12, 12, 1)), wave, lambda x: x)


@case
def dirichlet():
    return rod()


@case
def neumann_and_robin():
    offset = slope(1) - wave(1) ** 2
    return rod(
        [
            dde.icbc.NeumannBC(UNIT, lambda x: -slope(x), at(0)),
            dde.icbc.RobinBC(UNIT, lambda x, y: y**2 + offset, at(1)),
        ]
    )


@case
def operators():
    points = np.linspace(0.1, 0.9, 5)[:, None]
    return rod(
        [
            dde.icbc.OperatorBC(UNIT, lambda x, y, X: jacobian(y, x) - slope(X), on_edge),
            dde.icbc.PointSetOperatorBC(points, slope(points), lambda x, y, _: jacobian(y, x)),
        ]
    )


@case
def condition_without_points():
    return rod([dde.icbc.DirichletBC(UNIT, wave, at(0.5))])


@case
def periodic():
    def u(x):
        return np.sin(2 * PI * x)

    def equation(x, y):
        return jacobian(y, x) - 2 * PI * tf.cos(2 * PI * x) - y

    conditions = [dde.icbc.PeriodicBC(UNIT, 0, at(0), order) for order in (0, 1)]
    data = dde.data.PDE(UNIT, equation, [*conditions, measured(UNIT, u, 24)], 24, 2)
    return Case(dde.Model(data, fnn(1, 12, 12, 1)), u, u)


@case
def interface():
    square = dde.geometry.Rectangle([0, 0], [1, 1])

    def u(x):
        return np.hstack([x[:, :1] ** 2, x[:, :1] * x[:, 1:]])

    def side(value):
        return lambda x, on: on and np.isclose(x[0], value) and 0.01 < x[1] < 0.99

    anchors = np.array([[x, y] for x in (0.0, 1.0) for y in (0.2, 0.5, 0.8)])
    conditions = [
        dde.icbc.Interface2DBC(square, lambda x: 1 + 0 * x[:, :1], side(0), side(1)),
        dde.icbc.Interface2DBC(square, lambda x: -x[:, 1:], side(0), side(1), "tangent"),
        *(measured(square, u, 60, component) for component in (0, 1)),
    ]

    def equation(x, y):
        return jacobian(y, x, 0, 0) + jacobian(y, x, 1, 1)

    data = dde.data.PDE(square, equation, conditions, 40, anchors=anchors)
    return Case(dde.Model(data, fnn(2, 12, 12, 2)), u, lambda x: -3 * x[:, :1])


def transport(geometry, count):
    """The sum of the first derivatives vanishes, but for a missing source."""

    def u(x):
        return np.sum(x**2, axis=1, keepdims=True) / 2

    def equation(x, y):
        return sum(jacobian(y, x, 0, j) for j in range(geometry.dim))

    conditions = [dde.icbc.DirichletBC(geometry, u, on_edge), measured(geometry, u, count)]
    data = dde.data.PDE(geometry, equation, conditions, count, count // 2)
    net = fnn(geometry.dim, 16, 12, 1)
    return Case(dde.Model(data, net), u, lambda x: -x.sum(axis=1, keepdims=True))


@case
def plate_with_hole():
    return transport(dde.geometry.Rectangle([0, 0], [1, 1]) - dde.geometry.Disk([0.5] * 2, 0.2), 50)


@case
def cube():
    return transport(dde.geometry.Cuboid([0, 0, 0], [1, 1, 1]), 70)


@case
def heat():
    geometry = dde.geometry.GeometryXTime(UNIT, dde.geometry.TimeDomain(0, 1))

    def u(x):
        return np.sin(x[:, :1]) * np.exp(-2 * x[:, 1:])

    def equation(x, y):
        return jacobian(y, x, 0, 1) - hessian(y, x, i=0, j=0)

    conditions = [
        dde.icbc.DirichletBC(geometry, u, on_edge),
        dde.icbc.IC(geometry, u, on_edge),
        measured(geometry, u, 50),
    ]
    data = dde.data.TimePDE(geometry, equation, conditions, 60, 16, 10)
    return Case(dde.Model(data, fnn(2, 16, 12, 1)), u, u)


def oscillator(net):
    """Only the position is measured; the second equation alone is wrong and is corrected."""
    time = dde.geometry.TimeDomain(0, 1)

    def u(t):
        return np.hstack([wave(t), slope(t)])

    def equations(t, y):
        return [jacobian(y, t, 0) - y[:, 1:], jacobian(y, t, 1) + y[:, :1]]

    start = dde.icbc.IC(time, slope, on_edge, component=1)
    data = dde.data.PDE(time, equations, [start, measured(time, u, 24)], 24, 2)
    return Case(dde.Model(data, net), u, lambda t: 3 * np.sin(2 * t) - 1)


@case
def hidden_field():
    return oscillator(fnn(1, 12, 12, 2))


@case
def pfnn():
    return oscillator(dde.nn.PFNN([1, 12, [8, 8], 2], "tanh", "Glorot normal"))


class Residual(dde.nn.NN):
    """A skip connection, a layer that is used twice, one without bias, and a learned gain."""

    def __init__(self):
        super().__init__()
        self.entry, self.middle = tf.keras.layers.Dense(12), tf.keras.layers.Dense(12)
        self.exit = tf.keras.layers.Dense(1, use_bias=False)
        self.gain = self.add_weight(shape=(), initializer="ones")

    def call(self, inputs, training=False):
        y = tf.tanh(self.gain * self.entry(inputs))
        for _ in range(2):
            y += tf.tanh(self.middle(y))
        return self.exit(y)


@case
def own_subclass():
    return rod(net=Residual())


class Fourier(dde.nn.NN):
    """Random features that are not trained, and that differ each time it is built."""

    def __init__(self):
        super().__init__()
        self.frequencies = self.add_weight(shape=(1, 4), initializer="zeros", trainable=False)
        self.frequencies.assign(np.arange(1, 5)[None] / 2 + np.random.default_rng().uniform(0, 0.1))
        self.hidden, self.exit = tf.keras.layers.Dense(12, "tanh"), tf.keras.layers.Dense(1)

    def call(self, inputs, training=False):
        angles = tf.matmul(inputs, self.frequencies)
        return self.exit(self.hidden(tf.concat([tf.sin(angles), tf.cos(angles)], axis=1)))


@case
def frozen_features():
    return rod(net=Fourier())


@case
def transforms():
    net = fnn(1, 12, 12, 1)
    net.apply_feature_transform(lambda x: tf.concat([x, tf.cos(x)], axis=1))
    net.apply_output_transform(lambda x, y: 1 + x * y)
    return rod([], net)


@case
def regularised_with_dropout():
    return rod(net=dde.nn.FNN([1, 12, 12, 1], "tanh", "Glorot normal", ["l2", 1e-6], 0.05))


@case
def auxiliary():
    def equation(x, y, forcing):
        return hessian(y, x) + forcing - x

    return rod(equation=equation, auxiliary_var_function=lambda x: 4 * np.sin(2 * x))


@case
def forward_mode():
    use_float("float32")
    dde.config.set_default_autodiff("forward")
    return rod(equation=lambda x, y: hessian(y, x)[0] + 4 * tf.sin(2 * x) - x)


@case
def float32():
    use_float("float32")
    return rod()


@case
def coupled():
    """Each residual depends on every point, through a mean of u' - 2 cos 2x, which is zero."""

    def equation(x, y):
        return rod_equation(x, y) + 5 * tf.reduce_mean(jacobian(y, x) - 2 * tf.cos(2 * x))

    return rod(equation=equation)


@case
def delayed():
    """The equation calls the net at other points: as many shifted ones, and a fixed one."""
    net = fnn(1, 12, 12, 1)

    def equation(x, y):
        return rod_equation(x, y) + net(x / 2) - tf.sin(x) - net(tf.zeros((1, 1), x.dtype))

    return rod(net=net, equation=equation)
