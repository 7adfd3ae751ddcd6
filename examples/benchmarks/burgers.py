"""Find u u_x in Burgers' equation from 2,000 points with 20% noise.

The data are burgers.mat of Rudy, Brunton, Proctor and Kutz (2017), in examples/data at
https://github.com/dynamicslab/pysindy. They solve u_t + u u_x = 0.1 u_xx.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import deepxde as dde
import numpy as np
from classical import use_float
from scipy.io import loadmat

import deepxde_misspec as dm


def build(path, seed=0):
    file, rng = loadmat(path), np.random.default_rng(seed)
    x, t, u = file["x"].ravel(), file["t"].ravel(), file["usol"].real
    i, j = np.unravel_index(rng.choice(u.size, 2000, replace=False), u.shape)
    seen = dm.Observations(np.c_[x[i], t[j]], rng.normal(u[i, j], 0.2 * u.std()), noise="unknown")
    domain = dde.geometry.GeometryXTime(
        dde.geometry.Interval(x[0], x[-1]), dde.geometry.TimeDomain(t[0], t[-1])
    )
    dde.config.set_random_seed(seed)
    data = dm.CorrectedTimePDE(
        domain,
        lambda x, u: dde.grad.jacobian(u, x, j=1) - 0.1 * dde.grad.hessian(u, x, i=0, j=0),
        [seen],
        2000,
        discrepancy=dm.Discrepancy(lambda x, u: {"u": u, "u_x": dde.grad.jacobian(u, x, j=0)}),
    )
    return dm.CorrectedModel(data, dde.nn.FNN([2, 24, 24, 1], "tanh", "Glorot normal"))


def under_load(path):
    """The net's fit alone, and while as many other processes as there are cores keep them busy."""
    seconds = []
    for count in (0, os.cpu_count()):
        others = [
            subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)
        ]
        try:
            model, start = build(path), time.perf_counter()
            model.fit(progress=False, refine=False)
            seconds.append(time.perf_counter() - start)
        finally:
            for other in others:
                other.kill()
    alone, busy = seconds
    print(f"{alone:.0f} s alone and {busy:.0f} s on a busy machine: {busy / alone:.1f} ×")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="burgers.mat")
    parser.add_argument("--fit-only", action="store_true", help="for timing another checkout")
    parser.add_argument("--busy", action="store_true", help="time the net alone, under load")
    args = parser.parse_args(argv)
    use_float("float64")
    if args.busy:
        return under_load(args.path)
    model, start = build(args.path), time.perf_counter()
    report = model.fit(progress=False)
    print(f"{report}\nThe fit took {time.perf_counter() - start:.0f} s.", flush=True)
    if args.fit_only:
        return None
    start = time.perf_counter()
    laws = dm.discover(model, progress=False)
    print(f"`discover` took {time.perf_counter() - start:.0f} s.\n{laws}")
    return laws


if __name__ == "__main__":
    main()
