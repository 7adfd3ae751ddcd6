"""How often each posterior's 95% band holds the truth, and what it costs."""

import argparse
import time
import warnings

import deepxde as dde
import numpy as np
import trials
from trials import common

import deepxde_misspec as dm

PROBLEMS = {
    "paper_ode": "the paper's ODE, φ(t)",
    "growth": "growth curve, s(t)",
    "swing": "pendulum, s(u)",
    "heat_source": "heat equation, s(x, t)",
}
METHODS = {"laplace": 20, "ensemble": 20, "hmc": 8}  # with the number of data sets for each


def measure(problem, method, first_seed=0):
    """The mean coverage, the median error and seconds, and the share that converged."""
    runs = []
    for seed in range(first_seed, first_seed + METHODS[method]):
        trial = getattr(trials, problem)(seed)
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
            posterior = getattr(dm, method)(trial.model, seed=seed, progress=False)
        seconds, term = time.perf_counter() - start, trial.learned(posterior)
        covered, error = common.coverage(term, trial.truth), common.error(term.mean, trial.truth)
        runs.append((covered, error, seconds, posterior.diagnostics.converged))
    covered, errors, seconds, converged = np.transpose(runs)
    return covered.mean(), np.median(errors), np.median(seconds), converged.mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", default=list(METHODS))
    parser.add_argument("--sets", type=int, help="the number of data sets for every method")
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    METHODS.update(dict.fromkeys(METHODS, args.sets) if args.sets else {})
    dde.config.set_default_float("float64")
    header = ["problem", "method", "data sets", "coverage", "median error", "seconds", "converged"]
    formats = ("{:.1%}", "{:.1%}", "{:.1f}", "{:.0%}")
    common.show(__doc__, header, [])
    for problem in args.problems:
        for method in args.methods:
            cells = map(str.format, formats, measure(problem, method, args.first_seed))
            print(
                "|",
                " | ".join([PROBLEMS.get(problem, problem), method, str(METHODS[method]), *cells]),
                "|",
                flush=True,
            )
