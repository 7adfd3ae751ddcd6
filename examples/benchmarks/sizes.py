"""Problems of the sizes that DeepXDE's examples have, in float32, against its Adam and L-BFGS."""

import argparse
import resource
import time
import warnings

import deepxde as dde
import numpy as np
import tensorflow as tf
from classical import show, use_float
from plain import seconds_per_adam_step
from scipy.integrate import solve_ivp

import deepxde_misspec as dm

J, H = dde.grad.jacobian, dde.grad.hessian


def flow(x, y, inertia, viscosity):
    """The residuals of Navier and Stokes, for the columns u, v and p."""
    u, v = y[:, :1], y[:, 1:2]
    momenta = [
        (J(y, x, i, 2) if x.shape[1] == 3 else 0)
        + inertia * (u * J(y, x, i, 0) + v * J(y, x, i, 1))
        + J(y, x, 2, i)
        - viscosity * (H(y, x, i, 0, 0) + H(y, x, i, 1, 1))
        for i in range(2)
    ]
    return [*momenta, J(y, x, 0, 0) + J(y, x, 1, 1)]


def steady():
    """Kovasznay's flow at a Reynolds number of 20."""
    rate = 10 - np.sqrt(100 + 4 * np.pi**2)

    def exact(x):
        decay, angle = np.exp(rate * x[:, :1]), 2 * np.pi * x[:, 1:]
        return np.hstack(
            [
                1 - decay * np.cos(angle),
                rate / (2 * np.pi) * decay * np.sin(angle),
                (1 - decay**2) / 2,
            ]
        )

    box = dde.geometry.Rectangle([-0.5, -0.5], [1, 1.5])

    def given(i, where):
        return dde.icbc.DirichletBC(box, lambda x: exact(x)[:, [i]], where, i)

    bcs = [given(i, lambda x, on: on) for i in range(2)]
    bcs.append(given(2, lambda x, on: on and np.isclose(x[0], 1)))
    data = dde.data.PDE(box, lambda x, y: flow(x, y, 1, 0.05), bcs, 2600, 400)
    x = box.random_points(2000)
    return data, dde.nn.FNN([2, *[50] * 4, 3], "tanh", "Glorot normal"), {}, (x, exact(x)), 45_000


def reaction():
    """Two species, observed at 40,000 points that are also anchors."""
    diffusivity, rate = dde.Variable(0.05), dde.Variable(0.05)
    x, t = np.linspace(0, 1, 201), np.linspace(0, 10, 200)

    def rates(_, c):
        c = c.reshape(2, -1)
        inner = (
            0.002 * np.diff(c, 2) * 200**2 - 0.1 * np.array([[1], [2]]) * (c[0] * c[1] ** 2)[1:-1]
        )
        return np.pad(inner, [(0, 0), (1, 1)]).ravel()

    def start(x):
        return 0.2 + 0.8 * np.cos(np.pi * x[:, :1] / 2) ** 4

    found = solve_ivp(
        rates, (0, 10), np.tile(start(x[:, None])[:, 0], 2), "RK45", t, rtol=1e-7, atol=1e-9
    )
    points, values = (
        np.stack(np.meshgrid(x[:200], t, indexing="ij"), -1).reshape(-1, 2),
        found.y.reshape(2, 201, -1)[:, :200].reshape(2, -1).T,
    )

    def equation(x, c):
        loss = rate * c[:, :1] * c[:, 1:] ** 2
        return [J(c, x, i, 1) - diffusivity * H(c, x, i, 0, 0) + (i + 1) * loss for i in range(2)]

    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 10))
    bcs = [
        kind(domain, start, lambda x, on: on, i)
        for kind in (dde.icbc.DirichletBC, dde.icbc.IC)
        for i in range(2)
    ]
    bcs += [dde.icbc.PointSetBC(points, values[:, [i]], i) for i in range(2)]
    data = dde.data.TimePDE(domain, equation, bcs, 2000, 100, 100, anchors=points.astype("float32"))
    net = dde.nn.FNN([2, *[20] * 3, 2], "tanh", "Glorot normal")
    return data, net, {0.002: diffusivity, 0.1: rate}, (points[::19], values[::19]), 80_000


def predators():
    """Several cycles, with the first values built in and waves as features."""

    def rates(a, b):
        return 20 * a - 40 * a * b, 20 * a * b - 10 * b

    def equation(t, y):
        return [J(y, t, i) - own for i, own in enumerate(rates(y[:, :1], y[:, 1:]))]

    t, net = np.linspace(0, 1, 200), dde.nn.FNN([1, *[64] * 6, 2], "tanh", "Glorot normal")
    exact = solve_ivp(
        lambda _, y: rates(*y), (0, 1), [1, 0.2], t_eval=t, rtol=1e-10, atol=1e-12
    ).y.T
    net.apply_feature_transform(lambda t: tf.concat([t, *(tf.sin(k * t) for k in range(1, 7))], 1))
    net.apply_output_transform(lambda t, y: y * tf.tanh(t) + np.float32([1, 0.2]))
    data = dde.data.PDE(dde.geometry.TimeDomain(0, 1), equation, [], 3000, 2)
    return data, net, {}, (t[:, None], exact), 65_000


def unsteady():
    """Drifting vortices of Taylor and Green, with velocities observed at 7,000 points."""
    inertia, viscosity = dde.Variable(0.0), dde.Variable(0.0)

    def exact(x):
        a, b, decay = x[:, :1] - x[:, 2:], x[:, 1:2], np.exp(-0.1 * x[:, 2:])
        return np.hstack([1 - np.cos(a) * np.sin(b) * decay, np.sin(a) * np.cos(b) * decay])

    domain = dde.geometry.GeometryXTime(
        dde.geometry.Rectangle([0, -2], [7, 2]), dde.geometry.TimeDomain(0, 7)
    )
    x = domain.random_points(9000)
    bcs = [dde.icbc.PointSetBC(x[:7000], exact(x[:7000])[:, [i]], i) for i in range(2)]
    data = dde.data.TimePDE(
        domain, lambda x, y: flow(x, y, inertia, viscosity), bcs, 700, 200, 100, anchors=x[:7000]
    )
    net = dde.nn.FNN([3, *[50] * 6, 3], "tanh", "Glorot normal")
    return data, net, {1.0: inertia, 0.05: viscosity}, (x[7000:], exact(x[7000:])), 20_000


def main(argv=None):
    problems = {own.__name__: own for own in (steady, reaction, predators, unsteady)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=list(problems))
    name = parser.parse_args(argv).problem
    use_float("float32")
    dde.config.set_random_seed(0)
    data, net, unknowns, (x, exact), steps = problems[name]()
    start = time.perf_counter()
    model = dm.correct(dde.Model(data, net), None, list(unknowns.values()))
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        report = model.fit(progress=False)
    ours, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    error = np.linalg.norm(model.predict(x)[:, : exact.shape[1]] - exact) / np.linalg.norm(exact)
    off = max([abs(float(own) / truth - 1) for truth, own in unknowns.items()], default=0)
    # An iteration of L-BFGS counts as a step of Adam, which favours the baseline.
    theirs = steps * seconds_per_adam_step(dde.Model(*problems[name]()[:2]), 20)
    print(report)
    show("problem", "time", "memory", "solution", "constants", "DeepXDE", "share", header=True)
    figures = f"{ours:.0f} s", f"{memory / 1e6:.1f} GB", f"{error:.1e}", f"{off:.1e}"
    show(name, *figures, f"{theirs:.0f} s for {steps:,} steps", f"{ours / theirs:.1%}")


if __name__ == "__main__":
    main()
