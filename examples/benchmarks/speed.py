"""Speed against plain DeepXDE and TFP. Each ratio comes from one run, with tracing included."""

import argparse
import time

import deepxde as dde
import numpy as np
import plain
from arviz_stats.base import array_stats
from trials import common, ode

import deepxde_misspec as dm


def clean_model():
    return ode.build("C", ode.measure("clean"), 50, [50, 50])


def ensemble():
    """The clean ODE, 20 members of 2 × 50, against the paper's 20 × 100,000 Adam steps."""
    start = time.perf_counter()
    model, assumed = clean_model()
    phi = ode.learned_reaction(dm.ensemble(model, progress=False), "C", assumed)
    ours, step = time.perf_counter() - start, plain.seconds_per_adam_step(plain.ode_model(), 2000)
    return (
        f"{ours:.1f} s to an error of {common.error(phi.mean, plain.PHI):.3%}; the recipe takes "
        f"{2e6 * step:.0f} s, extrapolated from 2,000 steps: {2e6 * step / ours:.0f} × faster"
    )


def fit():
    """One fit, against DeepXDE at its best, run to an error of 0.55% or for ten minutes."""
    start = time.perf_counter()
    model, _ = clean_model()
    model.fit(progress=False)
    phi = 0.2 * np.cos(model.predict(ode.GRID)) - model.predict_discrepancy(ode.GRID)
    ours, (theirs, error) = time.perf_counter() - start, plain.best_effort(0.0055, 600)
    return (
        f"{ours:.1f} s to an error of {common.error(phi, plain.PHI):.3%}; DeepXDE takes "
        f"{theirs:.0f} s to {error:.2%}: {theirs / ours:.0f} × faster"
    )


def hmc():
    """The least effective sample size of φ per second on the noisy ODE, against plain TFP."""
    observations, start = ode.measure("noisy and gappy"), time.perf_counter()
    model, assumed = ode.build("C", observations, 50, [50, 50])
    phi = ode.learned_reaction(dm.hmc(model, progress=False), "C", assumed).draws.reshape(
        4, 1000, -1
    )
    middle = time.perf_counter()
    theirs = plain.hmc(observations).reshape(1, 1000, -1)
    seconds = middle - start, time.perf_counter() - middle
    sizes = [array_stats.ess(draws, chain_axis=0, draw_axis=1).min() for draws in (phi, theirs)]
    return (
        f"{sizes[0]:.0f} in {seconds[0]:.1f} s; TFP gives {sizes[1]:.1f} in {seconds[1]:.0f} s: "
        f"{sizes[0] / seconds[0] / (sizes[1] / seconds[1]):.0f} × as many per second"
    )


def adam():
    """One Adam step of `CorrectedModel.train`, against the same two nets by hand."""
    pairs = [
        [
            plain.seconds_per_adam_step(model, 1000)
            for model in (clean_model()[0], plain.ode_model())
        ]
        for _ in range(9)
    ]
    ours, theirs = 1e3 * np.median(pairs, axis=0)
    low, middle, high = np.percentile([a / b for a, b in pairs], [25, 50, 75])
    return (
        f"{ours:.2f} ms against {theirs:.2f} ms: {middle:.2f} × the time, as the median of "
        f"{len(pairs)} pairs with quartiles of {low:.2f} and {high:.2f}"
    )


def recipe():
    """The paper's own recipe to its end, with three members: 100,000 steps of Adam each."""
    start = time.perf_counter()
    model, assumed = clean_model()
    posterior = dm.ensemble(model, 3, optimizer="adam", iterations=100_000, progress=False)
    phi = ode.learned_reaction(posterior, "C", assumed)
    errors = ", ".join(f"{common.error(own, plain.PHI):.2%}" for own in phi.draws)
    return (
        f"{time.perf_counter() - start:.0f} s to an error of "
        f"{common.error(phi.mean, plain.PHI):.2%}; the members have {errors}"
    )


def cavity():
    """The corrected cavity ensemble, against the paper's 10 × 200,000 Adam steps."""
    import cavity as flow

    start = time.perf_counter()
    found = dm.ensemble(flow.build(True, True), 10, progress=False).predict(flow.POINTS).mean
    ours, step = (
        time.perf_counter() - start,
        plain.seconds_per_adam_step(plain.cavity_model(flow), 10),
    )
    errors = ", ".join(f"{common.error(found[:, i], flow.FIELDS[:, i]):.2%}" for i in range(2))
    return (
        f"{ours:.0f} s to errors of {errors}; the recipe takes {2e6 * step / 3600:.0f} h, "
        f"extrapolated from 10 steps: {2e6 * step / ours:.0f} × faster"
    )


JOBS = {job.__name__: job for job in (ensemble, fit, hmc, adam, recipe, cavity)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=list(JOBS))
    parser.add_argument("--float", default="float32", choices=["float32", "float64"])
    args = parser.parse_args()
    dde.config.set_default_float(args.float)
    for name in args.jobs:
        print(f"{JOBS[name].__doc__}\n  {JOBS[name]()}", flush=True)
