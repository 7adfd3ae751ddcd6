"""Our parameters and their intervals beside least squares through a classical solver."""

import argparse
import time
import warnings
from dataclasses import dataclass, field

import deepxde as dde
import numpy as np
from agreement_problems import PROBLEMS
from classical import Reference, describe, show, use_float

import deepxde_misspec as dm

VARIANTS = ("net", "spline", "width", "points", "seed")
CHANGES = VARIANTS[2:]  # each is the plain net with one thing changed
DISTANCE, RATIOS, MOVE = 0.5, (0.8, 1.25), 0.2


@dataclass
class Run:
    parameters: dict
    ratios: list  # of each 95% interval's width to the reference's
    warnings: list
    seconds: float  # of `fit` and `laplace`, tracing included


@dataclass
class Result:
    """One problem. A figure whose run failed is NaN, which meets no target."""

    variants: list
    reference: Reference | None = None
    runs: dict = field(default_factory=dict)
    errors: dict = field(default_factory=dict)

    def distance(self, variant):
        """The largest distance of a parameter from the reference, in standard errors."""
        run = self.runs.get(variant)
        return self.reference.distance(run.parameters) if run else np.nan

    @property
    def ratios(self):
        """The least and the largest ratio of widths, over the runs that finished."""
        ratios = [ratio for run in self.runs.values() for ratio in run.ratios] or [np.nan]
        return float(np.min(ratios)), float(np.max(ratios))

    @property
    def move(self):
        """The largest distance of a changed net's parameter from the plain net's."""
        changed = [self.runs.get(variant) for variant in CHANGES if variant in self.variants]
        if not (changed and all(changed) and "net" in self.runs):
            return np.nan
        plain = self.runs["net"].parameters
        return float(np.max([self.reference.distance(run.parameters, plain) for run in changed]))

    @property
    def met(self):
        """Whether each target that the chosen variants bear on is met."""
        met = {
            f"{variant}: within {DISTANCE} SE of the reference": self.distance(variant) <= DISTANCE
            for variant in ("net", "spline")
            if variant in self.variants
        }
        least, largest = self.ratios
        met["intervals {} to {} times as wide".format(*RATIOS)] = (
            not self.errors and RATIOS[0] <= least <= largest <= RATIOS[1]
        )
        if set(CHANGES) & set(self.variants):
            met[f"moves by under {MOVE} SE"] = self.move < MOVE
        return met


def run(problem, reference, variant):
    seed = int(variant == "seed")
    dde.config.set_random_seed(seed)
    with warnings.catch_warnings(record=True, action="always", category=dm.MisspecWarning) as told:
        width = 48 if variant == "width" else 24
        space = problem.spline() if variant == "spline" else problem.net(width)
        model = problem.model(space, problem.collocation * (2 if variant == "points" else 1))
        start = time.perf_counter()
        report = model.fit(seed, progress=False)
        posterior = dm.laplace(model, 4000, progress=False)
        seconds = time.perf_counter() - start
    ratios = [
        float(np.ptp(posterior.parameters[name].interval(0.95)) / np.ptp(reference.interval(name)))
        for name in problem.truth
    ]
    raised = [str(w.message) for w in told if issubclass(w.category, dm.MisspecWarning)]
    parameters = {name: float(model.parameters[name]) for name in problem.truth}
    return Run(parameters, ratios, list(dict.fromkeys([*report.warnings, *raised])), seconds)


def measure(name, variants):
    result = Result(variants)
    try:
        problem = PROBLEMS[name]()
        result.reference = problem.reference()
    except Exception as error:
        result.errors["reference"] = describe(error)
        return result
    for variant in variants:
        try:
            result.runs[variant] = run(problem, result.reference, variant)
        except Exception as error:
            result.errors[variant] = describe(error)
    return result


def cells(result):
    def number(value, style=".2f"):
        return "" if np.isnan(value) else format(value, style)

    timed = (result.reference, result.runs.get("net"), result.runs.get("spline"))
    verdict = "met" if all(result.met.values()) else "missed"
    return [
        number(result.distance("net")),
        number(result.distance("spline")),
        "{:.2f}–{:.2f}".format(*result.ratios) if result.runs else "",
        number(result.move),
        ", ".join(variant for variant, run in result.runs.items() if run.warnings) or "no",
        *(number(part.seconds if part else np.nan, ".1f") for part in timed),
        "; ".join([verdict, *(f"{where}: {error}" for where, error in result.errors.items())]),
    ]


def summarise(results):
    print()
    show("target", "met", "missed by", header=True)
    for target in next(iter(results.values())).met:
        missed = [name for name, result in results.items() if not result.met[target]]
        show(target, f"{len(results) - len(missed)} of {len(results)}", ", ".join(missed))
    print()
    for variant in ("net", "spline"):
        own = [r for r in results.values() if variant in r.runs]
        if ratios := [r.runs[variant].seconds / r.reference.seconds for r in own]:
            least, median, most = np.percentile(ratios, [0, 50, 100])
            print(f"{variant}: {median:.1f} × the reference's time, from {least:.1f} to {most:.1f}")
    for name, result in results.items():
        for variant, found in result.runs.items():
            for warning in found.warnings:
                print(f"- {name}, {variant}: {warning}")


def main(argv=None):
    """Print the tables, and return a `Result` for each problem's name."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument(
        "--variants",
        nargs="+",
        choices=VARIANTS,
        default=VARIANTS,
        help="width, points and seed bring in net, which they are compared with",
    )
    parser.add_argument("--float32", action="store_true", help="in place of float64")
    args = parser.parse_args(argv)
    chosen = {*args.variants, *(["net"] if set(args.variants) & set(CHANGES) else [])}
    use_float("float32" if args.float32 else "float64")

    print(f"\n{__doc__} Distances and moves are in its standard errors (SE).\n")
    figures = ["net (SE)", "spline (SE)", "width ratio", "move (SE)", "warned"]
    show("problem", *figures, "reference (s)", "net (s)", "spline (s)", "targets", header=True)
    results = {}
    for name in args.problems:
        results[name] = measure(name, [variant for variant in VARIANTS if variant in chosen])
        show(name, *cells(results[name]))
    summarise(results)
    return results


if __name__ == "__main__":
    main()
