"""Where the first hypothesis is wrong: does one more run, as `suggest` chooses it, mend that?

The problems are those of told_nothing.py that have one state. The further run has as many points as
the first, up to 40, and the same errors. It is the proposal that `suggest` ranks first, a random
one of its proposals, or that with the most distant start. It mends if the true kind comes first.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import told_nothing_problems as problems

import deepxde_misspec as dm

QUIET = {"progress": False}


def diagnosed(problem, *runs):
    t, x = (np.concatenate(own) for own in zip(*runs))
    table = {"t": t, "x": x, "run": np.repeat(range(len(runs)), [len(own[0]) for own in runs])}
    text, by = f"dx/dt = {problem.rates[problems.x]}", "run" if runs[1:] else None
    hypotheses = dm.diagnose(dm.ode(text, table, "t", by, problem.guesses), **QUIET).hypotheses
    return hypotheses, problems.KINDS[problem.fault] in hypotheses[0].kinds


def trial(seed):
    """Whether each way of choosing mends it; nothing if it needs no mending."""
    problem, rng = problems.Problem(seed), np.random.default_rng(seed)
    if problem.fault == "none" or len(problem.rates) > 1:
        return {}
    hypotheses, right = diagnosed(problem, first := (problem.times, problem.values))
    if right:
        return {}
    suggestion = dm.suggest(hypotheses, **QUIET)
    plans = suggestion.plans
    distant = np.argmax([abs(own.starts.get("x", 0.0)) for own in plans])
    choices = {"suggested": suggestion.best, "random": rng.integers(len(plans)), "distant": distant}
    mends = {}
    for index in set(choices.values()):
        times = plans[index].times
        values = problem.another_run(times, plans[index].starts.get("x"))
        mends[index] = np.isfinite(values).all() and diagnosed(problem, first, (times, values))[1]
    return {"problems": 1} | {name: int(mends[index]) for name, index in choices.items()}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=210)
    parser.add_argument("--first-seed", type=int, default=0)
    args, counts = parser.parse_args(arguments), Counter()
    warnings.simplefilter("ignore", dm.MisspecWarning)
    for seed in range(args.first_seed, args.first_seed + args.count):
        if found := trial(seed):
            counts.update(found)
            print(f"Up to seed {seed}: {dict(counts)}", flush=True)


if __name__ == "__main__":
    main()
