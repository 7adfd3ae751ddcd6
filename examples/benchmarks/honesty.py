"""On random problems whose equation is right: how often a fit is right, or else warns."""

import argparse
import itertools
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import deepxde as dde
import numpy as np
from classical import Reference, describe, show, use_float
from honesty_problems import FAMILIES, draw, family_of
from threadpoolctl import threadpool_limits

import deepxde_misspec as dm

FEW = 12
# These say what the data cannot tell, which may be so of a right fit.
CAVEATS = ("The data do not determine", "Another minimum")
FIGURES = {
    "reached": ("fits that reach the reference's minimum", "at least 95%"),
    "silent": ("fits that miss it and do not warn", "under 1%"),
    "false_warnings": ("right fits that warn of a failure", "under 3%"),
    "coverage": ("95% intervals that cover", "92–98%"),
    "rejected": ("right equations that `check` rejects", "at most 7%"),
    "reference_coverage": ("the reference's intervals that cover", ""),
    "caveats": ("right fits that name an undetermined parameter or another minimum", ""),
    "misfit_only": ("right fits that are so by their misfit alone", ""),
    "distance_only": ("right fits that are so by their parameters alone", ""),
    "inconclusive": ("checks that are inconclusive", ""),
    "errors": ("problems that raise an exception", ""),
}


@dataclass
class Outcome:
    """One problem. What an exception kept from being measured stays at its default."""

    seed: int
    family: str
    points: int  # the number of measured values, of all components together
    setting: str
    truth: dict
    reference: Reference
    parameters: dict = field(default_factory=dict)
    distance: float = np.nan  # from the reference, in its standard errors
    excess: float = np.nan  # of our chi-squared over the reference's
    warnings: tuple = ()
    covered: dict = field(default_factory=dict)
    p_value: float = np.nan
    rejected: bool | None = None  # None without a check
    conclusive: bool | None = None
    errors: dict = field(default_factory=dict)
    seconds: float = np.nan  # of the fit

    @property
    def reached(self):
        return self.distance <= 1 or self.excess <= 1

    @property
    def silent(self):
        return not (self.reached or self.warnings or "fit" in self.errors)

    @property
    def false_warning(self):
        return self.reached and any(not w.startswith(CAVEATS) for w in self.warnings)

    @property
    def caveat(self):
        return any(w.startswith(CAVEATS) for w in self.warnings)

    def __str__(self):
        best = self.reference
        parts = [f"seed {self.seed}, {self.family}: {self.points} points, {self.setting}"]
        parts += [
            f"{name} = {self.parameters.get(name, np.nan):.4g} (reference "
            f"{best.estimates[name]:.4g} ± {best.errors[name]:.2g}, truth {truth:.4g})"
            for name, truth in self.truth.items()
        ]
        parts.append(f"{self.distance:.3g} SE away, chi-squared {self.excess:+.3g}")
        parts += [] if best.converged else ["the reference did not converge"]
        parts += [f"p = {self.p_value:.2g}"] if self.conclusive else []
        parts += [f"{stage} raised {error}" for stage, error in self.errors.items()]
        return "; ".join([*parts, *(f'"{warning}"' for warning in self.warnings)])


def _fit(outcome, problem, model):
    start = time.perf_counter()
    report = model.fit(outcome.seed, progress=False)
    outcome.seconds, outcome.warnings = time.perf_counter() - start, tuple(report.warnings)
    outcome.parameters = {name: float(model.parameters[name]) for name in problem.truth}
    best = outcome.reference
    misfits = np.array([report.misfit[f"Observations {i}"] for i in range(len(best.noise))])
    outcome.distance = best.distance(outcome.parameters)
    outcome.excess = float(len(problem.points) * np.sum((misfits / best.noise) ** 2) - best.rss)


def _laplace(outcome, model):
    posterior = dm.laplace(model, 4000, seed=outcome.seed, progress=False)
    for name, truth in outcome.truth.items():
        lower, upper = posterior.parameters[name].interval(0.95)
        outcome.covered[name] = bool(lower <= truth <= upper)


def _check(outcome, model):
    verdict = dm.check(model, seed=outcome.seed, progress=False)
    outcome.p_value = float(verdict.p_value)
    outcome.rejected, outcome.conclusive = bool(verdict.misspecified), bool(verdict.conclusive)


def count_points(problem):
    return len(problem.points) * len(problem.measured)


