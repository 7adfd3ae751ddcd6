"""The paper's reaction-diffusion equation, u_t = 0.01 u_xx + φ with φ = 2 u (1 - u).

Case A knows the form of φ. Case B takes it for λ u². Case C corrects u² with s(x, t), and the
last case corrects it with s(u). The data are 11 × 11 noisy values of u and 15 × 13 of f = 0,
and the initial and boundary values are known.
"""

import common
import deepxde as dde
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline

import deepxde_misspec as dm

DIFFUSIVITY = 0.01
CASES = ("A", "B", "C", "C with s(u)")


def reaction(u):
    return 2 * u * (1 - u)


def reference(cells=400):
    """The solution by the method of lines, as a function of points (x, t)."""
    x, t = np.linspace(0, 1, cells + 1), np.linspace(0, 1, 101)

    def rates(_, u):
        return np.pad(DIFFUSIVITY * cells**2 * np.diff(u, 2) + reaction(u[1:-1]), 1)

    start = 0.5 * np.sin(np.pi * x) ** 2
    u = solve_ivp(rates, (0, 1), start, "LSODA", t, rtol=1e-10, atol=1e-12, lband=1, uband=1).y
    spline = RectBivariateSpline(x, t, u)
    return lambda points: spline.ev(*points.T)[:, None]


def grid(in_space, in_time):
    x, t = np.meshgrid(np.linspace(0, 1, in_space), np.linspace(0, 1, in_time))
    return np.column_stack([x.ravel(), t.ravel()])


def build(case, solution, args):
    """The model of one case, and its assumed reaction term."""
    rng, at_u, at_f = np.random.default_rng(0), grid(11, 11), grid(15, 13)
    observations = [
        dm.Observations(at_u, rng.normal(solution(at_u), 0.02), noise=0.02),
        dm.SourceObservations(at_f, rng.normal(0, 0.05, len(at_f)), noise=0.05),
    ]
    rate = dm.Parameter("λ", 1.0, lower=0)

    def assumed(x, u):
        return rate * u * (1 - u) if case == "A" else (rate if case == "B" else 1.0) * u**2

    def equation(x, u):
        return dde.grad.jacobian(u, x, j=1) - DIFFUSIVITY * dde.grad.hessian(u, x) - assumed(x, u)

    inputs = (lambda x, u: {"u": u}) if case == "C with s(u)" else None
    s = dm.Discrepancy(inputs, hidden=common.hidden(args)) if case.startswith("C") else None
    box = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    edge = np.array([(x, t) for x, t in grid(21, 11) if t == 0 or x in (0, 1)])
    known = dm.Observations(edge, 0.5 * np.sin(np.pi * edge[:, 0]) ** 2)  # u at t = 0 and the ends
    data = dm.CorrectedTimePDE(box, equation, [*observations, known], discrepancy=s)
    return dm.CorrectedModel(data, common.network(args, 2)), assumed


def main(argv=None):
    args = common.options(__doc__, argv)
    solution, points = reference(), grid(26, 21)
    truth = {"u": solution(points), "φ": reaction(solution(points))}
    middle = np.flatnonzero(points[:, 1] == 0.5)
    figure, axes = common.panels(4, len(CASES))
    results = {}
    for case, column in zip(CASES, axes.T):
        model, assumed = build(case, solution, args)
        posterior = common.hmc(model, args)
        found = {"u": posterior.predict(points), "φ": posterior.predict(points, assumed)}
        if case.startswith("C"):
            found["φ"] -= posterior.predict_discrepancy(points)
        results[case] = {
            "λ": posterior.parameters["λ"].mean if case in "AB" else np.nan,
            "error of u": common.error(found["u"].mean, truth["u"]),
            "error of φ": common.error(found["φ"].mean, truth["φ"]),
            "coverage of φ": common.coverage(found["φ"], truth["φ"]),
            "R-hat": posterior.diagnostics.r_hat,
        }
        for name, whole, cut in zip(found, column[:2], column[2:]):
            dm.plot.field(points, found[name], whole, ylabel="t", label=name)
            samples, label = found[name][middle], f"{name} at t = 0.5"
            dm.plot.band(points[middle, 0], samples, cut, truth=truth[name][middle], ylabel=label)
        column[0].set_title(f"case {case}")
    common.save(figure, args, "reaction_diffusion")
    rows = [[case, *(common.cell(v, ".3f") for v in r.values())] for case, r in results.items()]
    title = "Reaction-diffusion, where λ = 2 (the paper gives pictures and no figures)"
    common.show(title, ["case", *results["A"]], rows)
    return results


if __name__ == "__main__":
    main()
