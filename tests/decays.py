"""Three runs of u' = source - k u, with one rate and one noise, and a source and a start each."""

import deepxde as dde
import numpy as np
from scipy.optimize import least_squares

import deepxde_misspec as dm

TIMES = [np.linspace(0, end, count) for end, count in ((4, 14), (6, 20), (3, 11))]
TRUTH = [0.8, 0.4, 1.0, 0.1, 2.0, 0.1, 1.0]  # k, the sources, the starts


def solutions(p):
    levels = np.array(p[1:4]) / p[0]
    return [c + (start - c) * np.exp(-p[0] * t) for t, c, start in zip(TIMES, levels, p[4:])]


def measurements(bump=0.0):
    rng = np.random.default_rng(1)
    found = [rng.normal(u, 0.02) for u in solutions(TRUTH)]
    found[1] += bump * np.exp(-((TIMES[1] - 3.5) ** 2))
    return found


def reference():
    """The best k and sources, their standard errors, and the noise."""
    y = np.concatenate(measurements())
    best = least_squares(lambda p: np.concatenate(solutions(p)) - y, TRUTH)
    level = np.sqrt(2 * best.cost / (len(y) - len(TRUTH)))
    errors = level * np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    return best.x[:4], errors[:4], level


def run_of(t, y, k, noise, net=dm.Spline):
    source = dm.Parameter("source", 1.0)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, t[-1]),
        lambda t, u: dde.grad.jacobian(u, t) + k * u - source,
        [dm.Observations(t, y, noise=noise)],
        num_domain=40,
        discrepancy=None,
    )
    return dm.CorrectedModel(data, net())


def decays(net=dm.Spline, bump=0.0):
    k, noise = dm.Parameter("k", 2.0), dm.Noise()
    runs = zip("abc", TIMES, measurements(bump))
    return dm.Experiments({name: run_of(t, y, k, noise, net) for name, t, y in runs})
