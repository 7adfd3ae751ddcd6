"""Learn a pendulum's true restoring force and its damping, starting from x'' + ω² x = 0.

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


def velocity(t, x, _=None):
    return dde.grad.jacobian(x, t)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="SinglePendulumDataForParameterEstimation.mat")
    parser.add_argument("--figures", type=Path, default=Path())
    args = parser.parse_args(argv)
    dde.config.set_default_float("float64")

    t, x, _ = read(args.path, 0)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, t[-1]),
        small_angle,
        [dm.Observations(t, x, noise="unknown")],
        num_domain=500,
        discrepancy=dm.Discrepancy(lambda t, x: {"x": x, "v": velocity(t, x)}),
    )
    model = dm.CorrectedModel(data, dde.nn.FNN([1, 48, 32, 1], "tanh", "Glorot normal"))
    print(model.fit())
    posterior = dm.laplace(model)
    laws = dm.discover(posterior, replace=lambda t, x: GUESS * x, candidates=6)
    print(laws)

    # Whatever its form, a law has a nearest ω² sin x + c v over the swings that were measured.
    x, v = posterior.predict(t).mean[:, 0], posterior.predict(t, velocity).mean[:, 0]
    basis = np.column_stack([np.sin(x), v])
    stiffness, damping = np.linalg.lstsq(basis, laws[0](x=x, v=v))[0]
    print(f"The first law amounts to ω² = {stiffness:.2f} and a damping of {damping:.3f}.")

    later, angle, rate = (series[:101] for series in read(args.path, 1))
    start = [
        dm.Observations([0], angle[:1]),
        dde.icbc.PointSetOperatorBC(np.zeros((1, 1)), rate[:1, None], velocity),
    ]
    ahead = dde.data.PDE(dde.geometry.TimeDomain(0, 2), small_angle, start, 200, 2)
    forecast = dm.simulate(laws[0], ahead, draws=20).predict(later)
    error = np.linalg.norm(forecast.mean[:, 0] - angle) / np.linalg.norm(angle)
    print(f"It forecasts the first 2 s of the second piece to {error:.2%}.")

    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3), layout="constrained")
    dm.plot.band(t, posterior.predict(t), axes[0], data=data.bcs[0], xlabel="t (s)", ylabel="angle")
    dm.plot.discrepancy(posterior, axes[1])
    dm.plot.band(later, forecast, axes[2], data=(later, angle), xlabel="t (s)", ylabel="forecast")
    figure.savefig(args.figures / "pendulum.png", dpi=75)
    return {"law": laws[0], "ω²": stiffness, "damping": damping, "forecast": error}


if __name__ == "__main__":
    main()
