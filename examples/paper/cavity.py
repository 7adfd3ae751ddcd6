"""The paper's lid-driven cavity: a power-law fluid (n = 1.5) that is taken for a Newtonian one.

The data are 400 values of each velocity and 81 × 81 pressures from `lattice_boltzmann.py`, in
units of the lid's speed and the cavity's side.
"""

import time

import common
import deepxde as dde
import numpy as np
import tensorflow as tf
from lattice_boltzmann import OUTPUT

import deepxde_misspec as dm

# The errors of u and v, and the mean squared residuals of the momentum equations.
PAPER = {False: "7.79%, 11.28%, 3.9e-4, 3.1e-4", True: "1.33%, 2.29%, 7.8e-7, 8.2e-7"}
RESIDUALS = ("collocation points", "grid, y ≤ 0.9", "whole grid")

with np.load(OUTPUT) as flow:
    POINTS = np.stack(np.meshgrid(flow["x"], flow["y"], indexing="ij"), -1).reshape(-1, 2)
    FIELDS = np.column_stack([flow[name].ravel() for name in "uvp"]).astype(float)


class SeparateNets(dde.nn.NN):
    """One net for the velocity and one for the pressure."""

    def __init__(self, hidden):
        super().__init__()
        self.velocity = dde.nn.FNN([2, *hidden, 2], "tanh", "Glorot normal")
        self.pressure = dde.nn.FNN([2, *hidden, 1], "tanh", "Glorot normal")

    def call(self, inputs, training=False):
        return tf.concat([self.velocity(inputs), self.pressure(inputs)], axis=1)


def navier_stokes(viscosity):
    def equations(x, y):
        def d(component, direction):
            return dde.grad.jacobian(y, x, i=component, j=direction)

        def momentum(i):
            diffusion = dde.grad.hessian(y, x, i, 0, 0) + dde.grad.hessian(y, x, i, 1, 1)
            return y[:, :1] * d(i, 0) + y[:, 1:2] * d(i, 1) + d(2, i) - viscosity * diffusion

        return [momentum(0), momentum(1), d(0, 0) + d(1, 1)]

    return equations


def observations(walls, every):
    """400 of each velocity, every so-many-th row and column of pressures, and the walls."""
    rng, grid = np.random.default_rng(0), np.arange(81 * 81).reshape(81, 81)
    rows = [*(rng.choice(grid.size, 400, replace=False) for _ in "uv"), grid[::every, ::every]]
    on_wall = np.setdiff1d(grid, grid[1:-1, 1:-1])
    sets = [*enumerate(map(np.ravel, rows)), *[(0, on_wall), (1, on_wall)] * walls]
    return [dm.Observations(POINTS[own], FIELDS[own, i], component=i) for i, own in sets]


def build(corrected, walls, hidden=(16, 16, 16), collocation=(900, 160), every=1):
    square = dde.geometry.Rectangle([0, 0], [1, 1])
    data = dm.CorrectedPDE(
        square,
        navier_stokes(0.01 if corrected else dm.Parameter("ν", 0.01, lower=0)),
        observations(walls, every),
        *collocation,  # inside, and on the walls
        discrepancy=dm.Discrepancy(equations=[0, 1], hidden=hidden) if corrected else None,
    )
    return dm.CorrectedModel(data, SeparateNets(hidden))


def run(corrected, walls, args, axes):
    """One ensemble, of 10 with the walls and of 2 without: its errors and its row of plots."""
    size = {"hidden": (100,) * 3} if args.paper else {}
    if args.quick:
        size = {"hidden": (12, 12), "collocation": (200, 40), "every": 4}
    start = time.perf_counter()
    with common.expecting_a_misfit():
        model = build(corrected, walls, **size)
        posterior = common.ensemble(model, args, 10 if walls else 2, 200_000)
    seconds = time.perf_counter() - start
    found, residuals = posterior.predict(POINTS), posterior.predict_source(POINTS)
    result = {name: common.error(found.mean[:, i], FIELDS[:, i]) for i, name in enumerate("uv")}
    squares = residuals.mean[:, :2] ** 2
    result |= {
        "collocation points": np.mean(
            posterior.predict_source(model.data.train_x_all).mean[:, :2] ** 2
        ),
        "grid, y ≤ 0.9": squares[POINTS[:, 1] <= 0.9].mean(),
        "whole grid": squares.mean(),
        "seconds": seconds,
    }

    for i, name in enumerate("uv"):
        levels = np.linspace(FIELDS[:, i].min(), FIELDS[:, i].max(), 14)[1:-1]
        axes[i].tricontour(
            *POINTS.T, FIELDS[:, i], levels, colors="k", linestyles="-", linewidths=1
        )
        axes[i].tricontour(*POINTS.T, found.mean[:, i], levels, colors="r", linestyles="--")
        axes[i].set(xlabel="x", ylabel="y", title=f"{name}: truth black, mean red")
    line = np.flatnonzero(np.isclose(POINTS[:, 0], 0.5))
    name = ("corrected" if corrected else "uncorrected") + ", no walls" * (not walls)
    for samples, truth, label, ax in zip(
        (found, residuals), (FIELDS, 0 * FIELDS), ("u", "f_x"), axes[2:]
    ):
        options = {"truth": truth[line, 0], "xlabel": "y", "ylabel": f"{label} at x = 0.5"}
        dm.plot.band(POINTS[line, 1], samples[line], ax, **options).set_title(name)
    return name, result


def main(argv=None):
    args = common.options(__doc__, argv)
    cases = [(False, True), (True, True), (True, False)][: 2 if args.quick else 3]
    figure, axes = common.panels(len(cases), 4)
    results, rows = {}, []
    for (corrected, walls), row in zip(cases, axes):
        name, result = run(corrected, walls, args, row)
        results[name] = result
        print(f"{name}: u {result['u']:.2%}, v {result['v']:.2%} in {result['seconds']:.0f} s")
        squares = [f"{result[key]:.1e}" for key in RESIDUALS]
        errors = [f"{result[key]:.2%}" for key in "uv"]
        rows.append([name, *errors, *squares, f"{result['seconds']:.0f}", PAPER[corrected]])
    common.save(figure, args, "cavity")
    header = ["model", "u", "v", *RESIDUALS, "seconds", "the paper's"]
    common.show("Cavity flow: relative errors and mean squared residuals", header, rows)
    return results


if __name__ == "__main__":
    main()
