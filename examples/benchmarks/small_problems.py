"""The CPU time of small problems, each against a yardstick in the same run.

Building a model and tracing it are counted, and imports are not. The measurements of Boehm and
others (2014), J. Proteome Res. 13(12), are the PEtab table of
https://github.com/Benchmarking-Initiative/Benchmark-Models-PEtab. For ODEBench see `odebench.py`.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import arviz_stats.base  # noqa: F401  (`hmc` would import it on the clock)
import deepxde as dde
import numpy as np
import pandas as pd
import tensorflow as tf
from classical import show, use_float
from odebench import System
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import deepxde_misspec as dm

QUIET = {"progress": False}
HOURS, DOSE = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), 4.5
PUBLISHED = 138.22  # the negative log likelihood at Boehm's optimum


def timed(job, *arguments, **options):
    start = time.process_time()
    return job(*arguments, **options), time.process_time() - start


def row(job, seconds, yardstick, its_seconds, result):
    ratio = f"{seconds / its_seconds:.1f} ×"
    show(job, f"{seconds:.1f}", yardstick, f"{its_seconds:.1f}", ratio, result)
    return seconds / its_seconds


def integrated(rates, start, times, constants):
    options = {"t_eval": times, "args": (constants,), "rtol": 1e-8, "atol": 1e-10}
    return solve_ivp(rates, (0, times[-1]), start, "LSODA", **options).y


def model_of(rates, start, end, constants, observations, net):
    """The initial value problem that `integrated` solves."""
    span = dde.geometry.TimeDomain(0, end)

    def equations(t, y):
        own = rates(t, [y[:, i : i + 1] for i in range(len(start))], constants)
        return [dde.grad.jacobian(y, t, i=i) - rate for i, rate in enumerate(own)]

    known = [dm.Observations([0.0], [value], i) for i, value in enumerate(start)]
    data = dm.CorrectedPDE(span, equations, [*known, *observations], 100, 2, discrepancy=None)
    return dm.CorrectedModel(data, net)


def absorption(t, state, constants):
    (gut, blood), (uptake, volume, loss) = state, constants
    return [-uptake * gut, uptake * gut / volume - loss * blood]


def concentration(t, uptake, volume, loss):
    return DOSE / volume * uptake / (uptake - loss) * (np.exp(-loss * t) - np.exp(-uptake * t))


def subjects(alike):
    """Twelve records. Unless `alike`, each has its own lag and loss, which the model lacks."""
    rng = np.random.default_rng(0)
    uptakes, volumes = rng.lognormal([0.4, -0.8], [0.6, 0.15], (12, 2)).T
    lags, losses = rng.uniform(0, 0.45, 12), 0.09 * rng.lognormal(0, 0.25, 12)
    if alike:
        lags, losses = np.zeros(12), np.full(12, 0.09)
    times = np.maximum(HOURS[:, None] - lags, 0)
    return rng.normal(concentration(times, uptakes, volumes, losses), 0.7).T


def each_by_scipy(records):
    def misfit(logarithms, record):
        return integrated(absorption, [DOSE, 0], HOURS, np.exp(logarithms))[1] - record

    guess = np.log([1.0, 0.5, 0.1])
    return [least_squares(misfit, guess, args=(record,), diff_step=1e-5) for record in records]


def common_loss(records):
    """The least-squares rate of loss of the whole study, from the solution in closed form."""

    def misfit(logarithms):
        p = np.exp(logarithms)
        return np.ravel(concentration(HOURS[:, None], p[1:13], p[13:], p[0]).T - records)

    # Uptake and loss can trade places, and either order can fit best.
    starts = [0.1] + [1.0] * 12 + [0.5] * 12, [1.0] + [0.1] * 12 + [0.05] * 12
    fits = [least_squares(misfit, np.log(start)) for start in starts]
    return np.exp(min(fits, key=lambda fit: fit.cost).x[0])


def study(records, net):
    """The posterior of the rate of loss, which the subjects share."""
    loss, noise, runs = dm.Parameter("loss", 0.1, lower=0), dm.Noise(), {}
    for index, record in enumerate(records):
        own = dm.Parameter("uptake", 1.0, lower=0), dm.Parameter("volume", 0.5, lower=0), loss
        seen = dm.Observations(HOURS, record, 1, noise)
        runs[index] = model_of(absorption, [DOSE, 0], HOURS[-1], own, [seen], net())
    return dm.laplace(dm.Experiments(runs), **QUIET).parameters["loss"]


def many_subjects():
    nets = {"Spline": lambda: dm.Spline(2)}
    nets["net"] = lambda: dde.nn.FNN([1, 24, 24, 2], "tanh", "Glorot normal")
    for name, alike in [("12 subjects", True), ("12 subjects that fit less well", False)]:
        records, seconds = subjects(alike), {}
        yardstick, best = timed(each_by_scipy, records)[1], common_loss(records)
        for kind, net in nets.items():
            loss, seconds[kind] = timed(study, records, net)
            result = f"loss {loss.mean:.4f} ± {loss.std:.4f}, least squares {best:.4f}"
            row(f"{name}, {kind}", seconds[kind], "12 fits by SciPy", yardstick, result)
        row(f"{name}, net", seconds["net"], "Spline", seconds["Spline"], "")


STAT5 = [207.6 * 0.693, 207.6 * (1 - 0.693), *[0.0] * 6]
GUESSES = {"decay": 0.01, "export AB": 0.01, "export": 0.01}
GUESSES |= {"import AB": 0.1, "import": 0.1, "phosphorylation": 1e4}


def dimerisation(t, state, constants):
    """STAT5A and STAT5B, their three dimers in the cytoplasm, and the same in the nucleus."""
    a, b, *dimers = state
    decay, export_ab, export, import_ab, imports, phosphorylation = constants
    rate = 1.25e-7 * phosphorylation * (np.exp if isinstance(t, float) else tf.exp)(-decay * t)
    formed, volumes = [rate * a * a, rate * a * b, rate * b * b], 1.4 / 0.45
    entering = [k * d for k, d in zip((imports, import_ab, imports), dimers[:3])]
    leaving = [k * d for k, d in zip((export, export_ab, export), dimers[3:])]
    aa, ab, bb = (out / volumes - new for out, new in zip(leaving, formed))
    cytoplasm = [new - gone for new, gone in zip(formed, entering)]
    nucleus = [volumes * new - gone for new, gone in zip(entering, leaving)]
    return [2 * aa + ab, 2 * bb + ab, *cytoplasm, *nucleus]


def percentages(state):
    """What the mass spectrometer sees, by its name in the table."""
    (a, b, aa, ab, bb, *_), share = state, 0.107
    active_a, active_b = ab + 2 * share * aa, ab + 2 * (1 - share) * bb
    all_a, all_b = active_a + share * a, active_b + (1 - share) * b
    return {
        "pSTAT5A_rel": 100 * active_a / all_a,
        "pSTAT5B_rel": 100 * active_b / all_b,
        "rSTAT5A_rel": 100 * all_a / (all_a + all_b),
    }


def boehm(path):
    table = pd.read_csv(path, sep="\t")
    table = table.pivot(index="time", columns="observableId", values="measurement")
    times = table.index.to_numpy()

    def misfits(constants):
        seen = percentages(integrated(dimerisation, STAT5, times, constants))
        return np.array([seen[name] - table[name].to_numpy() for name in table])

    def negative_log_likelihood(constants):
        """With the best noise level for each of the three."""
        variances = np.mean(misfits(constants) ** 2, axis=1)
        return len(times) / 2 * np.sum(np.log(2 * np.pi * variances) + 1)

    def by_scipy():
        """Iteratively reweighted least squares, on the logarithms."""
        x, levels = np.log10(list(GUESSES.values())), np.ones((3, 1))
        for _ in range(3):
            x = least_squares(
                lambda x, levels=levels: np.ravel(misfits(10**x) / levels),
                x,
                bounds=(-5, 5),
                diff_step=1e-5,
            ).x
            levels = np.sqrt(np.mean(misfits(10**x) ** 2, axis=1, keepdims=True))
        return 10**x

    def fitted():
        constants = [dm.Parameter(n, guess, lower=1e-5, upper=1e5) for n, guess in GUESSES.items()]

        def sensor(name):
            return lambda t, y: percentages([y[:, i : i + 1] for i in range(8)])[name]

        seen = [
            dm.Observations(times, table[n], noise="unknown", operator=sensor(n)) for n in table
        ]
        model = model_of(dimerisation, STAT5, times[-1], constants, seen, dm.Spline(8))
        model.fit(**QUIET)
        return model

    (theirs, yardstick), (model, fit) = timed(by_scipy), timed(fitted)
    ours = negative_log_likelihood([model.parameters[name] for name in GUESSES])
    result = f"negative log likelihood {ours:.2f}, published {PUBLISHED}, "
    result += f"SciPy {negative_log_likelihood(theirs):.2f}"
    row("Boehm, `fit`", fit, "a fit by SciPy", yardstick, result)
    verdict, check = timed(dm.check, model, **QUIET)
    result = f"misspecified: {verdict.misspecified}, conclusive: {verdict.conclusive}"
    row("Boehm, `fit` and `check`", fit + check, "a fit by SciPy", yardstick, result)


def net_against_spline(path, wanted):
    def fitted(system, measured, space):
        return system.model(measured, space).fit(**QUIET)

    entries, ratios = json.loads(path.read_text()), []
    for system in (System(own) for own in entries if not wanted or own["id"] in wanted):
        measured = system.measured(0.02, 0)
        # The second of the two may find some of the work cached, so they take turns.
        order = ("net", "spline")[:: -1 if len(ratios) % 2 else 1]
        found = {space: timed(fitted, system, measured, space) for space in order}
        result = ", ".join(f"{space} {report.status}" for space, (report, _) in found.items())
        name = f"ODEBench {system.id}, net"
        ratios.append(row(name, found["net"][1], "Spline", found["spline"][1], result))
    summary = f"median of {len(ratios)}; at most {max(ratios):.1f} ×"
    show("ODEBench, net", "", "Spline", "", f"{np.median(ratios):.1f} ×", summary)


def sampled():
    """Logistic growth, written without its limit."""
    t = np.linspace(0, 1, 40)
    measured = np.random.default_rng(0).normal(1 / (1 + 9 * np.exp(-4 * t)), 0.01)

    def posterior(method, inputs):
        data = dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, 1),
            lambda t, u: dde.grad.jacobian(u, t) - 4 * u,
            [dm.Observations(t, measured, noise="unknown")],
            discrepancy=dm.Discrepancy(inputs),
        )
        return method(dm.CorrectedModel(data, dm.Spline()), **QUIET)

    for name, inputs in [("s(u)", lambda t, u: {"u": u}), ("s(t)", None)]:
        yardstick = timed(posterior, dm.laplace, inputs)[1]
        found, seconds = timed(posterior, dm.hmc, inputs)
        result = f"R-hat {found.diagnostics.r_hat:.3f}, effective size {found.diagnostics.ess:.0f}"
        row(f"`hmc` on a spline with {name}", seconds, "`laplace`", yardstick, result)


def main(argv=None):
    jobs = ["subjects", "hmc", "boehm", "odebench"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boehm", type=Path, help="measurementData_Boehm_JProteomeRes2014.tsv")
    parser.add_argument("--odebench", type=Path, help="systems.json")
    parser.add_argument("--systems", type=int, nargs="+", help="only these of ODEBench")
    parser.add_argument("--jobs", nargs="+", choices=jobs, default=jobs, help="only these")
    args = parser.parse_args(argv)
    use_float("float64")
    dde.config.set_random_seed(0)
    tasks = {"subjects": many_subjects, "hmc": sampled}
    if args.boehm:
        tasks["boehm"] = lambda: boehm(args.boehm)
    if args.odebench:
        tasks["odebench"] = lambda: net_against_spline(args.odebench, args.systems)
    show("job", "seconds", "against", "its seconds", "ratio", "result", header=True)
    with warnings.catch_warnings(action="ignore"):
        for job in args.jobs:
            if job in tasks:
                tasks[job]()
            else:
                show(job, *[""] * 4, f"not run: give its data with --{job}")


if __name__ == "__main__":
    main()
