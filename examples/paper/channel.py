"""The paper's channel flow: a power-law fluid (n = 0.25) that is taken for a Newtonian one.

The equation is (μ u')' + 1 = f on [-0.5, 0.5], with f = 0 and the walls built into the net.
"""

import common
import deepxde as dde
import numpy as np

import deepxde_misspec as dm

GRID = np.linspace(-0.5, 0.5, 101)[:, None]
ASSUMED_VISCOSITY = 0.1


def velocity(y):
    return 0.2 * 2**4 * (0.5**5 - np.abs(y) ** 5)


def exact_correction(y):
    return 4 * ASSUMED_VISCOSITY * np.abs(y) ** 3 / 0.5**4 - 1


def build(case, args, noisy=False, stated=None):
    """The model that learns a constant viscosity, a correction s(y), or a viscosity μ(y).

    `stated` is the noise of u and of f that the fit is told, if it is not the true one.
    """
    rng = np.random.default_rng(0)
    at_u, at_f = rng.uniform(-0.5, 0.5, 30), np.linspace(-0.5, 0.5, 51)
    noise_u, noise_f = (0.005, 0.05) if noisy else (None, None)
    told_u, told_f = stated or (noise_u, noise_f)
    observations = [
        dm.Observations(at_u, rng.normal(velocity(at_u), noise_u or 0), noise=told_u),
        dm.SourceObservations(at_f, rng.normal(0, noise_f or 0, 51), noise=told_f),
    ]
    constant = dm.Parameter("μ", ASSUMED_VISCOSITY, lower=0)
    varying = dm.Function("μ", hidden=common.hidden(args))

    def equation(y, u):
        if case == "μ(y)":
            return dde.grad.jacobian(varying(y) * dde.grad.jacobian(u, y), y) + 1
        return (constant if case == "Newtonian" else ASSUMED_VISCOSITY) * dde.grad.hessian(u, y) + 1

    s = dm.Discrepancy(hidden=common.hidden(args)) if case == "s(y)" else None
    data = dm.CorrectedPDE(dde.geometry.Interval(-0.5, 0.5), equation, observations, discrepancy=s)
    net = common.network(args, 1)
    net.apply_output_transform(lambda y, u: (0.25 - y**2) * u)
    return dm.CorrectedModel(data, net)


def train(model, args, weight=1.0):
    """The paper's recipe. Returns the history of the two mean squared errors, of u and of f."""
    steps = 500 if args.quick else 500_000
    model.compile(
        "adam", 1e-3, decay=("cosine", steps, 0.01), loss_weights=[1, weight, 1], verbose=0
    )
    history, _ = model.train(steps, display_every=steps // 100, verbose=0)
    return np.array(history.loss_train)[:, 1:] / [weight, 1]


def sweep(weights, args, ax):
    """The Newtonian model's two errors, as the weight on the data of u grows."""
    errors = []
    for weight in weights:
        if args.paper:
            errors.append(train(build("Newtonian", args), args, weight)[-1])
            continue
        # For `fit`, a loss weight is a noise level: weight / points = 1 / noise².
        model = build("Newtonian", args, stated=(1e-3 * (30 / weight) ** 0.5, 1e-3 * 51**0.5))
        with common.expecting_a_misfit():
            errors.append(np.square(list(model.fit(refine=False).misfit.values())))
    ax.loglog(*np.transpose(errors), "o-", label="Newtonian")
    ax.set(xlabel="mean squared error of u", ylabel="mean squared error of f")
    return np.array(errors)


def main(argv=None):
    args = common.options(__doc__, argv)
    figure, axes = common.panels(3, 3)
    weights = np.logspace(-1, 7, 3 if args.quick else 9)
    results = {"sweep": sweep(weights, args, axes[0, 0])}
    rows = [
        [f"Newtonian, clean, weight {weight:.0e} on u", f"{u:.1e}", f"{f:.1e}", "", ""]
        for weight, (u, f) in zip(weights, results["sweep"])
    ]
    for case, ax in zip(("s(y)", "μ(y)"), axes[0, 1:]):
        model = build(case, args)
        history = (
            train(model, args)
            if args.paper
            else np.square([*model.fit(refine=False).history.values()]).T
        )
        ax.semilogy(history, label=["u", "f"])
        ax.set(xlabel="record" if args.paper else "step", ylabel=f"mean squared error with {case}")
        ax.legend()
        axes[0, 0].loglog(*history[-1], "*", ms=10, label=case)
        results[case] = {
            "losses": history[-1],
            "u": common.error(model.predict(GRID), velocity(GRID)),
        }
        s_error = ""
        if case == "s(y)":
            s = model.predict_discrepancy(GRID)
            results[case]["s"] = common.error(s, exact_correction(GRID))
            s_error = f"{results[case]['s']:.2%}"
        rows.append([f"{case}, clean", *(f"{loss:.1e}" for loss in history[-1]), s_error, ""])
    axes[0, 0].legend()

    for case, row in zip(("Newtonian", "s(y)"), axes[1:]):
        model = build(case, args, noisy=True)
        with common.expecting_a_misfit(case == "Newtonian"):
            posterior = common.hmc(model, args)
        u, f = posterior.predict(GRID), posterior.predict_source(GRID)
        for samples, data, truth, name, ax in zip(
            (u, f), model.data.bcs, (velocity(GRID), 0 * GRID), "uf", row
        ):
            dm.plot.band(
                GRID, samples, ax, data=data, truth=truth, xlabel="y", ylabel=f"{name}, {case}"
            )
        errors = [np.mean((u.mean - velocity(GRID)) ** 2), np.mean(f.mean**2)]
        results[case, "noisy"] = result = {"u": common.error(u.mean, velocity(GRID))}
        rows.append([f"{case}, noisy", *(f"{error:.1e}" for error in errors), "", ""])
        if case == "Newtonian":
            dm.plot.parameter(posterior, "μ", row[2])
            continue
        s, truth = posterior.predict_discrepancy(GRID), exact_correction(GRID)
        result |= {"s": common.error(s.mean, truth), "coverage": common.coverage(s, truth)}
        rows[-1][3:] = f"{result['s']:.1%}", f"{result['coverage']:.0%}"
        dm.plot.band(GRID, s, row[2], truth=truth, xlabel="y", ylabel="s")
    common.save(figure, args, "channel")
    header = ["model and data", "MSE of u", "MSE of f", "error of s", "coverage of s"]
    common.show("Channel flow (the paper gives pictures and no figures)", header, rows)
    return results


if __name__ == "__main__":
    main()
