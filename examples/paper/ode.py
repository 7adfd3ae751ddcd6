"""The paper's ODE, u' = f(t) + φ with φ = 1.5 u (1 - u), from measurements of u and f.

Case A knows the form of φ. Case B takes it for λ cos u. Case C corrects 0.2 cos u with s(t).
The forcing is sin 3πt: the paper prints sin 2πt, which does not give its figures.
"""

import common
import deepxde as dde
import numpy as np
import tensorflow as tf
from scipy.integrate import cumulative_simpson, solve_ivp

import deepxde_misspec as dm

GRID = np.linspace(0, 1, 101)[:, None]
# The number of points for each of u and f, whether they are random, and whether they are noisy.
DATA = {
    "clean": (101, False, False),
    "clean and gappy": (15, True, False),
    "noisy and gappy": (50, True, True),
    "noisy": (101, False, True),
}
# λ, and the errors of φ, u, f and the reconstruction in percent, where the paper gives them.
PAPER = {
    ("clean", "A"): (1.5000, 0.00, 0.00, 0.06, 0.01),
    ("clean", "B"): (0.2254, 41.46, 1.73, 6.87, 4.58),
    ("clean", "C"): (None, 0.55, 0.01, 0.10, 0.02),
    ("clean and gappy", "A"): (1.4997, 0.02, 0.01, 0.09, 0.03),
    ("clean and gappy", "B"): (0.2331, 41.59, 3.14, 0.16, 10.20),
    ("clean and gappy", "C"): (None, 12.03, 0.43, 0.04, 0.75),
    ("noisy and gappy", "A"): (1.4867, None, None, None, 1.56),
    ("noisy and gappy", "B"): (0.0, None, None, None, 12.73),
    ("noisy and gappy", "C"): (None, None, None, None, 2.61),
}
PAPER_LAWS = {
    "clean": "1.4980*u - 1.4929*u**2",
    "noisy and gappy": "u/(u + 0.6213)",
    "noisy": "1.3540*u - u**2",
}


def forcing(t):
    return np.sin(3 * np.pi * t)


def reaction(u):
    return 1.5 * u * (1 - u)


_exact = solve_ivp(
    lambda t, u: forcing(t) + reaction(u), (0, 1), [0], "DOP853", None, True, rtol=1e-12, atol=1e-14
).sol


def solution(t):
    return _exact(np.ravel(t)).T


def measure(kind, draw=0):
    """Observations of u and of f."""
    (count, gappy, noisy), rng = DATA[kind], np.random.default_rng(draw)
    t_u, t_f = rng.random((2, count, 1)) if gappy else (GRID, GRID)
    noise_u, noise_f = (0.01, 0.05) if noisy else (None, None)
    u = solution(t_u) + rng.normal(0, noise_u or 0, t_u.shape)
    f = forcing(t_f) + rng.normal(0, noise_f or 0, t_f.shape)
    return [dm.Observations(t_u, u, noise=noise_u), dm.SourceObservations(t_f, f, noise=noise_f)]


def build(case, observations, width=32, hidden=None):
    """The model of one case, and its assumed reaction term."""
    rate = dm.Parameter("λ", 1.0, lower=0)

    def assumed(t, u):
        return rate * u * (1 - u) if case == "A" else (rate if case == "B" else 0.2) * tf.cos(u)

    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 1),
        lambda t, u: dde.grad.jacobian(u, t) - assumed(t, u),
        observations,
        discrepancy=dm.Discrepancy(hidden=hidden) if case == "C" else None,
    )
    net = dde.nn.FNN([1, width, width, 1], "tanh", "Glorot normal")
    return dm.CorrectedModel(data, net), assumed


def learned_reaction(posterior, case, assumed):
    """s is added to the residual, so it is subtracted from the reaction."""
    phi = posterior.predict(GRID, assumed)
    return phi - posterior.predict_discrepancy(GRID) if case == "C" else phi


def discover(posterior, **options):
    """Laws for the term as it stands in the residual, which is -φ."""
    return dm.discover(posterior, lambda t, u: {"u": u}, lambda t, u: -0.2 * tf.cos(u), **options)


def run(kind, case, draw, args, axes):
    """One posterior: its λ and its errors, and its row of plots."""
    observations = measure(kind, draw)
    model, assumed = build(case, observations, 50 if args.paper else 32, common.hidden(args))
    posterior = (common.hmc if DATA[kind][2] else common.ensemble)(model, args)
    u, f = posterior.predict(GRID), posterior.predict_source(GRID)
    phi = learned_reaction(posterior, case, assumed)
    rebuilt = dm.Samples(cumulative_simpson((f + phi).draws, dx=0.01, axis=1, initial=0))
    found = {"φ": phi, "u": u, "f": f, "ũ": rebuilt}
    truths = (reaction(solution(GRID)), solution(GRID), forcing(GRID), solution(GRID))
    result = {"λ": np.nan if case == "C" else posterior.parameters["λ"].mean}
    for i, ((name, samples), truth) in enumerate(zip(found.items(), truths)):
        result[name] = 100 * common.error(samples.mean, truth)
        if draw == 0:
            data, label = (None, *observations, None)[i], f"{name}, case {case}"
            dm.plot.band(GRID, samples, axes[i], data=data, truth=truth, xlabel="t", ylabel=label)
    return posterior, result


def main(argv=None):
    args = common.options(__doc__, argv)
    kinds = ["clean", "noisy and gappy"] if args.quick else list(DATA)
    results, rows, corrected = {}, [], {}
    for kind in kinds:
        figure, axes = common.panels(3, 4)
        for case, row in zip("ABC", axes):
            draws = range(5 if DATA[kind][2] and not (args.quick or args.paper) else 1)
            posteriors, runs = zip(*(run(kind, case, draw, args, row) for draw in draws))
            corrected[kind] = posteriors[0]
            results[kind, case] = {name: np.median([r[name] for r in runs]) for name in runs[0]}
            pairs = zip(results[kind, case].values(), PAPER.get((kind, case), [None] * 5))
            cells = [common.cell(a, ".4g") + f" ({b})" * (b is not None) for a, b in pairs]
            rows.append([kind, case, *cells])
        common.save(figure, args, "ode_" + kind.replace(" ", "_"))
    header = ["data", "case", "λ", "φ", "u", "f", "ũ"]
    common.show("λ and errors in percent (the paper's in brackets)", header, rows)

    figure, axes = common.panels(1, 3, zoom=1.5)
    rows = []
    for kind, ax in zip([kind for kind in PAPER_LAWS if kind in kinds], axes[0]):
        laws = discover(corrected[kind], candidates=2 if args.quick else 10)
        results[kind, "laws"] = laws
        ours = "; ".join(f"{(-law.expression).evalf(5)} ({law.weight:.2f})" for law in laws[:3])
        rows.append([kind, ours, PAPER_LAWS[kind]])
        dm.plot.laws(laws, ax).set(title=kind, ylabel="-φ")
    common.save(figure, args, "ode_laws")
    common.show("Formulas for φ", ["data", "ours (weight)", "the paper's"], rows)
    return results


if __name__ == "__main__":
    main()
