"""PDEs at real sizes: what each fit finds, and its seconds of CPU.

kdv.mat and burgers.mat are those of Rudy, Brunton, Proctor and Kutz (2017), in examples/data at
https://github.com/dynamicslab/pysindy. Their problems are left out unless a path is given.
"""

import argparse
import time
from pathlib import Path

import deepxde_misspec as dm  # isort: skip  (first, so that it chooses DeepXDE's backend)

import burgers
import deepxde as dde
import numpy as np
from classical import show, use_float
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator
from scipy.io import loadmat
from scipy.optimize import curve_fit
from scipy.sparse.linalg import spsolve

jacobian, hessian = dde.grad.jacobian, dde.grad.hessian


def net(inputs, width):
    return dde.nn.FNN([inputs, width, width, 1], "tanh", "Glorot normal")


def without_transport(equation, x, t, u, count, noise, seed, space):
    """Scattered, noisy values of a table u(x, t), and no condition on any edge."""
    rng = np.random.default_rng(seed)
    i, j = np.unravel_index(rng.permutation(u.size)[:count], u.shape)
    seen = dm.Observations(np.c_[x[i], t[j]], rng.normal(u[i, j], noise * u.std()), noise="unknown")
    box = dde.geometry.GeometryXTime(
        dde.geometry.Interval(x[0], x[-1]), dde.geometry.TimeDomain(t[0], t[-1])
    )
    s = dm.Discrepancy(lambda x, u: {"u": u, "u_x": jacobian(u, x, j=0)})
    data = dm.CorrectedTimePDE(box, equation, [seen], 1500, discrepancy=s)
    return dm.CorrectedModel(data, space or net(2, 32))


def kdv(path, seed=0, space=None):
    """Two solitons, 2,000 points, 20% noise. The missing term is 6 u u_x."""

    def equation(x, u):
        return jacobian(u, x, j=1) + jacobian(hessian(u, x), x, j=0)

    file = loadmat(path)
    x, t, u = file["x"].ravel(), file["t"].ravel(), file["usol"].real
    return without_transport(equation, x, t, u, 2000, 0.2, seed, space)


def kuramoto_sivashinsky(seed=0, space=None):
    """A window of 31 × 20 in a chaotic flow, 1,000 points, 2% noise. The missing term is u u_x."""
    x, k = np.arange(256) * np.pi / 8, np.arange(129) / 16

    def rates(_, u):
        modes = np.fft.rfft(u)
        return np.fft.irfft((k**2 - k**4) * modes - 0.5j * k * np.fft.rfft(u**2))

    def equation(x, u):
        u_xx = hessian(u, x)
        return jacobian(u, x, j=1) + u_xx + hessian(u_xx, x)

    t, start = np.linspace(80, 100, 101), np.cos(x / 16) * (1 + np.sin(x / 16))
    u = solve_ivp(rates, (0, 100), start, "LSODA", t, rtol=1e-8, atol=1e-9).y
    return without_transport(equation, x[80:160], t - 80, u[80:160], 1000, 0.02, seed, space)


def plume(seed=0, space=None):
    """u_t + v u_x = D (u_xx + u_yy), from 400 readings. With SciPy's fit of the exact solution."""

    def exact(points, v=0.4, D=0.02):
        x, y, t = points.T
        width = 0.05 + 4 * D * t
        return 0.05 / width * np.exp(-((x - 0.3 - v * t) ** 2 + (y - 0.5) ** 2) / width)

    def equation(x, u):
        spread = hessian(u, x) + hessian(u, x, i=1, j=1)
        return jacobian(u, x, j=2) + v * jacobian(u, x, j=0) - D * spread

    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 1, (400, 3))
    measured = rng.normal(exact(points), 0.01)
    v, D = dm.Parameter("v", 1.0), dm.Parameter("D", 0.1, lower=0)
    box = dde.geometry.GeometryXTime(
        dde.geometry.Rectangle([0, 0], [1, 1]), dde.geometry.TimeDomain(0, 1)
    )
    given = [
        kind(box, lambda x: exact(x)[:, None], lambda _, on: on)
        for kind in (dde.icbc.DirichletBC, dde.icbc.IC)
    ]
    given.append(dm.Observations(points, measured, noise="unknown"))
    data = dm.CorrectedTimePDE(box, equation, given, 1000, 200, 200, discrepancy=None)
    best, covariance = curve_fit(exact, points, measured, [0.5, 0.05])
    reference = dict(zip("vD", zip(best, np.sqrt(covariance.diagonal()))))
    return dm.CorrectedModel(data, space or dm.Spline()), reference


