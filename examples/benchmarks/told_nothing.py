"""How well `diagnose` does when it is told nothing: no place, no inputs, no noise, no start.

It gets the written equations, rough guesses of their parameters and the measurements. A diagnosis
that ends in an error counts as a false alarm on a right equation, and as a miss on a wrong one.
So does one that takes twice its time limit, or 8 GB. Those limits need Linux.
"""

import argparse
import resource
import signal
import time
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import deepxde as dde
import numpy as np
import sympy
import told_nothing_problems as problems
from classical import describe, show, use_float
from honesty import outcomes_of

import deepxde_misspec as dm

LEVEL = 0.05
MEMORY = 8 * 2**30


class Overdue(BaseException):
    """No handler in the package catches this."""


@contextmanager
def bounded(seconds):
    def interrupt(*_):
        raise Overdue(f"still running after {seconds:g} s")

    limits, handler = (
        resource.getrlimit(resource.RLIMIT_DATA),
        signal.signal(signal.SIGPROF, interrupt),
    )
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


@dataclass
class Outcome:
    problem: str
    fault: str
    errors: str
    detectable: bool  # by the F test of the true model
    rejected: bool = False
    named: bool = False  # whether the first hypothesis is of the true kind
    among_rivals: bool = False
    rival_kinds: int = 0
    written: float = np.nan  # the probability of the equation as written
    first: str = ""
    sure: bool = False  # whether the first hypothesis has a probability of 0.9
    parameters: list = field(default_factory=list)  # whether each 95% interval holds the truth
    forecast: float = 0.0  # the share of the future in the 95% band
    seconds: float = np.nan
    leaked: list = field(default_factory=list)  # warnings of other packages
    error: str = ""


def model_of(problem):
    parameters = [dm.Parameter(name, guess, lower=0) for name, guess in problem.guesses.items()]
    states = list(problem.rates)
    rates = sympy.lambdify(
        [problems.t, states, sympy.symbols(list(problem.guesses))],
        list(problem.rates.values()),
        "tensorflow",
    )

    def equations(t, u):
        columns = [u[:, i : i + 1] for i in range(len(states))]
        found = rates(t, columns, [1.0 * own for own in parameters])
        return [dde.grad.jacobian(u, t, i=i) - rate for i, rate in enumerate(found)]

    conditions = [dm.Observations(problem.times, problem.values, noise="auto")]
    conditions += [dm.Observations([0.0], [v], states.index(s)) for s, v in problem.known.items()]
    span = dde.geometry.TimeDomain(0, problem.times[-1])
    data = dm.CorrectedPDE(span, equations, conditions, outputs=list(map(str, states)))
    return dm.CorrectedModel(data, dm.Spline(len(states)))


def judge(outcome, problem, diagnosis):
    hypotheses, kind = diagnosis.hypotheses, problems.KINDS.get(problem.fault)
    first, kinds = hypotheses[0], {kind for own in hypotheses.rivals for kind in own.kinds}
    outcome.rejected, outcome.first = diagnosis.misspecified, first.description
    outcome.named = kind in first.kinds if kind else not first.kinds
    outcome.among_rivals, outcome.rival_kinds = kind in kinds, len(kinds)
    outcome.written = next(own.probability for own in hypotheses if not own.kinds)
    outcome.sure = first.probability >= 0.9
    for index, (name, truth) in enumerate(problem.truth.items()):
        low, high = first.parameters[name].interval()
        outcome.parameters[index] = bool(low <= truth <= high)
    times, future = problem.future()
    forecast = dm.simulate(hypotheses, until=times[-1], draws=100, progress=False)
    low, high = forecast.predict(times)[:, 0].interval()
    outcome.forecast = float(np.mean((low <= future) & (future <= high)))


def trial(seed, time_limit):
    use_float("float64")
    problem = problems.Problem(seed)
    label = f"seed {seed}, {len(problem.times)} points"
    outcome = Outcome(label, problem.fault, problem.errors, bool(problem.f_test() < LEVEL))
    outcome.parameters = [False] * len(problem.truth)
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = time.process_time()
        try:
            with bounded(2 * time_limit):
                diagnosis = dm.diagnose(model_of(problem), time_limit=time_limit, progress=False)
            outcome.seconds = time.process_time() - start
            with bounded(time_limit):
                judge(outcome, problem, diagnosis)
        except (Exception, Overdue) as error:
            outcome.error = describe(error)
            if np.isnan(outcome.seconds):  # else only its forecast failed
                outcome.seconds = time.process_time() - start
                outcome.rejected = problem.fault == "none"
    outcome.leaked = [
        f"{own.message} ({own.filename}:{own.lineno})"
        for own in caught
        if issubclass(own.category, RuntimeWarning)
    ]
    return outcome


def counted(flags):
    flags = list(flags)
    return f"{sum(flags)} of {len(flags)}"


def summarise(outcomes):
    print()
    header = (
        "rejected",
        "where the F test rejects",
        "true kind first",
        "among the rivals",
        "forecast covered",
    )
    show("what is missing", *header, "median seconds", "most", header=True)
    for fault in dict.fromkeys(problems.FAULTS):
        if own := [o for o in outcomes if o.fault == fault]:
            seconds, wrong = [o.seconds for o in own], fault != "none"
            show(
                fault,
                counted(o.rejected for o in own),
                counted(o.rejected for o in own if o.detectable) if wrong else "",
                counted(o.named for o in own if o.rejected) if wrong else "",
                counted(o.among_rivals for o in own if o.rejected) if wrong else "",
                f"{np.mean([o.forecast for o in own]):.0%}",
                f"{np.nanmedian(seconds):.1f}",
                f"{np.nanmax(seconds):.0f}",
            )
    print()
    show("errors", "false alarms", "parameters covered, if right", "power", header=True)
    for errors in problems.ERRORS:
        right = [o for o in outcomes if o.errors == errors and o.fault == "none"]
        wrong = [o for o in outcomes if o.errors == errors and o.detectable]
        covered = counted(flag for o in right for flag in o.parameters)
        show(
            errors, counted(o.rejected for o in right), covered, counted(o.rejected for o in wrong)
        )
    found = [o.rival_kinds for o in outcomes if o.rejected and o.fault != "none"]
    print(f"\nKinds among the rivals, in the median: {np.median(found or [0]):.0f}.")
    print(
        f"Wrong among first hypotheses of 0.9: {counted(not o.named for o in outcomes if o.sure)}."
    )
    print(f"Ended in an error: {counted(bool(o.error) for o in outcomes)}.")
    print(f"Let a RuntimeWarning through: {counted(bool(o.leaked) for o in outcomes)}.")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=105)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=60.0, help="for each diagnosis")
    args = parser.parse_args(arguments)
    seeds, outcomes = range(args.first_seed, args.first_seed + args.count), []
    for own in outcomes_of(partial(trial, time_limit=args.time_limit), seeds, args.jobs):
        print(own, flush=True)
        outcomes.append(own)
    summarise(outcomes)
    return outcomes


if __name__ == "__main__":
    main()
