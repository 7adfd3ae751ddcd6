"""Diagnose two PDEs, told nothing: a column of tracer with an immobile pool, and a scratch assay.

The column is simulated by the method of lines. The assay needs the path of CellDensity_20.csv: see
examples/measured/scratch_assay.py.
"""

import argparse
import time
from pathlib import Path

import deepxde_misspec as dm  # isort: skip  (first, so that it chooses DeepXDE's backend)

import deepxde as dde
import numpy as np
from scipy.integrate import solve_ivp

DISPERSION, SPEED, TO_POOL, FROM_POOL = 0.02, 0.5, 0.8, 1.5


def pulse(x):
    return np.exp(-(((x - 0.3) / 0.12) ** 2))


def tracer(places, times, to_pool=TO_POOL):
    """(places, times) of the mobile tracer, in a column that is held at zero at both ends."""
    x = np.linspace(0, 1.5, 301)

    def rates(_, state):
        u, pool = np.split(state, 2)
        exchange, change = to_pool * u - FROM_POOL * pool, np.zeros(len(x))
        change[1:-1] = DISPERSION * np.diff(u, 2) / x[1] ** 2 - SPEED * (u[2:] - u[:-2]) / 2 / x[1]
        change[1:-1] -= exchange[1:-1]
        return np.r_[change, exchange]

    start = np.r_[0, pulse(x)[1:] - pulse(0) * (1 - x[1:] / 1.5), 0 * x]
    found = solve_ivp(rates, (0, times[-1]), start, t_eval=times, rtol=1e-7, atol=1e-9).y
    return np.column_stack([np.interp(places, x, own[: len(x)]) for own in found.T])


def column(seed, to_pool=TO_POOL, net=None):
    places, times = np.array([0.3, 0.5, 0.7, 0.9]), np.linspace(0.06, 1.5, 25)
    values = np.random.default_rng(seed).normal(tracer(places, times, to_pool), 0.005).ravel()
    points = [(x, t) for x in places for t in times]
    dispersion, speed = dm.Parameter("D", 0.03, lower=0), dm.Parameter("v", 0.4)

    def equation(x, u):
        u_x, u_t = (dde.grad.jacobian(u, x, j=axis) for axis in (0, 1))
        return u_t + speed * u_x - dispersion * dde.grad.hessian(u, x)

    box = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1.5), dde.geometry.TimeDomain(0, 1.5))
    conditions = [
        dm.Observations(points, values, noise="unknown"),
        dde.icbc.DirichletBC(box, lambda x: 0, lambda _, on: on),
        dde.icbc.IC(
            box, lambda x: pulse(x[:, :1]) - pulse(0) * (1 - x[:, :1] / 1.5), lambda _, on: on
        ),
    ]
    data = dm.CorrectedTimePDE(box, equation, conditions, 400, 40, 40)
    return dm.CorrectedModel(data, net or dm.Spline())


def assay(path):
    import pandas as pd

    table = pd.read_csv(path, encoding="utf-8-sig").query("Position > 25")
    diffusivity, rate = dm.Parameter("D", 500, lower=0), dm.Parameter("r", 0.05, lower=0)

    def equation(x, u):
        growth = rate * u * (1 - u / 1.7e-3)
        return dde.grad.jacobian(u, x, j=1) - diffusivity * dde.grad.hessian(u, x) - growth

    box = dde.geometry.GeometryXTime(
        dde.geometry.Interval(75, 1875), dde.geometry.TimeDomain(0, 48)
    )
    conditions = [
        dm.Observations(table[["Position", "Time"]].values, table["AvgDens"], noise="unknown"),
        dde.icbc.NeumannBC(box, lambda x: 0, lambda _, on: on),
    ]
    return dm.CorrectedModel(dm.CorrectedTimePDE(box, equation, conditions), dm.Spline())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", help="'pool', 'right', or the path of the assay")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--report", type=Path, help="where to save the page")
    args = parser.parse_args()
    dde.config.set_default_float("float64")
    simulated = {"pool": TO_POOL, "right": 0.0}
    known = args.record in simulated
    model = column(args.seed, simulated[args.record]) if known else assay(args.record)
    start = time.process_time()
    diagnosis = dm.diagnose(model, progress=False)
    print(diagnosis, diagnosis.hypotheses, f"{time.process_time() - start:.0f} s", sep="\n")
    if args.report:
        diagnosis.save(args.report)


if __name__ == "__main__":
    main()
