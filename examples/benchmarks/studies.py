"""Simulated studies whose runs differ: coverage, false alarms, and a study of 1,000 runs.

Each is a decay, a logistic growth or an uptake, in 5 to 20 runs with their own times. The values
come from closed forms. The package is told the equations and rough guesses; `fit` and `check` are
also told which parameters vary, and `diagnose` is not.
"""

import argparse
import resource
import time
import warnings
from functools import partial

import numpy as np

import deepxde_misspec as dm

QUIET = {"progress": False}
SYSTEMS = [
    ("dx/dt = -k*x\nx(0) = a", lambda t, k, a: a * np.exp(-k * t), {"k": 0.5, "a": 10.0}),
    (
        "dx/dt = r*x*(1 - x/K)\nx(0) = 1",
        lambda t, r, K: K / (1 + (K - 1) * np.exp(-r * t)),
        {"r": 1.2, "K": 10.0},
    ),
    (
        "dgut/dt = -a*gut\ndx/dt = a*gut - b*x\ngut(0) = 15\nx(0) = 0",
        lambda t, a, b: 15 * a / (a - b) * (np.exp(-b * t) - np.exp(-a * t)),
        {"a": 2.0, "b": 0.25},
    ),
]


def study(seed, runs=None, points=None):
    """The arguments of `ode`, the typical values, and the spreads of the logarithms that vary."""
    rng = np.random.default_rng([seed, 34])
    text, solution, typical = SYSTEMS[seed % 3]
    runs, level = runs or rng.integers(5, 21), rng.uniform(0.1, 0.4)
    spreads = {name: rng.uniform(0.15, 0.45) for name in list(typical)[: 1 + seed % 2]}
    columns = []
    for run in range(runs):
        t = np.sort(rng.uniform(0, 6, points or rng.integers(4, 11)))
        own = {n: v * np.exp(spreads.get(n, 0) * rng.normal()) for n, v in typical.items()}
        columns.append([t, rng.normal(solution(t, **own), level), run + 0 * t])
    table = dict(zip(("t", "x", "run"), np.hstack(columns)))
    guesses = {name: value * 2 ** rng.uniform(-1, 1) for name, value in typical.items()}
    return partial(dm.ode, text, table, by="run", parameters=guesses), typical, spreads


def covered(seed):
    """Whether each 95% interval holds the truth: those of typical values, and those of spreads."""
    model, typical, spreads = study(seed)
    posterior = dm.laplace(model(varies=list(spreads)), **QUIET)
    return [
        [
            low <= value <= high
            for name, value in truth.items()
            for low, high in [own[name].interval()]
        ]
        for own, truth in ((posterior.parameters, typical), (posterior.variation, spreads))
    ]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "check", "alarms", "large"])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args(arguments)
    seeds, start = range(args.first_seed, args.first_seed + args.count), time.process_time()
    warnings.simplefilter("ignore", dm.MisspecWarning)
    if args.what == "coverage":
        for name, own in zip(("typical values", "spreads"), zip(*map(covered, seeds))):
            print(f"{name}: {np.sum(flags := np.concatenate(own))} of {len(flags)} covered")
    elif args.what == "check":
        models = (model(varies=list(spreads)) for model, _, spreads in map(study, seeds))
        print(
            f"{sum(dm.check(own, **QUIET).misspecified for own in models)} of {len(seeds)} rejected"
        )
    elif args.what == "alarms":
        rejected = 0
        for count, seed in enumerate(seeds, 1):
            diagnosis = dm.diagnose(study(seed)[0](), **QUIET)
            rejected += diagnosis.misspecified
            print(f"{rejected} of {count} rejected. {diagnosis.hypotheses[0]}", flush=True)
    else:
        model, typical, spreads = study(2 * args.first_seed + 1, 1000, 10)
        print(model(varies=list(spreads)).fit(**QUIET), typical, spreads, sep="\n")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{time.process_time() - start:.1f} s of CPU, {memory:.0f} MB")


if __name__ == "__main__":
    main()
