"""`hmc` with its defaults on short records of ODEs, beside quadrature through an ODE solver."""

import argparse
import time

import deepxde as dde
import numpy as np
from classical import show, use_float
from scipy.integrate import solve_ivp

import deepxde_misspec as dm

# The rates as a function of the state and the parameters, the truth, the start, the times, the
# measured components with their noise, and the upper bounds of the parameters.
PROBLEMS = {
    "epidemic": (
        lambda y, p: [-p[0] * y[0] * y[1] / 763, p[0] * y[0] * y[1] / 763 - p[1] * y[1]],
        [1.7, 0.45], [762, 1], np.arange(1.0, 15), {1: 18.0}, [5, 2],
    ),
    "saturation": (  # a curved ridge: the data fix little more than the ratio
        lambda y, p: [-p[0] * y[0] / (p[1] + y[0])],
        [1.0, 1.0], [2], np.linspace(0.5, 5, 8), {0: 0.06}, [6, 10],
    ),
    "predators": (
        lambda y, p: [p[0] * y[0] - p[1] * y[0] * y[1], p[2] * y[0] * y[1] - p[3] * y[1]],
        [0.55, 0.028, 0.024, 0.8], [33, 6], np.arange(1.0, 21), {0: 5.0, 1: 4.0}, [2, 1, 1, 2],
    ),
}  # fmt: skip


def solutions(name, parameters):
    """Shape (components, sets of parameters, times)."""
    rates, _, start, t, *_ = PROBLEMS[name]
    count = parameters.shape[1]
    found = solve_ivp(
        lambda _, y: np.ravel(rates(y.reshape(-1, count), parameters)),
        (0, t[-1]),
        np.repeat(np.array(start, float), count),
        t_eval=t,
        rtol=1e-7,
    )
    return found.y.reshape(-1, count, len(t))


def measurements(name):
    exact, rng = solutions(name, np.array(PROBLEMS[name][1])[:, None]), np.random.default_rng(0)
    return {i: rng.normal(exact[i, 0], noise) for i, noise in PROBLEMS[name][4].items()}


def build(name, net):
    rates, truth, start, t, noises, bounds = PROBLEMS[name]
    p = [
        dm.Parameter(f"p{i}", 1.2 * own, 0, bounds[i], prior=(0, 10 * bounds[i]))
        for i, own in enumerate(truth)
    ]

    def equation(t, y):
        own = rates([y[:, i : i + 1] for i in range(len(start))], p)
        return [dde.grad.jacobian(y, t, i=i) - rate for i, rate in enumerate(own)]

    conditions = [dm.Observations([0], [value], i) for i, value in enumerate(start)]
    conditions += [dm.Observations(t, y, i, noises[i]) for i, y in measurements(name).items()]
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, t[-1]), equation, conditions, 150, discrepancy=None
    )
    size = [1, 24, 24, len(start)]
    return dm.CorrectedModel(
        data, dde.nn.FNN(size, "tanh", "Glorot normal") if net else dm.Spline(len(start))
    )


def by_quadrature(name, draws):
    """The means and standard deviations, on a grid along the axes of the draws, six widths wide."""
    *_, noises, bounds = PROBLEMS[name]
    line = np.linspace(-6, 6, 150 if len(bounds) == 2 else 15)
    grid = np.reshape(np.meshgrid(*[line] * len(bounds)), (len(bounds), -1))
    grid = draws.mean(axis=1, keepdims=True) + np.linalg.cholesky(np.cov(draws)) @ grid
    grid = grid[:, ((grid > 0) & (bounds > grid.T).T).all(axis=0)]
    found = solutions(name, grid)
    cost = sum(np.sum(((found[i] - y) / noises[i]) ** 2, 1) for i, y in measurements(name).items())
    cost += np.sum((grid.T / bounds / 10) ** 2, axis=1)
    weights = np.exp((cost.min() - cost) / 2)
    return np.average(grid, 1, weights), np.sqrt(np.cov(grid, aweights=weights, ddof=0).diagonal())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--net", action="store_true", help="start from a net")
    args, results = parser.parse_args(argv), {}
    use_float("float64")
    show("problem", "seconds", "R-hat", "effective size", "mean, in widths", "width", header=True)
    for name in args.problems:
        model, start = build(name, args.net), time.perf_counter()
        posterior = dm.hmc(model, progress=False)
        seconds, found = time.perf_counter() - start, posterior.diagnostics
        draws = np.array([posterior.parameters[n].draws for n in sorted(posterior.parameters)])
        mean, std = by_quadrature(name, draws)
        off, ratio = (
            max(abs(draws.mean(axis=1) - mean) / std),
            max(abs(draws.std(axis=1) / std - 1)),
        )
        show(
            name,
            f"{seconds:.0f}",
            f"{found.r_hat:.3f}",
            f"{found.ess:.0f}",
            f"{off:.2f}",
            f"{ratio:.1%}",
        )
        results[name] = found, off, ratio
    return results


if __name__ == "__main__":
    main()
