"""The time and the memory of `diagnose`, told nothing, on three large records. Each lacks one term.

Give the name of one, since the memory is that of the whole process.
"""

import argparse
import time
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import deepxde_misspec as dm


def solved(rates, start, t):
    return solve_ivp(rates, (0, t[-1]), start, t_eval=t, rtol=1e-9, atol=1e-12).y


def states(rng, count=16):
    """A chain of reactions, whose sixth species also reacts with itself."""
    t, names = np.linspace(0, 12, 40), [f"x{i}" for i in range(count)]

    def rates(_, x):
        flows = np.where(np.arange(count) % 2, 1.4, 2.0) * x
        return np.r_[0, flows[:-1]] - flows - (np.arange(count) == 5) * 2.5 * x**2

    flows = [f"{'ab'[i % 2]}*{name}" for i, name in enumerate(names)]
    text = [f"d{x}/dt = {gain} - {loss}" for x, gain, loss in zip(names, ["0", *flows], flows)]
    text += [f"{name}(0) = {int(not i)}" for i, name in enumerate(names)]
    columns = rng.normal(solved(rates, np.eye(count)[0], t), 0.003)
    return dm.ode(text, {"t": t, **dict(zip(names, columns))})


def samples(rng, count=10_000):
    """A driven tank, whose loss saturates."""
    t = np.linspace(0, 100, count)
    x = solved(lambda t, x: 1 + np.sin(t) - 2 * x / (1 + x / 3), [0.5], t)[0]
    return dm.ode("dx/dt = g*(1 + sin(t)) - k*x", {"t": t, "x": rng.normal(x, 0.02)})


def runs(rng, count=30):
    """Decays from different starts, with a further loss in the square."""
    t = np.linspace(0, 6, 15)
    x = [solved(lambda _, x: -0.4 * x - 0.15 * x**2, [x0], t)[0] for x0 in rng.uniform(1, 6, count)]
    table = {"t": np.tile(t, count), "run": np.repeat(np.arange(count), len(t))}
    return dm.ode("dx/dt = -k*x", table | {"x": rng.normal(np.ravel(x), 0.03)}, by="run")


RECORDS = {own.__name__: own for own in (states, samples, runs)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", choices=RECORDS)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    model, start = RECORDS[args.record](np.random.default_rng(args.seed)), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        hypotheses = dm.diagnose(model, progress=False).hypotheses
    print(hypotheses, f"{time.process_time() - start:.1f} s of CPU", sep="\n")
