"""Test and correct the Fisher-KPP equation on cells that close a scratch.

Units are micrometres, hours and cells/µm². The mean of three replicates gives D and r. Then two are
fitted with a correction, and the third is held out. The initial profile is free.
The data are from Jin et al. (2016), doi:10.1016/j.jtbi.2015.10.040: CellDensity_20.csv in
VandenHeuvel2022_PaperCode/data at https://github.com/DanielVandH/EquationLearning.jl.
"""

import argparse
from pathlib import Path

import deepxde_misspec as dm  # isort: skip  (first, so that it chooses DeepXDE's backend)

import deepxde as dde
import numpy as np
import pandas as pd
from matplotlib import pyplot

CAPACITY = 1.7e-3


def build(observations, diffusivity, rate, discrepancy, net=None):
    def fisher_kpp(x, u):
        growth = rate * u * (1 - u / CAPACITY)
        return dde.grad.jacobian(u, x, j=1) - diffusivity * dde.grad.hessian(u, x) - growth

    box = dde.geometry.GeometryXTime(
        dde.geometry.Interval(75, 1875), dde.geometry.TimeDomain(0, 48)
    )
    no_flux = dde.icbc.NeumannBC(box, lambda x: 0, lambda _, on: on)
    data = dm.CorrectedTimePDE(
        box, fisher_kpp, [observations, no_flux], 400, 20, discrepancy=discrepancy
    )
    return dm.CorrectedModel(data, net or dde.nn.FNN([2, 32, 24, 1], "tanh", "Glorot normal"))


def unknowns():
    return dm.Parameter("D", 500, lower=0), dm.Parameter("r", 0.05, lower=0)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="CellDensity_20.csv")
    parser.add_argument("--figures", type=Path, default=Path())
    args = parser.parse_args(argv)
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)  # DeepXDE shuffles the times of boundary points

    table = pd.read_csv(args.path, encoding="utf-8-sig").query("Position > 25")
    points, fitted = table[["Position", "Time"]].values, table[["Dens1", "Dens2"]]
    everything = dm.Observations(points, table["AvgDens"], noise="unknown")
    as_written = dm.laplace(build(everything, *unknowns(), None, dm.Spline()))
    print(as_written)

    # The standard error of the mean of two replicates, pooled over the positions at each time.
    noise = np.sqrt(fitted.var(axis=1).groupby(table["Time"]).transform("mean") / 2)
    observations = dm.Observations(points, fitted.mean(axis=1), noise=noise)

    textbook = build(observations, *unknowns(), None)
    verdict = dm.check(textbook)
    print(verdict)
    best = textbook.fit().parameters

    # A free s could absorb D and r, so they keep the values that suit the equation as written.
    s = dm.Discrepancy(lambda x, u: {"t": x[:, 1:], "u": u})
    corrected = build(observations, best["D"], best["r"], s)
    print(corrected.fit())
    posterior = dm.laplace(corrected)
    found = posterior.predict(points)
    errors = {
        name: np.linalg.norm(u[:, 0] - table["Dens3"]) / np.linalg.norm(table["Dens3"])
        for name, u in {"as written": textbook.predict(points), "corrected": found.mean}.items()
    }
    print("Error on the held-out replicate:", ", ".join(f"{n} {e:.1%}" for n, e in errors.items()))

    # The counts are 12 hours apart, so they tell what is missing only as a mean over each gap.
    hours, places = np.arange(0.5, 48), np.unique(points[:, 0])
    extra = -posterior.predict_discrepancy([(x, t) for t in hours for x in places])
    extra = np.mean(np.reshape(extra, (len(hours), len(places))), axis=1)
    gaps = np.mean(np.reshape(extra, (4, 12)), axis=1)
    for gap in range(4):
        print(f"Growth beyond Fisher-KPP in hours {12 * gap} to {12 * gap + 12}: {gaps[gap]}")
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3), layout="constrained")
    dm.plot.check(verdict, axes[0])
    steps = gaps[(hours // 12).astype(int)]
    dm.plot.band(hours, steps, axes[1], xlabel="t (h)", ylabel="mean of -s (cells/µm²/h)")
    early = np.flatnonzero(points[:, 1] == 12)
    x, held_out = points[early, 0], table["Dens3"].values[early]
    axes[2].plot(x, textbook.predict(points[early]), "C3:", label="as written")
    dm.plot.band(
        x, found[early], axes[2], data=(x, held_out), xlabel="x (µm)", ylabel="u at 12 h, held out"
    )
    figure.savefig(args.figures / "scratch_assay.png", dpi=75)
    return {"as written": as_written, "check": verdict, "errors": errors, "gaps": gaps}


if __name__ == "__main__":
    main()
