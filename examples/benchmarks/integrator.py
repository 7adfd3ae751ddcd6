"""Models from `dm.ode` beside SciPy: their answers, and their seconds of CPU in one run.

The kernel is compiled before anything is timed.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import deepxde_misspec as dm
from deepxde_misspec.estimation.shooting.descent import descend
from deepxde_misspec.estimation.shooting.objective import Objective
from deepxde_misspec.estimation.shooting.starts import first_values
from deepxde_misspec.model.integrated import integrated
from deepxde_misspec.problem.magnitudes import magnitudes

QUIET = {"progress": False}
FIRST_SEED = 20_000
# The ODEs of agreement_problems.py, with the columns that they measure.
TEXTS = {
    "decay_chain": ("da/dt = -fast*a; db/dt = fast*a - slow*b; a(0) = 5e4; b(0) = 0", "b"),
    "cooling": ("dT/dt = -(T - room)/tau", "T"),
    "tumour": ("dV/dt = a*V*(1 - (V/K)^2); V(0) = 12", "V"),
    "heated_block": (
        "flow = contact*(h - b); dh/dt = power - flow; db/dt = flow/4 - loss*b; h(0) = 0; b(0) = 0",
        "b",
    ),
    "neuron": (
        "dv/dt = v - v^3/3 - w + current; dw/dt = rate*(v + 0.7 - leak*w); v(0) = -1.1",
        "v",
    ),
    "enzyme": (
        "binding = on*s*(2 - c) - off*c; ds/dt = -binding; dc/dt = binding - cat*c; s(0) = 50; "
        "c(0) = 0",
        "s c",
    ),
    "fermenter": ("g = mu*X*S/(K + S); dX/dt = g; dS/dt = -g/gain; X(0) = 0.08; S(0) = 30", "X S"),
    "tuning_fork": ("d2x/dt2 = -2*decay*dx/dt - (2*pi*pitch)^2*x", "x"),
    "pendulum": ("d2x/dt2 = -friction*dx/dt - 9.81/length*sin(x); dx/dt(0) = 0", "x"),
    "greenhouse": ("dT/dt = gain*forcing - loss*(T - 9)", "T"),
    "shaken_frame": (
        "d2x/dt2 = -forcing - damping*dx/dt - stiffness*x; x(0) = 0; dx/dt(0) = 0",
        "x",
    ),
    "epidemic": (
        "new = beta*S*I/2e6; dS/dt = -new; dI/dt = new - gamma*I; S(0) = 2e6 - 3; I(0) = 3",
        "I",
    ),
    "plankton": ("dx/dt = x*(birth - grazing*y); dy/dt = y*(uptake*x - death)", "x y"),
}
BOEHM = """
e = 1.25e-7*exp(-deg*t)*phos
V = 1.4/0.45
q = 0.107
dA/dt = -2*e*A^2 - e*A*B + (2*exhom*nAA + exhet*nAB)/V
dB/dt = -2*e*B^2 - e*A*B + (2*exhom*nBB + exhet*nAB)/V
dAB/dt = e*A*B - imhet*AB
dAA/dt = e*A^2 - imhom*AA
dBB/dt = e*B^2 - imhom*BB
dnAA/dt = V*imhom*AA - exhom*nAA
dnAB/dt = V*imhet*AB - exhet*nAB
dnBB/dt = V*imhom*BB - exhom*nBB
A(0) = 207.6*0.693
B(0) = 207.6*0.307
allA = AB + q*(A + 2*AA)
allB = AB + (1 - q)*(B + 2*BB)
pSTAT5A_rel = 100*(AB + 2*q*AA)/allA
pSTAT5B_rel = 100*(AB + 2*(1 - q)*BB)/allB
rSTAT5A_rel = 100*allA/(allA + allB)
""" + "\n".join(f"{name}(0) = 0" for name in ("AB", "AA", "BB", "nAA", "nAB", "nBB"))
SMALL = """
import numpy as np, deepxde_misspec as dm
t = np.linspace(0, 4, 30)
dm.ode("dx/dt = -k*x", {"t": t, "x": np.random.default_rng(0).normal(np.exp(-t), 0.01)}).fit()
"""
LONG = """
import time, numpy as np, deepxde_misspec as dm
from scipy import signal
rng, t = np.random.default_rng(0), np.arange(250_000) * 0.02
u = rng.normal(0, 5, len(t))
x = rng.normal(signal.lsim(([1], [1, 0.4, 9]), u, t)[1], 0.005)
start = time.process_time()
model = dm.ode("d2x/dt2 = g*u - c*dx/dt - k*x", {"t": t, "u": u, "x": x}, noise="unknown")
model.fit(progress=False)
print(f"{time.process_time() - start:.1f} s for the fit:", {n: round(v, 4) for n, v in
model.parameters.items()})
"""
USAGE = """
import resource
used = resource.getrusage(resource.RUSAGE_SELF)
peak = [line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")][0]
print(f"{used.ru_utime + used.ru_stime:.1f} s and {int(peak) / 1024:.0f} MB in all")
"""


def timed(job, repeats=1):
    start = time.process_time()
    results = [job() for _ in range(repeats)]
    return results[-1], (time.process_time() - start) / repeats


def lotka_volterra(_):
    """One descent from one start, as SciPy makes it, and then the whole of `fit`."""
    t, truth = np.linspace(0, 20, 50), np.array([1.1, 0.4, 0.1, 0.4, 10, 5])

    def solved(p):
        def rates(t, y):
            return [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])]

        return solve_ivp(rates, (0, 20), p[4:], "LSODA", t, rtol=1e-6, atol=1e-8).y

    y = np.random.default_rng(0).normal(solved(truth), 0.2)
    guesses = dict(zip("abcd", truth * [1.1, 0.9, 1.1, 0.9, 1, 1]))
    text, table = "dx/dt = x*(a - b*y)\ndy/dt = y*(c*x - d)", {"t": t, "x": y[0], "y": y[1]}

    def model():
        return dm.ode(text, table, parameters=guesses, noise=0.2)

    problem = integrated(model()).statement.problem
    objective = Objective(problem, magnitudes(problem))
    start = first_values(problem, objective.sizes)
    z, errors = objective.transform.inverse(start), objective.first_errors()
    ours, seconds = timed(lambda: descend(objective, z, errors, 1e-6, 100, 2e-4), 200)
    best, yardstick = timed(lambda: least_squares(lambda p: np.ravel(solved(p) - y), start), 10)
    gap = abs(ours.point.values / best.x - 1).max()
    whole = timed(lambda: model().fit(**QUIET), 20)[1]
    print(f"Lotka-Volterra: SciPy {1e3 * yardstick:.0f} ms, to which we agree within {gap:.0e}.")
    print(f"  One descent {1e3 * seconds:.1f} ms, {yardstick / seconds:.0f} times faster.")
    print(
        f"  From the text, with all starts, {1e3 * whole:.0f} ms, {yardstick / whole:.1f} times "
        "faster."
    )


def text_model(name, problem, guessed=True):
    (text, columns), (values, sigma) = TEXTS[name], problem.simulated
    table = {"t": problem.points} | dict(zip(columns.split(), values.T))
    if problem.system.forcing:
        times, forcing = problem.system.forcing
        table = {n: np.r_[own, np.nan * times] for n, own in table.items()}
        table["t"][-len(times) :] = times
        table["forcing"] = np.r_[np.nan * problem.points, forcing]
    noise = dict(zip(columns.split(), sigma)) if problem.known else "unknown"
    return dm.ode(
        text.split("; "), table, parameters=problem.guesses if guessed else None, noise=noise
    )


def agreement(_):
    """`ode`, `fit` and `laplace`, from rough guesses or none. SciPy starts from the truth."""
    from agreement_problems import PROBLEMS
    from classical import show

    header = ("standard errors from SciPy", "without guesses", "width of the intervals", "time")
    show("problem", *header, "warnings", header=True)
    rows = {}
    for name in TEXTS:
        problem = PROBLEMS[name]()
        reference, yardstick = timed(problem.reference)

        def job(guessed=True, name=name, problem=problem):
            model = text_model(name, problem, guessed)
            return model, dm.laplace(model, 4000, **QUIET)

        (model, posterior), seconds = timed(job)
        widths = [
            np.ptp(own.interval()) / np.ptp(reference.interval(n))
            for n, own in posterior.parameters.items()
        ]
        blind = {n: abs(value) for n, value in job(False)[0].parameters.items()}
        rows[name] = row = (
            reference.distance(model.parameters),
            reference.distance(blind),
            min(widths),
            max(widths),
            seconds / yardstick,
        )
        told = "; ".join(own[:40] for own in posterior.diagnostics.warnings)
        show(name, *"{:.2f}|{:.2f}|{:.2f} to {:.2f}|{:.2f}".format(*row).split("|"), told)
    print(f"The median time is {np.median([row[-1] for row in rows.values()]):.2f} times SciPy's.")
    return rows


def random_problems(_, first_seed=FIRST_SEED, count=700):
    """The right equations of told_nothing_problems.py, with no guess and no stated noise."""
    from classical import describe, show
    from told_nothing_problems import ERRORS, Problem

    show(
        "errors",
        "problems",
        "intervals that cover",
        "warned",
        "failed",
        "median seconds",
        header=True,
    )
    right = [
        own for own in map(Problem, range(first_seed, first_seed + count)) if own.fault == "none"
    ]
    for errors in ERRORS:
        covered, warned, failed, seconds = [], 0, 0, []
        for problem in (problems := [own for own in right if own.errors == errors]):
            text = [f"d{name}/dt = {rate}" for name, rate in problem.rates.items()]
            text += [f"{name}(0) = {value}" for name, value in problem.known.items()]
            try:
                model = dm.ode(text, {"t": problem.times, "x": problem.values})
                posterior, taken = timed(partial(dm.laplace, model, **QUIET))
            except Exception as error:
                print(problem.seed, describe(error))
                covered, failed = covered + [False] * len(problem.truth), failed + 1
                continue
            ends = {name: own.interval() for name, own in posterior.parameters.items()}
            covered += [ends[n][0] <= truth <= ends[n][1] for n, truth in problem.truth.items()]
            warned, seconds = warned + bool(posterior.diagnostics.warnings), [*seconds, taken]
        show(
            errors,
            len(problems),
            f"{np.mean(covered):.1%}",
            warned,
            failed,
            f"{np.median(seconds):.2f}",
        )


def odebench(folder, seed=FIRST_SEED):
    """Every decimal constant is a parameter, guessed up to three times off. The noise is 2%."""
    import sympy

    rng, t, outcomes = np.random.default_rng(seed), np.linspace(0, 10, 150), []
    for system in json.loads((folder / "odebench" / "systems.json").read_text()):
        rates = sympy.Tuple(*map(sympy.sympify, np.ravel(system["substituted"])[: system["dim"]]))
        states, numbers = sympy.symbols(f"x_:{len(rates)}"), sorted(rates.atoms(sympy.Float))
        function = sympy.lambdify([sympy.Dummy(), states], list(rates))
        y = solve_ivp(function, (0, 10), system["init"][0], "LSODA", t, rtol=1e-10, atol=1e-10).y
        y = rng.normal(y, 0.02 * y.std(axis=1, keepdims=True))
        names = {own: sympy.Symbol(f"c{i}") for i, own in enumerate(numbers)}
        text = [
            f"d{x}/dt = {rate}".replace("Abs", "abs")
            for x, rate in zip(states, rates.xreplace(names))
        ]
        guesses = {str(name): float(own) * 3 ** rng.uniform(-1, 1) for own, name in names.items()}
        model = dm.ode(
            text, {"t": t} | dict(zip(map(str, states), y)), parameters=guesses, noise="unknown"
        )
        report, seconds = timed(partial(model.fit, **QUIET))
        followed = max(np.array(list(report.misfit.values())) / y.std(axis=1)) < 0.025
        outcomes.append((followed, bool(report.warnings), seconds))
        if not followed or report.warnings:
            print(
                system["id"],
                "followed" if followed else "missed",
                [own[:60] for own in report.warnings],
            )
    followed, warned, seconds = np.transpose(outcomes)
    print(f"ODEBench: {followed.sum():.0f} of {len(outcomes)} are followed to their noise.")
    print(f"  {np.sum((1 - followed) * (1 - warned)):.0f} are missed in silence.")
    print(f"  Seconds: {np.median(seconds):.2f} in the median, and at most {seconds.max():.1f}.")


def theophylline(folder):
    import pandas as pd

    table = pd.read_csv(folder / "theophylline" / "Theoph.csv")
    text = [
        "dgut/dt = -ka*gut",
        "dconc/dt = ka*gut*ke/Cl - ke*conc",
        "gut(0) = Dose",
        "conc(0) = 0",
    ]
    for noise in ("unknown", "auto"):
        guesses = {"ka": 1.0, "ke": 0.1, "Cl": 0.05}
        posterior, seconds = timed(
            lambda noise=noise, guesses=guesses: dm.laplace(
                dm.ode(text, table, "Time", "Subject", guesses, noise=noise), **QUIET
            )
        )
        print(
            f"Theophylline, twelve subjects with shared parameters, noise={noise!r}: "
            f"{seconds:.2f} s"
        )
        print(posterior)


def boehm(folder):
    import pandas as pd

    table = pd.read_csv(folder / "boehm" / "measurementData_Boehm_JProteomeRes2014.tsv", sep="\t")
    table = table.pivot(index="time", columns="observableId", values="measurement")
    guesses = {"deg": 0.01, "exhet": 0.01, "exhom": 0.01, "imhet": 0.1, "imhom": 0.1, "phos": 1e4}
    bounded = {name: dm.Parameter(name, own, 1e-5, 1e5) for name, own in guesses.items()}
    report, seconds = timed(
        lambda: dm.ode(BOEHM, table, "time", parameters=bounded, noise="unknown").fit(**QUIET)
    )
    cost = sum(len(table) * (np.log(2 * np.pi * rms**2) + 1) / 2 for rms in report.misfit.values())
    print(f"Boehm: {seconds:.1f} s, to a negative log likelihood of {cost:.2f} (published: 138.22)")
    print(report)
    model = dm.ode(BOEHM, table, "time", parameters=bounded, noise="unknown")
    print(f"`check`, with its fit: {timed(partial(dm.check, model, **QUIET))[1]:.1f} s")


def in_a_new_process(label, code):
    found = subprocess.run(
        [sys.executable, "-c", code + USAGE], capture_output=True, text=True, check=True
    )
    print(f"{label}: {' '.join(found.stdout.split())}")


JOBS = {
    "lotka_volterra": lotka_volterra,
    "agreement": agreement,
    "random": random_problems,
    "odebench": odebench,
    "theophylline": theophylline,
    "boehm": boehm,
    "long": lambda _: in_a_new_process("250,000 samples of a driven spring", LONG),
    "process": lambda _: in_a_new_process("From the import to a small fit", SMALL),
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with odebench/, theophylline/ and boehm/")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    args = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        dm.laplace(dm.ode("dx/dt = -k*x", {"t": [0, 1, 2, 3], "x": [1, 0.4, 0.1, 0.05]}), **QUIET)
        return {name: JOBS[name](args.folder) for name in args.jobs}


if __name__ == "__main__":
    main()
