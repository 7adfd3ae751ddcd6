"""DeepXDE's `saveplot` after a fit."""

import deepxde as dde
import matplotlib.pyplot as plt
import numpy as np
import pytest
from decays import decays
from problems import GRID, fnn, jacobian

import deepxde_misspec as dm

pytestmark = pytest.mark.filterwarnings("ignore:.*non-interactive")


def decay(net):
    k, span = dm.Parameter("k", 1.0), dde.geometry.TimeDomain(0, 1)
    seen = dm.Observations(GRID, np.random.default_rng(0).normal(np.exp(-2 * GRID), 0.01), 0, 0.01)
    data = dm.CorrectedPDE(
        span,
        lambda t, u: jacobian(u, t) + k * u,
        [seen, dde.icbc.IC(span, lambda _: 1.0, lambda _, on: on)],
        30,
        2,
        solution=lambda t: np.exp(-2 * t),
        num_test=25,
        discrepancy=None,
    )
    return dm.CorrectedModel(data, net)


def saved(model, folder):
    """The tables of the losses and of the solution that `saveplot` writes as it plots."""
    dde.utils.saveplot(model.losshistory, model.train_state, output_dir=folder)
    plt.close("all")
    return np.loadtxt(folder / "loss.dat", ndmin=2), np.loadtxt(folder / "test.dat")


@pytest.mark.parametrize(("spline", "refine"), [(True, True), (False, True), (False, False)])
def test_it_shows_the_steps_and_the_solution_of_the_fit(tmp_path, spline, refine):
    model = decay(dm.Spline() if spline else fnn(1, 12, 1))
    report = model.fit(refine=refine, progress=False)
    losses, solution = saved(model, tmp_path)
    assert losses.shape == (report.steps + 1, 7)
    misfits = [report.misfit[name] for name in ("equation 0", "Observations 0", "IC 1")]
    assert losses[-1, 1:4] == pytest.approx(np.square(misfits), rel=1e-6, abs=1e-15)
    assert solution[:, 2] == pytest.approx(np.exp(-2 * solution[:, 0]), abs=0.01)


def test_a_fit_follows_training_and_leaves_its_count_and_its_best_alone(tmp_path):
    model = decay(fnn(1, 12, 1))
    model.compile("adam", lr=1e-3, metrics=["l2 relative error"], verbose=0)
    model.train(iterations=2, verbose=0)
    model.fit(progress=False)
    losses, solution = saved(model, tmp_path)
    assert losses[:3, 0].tolist() == [0, 2, 3] and losses[-1, -1] < 0.02 < losses[1, -1]
    assert solution[:, 2] == pytest.approx(solution[:, 1], abs=0.01)
    assert model.save(tmp_path / "m").endswith("m-2.npz")
    history, state = model.train(iterations=1, verbose=0)
    assert history is model.losshistory and history.steps == [0, 2, 2, 3]
    assert state.best_loss_train == min(map(np.sum, history.loss_train))


def test_a_run_of_experiments_and_a_restored_model_show_their_fit(tmp_path):
    experiments, model, restored = decays(), decay(dm.Spline()), decay(dm.Spline())
    experiments.fit(progress=False)
    model.fit(progress=False)
    restored.restore(model.save(tmp_path / "m"))
    for own, source in [(experiments["b"], experiments["b"]), (restored, model)]:
        solution = saved(own, tmp_path)[1]
        assert solution[:, -1:] == pytest.approx(source.predict(solution[:, :1]))
