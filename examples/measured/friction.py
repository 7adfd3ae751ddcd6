"""Is the friction of a motor-driven carriage the same in both directions?

The model and the data, DATA_EMPS.mat, are those of emps.py.
"""

import argparse
from pathlib import Path

import deepxde_misspec as dm  # isort: skip  (first, so that it chooses DeepXDE's backend)

import deepxde as dde
import numpy as np
from emps import left_side, read


def carriage(t, position, force, discrepancy):
    measured = [
        dm.Observations(t, position, noise="unknown"),
        dm.SourceObservations(t, force, noise="unknown"),
    ]
    span = dde.geometry.TimeDomain(t[0], t[-1])
    data = dm.CorrectedPDE(span, left_side(), measured, discrepancy=discrepancy)
    return dm.CorrectedModel(data, dm.Spline())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="DATA_EMPS.mat")

    parser.add_argument(
        "--every", type=int, default=2, help="take every so many samples, for speed"
    )
    parser.add_argument("--figures", type=Path, default=Path("figures"))
    args = parser.parse_args(argv)
    dde.config.set_default_float("float64")
    record = [column[:: args.every] for column in read(args.path)]

    symmetric = carriage(*record, None)
    before, verdict = symmetric.fit(), dm.check(symmetric)
    s = dm.Discrepancy(lambda t, x: {"v": dde.grad.jacobian(x, t)})
    corrected = carriage(*record, s)
    after, posterior = corrected.fit(), dm.laplace(corrected, 200)
    print(f"{verdict}\n\n{after}\n")

    # The slope of the whole friction in each direction, over the velocities of the record.
    slopes, seen = {}, np.gradient(record[1], record[0])[::10]
    for name, v in {"forwards": seen[seen > 0.005], "backwards": seen[seen < -0.005]}.items():
        learned = posterior.function()(v)[:, 0]
        slopes[name] = posterior.parameters["Fv"] + np.polyfit(v, learned, 1)[0]
        print(f"Viscous friction {name}: {slopes[name]} N s/m")
    ax = dm.plot.discrepancy(posterior)
    ax.set(xlabel="velocity (m/s)", ylabel="missing friction (N)")
    args.figures.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(args.figures / "friction.png", dpi=80)
    return {"check": verdict, "before": before, "after": after, **slopes}


if __name__ == "__main__":
    main()
