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
from matplotlib import pyplot

PAUSE = 6.0  # seconds from one release to the next, where two drops share a time axis


def read(path, ball):
    """The times and heights of each drop."""
    with open(path, "rb") as file:  # the file is XLSX, whatever its name says
        sheet = pd.read_excel(file, ball)
    return [(d["Time (s)"].values, d["Height (m)"].values) for _, d in sheet.groupby("Drop #")]


def free_fall(t, h):
    return dde.grad.hessian(h, t) + 9.81


def build(drops, noise="unknown"):
    """One drag for all the drops. They follow one another in time, with no equation between."""
    times = [t + i * PAUSE for i, (t, _) in enumerate(drops)]
    heights = dm.Observations(np.hstack(times), np.hstack([h for _, h in drops]), noise=noise)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, times[-1][-1]),
        free_fall,
        [heights],
        anchors=np.vstack([np.linspace(t[0], t[-1], 80)[:, None] for t in times]),
        discrepancy=dm.Discrepancy(lambda t, h: {"speed": -dde.grad.jacobian(h, t)}),
    )
    return dm.CorrectedModel(data, dde.nn.FNN([1, 32, 32, 1], "tanh", "Glorot normal"))


def forecast(law, t, h):
    """The heights of a drop from its first half second, which gives its height and speed."""
    start = np.polynomial.Polynomial.fit(t[t < 0.5], h[t < 0.5], 2)
    middle, span = np.array([[0.25]]), dde.geometry.TimeDomain(0, t[-1])
    conditions = [
        dm.Observations(middle, start(middle)),
        dde.icbc.PointSetOperatorBC(
            middle, start.deriv()(middle), lambda t, h, _: dde.grad.jacobian(h, t)
        ),
    ]
    return dm.simulate(law, dde.data.PDE(span, free_fall, conditions, 80, 2), draws=20).predict(t)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="Ball_drops_data.xls")
    parser.add_argument("--ball", default="Whiffle Ball 1")
    parser.add_argument("--figures", type=Path, default=Path())
    args = parser.parse_args(argv)
    dde.config.set_default_float("float64")
    first, second = read(args.path, args.ball)
    figure, axes = pyplot.subplots(1, 2, figsize=(8, 3), layout="constrained")

    results = {}
    for name, drops in {"drop 1": [first], "drop 2": [second], "both": [first, second]}.items():
        model = build(drops)
        verdict, posterior = dm.check(model), dm.ensemble(model)
        drag = -posterior.function()(speed=10.0)[0, 0]  # s is added to h'' + g, so drag is -s
        before, after = verdict.misfit["Observations 0"], model.report.misfit["Observations 0"]
        print(f"{name}: free fall has p = {verdict.p_value:.1g} and misses by {before:.2f} m.")
        print(f"  With drag the misfit is {after:.2f} m. At 10 m/s the drag is {drag} m/s².")
        results[name] = {"check": verdict, "before": before, "after": after, "drag": drag.mean}
    speeds = np.linspace(0, 15, 60)
    drag = -posterior.function()(speeds)
    dm.plot.band(speeds, drag, axes[0], xlabel="speed (m/s)", ylabel="drag (m/s²), both drops")

    # The heights scatter by 0.05 m, but two drops of one ball differ by far more. The first noise
    # lets a law follow all that is peculiar to drop 1, and the second does not.
    for noise in ("unknown", 0.3):
        laws = dm.discover(build([first], noise))
        heights = forecast(laws[0], *second)
        miss = np.sqrt(np.mean((heights.mean[:, 0] - second[1]) ** 2))
        print(f"From drop 1 with noise={noise!r}, for s = -drag:\n{laws}")
        print(f"The first law forecasts drop 2 to {miss:.2f} m.")
        results[noise] = {"law": laws[0], "forecast": miss}
    dm.plot.band(
        second[0], heights, axes[1], data=second, xlabel="t (s)", ylabel="forecast of drop 2 (m)"
    )
    figure.savefig(args.figures / "falling_ball.png", dpi=75)
    return results


if __name__ == "__main__":
    main()
