"""`diagnose`, told nothing, on real records whose fault is known.

The census is that of the United States, and the isomerisation of α-pinene is from Fuguitt and
Hawkins (1947). The others are read from a folder, under these names:

- armadillo/armadillo_data_H2.csv: a test house, at locie/pySIP
- blowflies/blowfly.csv: Nicholson (1954), as in the R package gamair
- cooling/CoolingWater.csv: Stan Wagon's mug, in mosaicData at vincentarelbundock/Rdatasets
- falling_balls/, indometacin/ and pendulum/: as for the scripts in examples/measured
- orange/Orange.csv and theophylline/Theoph.csv: in datasets at vincentarelbundock/Rdatasets
- silverbox/SNLS80mV.mat: Wigren and Schoukens (2013), at biaslab/nsi-silverbox
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import deepxde_misspec as dm  # isort: skip  (first, so that it chooses DeepXDE's backend)

import deepxde as dde
import numpy as np
import pandas as pd
from scipy.io import loadmat

sys.path.append(str(Path(__file__).parents[1] / "measured"))
import falling_ball  # noqa: E402
import pendulum  # noqa: E402

jacobian, hessian = dde.grad.jacobian, dde.grad.hessian
# fmt: off
MILLIONS = [3.929, 5.308, 7.24, 9.638, 12.861, 17.063, 23.192, 31.443, 38.558, 50.189, 62.98,
            76.212, 92.228]
MINUTES = [1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
PERCENT = {
    "pinene": [88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14.0, 4.5],
    "dipentene": [7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],
    "allo": [2.3, 4.5, 5.3, 6.0, 6.0, 5.9, 5.1, 3.8],
    "pyronene": [0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],
    "dimer": [1.75, 2.8, 5.8, 9.3, 12.0, 17.0, 21.0, 25.7],
}
# fmt: on


def series(name, t, values, equation, **more):
    span, seen = dde.geometry.TimeDomain(t[0], t[-1]), dm.Observations(t, values, noise="auto")
    data = dm.CorrectedPDE(span, equation, [seen], outputs=[name], **more)
    return dm.CorrectedModel(data, dm.Spline())


def census(_):
    """Known: a loss of 1.578e-4 P²."""
    r = dm.Parameter("r", 0.01)
    return series("P", np.arange(1790, 1911, 10), MILLIONS, lambda t, P: jacobian(P, t) - r * P)


def pinene(_):
    """Known: the dimer turns back into allo-ocimene, at 4.0e-5 times its amount."""
    k1, k2, k3, k4 = (dm.Parameter(f"k{n}", 1e-4, lower=0) for n in range(1, 5))

    def network(t, y):
        first, third = y[:, 0:1], y[:, 2:3]
        rates = [-(k1 + k2) * first, k1 * first, k2 * first - (k3 + k4) * third]
        return [jacobian(y, t, i=i) - r for i, r in enumerate([*rates, k3 * third, k4 * third])]

    assay, conditions = dm.Noise(), []
    for i, values in enumerate(PERCENT.values()):
        conditions += [
            dm.Observations([0], [100 * (i == 0)], i),
            dm.Observations(MINUTES, values, i, assay),
        ]
    span = dde.geometry.TimeDomain(0, MINUTES[-1])
    return dm.CorrectedModel(
        dm.CorrectedPDE(span, network, conditions, outputs=list(PERCENT)), dm.Spline(5)
    )


def temperatures(folder):
    return np.loadtxt(
        folder / "cooling/CoolingWater.csv", delimiter=",", skiprows=1, usecols=(1, 2)
    ).T


def mug(folder):
    """Known: evaporation. From this first hour, Newton's law forecasts the rest to 10.6 °C."""
    k, room = dm.Parameter("k", 0.1, lower=0), dm.Parameter("room", 20.0)
    return series("T", *temperatures(folder)[:, :61], lambda t, T: jacobian(T, t) + k * (T - room))


def ball(folder):
    """Known: a drag of 0.046 times the square of the speed."""
    return falling_ball.drop(
        *falling_ball.read(folder / "falling_balls/Ball_drops_data.xls", "Whiffle Ball 1")[0]
    )


def swings(folder):
    """Known: 64.07 sin x in the place of w x, and a damping of 0.057."""
    t, angle, _ = pendulum.read(next((folder / "pendulum").glob("*.mat")), 0)
    w = dm.Parameter("w", 55.0, lower=0)
    return series("x", t, angle, lambda t, x: hessian(x, t) + w * x)


def silverbox(folder, count=1000):
    """Known: a spring of 7.3e5 x³."""
    record, t = loadmat(folder / "silverbox/SNLS80mV.mat"), np.arange(count) / 610.35
    drive, x = ((record[n].ravel() - record[n].mean())[50_000:][:count] for n in ("V1", "V2"))
    c, k, g = (dm.Parameter(*own, lower=0) for own in (("c", 10.0), ("k", 1e5), ("g", 1e5)))
    signal = dm.Signal(t, drive, "cubic", ["u"])
    return series(
        "x",
        t,
        x,
        lambda t, x, u: hessian(x, t) + c * jacobian(x, t) + k * x - g * u,
        auxiliary_var_function=signal,
    )


def house(folder):
    """Known: a wall that is not measured, with which the model fits to 0.20 K."""
    rows = pd.read_csv(folder / "armadillo" / "armadillo_data_H2.csv")[:-1]
    table = {
        "t": rows.Time / 3600,
        "T": rows.T_int,
        "outside": rows.T_ext,
        "heat": rows.P_hea / 1e3,
    }
    return dm.ode("dT/dt = a*(outside - T) + b*heat", table)


def blowflies(folder):
    """Known: the crowding acts after a delay."""
    counts = pd.read_csv(folder / "blowflies" / "blowfly.csv")["pop"]
    table = {"t": 2.0 * np.arange(len(counts)), "N": counts}
    return dm.ode("dN/dt = r*N*(1 - N/K)", table, parameters={"r": 0.2, "K": 2500.0})


def indometacin(folder):
    """Known: a second compartment."""
    table = pd.read_csv(folder / "indometacin" / "Indometh.csv")
    return dm.ode("dconc/dt = -k*conc", table, time="time", by="Subject")


def orange(folder):
    """Known: the logistic, with a ceiling for each tree."""
    table = pd.read_csv(folder / "orange" / "Orange.csv")
    return dm.ode("dcircumference/dt = r*circumference", table, time="age", by="Tree")


def theophylline(folder):
    """Known: a slow start of the uptake."""
    table = pd.read_csv(folder / "theophylline" / "Theoph.csv")
    text = "dgut/dt = -ka*gut\ndconc/dt = ka*gut/V - ke*conc\ngut(0) = Dose\nconc(0) = 0"
    return dm.ode(text, table, "Time", "Subject", {"ka": 1.0, "V": 0.5, "ke": 0.1})


_SINGLE = (census, pinene, mug, ball, swings, silverbox, house, blowflies)
RECORDS = {own.__name__: own for own in (*_SINGLE, indometacin, orange, theophylline)}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--records", nargs="+", choices=RECORDS, default=list(RECORDS))
    args = parser.parse_args(argv)
    dde.config.set_default_float("float64")
    for name in args.records:
        with warnings.catch_warnings(action="ignore"):  # the diagnosis prints its own
            start = time.process_time()
            diagnosis = dm.diagnose(RECORDS[name](args.folder))
            print(
                f"\n{name}, in {time.process_time() - start:.1f} s of CPU. {RECORDS[name].__doc__}"
            )
            print(diagnosis, flush=True)


if __name__ == "__main__":
    main()
