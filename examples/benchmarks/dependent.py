"""Coverage, level and cost of noise="auto", on random problems with three kinds of error."""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
from classical import describe, show, use_float
from honesty import outcomes_of
from honesty_problems import FAMILIES, log_uniform

import deepxde_misspec as dm

KINDS = ("independent", "correlated", "process noise")
ODES = [name for name in FAMILIES if name not in ("diffusion", "front")]
STEPS = 4000  # of the stochastic integration


def forced_path(system, truth, t, size, rng):
    """Heun's method, with a white force on one equation. None if the path leaves all bounds.

    Over the record the force alone would move that state by `size` times its spread.
    """
    h, p = system.end / STEPS, SimpleNamespace(**truth)

    def rates(y):
        found = system.rates(0.0, y, p, np)
        return np.array([y[1], found] if system.order == 2 else found)

    def path(kicks):
        y = [np.array(system.start, float)]
        for kick in kicks:
            slope = rates(y[-1])
            y.append(y[-1] + h / 2 * (slope + rates(y[-1] + h * slope + kick)) + kick)
        return np.array(y)

    kicks = np.zeros((STEPS, len(system.start)))
    spreads, state = path(kicks).std(axis=0), min(1, len(system.start) - 1)
    kicks[:, state] = rng.normal(0, size * spreads[state] / np.sqrt(STEPS), STEPS)
    with np.errstate(all="ignore"):
        y = path(kicks)
    if not np.all(y.std(axis=0) < 3 * spreads):
        return None
    return np.column_stack([np.interp(t, np.linspace(0, system.end, STEPS + 1), u) for u in y.T])


def draw(seed, kind, missing=0.0):
    """The system, its parameters, the times, and the measurements by component.

    With `missing`, the data come from an equation with a further term of that relative size.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    while True:
        span, size = log_uniform(rng, 1e-2, 1e4), log_uniform(rng, 1e-3, 1e4)
        system, truth, measured = FAMILIES[ODES[rng.integers(len(ODES))]](rng, span, size)
        count = round(log_uniform(rng, 15, 500))
        t = span * (np.arange(count) + (rng.random(count) if rng.random() < 0.5 else 1)) / count
        level, source = log_uniform(rng, 0.005, 0.1), _with_term(system, missing * size / span)
        if kind == "process noise":
            clean = forced_path(source, truth, t, level * log_uniform(rng, 1, 6), rng)
        else:
            clean = source.solve(truth, source.start, t, False)
        if clean is not None:
            break
    errors = rng.standard_normal((count, len(measured)))
    if kind == "correlated":
        rho = np.exp(-np.diff(t) * count / span / log_uniform(rng, 1, count / 4))
        for index, own in enumerate(rho, 1):
            errors[index] = own * errors[index - 1] + np.sqrt(1 - own**2) * errors[index]
    values = clean[:, measured] + level * clean[:, measured].std(axis=0) * errors
    guesses = {name: value * log_uniform(rng, 1 / 3, 3) for name, value in truth.items()}
    return system, truth, guesses, t, dict(zip(measured, values.T))


def _with_term(system, size):
    """A wave in the first state, on the last equation that is listed."""
    reach = max(abs(system.start[0]), abs(size) * system.end) or 1.0

    def rates(t, y, p, xp):
        found, term = system.rates(t, y, p, xp), size * np.sin(6 * y[0] / reach)
        if system.order == 2:
            return found + 6 * term / system.end
        return [found[0] + term, *found[1:]]

    return replace(system, rates=rates) if size else system


def measure(seed, kind, missing):
    system, truth, guesses, t, values = draw(seed, kind, missing)
    found = {"seed": seed, "points": len(t)}
    for noise in ("unknown", "auto"):
        parameters = {name: dm.Parameter(name, guess, lower=0) for name, guess in guesses.items()}
        seen = [dm.Observations(t, y, component, noise) for component, y in values.items()]
        model = dm.CorrectedModel(system.data(parameters, seen, 50), dm.Spline(system.outputs))
        with warnings.catch_warnings(action="ignore"):
            try:
                start = time.process_time()
                report, posterior = model.fit(progress=False), dm.laplace(model, 2000)
                seconds, verdict = time.process_time() - start, dm.check(model, progress=False)
            except Exception as error:
                return found | {"error": f"{noise}: {describe(error)}"}
        ends = {name: posterior.parameters[name].interval(0.95) for name in truth}
        found[noise] = {
            "covered": [low <= truth[name] <= high for name, (low, high) in ends.items()],
            "widths": np.ptp(list(ends.values()), axis=1),
            "seconds": seconds,
            "rejected": verdict.misspecified,
            "warned": any("noise='auto'" in warning for warning in report.warnings),
            "chosen": max(report.errors, key=report.errors.get),
        }
    return found


def summarise(kind, found):
    good = [own for own in found if "error" not in own]
    row = {}
    for noise in ("auto", "unknown"):
        row[f"{noise}: cover"] = np.mean([c for own in good for c in own[noise]["covered"]])
        row[f"{noise}: rejected"] = np.mean([own[noise]["rejected"] for own in good])
    row["unknown: warned"] = np.mean([own["unknown"]["warned"] for own in good])
    few = [own["unknown"]["warned"] for own in good if own["points"] <= 25]
    row["the same, at most 25 points"] = np.mean(few or [np.nan])
    row["auto chose it"] = np.mean([own["auto"]["chosen"] == kind for own in good])
    ratios = {
        f"{key} ratio": np.median(np.hstack([o["auto"][key] / o["unknown"][key] for o in good]))
        for key in ("widths", "seconds")
    }
    show("errors", *row, *ratios, "failed", header=True)
    shares = (f"{share:.1%}" for share in row.values())
    show(kind, *shares, *(f"{ratio:.2f}" for ratio in ratios.values()), len(found) - len(good))
    for own in found:
        if "error" in own:
            print(f"- seed {own['seed']}: {own['error']}")
    return row | ratios


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="problems of each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--missing", type=float, default=0.0, help="a term, to measure power")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    args = parser.parse_args(argv)
    use_float("float64")
    seeds, results = range(args.first_seed, args.first_seed + args.count), {}
    for kind in args.kinds:
        task = partial(measure, kind=kind, missing=args.missing)
        results[kind] = summarise(kind, list(outcomes_of(task, seeds, args.jobs)))
    return results


if __name__ == "__main__":
    main()
