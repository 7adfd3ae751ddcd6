"""Learn a pendulum's true restoring force and its damping, starting from x'' + 55 x = 0.

The data are from Kaheman, Fasel, Bramburger, Strom, Kutz and Brunton (2022), arXiv:2205.06231:
ParameterEstimation/SinglePendulum/SinglePendulumDataForParameterEstimation.mat at
https://github.com/dynamicslab/MultiArm-Pendulum.
"""

import argparse
from pathlib import Path

import deepxde_misspec as dm  # isort: skip  (first, so that it chooses DeepXDE's backend)

import deepxde as dde
import numpy as np
from matplotlib import pyplot
from scipy.io import loadmat

GUESS = 55.0  # ω² in 1/s², from the period of the first swings


def read(path, piece):
    """Every 20th sample of one piece: the time, the angle from hanging down, and its rate."""
    angle, rate = loadmat(path)["Y_id"][piece, 0][:, ::20]
    return 0.02 * np.arange(len(angle)), angle - np.pi, rate


def small_angle(t, x):
    return dde.grad.hessian(x, t) + GUESS * x


def velocity(t, x):
    return dde.grad.jacobian(x, t)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="SinglePendulumDataForParameterEstimation.mat")
    parser.add_argument("--figures", type=Path, default=Path())
    args = parser.parse_args(argv)
    dde.config.set_default_float("float64")

    t, x, _ = read(args.path, 0)
    span = dde.geometry.TimeDomain(0, t[-1])
    s = dm.Discrepancy(lambda t, x: {"x": x, "v": velocity(t, x)})
    data = dm.CorrectedPDE(span, small_angle, dm.Observations(t, x, noise="auto"), discrepancy=s)
    model = dm.CorrectedModel(data, dm.Spline())
    print(model.fit())
    posterior = dm.laplace(model)
    laws = dm.discover(posterior, replace=lambda t, x: GUESS * x)
    print(laws)

    # Whatever its form, a law has a nearest ω² sin x + c v over the swings that were measured.
    x, v = posterior.predict(t).mean[:, 0], posterior.predict(t, velocity).mean[:, 0]
    basis = np.column_stack([np.sin(x), v])
    stiffness, damping = np.linalg.lstsq(basis, laws[0](x=x, v=v))[0]
    print(f"The first law amounts to ω² = {stiffness:.2f} and a damping of {damping:.3f}.")

    _, angle, rate = read(args.path, 1)
    start = [dm.Observations([0], angle[:1]), dm.Observations([0], rate[:1], operator=velocity)]
    forecast = dm.simulate(laws, dde.data.PDE(span, small_angle, start)).predict(t)
    misses, (lower, upper) = forecast.mean[:, 0] - angle, forecast[:, 0].interval()
    error, whole = (np.linalg.norm(misses[:n]) / np.linalg.norm(angle[:n]) for n in (101, None))
    inside = np.mean((lower < angle) & (angle < upper))
    print(
        f"The laws forecast the second piece to {whole:.1%}, and its first 2 s to {error:.2%}. "
        f"{inside:.0%} of it is in the band."
    )

    figure, (left, right) = pyplot.subplots(
        1, 2, figsize=(11, 3), layout="constrained", width_ratios=[1, 2.2]
    )
    force = posterior.predict_discrepancy(t)[:, 0] + GUESS * x
    left.plot(np.sort(x), GUESS * np.sort(x), "k--", label="as written")
    left.plot(x, force.mean, ".", markersize=3, label="learned")
    left.plot(x, laws[0](x=x, v=v), linewidth=0.6, label="the first law")
    left.set(xlabel="angle (rad)", ylabel="restoring term (rad/s²)")
    left.legend()
    dm.plot.band(t, forecast, right, data=(t, angle), xlabel="t (s)", ylabel="forecast (rad)")
    right.set_ylim(top=1.7)
    right.legend(loc="upper right", ncols=3)
    figure.savefig(args.figures / "pendulum.png", dpi=80)
    return {"law": laws[0], "ω²": stiffness, "damping": damping, "forecast": error}


if __name__ == "__main__":
    main()
