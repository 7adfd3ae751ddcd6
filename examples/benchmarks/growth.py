"""How time and memory grow with a problem, and how near a step is to the machine's limit."""

import argparse
import resource
import time

import deepxde as dde
import numpy as np
from trials import ode

import deepxde_misspec as dm


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # in kilobytes on Linux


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
        with ode.common.expecting_a_misfit():
            taken = model.fit(max_steps=steps, warm_start=True, progress=False).steps
        seconds.append((time.perf_counter() - start, taken))
    (_, _), (short, a), (long, b) = seconds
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


def weights():
    """Two steps with the paper's cavity nets: three of 3 × 100."""
    import cavity

    start = time.perf_counter()
    with ode.common.expecting_a_misfit():
        cavity.build(True, True, hidden=[100] * 3).fit(max_steps=2, progress=False)
    print(f"{time.perf_counter() - start:.0f} s; peak memory {peak_gigabytes():.1f} GB")


def prediction():
    """4,000 draws at 10,000 points."""
    posterior = dm.laplace(ode.build("C", ode.measure("noisy and gappy"))[0], 4000)
    posterior.predict(ode.GRID)
    before, start = peak_gigabytes(), time.perf_counter()
    size = posterior.predict(np.linspace(0, 1, 10_000)).draws.nbytes / 1e9
    seconds, growth = time.perf_counter() - start, peak_gigabytes() - before
    print(f"{seconds:.0f} s; the peak grew by {growth:.2f} GB for a result of {size:.2f} GB")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (points, weights, prediction)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=list(jobs))
    dde.config.set_default_float("float64")
    jobs[parser.parse_args().job]()