def measure(seed, space="net", check=True):
    problem = draw(seed)
    setting = (
        f"{'known' if problem.known else 'unknown'} noise of {problem.noise:.2%}, "
        f"unknown initial values: {len(problem.system.free)}, "
        f"guesses at {', '.join(f'{factor:.2g}' for factor in problem.off)} times the truth"
    )
    points = count_points(problem)
    outcome = Outcome(seed, family_of(seed), points, setting, problem.truth, problem.reference())
    dde.config.set_random_seed(seed)
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        try:
            model = problem.model(problem.spline() if space == "spline" else problem.net())
            _fit(outcome, problem, model)
        except Exception as error:
            outcome.errors["fit"] = describe(error)
            return outcome
        for name, stage in {"laplace": _laplace, **({"check": _check} if check else {})}.items():
            try:
                stage(outcome, model)
            except Exception as error:
                outcome.errors[name] = describe(error)
    return outcome


def _start_worker():
    use_float("float64")
    threadpool_limits(1)  # the processes already fill the cores


def outcomes_of(task, seeds, jobs):
    if jobs == 1:
        yield from map(task, seeds)
        return
    # TensorFlow does not survive a fork.
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker) as pool:
        yield from pool.map(task, seeds)


def tally(outcomes):
    """For each figure, whether it is so of each case that it counts."""
    right = [o for o in outcomes if o.reached]
    checked = [o for o in outcomes if o.rejected is not None]
    unknowns = [(o, name, truth) for o in outcomes for name, truth in o.truth.items()]
    return {
        "reached": [o.reached for o in outcomes],
        "silent": [o.silent for o in outcomes],
        "false_warnings": [o.false_warning for o in right],
        # Missed fits count too, and an interval that could not be made covers nothing.
        "coverage": [o.covered.get(name, False) for o, name, _ in unknowns],
        "rejected": [o.rejected for o in checked],
        "reference_coverage": [
            o.reference.interval(name)[0] <= truth <= o.reference.interval(name)[1]
            for o, name, truth in unknowns
        ],
        "caveats": [o.caveat for o in right],
        "misfit_only": [not o.distance <= 1 for o in right],
        "distance_only": [not o.excess <= 1 for o in right],
        "inconclusive": [not o.conclusive for o in checked],
        "errors": [bool(o.errors) for o in outcomes],
    }


def summarise(outcomes):
    """Print the figures and the cases behind them, and return the figures as fractions."""
    groups = {"all": tally(outcomes), "few": tally([o for o in outcomes if o.points <= FEW])}
    print(f"\n{__doc__}\n")
    show("figure", "target", "all", f"at most {FEW} points", header=True)
    for key, labels in FIGURES.items():
        cases = [group[key] for group in groups.values()]
        show(*labels, *(f"{np.mean(c):.1%} ({sum(c)} of {len(c)})" if c else "" for c in cases))
    lists = {
        "Silent misses": [o for o in outcomes if o.silent],
        "Other misses": [o for o in outcomes if not (o.reached or o.silent)],
        "False warnings": [o for o in outcomes if o.false_warning],
        "Rejections": [o for o in outcomes if o.rejected],
        "Inconclusive checks": [o for o in outcomes if o.conclusive is False],
        "Exceptions after the fit": [o for o in outcomes if o.errors.keys() - {"fit"}],
    }
    for title, listed in lists.items():
        if listed:
            print(f"\n{title} (rerun with --seeds {' '.join(str(o.seed) for o in listed)}):\n")
            print(*(f"- {outcome}" for outcome in listed), sep="\n")
    return {
        name: {key: float(np.mean(cases)) if cases else np.nan for key, cases in group.items()}
        for name, group in groups.items()
    }


def main(argv=None):
    """Return the figures of the groups "all" and "few", and the "outcomes" that they count."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="the number of problems")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, nargs="+", help="exactly these problems")
    parser.add_argument(
        "--families",
        nargs="+",
        choices=list(FAMILIES),
        default=list(FAMILIES),
        help="skip the seeds of other families",
    )
    parser.add_argument("--few", action="store_true", help=f"only those of at most {FEW} points")
    parser.add_argument("--space", choices=["net", "spline"], default="net")
    parser.add_argument("--no-check", action="store_true", help="leave out dm.check")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    args = parser.parse_args(argv)
    wanted = (s for s in itertools.count(args.first_seed) if family_of(s) in args.families)
    wanted = (s for s in wanted if not args.few or count_points(draw(s)) <= FEW)
    seeds = args.seeds or list(itertools.islice(wanted, args.count))
    use_float("float64")

    task, outcomes = partial(measure, space=args.space, check=not args.no_check), []
    for outcome in outcomes_of(task, seeds, args.jobs):
        outcomes.append(outcome)
        state = "reached" if outcome.reached else "missed"
        print(
            f"{len(outcomes)}/{len(seeds)}: seed {outcome.seed}, {outcome.family}, {state}, "
            f"{len(outcome.warnings)} warnings, {outcome.seconds:.1f} s",
            file=sys.stderr,
            flush=True,
        )
    return summarise(outcomes) | {"outcomes": outcomes}


if __name__ == "__main__":
    main()