def ell(seed=0, space=None):
    """k (u_xx + u_yy) + 1 = 0 on an L, from 60 readings. With the fit by fine differences."""
    grid = np.linspace(-1, 1, 401)
    x, y = np.meshgrid(grid, grid, indexing="ij")
    inside = ((abs(x) < 1) & (abs(y) < 1) & (np.minimum(x, y) < -1e-9)).ravel()
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(401, 401)) / 0.005**2
    laplacian, u = sparse.kronsum(second, second).tocsr()[inside][:, inside], np.zeros(401**2)
    u[inside] = spsolve(laplacian.tocsc(), np.ones(inside.sum()))
    dde.config.set_random_seed(seed)
    plate = dde.geometry.Polygon([[0, 0], [1, 0], [1, -1], [-1, -1], [-1, 1], [0, 1]])
    points = plate.random_points(60)
    shape = RegularGridInterpolator((grid, grid), u.reshape(401, 401))(points)
    noise, k = 0.01 * shape.max() / 0.5, dm.Parameter("k", 1.0, lower=0)
    measured = np.random.default_rng(seed).normal(shape / 0.5, noise)
    given = [
        dde.icbc.DirichletBC(plate, lambda _: 0, lambda _, on: on),
        dm.Observations(points, measured, noise=noise),
    ]

    def equation(x, u):
        return k * (hessian(u, x) + hessian(u, x, i=1, j=1)) + 1

    data = dm.CorrectedPDE(plate, equation, given, 400, 120, discrepancy=None)
    best = shape @ shape / (shape @ measured)
    reference = {"k": (best, best**2 * noise / np.linalg.norm(shape))}
    return dm.CorrectedModel(data, space or net(2, 24)), reference


def formula(model):
    """From the data to the first law."""
    start = time.process_time()
    report, law = model.fit(progress=False), dm.discover(model, progress=False)[0]
    return report, f"{law.expression}, weight {law.weight:.2f}", time.process_time() - start


def parameters(model, reference):
    start = time.process_time()
    report, posterior = model.fit(progress=False), dm.laplace(model, progress=False)
    found = [
        f"{name} = {own.mean:.4g} ± {own.std:.2g} (reference {{:.4g}} ± {{:.2g}})".format(
            *reference[name]
        )
        for name, own in posterior.parameters.items()
    ]
    return report, ", ".join(found), time.process_time() - start


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kdv", type=Path, help="kdv.mat")
    parser.add_argument("--burgers", type=Path, help="burgers.mat")
    parser.add_argument("--problems", nargs="*", choices=["ks", "plume", "ell"])
    parser.add_argument("--seed", type=int, default=0, help="of the points and the noise")
    args = parser.parse_args(argv)
    use_float("float64")
    runs = {
        "kdv": lambda: formula(kdv(args.kdv, args.seed)),
        "burgers": lambda: formula(burgers.build(args.burgers, args.seed)),
        "ks": lambda: formula(kuramoto_sivashinsky(args.seed)),
        "plume": lambda: parameters(*plume(args.seed)),
        "ell": lambda: parameters(*ell(args.seed)),
    }
    names = ["kdv"] * bool(args.kdv) + ["burgers"] * bool(args.burgers)
    show("problem", "found", "solution", "warnings", "CPU (s)", header=True)
    for name in names + (["ks", "plume", "ell"] if args.problems is None else args.problems):
        report, found, seconds = runs[name]()
        solution = report.representation or "the net"
        show(name, found, solution, str(len(report.warnings)), f"{seconds:.0f}")


if __name__ == "__main__":
    main()
