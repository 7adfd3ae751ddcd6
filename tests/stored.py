"""A model that has one of everything that a file must keep, and the files of each format version.

`python tests/stored.py` writes those of the present version. Run it once for each: later releases
must go on reading them.
"""

from functools import partial
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy.signal import lfilter

import deepxde_misspec as dm  # isort: skip

from deepxde_misspec._archive import VERSION  # isort: skip

import deepxde as dde  # isort: skip
from problems import GRID, fnn, jacobian, logistic, of_state, use_float  # isort: skip

FILES = Path(__file__).parent / "posterior"
# For each folder, the solution's net. The second is so small that its fit is refined.
NETS = {
    "version_1": lambda: fnn(1, 10, 2),
    "version_2/refined": lambda: fnn(1, 2, 2),
    "version_2/spline": lambda: dm.Spline(2),
    "version_3/refined": lambda: fnn(1, 2, 2),
    "version_3/spline": lambda: dm.Spline(2),
}
TIME = dde.geometry.TimeDomain(0, 1)
QUIET = {"progress": False}


def model(net=None, forcing=0.0, start=0.1, upper=9.0, noise="unknown", change=lambda u: u):
    """Logistic growth, and v' = rate v + g(t). Its collocation points differ at every call."""
    rate, g = dm.Parameter("rate", -0.5, upper=upper, prior=(-1, 0.2)), dm.Function("g", hidden=[3])
    level = dde.Variable(0.0, dde.config.default_float())

    def equations(t, y):
        u, v = y[:, :1], y[:, 1:]
        return [jacobian(y, t, 0) - 4 * u + forcing, jacobian(y, t, 1) - rate * v - g(t)]

    t = GRID[::2]
    errors = 0.01 * np.sin(37.0 * np.arange(len(t)) ** 2)[:, None]
    conditions = [
        dde.icbc.IC(TIME, lambda _: start, lambda _, on: on),
        dde.icbc.OperatorBC(TIME, lambda t, y, _: y[:, 1:] - level, lambda t, _: t[0] == 0),
        dm.Observations(t, change(logistic(t) + errors), noise=noise),
        dm.Observations(t, np.exp(-t) + errors[::-1], 1, noise=0.01),
    ]
    s = dm.Discrepancy(of_state, 0, hidden=[5])
    anchors = np.random.default_rng().uniform(size=(3, 1))
    data = dm.CorrectedPDE(
        TIME, equations, conditions, 20, 2, anchors=anchors, discrepancy=s, unknowns=[level]
    )
    return dm.CorrectedModel(data, net or fnn(1, 10, 2))


def outputs(result):
    """Everything that a model or a posterior tells its user, as arrays."""
    found = {"u": result.predict(GRID), "s": result.predict_discrepancy(GRID), **result.parameters}
    if isinstance(result, dm.Posterior):
        found |= {"f": result.predict_source(GRID), "g": result.function("g")(GRID), **result.noise}
        found = {name: samples.draws for name, samples in found.items()}
    else:
        found["g"] = result._script.functions[0](tf.constant(GRID)).numpy()
    assert all(np.isfinite(own).all() for own in found.values())  # NaN would pass as equal to NaN
    return found


def assert_same(found, expected, tolerance=0.0):
    assert expected and set(found) == set(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], 0, tolerance, err_msg=name)


def write_files(folder, net=None):
    """A model, a posterior, a checkpoint, and what the first two predict."""
    fitted = model(net)
    checkpoint = folder / "checkpoint.npz"
    posterior = dm.hmc(fitted, 6, 1, warmup=44, xla=False, checkpoint=checkpoint, **QUIET)
    posterior.save(folder / "posterior.npz")
    fitted.save(folder / "model")
    np.savez(folder / "posterior_outputs.npz", **outputs(posterior))
    np.savez(folder / "model_outputs.npz", **outputs(fitted))


