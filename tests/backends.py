"""Plain DeepXDE models that run under either backend."""

import numpy as np

import deepxde_misspec as dm


def _compiled(dde, data, variables, transform=None):
    net = dde.nn.FNN([data.geom.dim, 10, 1], "tanh", "Glorot normal")
    net.apply_output_transform(transform)
    model = dde.Model(data, net)
    model.compile("adam", lr=1e-3, external_trainable_variables=variables, verbose=0)
    return model, variables


def _variable(dde, value):
    return dde.Variable(value, dtype=dde.config.real(dde.backend.lib))


def _seen(dde, x, values, level=0.01):
    return dde.icbc.PointSetBC(x, np.random.default_rng(0).normal(values, level))


def decay(dde):
    k, t, span = _variable(dde, 1.0), np.linspace(0, 4, 25)[:, None], dde.geometry.TimeDomain(0, 4)
    start = dde.icbc.IC(span, lambda _: 2.0, lambda _, on: on)
    conditions = [start, _seen(dde, t, 2 * np.exp(-0.7 * t))]
    data = dde.data.PDE(span, lambda t, u: dde.grad.jacobian(u, t) + k * u, conditions, 30, 2)
    return _compiled(dde, data, [k])


def diffusion(dde):
    c, x = _variable(dde, 0.3), np.random.default_rng(1).uniform(size=(30, 2))
    box = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    exact = lambda x: np.cos(np.pi * x[:, :1]) * np.exp(-0.1 * np.pi**2 * x[:, 1:])
    conditions = [
        dde.icbc.IC(box, exact, lambda _, on: on),
        dde.icbc.NeumannBC(box, lambda _: 0, lambda _, on: on),
        _seen(dde, x, exact(x)),
    ]
    equation = lambda x, u: dde.grad.jacobian(u, x, j=1) - c * dde.grad.hessian(u, x)
    return _compiled(dde, dde.data.TimePDE(box, equation, conditions, 80, 20, 20), [c])


def boundary_values(dde):
    a, x, line = _variable(dde, 5.0), np.linspace(0.1, 1, 10)[:, None], dde.geometry.Interval(0, 1)
    equation = lambda x, u: dde.grad.hessian(u, x) + a * dde.backend.sin(3 * x)
    right = lambda x, on: on and x[0] > 0.5
    robin = dde.icbc.RobinBC(line, lambda _, u: 3 * np.cos(3) + np.sin(3) - u, right)
    data = dde.data.PDE(line, equation, [robin, _seen(dde, x, np.sin(3 * x))], 30, 2)
    return _compiled(dde, data, [a], lambda x, y: x * y)


BUILDERS = {"decay": decay, "diffusion": diffusion, "boundary values": boundary_values}


def plain_model(name, dde):
    return dm.correct(BUILDERS[name](dde)[0], None, noise=0.01)
