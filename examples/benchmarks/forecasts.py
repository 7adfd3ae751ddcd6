"""Diagnose the early part of a real record, told nothing, and forecast the rest by all hypotheses.

The folder is that of `records`.
"""

import argparse
import time
import warnings
from pathlib import Path

import records  # isort: skip  (first, so that it chooses DeepXDE's backend)

import deepxde as dde
import numpy as np
import pandas as pd
from scipy.io import loadmat

import deepxde_misspec as dm

QUIET = {"progress": False}


def mug(folder):
    """°C, from the first hour."""
    t, values = records.temperatures(folder)[:, 61:]
    return records.mug(folder), {"until": t[-1]}, t, values


def house(folder):
    """K, from the first 86.5 hours."""
    rows = pd.read_csv(folder / "armadillo" / "armadillo_data_H2.csv")[:-1]
    columns = {"t": rows.Time / 3600, "T": rows.T_int, "outside": rows.T_ext, "heat": rows.P_hea}
    late = (table := pd.DataFrame(columns)).t > 86.5
    model = dm.ode("dT/dt = a*(outside - T) + b*heat", table[~late])
    return model, {"data": table, "until": table.t.max()}, table.t[late], table["T"][late]


def silverbox(folder):
    """V on the arrow, from 3,000 samples of the multisines. The time is in milliseconds."""
    record = loadmat(folder / "silverbox/SNLS80mV.mat")
    drive, x = (record[name].ravel() for name in ("V1", "V2"))
    c, k, g = (dm.Parameter(*own, lower=0) for own in (("c", 0.01), ("k", 0.1), ("g", 0.1)))
    offset = dm.Parameter("offset", 0.0)

    def equation(t, x, u):
        return dde.grad.hessian(x, t) + c * dde.grad.jacobian(x, t) + k * x - g * u - offset

    def driven(rows):
        t = np.arange(len(drive[rows])) / 0.61035
        return t, dm.Signal(t, drive[rows], "cubic", ["u"])

    t, signal = driven(fitted := slice(42_650, 45_650))
    model = records.series("x", t, x[fitted], equation, auxiliary_var_function=signal)
    t, signal = driven(arrow := slice(100, 40_575))
    speed = dm.Observations([0], [0], operator=lambda t, x: dde.grad.jacobian(x, t))
    rest = [dm.Observations([0], [x[100]]), speed]
    plan = dde.data.PDE(
        dde.geometry.TimeDomain(0, t[-1]), equation, rest, auxiliary_var_function=signal
    )
    return model, {"data": plan, "draws": 20}, t, x[arrow]


def main(arguments=None):
    parser, known = argparse.ArgumentParser(description=__doc__), (mug, house, silverbox)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--records", nargs="+", default=[own.__name__ for own in known])
    parser.add_argument("--time-limit", type=float, help="for each diagnosis")
    args = parser.parse_args(arguments)
    dde.config.set_default_float("float64")
    warnings.simplefilter("ignore", dm.MisspecWarning)
    for record in (own for own in known if own.__name__ in args.records):
        (model, options, t, values), start = record(args.folder), time.process_time()
        hypotheses = dm.diagnose(model, time_limit=args.time_limit, **QUIET).hypotheses
        print(f"\n{record.__name__}, in {time.process_time() - start:.0f} s. {hypotheses}")
        forecast = dm.simulate(hypotheses, **options, **QUIET)
        misses = forecast.predict(t).mean[:, 0] - np.asarray(values)
        print(f"An RMS error of {np.sqrt(np.mean(misses**2)):.2g} {record.__doc__}")
        print(f"{forecast.diagnostics.failed} draws failed.", flush=True)


if __name__ == "__main__":
    main()
