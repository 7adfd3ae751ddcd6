"""Learn a ball's drag from its heights, starting from free fall: h'' = -9.81.

The data are from de Silva, Higdon, Brunton and Kutz (2020), Front. Artif. Intell. 3:25: the file
data/Ball_drops_data.xls at https://github.com/briandesilva/discovery-of-physics-from-data.
"""

import argparse
from pathlib import Path

import deepxde_misspec as dm  # isort: skip  (first, so that it chooses DeepXDE's backend)

import deepxde as dde
import numpy as np
import pandas as pd

MIDDLE = 0.25  # of the first half second, where a parabola gives the speed best


def read(path, ball):
    """The times and heights of each drop."""
    with open(path, "rb") as file:  # the file is XLSX, whatever its name says
        sheet = pd.read_excel(file, ball)
    return [(d["Time (s)"].values, d["Height (m)"].values) for _, d in sheet.groupby("Drop #")]


def free_fall(t, h):
    return dde.grad.hessian(h, t) + 9.81


def drop(t, h):
    heights = dm.Observations(t, h, noise="auto")
    data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, t[-1]), free_fall, [heights], outputs=["h"])
    return dm.CorrectedModel(data, dm.Spline())


def forecast(found, t, h):
    """The heights of a drop from its first half second, which gives its height and speed."""
    start = np.polynomial.Polynomial.fit(t[t < 0.5], h[t < 0.5], 2)
    conditions = [
        dm.Observations([MIDDLE], [start(MIDDLE)]),
        dm.Observations(
            [MIDDLE], [start.deriv()(MIDDLE)], operator=lambda t, h: dde.grad.jacobian(h, t)
        ),
    ]
    problem = dde.data.PDE(dde.geometry.TimeDomain(MIDDLE, t[-1]), free_fall, conditions)
    return dm.simulate(found, problem).predict(t[t > MIDDLE], noise=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="Ball_drops_data.xls")
    parser.add_argument("--ball", default="Whiffle Ball 1")
    parser.add_argument("--figures", type=Path, default=Path())
    args = parser.parse_args(argv)
    dde.config.set_default_float("float64")
    first, (t, h) = read(args.path, args.ball)

    diagnosis = dm.diagnose(drop(*first))
    print(diagnosis)
    results, later = {"diagnosis": diagnosis}, t > MIDDLE
    for name in ("laws", "hypotheses"):
        heights = forecast(getattr(diagnosis, name), t, h)
        lower, upper = heights[:, 0].interval()
        miss = np.sqrt(np.mean((heights.mean[:, 0] - h[later]) ** 2))
        inside = np.mean((lower < h[later]) & (h[later] < upper))
        print(
            f"The {name} forecast the second drop to {miss:.2f} m, and {inside:.0%} of it lies in "
            f"the band, which ends {upper[-1] - lower[-1]:.1f} m wide."
        )
        results[name] = {"forecast": miss, "inside": inside}
    t, h = t[later], h[later]
    ax = dm.plot.band(t, heights, data=(t, h), xlabel="t (s)", ylabel="forecast of drop 2 (m)")
    ax.figure.savefig(args.figures / "falling_ball.png", dpi=75)
    return results


if __name__ == "__main__":
    main()