def open_model():
    """Neither the term nor the errors are stated. The sensor drifts, and the growth is logistic."""
    t, rate = np.linspace(0, 8, 60), dm.Parameter("rate", 1.0)
    drift = lfilter([0.01], [1, -0.8], np.random.RandomState(0).normal(size=len(t)))
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 8),
        lambda t, u: dde.grad.jacobian(u, t) - rate * u,
        [dm.Observations(t, 1 / (1 + 20 * np.exp(-t)) + drift, noise=dm.Noise(correlated=True))],
        discrepancy=dm.Discrepancy("auto"),
    )
    return dm.CorrectedModel(data, dm.Spline())


def open_outputs(model, posterior):
    t, report = 8 * GRID, model.report
    return {
        "u": model.predict(t),
        "s": model.predict_discrepancy(t),
        "inputs": list(report.inputs.values()),
        "time": list(report.correlation_time.values()),
        "draws of u": posterior.predict(t).draws,
        "draws of s": posterior.predict_discrepancy(t).draws,
        "draws of the time": posterior.correlation_time["Observations 0"].draws,
    }


def write_open_files(folder):
    posterior = dm.laplace(fitted := open_model(), 12, **QUIET)
    posterior.save(folder / "posterior.npz")
    fitted.save(folder / "model")
    np.savez(folder / "outputs.npz", **open_outputs(fitted, posterior))


def text_model(rate="feed - k*x"):
    """Two runs of a driven decay."""
    t = np.tile(np.linspace(0, 4, 10), 2)
    x = 1 + np.repeat([2, 4], 10) * np.exp(-t) + 0.02 * np.sin(37.0 * np.arange(20) ** 2)
    table = {"t": t, "x": x, "feed": np.ones(20), "run": np.repeat(["low", "high"], 10)}
    return dm.ode(f"dx/dt = {rate}", table, by="run")


def text_outputs(posterior):
    return {"k": posterior.parameters["k"].draws, "x": posterior["high"].predict(GRID).draws}


def write_text_files(folder):
    posterior = dm.hmc(text_model(), 6, 1, warmup=40, checkpoint=folder / "checkpoint.npz", **QUIET)
    posterior.save(folder / "posterior.npz")
    np.savez(folder / "outputs.npz", **text_outputs(posterior))


def study_model():
    """Five runs whose rates vary."""
    t, k = np.tile(np.linspace(0.5, 4, 6), 5), np.repeat([0.3, 0.4, 0.5, 0.6, 0.8], 6)
    x = 5 * np.exp(-k * t) + 0.05 * np.sin(37.0 * np.arange(30) ** 2)
    table = {"t": t, "x": x, "run": np.repeat(["low", "b", "c", "d", "high"], 6)}
    return dm.ode("dx/dt = -k*x\nx(0) = 5", table, "t", "run", {"k": 1.0}, ["k"], "unknown")


def study_outputs(posterior):
    own = {"spread": posterior.variation["k"].draws, "own": posterior["low"].parameters["k"].draws}
    return text_outputs(posterior) | own


def write_study_files(folder):
    (posterior := dm.laplace(study_model(), 8, **QUIET)).save(folder / "posterior.npz")
    np.savez(folder / "outputs.npz", **study_outputs(posterior))


def hypotheses_outputs(hypotheses):
    forecast = dm.simulate(hypotheses, until=6, experiment="high", draws=10)
    return {"x": forecast.predict([5.0]).draws, "chances": [own.probability for own in hypotheses]}


def write_hypotheses(folder):
    (found := dm.compare({"fed": text_model(), "closed": text_model("-k*x")})).save(
        folder / "file.npz"
    )
    np.savez(folder / "outputs.npz", **hypotheses_outputs(found))


if __name__ == "__main__":
    use_float("float64")
    writers = {name: partial(write_files, net=net()) for name, net in NETS.items()}
    writers |= {
        f"version_{VERSION}/open": write_open_files,
        f"version_{VERSION}/text": write_text_files,
        f"version_{VERSION}/study": write_study_files,
        f"version_{VERSION}/hypotheses": write_hypotheses,
    }
    for name, write in writers.items():
        # Files that a release has written are never replaced.
        if name.startswith(f"version_{VERSION}") and not (FILES / name).exists():
            (FILES / name).mkdir(parents=True)
            write(FILES / name)
