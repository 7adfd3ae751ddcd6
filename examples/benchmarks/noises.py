"""For each kind of noise: how often 95% intervals cover, and `check` rejects a right equation."""

import argparse
import warnings
from functools import partial

import deepxde as dde
import numpy as np
from classical import show, use_float
from honesty import outcomes_of

import deepxde_misspec as dm

# Each gives measurements of the true values m, for a severity between 0 and 1.
NOISES = {
    "normal": lambda m, h, rng: rng.normal(m, (0.01 + 0.07 * h) * m.max()),
    "proportional": lambda m, h, rng: m * rng.normal(1, 0.03 + 0.17 * h, len(m)),
    "lognormal": lambda m, h, rng: m * rng.lognormal(0, 0.05 + 0.35 * h, len(m)),
    "counts": lambda m, h, rng: (
        rng.poisson(m) if h < 0.5 else rng.negative_binomial(m / (4 * h), 1 / (1 + 4 * h))
    ),
    "robust": lambda m, h, rng: m + (0.01 + 0.05 * h) * m.max() * rng.standard_t(4, len(m)),
}
METHODS = {
    "laplace": partial(dm.laplace, draws=4000),
    "ensemble": partial(dm.ensemble, members=40),
    "hmc": partial(dm.hmc, draws=300, chains=2),
}


def measure(seed, kind, method, check):
    """Decay or logistic growth from an unknown start, at 12 to 80 uneven times."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 6, int(np.exp(rng.uniform(np.log(12), np.log(80))))))
    truth = {"r": rng.uniform(0.8, 1.5)} | ({"K": 10 ** rng.uniform(1.5, 3)} if seed % 2 else {})
    r, capacity = dm.Parameter("r", 1.0), dm.Parameter("K", 100.0)

    def equation(t, u):
        return dde.grad.jacobian(u, t) - (r * u * (1 - u / capacity) if seed % 2 else -r * u / 2)

    growth = 1 / (1 + 15 * np.exp(-truth["r"] * t))
    m = truth["K"] * growth if seed % 2 else 10 ** rng.uniform(1.5, 3) * np.exp(-truth["r"] * t / 2)
    seen = dm.Observations(t, NOISES[kind](m, rng.random(), rng), noise=dm.Noise(kind))
    data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, 6), equation, [seen], discrepancy=None)
    model = dm.CorrectedModel(data, dm.Spline())
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        posterior = METHODS[method](model, seed=seed, progress=False)
        rejected = [dm.check(model, seed, progress=False).misspecified] if check else []
    ends = {name: samples.interval() for name, samples in posterior.parameters.items()}
    covered = [ends[name][0] <= value <= ends[name][1] for name, value in truth.items()]
    return covered, [bool(model.report.warnings)], rejected


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="the problems for each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=list(NOISES), default=list(NOISES))
    parser.add_argument("--method", choices=list(METHODS), default="laplace")
    parser.add_argument("--no-check", action="store_true", help="leave out dm.check")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    args = parser.parse_args(argv)
    use_float("float64")
    show("noise", "intervals that cover", "fits that warn", "rejections", header=True)
    results = {}
    for kind in args.kinds:
        task = partial(measure, kind=kind, method=args.method, check=not args.no_check)
        seeds = range(args.first_seed, args.first_seed + args.count)
        columns = [np.concatenate(own) for own in zip(*outcomes_of(task, seeds, args.jobs))]
        show(kind, *(f"{c.mean():.1%} ({c.sum()} of {len(c)})" if len(c) else "" for c in columns))
        results[kind] = columns[0].mean()
    return results


if __name__ == "__main__":
    main()
