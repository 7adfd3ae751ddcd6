"""How time and memory grow with a problem, and how near a step is to the machine's limit."""

import argparse
import resource
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import deepxde as dde
import numpy as np
import psutil
import trials
from trials import common, ode

import deepxde_misspec as dm


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # in KiB on Linux


def multiply_rate():
    """Floating-point operations per second in a large float64 matrix product."""
    matrix, start = np.random.default_rng(0).random((3000, 3000)), time.perf_counter()
    matrix @ matrix
    return 2 * 3000**3 / (time.perf_counter() - start)


def seconds_per_step(model, few=4, more=8):
    """The difference of two short fits, which cancels their set-up."""
    seconds = []
    for steps in (few, few, more):
        start = time.perf_counter()
        with common.expecting_a_misfit():
            taken = model.fit(max_steps=steps, warm_start=True, refine=False, progress=False).steps
        seconds.append((time.perf_counter() - start, taken))
    _, (short, a), (long, b) = seconds
    return (long - short) / (b - a)


def points():
    """A fixed pair of nets with 642 weights, at more and more collocation points."""
    rate, t = multiply_rate(), np.linspace(0, 1, 41)
    for count in (1_000, 10_000, 100_000):
        data = dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, 1),
            lambda t, u: dde.grad.jacobian(u, t) - 4 * u,
            [dm.Observations(t, 1 / (1 + 9 * np.exp(-4 * t)))],
            count,
            discrepancy=dm.Discrepancy(lambda t, u: {"u": u}, hidden=[16, 16]),
        )
        net = dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot normal")
        step, weights = seconds_per_step(dm.CorrectedModel(data, net)), 2 * 321
        share = (count * weights**2 + weights**3 / 3) / step / rate  # JᵀJ and its Cholesky factor
        print(
            f"{count:>7,} points: {step:.3f} s a step, {share:.0%} of the {rate / 1e9:.0f} GFLOP/s "
            f"of a matrix product; peak memory {peak_gigabytes():.1f} GB",
            flush=True,
        )


def record():
    """A spline fit of a driven spring, on a record ten and a hundred times as long."""

    def build(count):
        t, frequencies = 0.05 * np.arange(count), np.array([0.7, 1.9, 3.1])
        gains = 1 / (4 - frequencies**2 + 0.6j * frequencies)
        x = (np.exp(1j * np.outer(t, frequencies)) @ gains).real
        damping, stiffness = dm.Parameter("c", 1.0), dm.Parameter("k", 2.0)

        def spring(t, x, force):
            return (
                dde.grad.hessian(x, t) + damping * dde.grad.jacobian(x, t) + stiffness * x - force
            )

        data = dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, t[-1]),
            spring,
            [dm.Observations(t, np.random.default_rng(0).normal(x, 0.01), noise="unknown")],
            auxiliary_var_function=lambda t: np.cos(t * frequencies).sum(axis=1, keepdims=True),
            discrepancy=None,
        )
        return dm.CorrectedModel(data, dm.Spline())

    build(200).fit(progress=False)  # TensorFlow starts
    before = peak_gigabytes()
    for count in (2_500, 25_000, 250_000):
        start = time.process_time()
        report = build(count).fit(progress=False)
        print(
            f"{count:>7,} samples: {time.process_time() - start:.1f} core-seconds, "
            f"{peak_gigabytes() - before:.2f} GB more than at the start; {report.representation}, "
            f"{report.steps} steps; {report.parameters} for 0.6 and 4; {report.warnings}",
            flush=True,
        )


def runs():
    """Logistic growth in 10 and in 100 runs, each with its own start and capacity."""

    def run_of(rate, noise, rng):
        t, start = np.sort(rng.uniform(0, 8, 20)), rng.uniform(0.05, 0.5)
        u = rng.normal(rng.uniform(1, 2) / (1 + (1 / start - 1) * np.exp(-0.9 * t)), 0.02)
        capacity = dm.Parameter("K", 1.0)
        data = dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, 8),
            lambda t, u: dde.grad.jacobian(u, t) - rate * u * (1 - u / capacity),
            [dm.Observations(t, u, noise=noise)],
            discrepancy=None,
        )
        return dm.CorrectedModel(data, dm.Spline())

    def fitted(count):
        shared = dm.Parameter("r", 0.5), dm.Noise(), np.random.default_rng(0)
        experiments = dm.Experiments({index: run_of(*shared) for index in range(count)})
        return dm.laplace(experiments, progress=False).parameters["r"]

    fitted(2)  # TensorFlow starts
    costs = []
    for count in (10, 100):
        start = time.perf_counter()
        rate, seconds = fitted(count), time.perf_counter() - start
        tracemalloc.start()
        fitted(count)
        costs.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        print(f"{count} runs: {seconds:.1f} s, {costs[-1][1]:.0f} MB; r = {rate} for 0.9")
    print("{:.1f} times the time and {:.1f} times the memory".format(*np.divide(*costs[::-1])))


def weights():
    """One fit of the cavity with our nets, and one with the paper's: three of 3 × 100."""
    import cavity

    for width in (16, 100):
        model, start = cavity.build(True, True, hidden=[width] * 3), time.perf_counter()
        report, seconds = model.fit(progress=False), time.perf_counter() - start
        found = model.predict(cavity.POINTS)
        u, v = (common.error(found[:, i], cavity.FIELDS[:, i]) for i in range(2))
        print(
            f"3 × {width}: {seconds:.0f} s, errors of {u:.2%} in u and {v:.2%} in v; peak memory "
            f"{peak_gigabytes():.1f} GB\n{report}",
            flush=True,
        )


def prediction():
    """4,000 draws at 10,000 points."""
    posterior = dm.hmc(ode.build("C", ode.measure("noisy and gappy"))[0], progress=False)
    posterior.predict(ode.GRID)
    before, start = psutil.Process().memory_info().rss / 1e9, time.perf_counter()
    size = posterior.predict(np.linspace(0, 1, 10_000)).draws.nbytes / 1e9
    seconds, growth = time.perf_counter() - start, peak_gigabytes() - before
    print(f"{seconds:.0f} s; memory grew by at most {growth:.2f} GB for a result of {size:.2f} GB")


def cores():
    """Members and chains on every core, against the same on one thread."""
    for name, model, method in (
        ("ensemble, clean ODE", ode.build("C", ode.measure("clean"))[0], dm.ensemble),
        ("ensemble, heat equation", trials.heat_source(0).model, dm.ensemble),
        ("hmc, heat equation", trials.heat_source(0).model, dm.hmc),
    ):
        model.fit(progress=False)
        seconds = []
        for executor in (ThreadPoolExecutor(1), None):
            start, work = time.perf_counter(), time.process_time()
            method(model, executor=executor, progress=False)
            seconds.append(time.perf_counter() - start)
        busy = (time.process_time() - work) / seconds[1]
        print(
            f"{name}: {seconds[1]:.1f} s with {busy:.1f} cores busy, "
            f"{seconds[0] / seconds[1]:.2f} × as fast as one thread",
            flush=True,
        )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (points, record, runs, weights, prediction, cores)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=list(jobs))
    dde.config.set_default_float("float64")
    jobs[parser.parse_args().job]()
