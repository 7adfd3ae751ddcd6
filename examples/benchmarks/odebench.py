"""Find the term that was dropped from each of 32 systems of ODEBench, beside PySINDy.

The systems are the odd-numbered ones of d'Ascoli, Becker, Mathis, Schwaller and Kilbertus (2024),
https://github.com/sdascoli/odeformer, as a JSON list with `id`, `substituted` and `init`. The term
with the most operations is dropped. Every state is measured at 150 times of the first trajectory,
with unknown noise. A law is right if it is within 5% of that term along both trajectories.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import deepxde as dde
import numpy as np
import sympy
import tensorflow as tf
from classical import describe, show, use_float
from honesty import outcomes_of
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import deepxde_misspec as dm

TIMES = np.linspace(0, 10, 150)
SPAN = dde.geometry.TimeDomain(0, 10)
ON_TENSORS = {name: getattr(tf.math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt")}


class System:
    def __init__(self, entry):
        self.id, self.starts = entry["id"], np.array(entry["init"], float)
        texts = np.ravel(entry["substituted"])[: entry["dim"]]
        self.symbols = sympy.symbols(f"x_:{len(texts)}")
        self.full = [sympy.expand(sympy.sympify(str(text))) for text in texts]
        terms = [(i, term) for i, f in enumerate(self.full) for term in sympy.Add.make_args(f)]
        self.index, self.dropped = max(terms, key=lambda own: sympy.count_ops(own[1]))
        self.known = [f - self.dropped * int(i == self.index) for i, f in enumerate(self.full)]
        self.paths = [self.solved(self.dropped, start) for start in self.starts]

    def values(self, expression, states):
        return sympy.lambdify(self.symbols, expression)(*states.T) + 0 * states[:, 0]

    def solved(self, term, start, tolerance=1e-11):
        rates = [f + term * int(i == self.index) for i, f in enumerate(self.known)]
        rate = sympy.lambdify(self.symbols, rates)
        options = {"rtol": tolerance, "atol": tolerance / 100, "t_eval": TIMES}
        return solve_ivp(lambda t, x: rate(*x), (0, 10), start, "LSODA", **options).y.T

    def error(self, term):
        """The larger relative error of the two trajectories."""
        with np.errstate(all="ignore"):
            pairs = [(self.values(term, x), self.values(self.dropped, x)) for x in self.paths]
            errors = [np.linalg.norm(own - true) / np.linalg.norm(true) for own, true in pairs]
        return float(np.nan_to_num(errors, nan=np.inf).max())

    def measured(self, noise, seed):
        path = self.paths[0]
        return np.random.default_rng([self.id, seed]).normal(path, noise * path.std(axis=0))

    def equation(self):
        known = [f.replace(sympy.cot, lambda a: sympy.cos(a) / sympy.sin(a)) for f in self.known]
        rates = sympy.lambdify(self.symbols, known, [ON_TENSORS])

        def residuals(t, x):
            own = rates(*(x[:, i : i + 1] for i in range(len(known))))
            return [dde.grad.jacobian(x, t, i=i) - rate for i, rate in enumerate(own)]

        return residuals

    def model(self, measured, space):
        names, count = list(map(str, self.symbols)), len(self.symbols)
        s = dm.Discrepancy(
            lambda t, x: {n: x[:, i : i + 1] for i, n in enumerate(names)}, self.index
        )
        seen = [dm.Observations(TIMES, y, i, "unknown") for i, y in enumerate(measured.T)]
        data = dm.CorrectedPDE(SPAN, self.equation(), seen, 300, discrepancy=s)
        if space == "spline":
            return dm.CorrectedModel(data, dm.Spline(count))
        return dm.CorrectedModel(data, dde.nn.FNN([1, 32, 32, count], "tanh", "Glorot normal"))

    def located(self, measured):
        """Whether "auto" puts the right equation first, and the seconds that it takes."""
        start, s = time.perf_counter(), dm.Discrepancy("auto")
        seen = [dm.Observations(TIMES, y, i, "unknown") for i, y in enumerate(measured.T)]
        data = dm.CorrectedPDE(SPAN, self.equation(), seen, discrepancy=s)
        with warnings.catch_warnings(action="ignore"):
            report = dm.CorrectedModel(data, dm.Spline(len(seen))).fit(progress=False)
        first = max(report.equations, key=report.equations.get)
        return first == (self.index,), time.perf_counter() - start

    def diagnosed(self, measured):
        """Told nothing: is the first law right, is the first hypothesis a term, and the seconds."""
        start, seen = (
            time.process_time(),
            [dm.Observations(TIMES, y, i, "auto") for i, y in enumerate(measured.T)],
        )
        data = dm.CorrectedPDE(SPAN, self.equation(), seen, outputs=list(map(str, self.symbols)))
        with warnings.catch_warnings(action="ignore"):
            model = dm.CorrectedModel(data, dm.Spline(len(seen)))
            found = dm.diagnose(model, time_limit=40, progress=False)
        terms, first = found.laws[0].terms if found.laws else {}, found.hypotheses[0]
        right = list(terms) == [self.index] and "t" not in map(str, terms[self.index].free_symbols)
        right = right and self.error(-terms[self.index]) < 0.05
        print(
            f"system {self.id}: {right}, {first!r}, {time.process_time() - start:.1f} s", flush=True
        )
        return right, first.kinds == ("term",), time.process_time() - start

    def forecast(self):
        starts = [dm.Observations([0.0], [x], i) for i, x in enumerate(self.starts[1])]
        return dde.data.PDE(SPAN, self.equation(), starts, 300)


def by_pysindy(system, measured):
    """The dropped term by PySINDy, given the known terms and the best threshold in hindsight."""
    import pysindy

    derivative = pysindy.SmoothedFiniteDifference()
    rates = np.asarray(derivative(measured, TIMES))[:, system.index]
    states = np.asarray(derivative.smoothed_x_)
    powers = [p for p in itertools.product(range(4), repeat=len(system.symbols)) if sum(p) <= 3]
    terms = [sympy.Mul(*map(pow, system.symbols, p)) for p in powers]
    terms += [f(x) for x in system.symbols for f in (sympy.sin, sympy.cos)]
    library = np.column_stack([system.values(term, states) for term in terms])
    lacking, laws = rates - system.values(system.known[system.index], states), []
    for threshold in np.geomspace(1e-3, 10, 25):
        optimizer = pysindy.STLSQ(threshold=threshold).fit(library, lacking[:, None])
        laws.append(sympy.Add(*(c * term for c, term in zip(optimizer.coef_[0], terms) if c)))
    return min(laws, key=system.error)


def could_tell(system, measured, term):
    """How much worse than the dropped term a law fits, in chi-squared, each from its best start."""
    scale, costs = (measured - system.paths[0]).std(axis=0), []
    for own in (term, system.dropped):
        best = least_squares(
            lambda x, own=own: ((system.solved(own, x, 1e-8) - measured) / scale).ravel(),
            system.starts[0],
            diff_step=1e-5,
            max_nfev=15,
        )
        costs.append(2 * best.cost)
    return costs[0] - costs[1]


def measure(job, space, noise, extras):
    system, seed = System(job[0]), job[1]
    measured, found = system.measured(noise, seed), {"id": system.id, "seed": seed}
    found |= {"error": np.inf, "weight": 0.0, "dropped": str(sympy.N(system.dropped, 3))}
    dde.config.set_random_seed(seed)
    with warnings.catch_warnings(action="ignore"):
        try:
            model, start = system.model(measured, space), time.perf_counter()
            posterior = dm.laplace(model, progress=False)
            found["fit"], start = time.perf_counter() - start, time.perf_counter()
            laws = dm.discover(posterior, progress=False)
            found["discover"], term = time.perf_counter() - start, -laws[0].expression
            found |= {"law": str(sympy.N(term, 3)), "weight": laws[0].weight}
            found["error"] = system.error(term)
            if "forecast" in extras:
                start = time.perf_counter()
                forecast = dm.simulate(laws, system.forecast(), progress=False)
                found["simulate"] = time.perf_counter() - start
                lower, upper = forecast.predict(TIMES).interval(0.95)
                slack = 1e-4 * np.ptp(system.paths[1], axis=0)  # the accuracy of a forecast
                inside = (lower - slack <= system.paths[1]) & (system.paths[1] <= upper + slack)
                found["inside"] = float(inside.mean())
            if found["error"] > 0.05 and "misses" in extras:
                found["excess"] = could_tell(system, measured, term)
        except Exception as error:
            found["raised"] = describe(error)
        if "pysindy" in extras:
            start = time.perf_counter()
            found["pysindy"] = system.error(by_pysindy(system, measured))
            found["pysindy seconds"] = time.perf_counter() - start
    return found


def summarise(found):
    def share(cases):
        return f"{sum(cases)} of {len(cases)}"

    def median(key):
        return f"{np.median([f[key] for f in found if key in f] or [np.nan]):.1f} s"

    show("figure", "here", "PySINDy", header=True)
    for seed in sorted({f["seed"] for f in found}):
        own = [f for f in found if f["seed"] == seed]
        theirs = [f["pysindy"] <= 0.05 for f in own if "pysindy" in f]
        show(
            f"first law right, draw {seed}", share([f["error"] <= 0.05 for f in own]), share(theirs)
        )
    sure = [f["error"] > 0.05 for f in found if f["weight"] >= 0.9]
    show("wrong among first laws of weight 0.9 or more", share(sure), "")
    inside = np.mean([f.get("inside", 0.0) for f in found])
    show("forecast points inside the 95% band", f"{inside:.1%}", "")
    show("median time of the fit", median("fit"), "")
    show("median time of `discover`", median("discover"), median("pysindy seconds"))
    show("median time of `simulate`", median("simulate"), "")
    for f in found:
        if f["error"] > 0.05:
            print(
                f"- system {f['id']}, draw {f['seed']}: {f.get('law') or f['raised']} (weight "
                f"{f['weight']:.2f}) for {f['dropped']}, off by {f['error']:.0%}; its chi-squared "
                f"is {f.get('excess', np.nan):+.1f} against the truth's"
            )


def against(baseline, path, entry):
    """Time one system here and in another checkout, each in a fresh process with a net."""
    seconds = []
    for folder in (Path(dm.__file__).parents[1], baseline):
        command = [sys.executable, __file__, path, "--systems", str(entry), "--space", "net"]
        environment = os.environ | {"PYTHONPATH": str(folder)}
        lines = subprocess.run(
            [*command, "--extras"], env=environment, capture_output=True, text=True, check=True
        ).stdout.splitlines()
        seconds.append(json.loads(next(line for line in lines if line.startswith("{"))))
    for key in ("fit", "discover"):
        here, there = (own[key] for own in seconds)
        print(f"system {entry}, {key}: {here:.1f} s against {there:.1f} s, {there / here:.1f} ×")


def diagnosed(job, noise):
    system = System(job[0])
    return system.diagnosed(system.measured(noise, job[1]))


def main(argv=None):
    extras = ["forecast", "misses", "pysindy"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="systems.json")
    parser.add_argument("--systems", type=int, nargs="+", help="only these")
    parser.add_argument("--draws", type=int, nargs="+", default=[0], help="the seeds of the noise")
    parser.add_argument("--noise", type=float, default=0.02, help="against each state's spread")
    parser.add_argument("--space", choices=["spline", "net"], default="spline")
    parser.add_argument("--extras", nargs="*", choices=extras, default=extras)
    parser.add_argument("--locate", action="store_true", help="only find the equation")
    parser.add_argument("--diagnose", action="store_true", help="tell it nothing")
    parser.add_argument("--baseline", type=Path, help="time --systems against this checkout")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    args = parser.parse_args(argv)
    use_float("float64")
    entries = json.loads(args.path.read_text())
    entries = [entry for entry in entries if not args.systems or entry["id"] in args.systems]
    if args.baseline:
        return [against(args.baseline, args.path, entry["id"]) for entry in entries]
    if args.diagnose:
        jobs = list(itertools.product(entries, args.draws))
        found = list(outcomes_of(partial(diagnosed, noise=args.noise), jobs, args.jobs))
        right, terms, seconds = np.transpose(found)
        print(f"Of {len(found)}, the first law is right in {right.sum():.0f}, and the first")
        print(f"hypothesis is a term in {terms.sum():.0f}. Median {np.median(seconds):.1f} s.")
        return found
    if args.locate:
        found = []
        for system, seed in itertools.product(map(System, entries), args.draws):
            found.append(system.located(system.measured(args.noise, seed)))
            print(f"system {system.id}, draw {seed}: {found[-1]}", flush=True)
        right, seconds = np.transpose(found)
        print(f"right in {right.sum():.0f} of {len(right)}, median {np.median(seconds):.1f} s")
        return found
    task, found = partial(measure, space=args.space, noise=args.noise, extras=args.extras), []
    for own in outcomes_of(task, [(e, seed) for seed in args.draws for e in entries], args.jobs):
        found.append(own)
        print(json.dumps(own), flush=True)
    summarise(found)
    return found


if __name__ == "__main__":
    main()
