"""DeepXDE's callbacks in `fit`."""

import deepxde as dde
import numpy as np
import pytest
from decays import decays
from problems import GRID, fnn, jacobian

import deepxde_misspec as dm


def decay(rate, net):
    values = np.random.default_rng(0).normal(np.exp(-2 * GRID), 0.01)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 1),
        lambda t, u: jacobian(u, t) + rate * u,
        [dm.Observations(GRID, values, noise=0.01)],
        30,
        discrepancy=None,
        unknowns=[rate],
    )
    return dm.CorrectedModel(data, net)


def logged(path):
    rows = [line.split(" ", 1) for line in path.read_text().splitlines()]
    return [int(step) for step, _ in rows], [float(value.strip("[]")) for _, value in rows]


@pytest.mark.parametrize("period", [1, 1000])
@pytest.mark.parametrize("refine", [True, False])
def test_the_log_of_a_variable_runs_from_the_guess_to_the_fit(tmp_path, period, refine):
    rate = dde.Variable(0.5, dtype="float64")
    log = dde.callbacks.VariableValue(rate, period, str(tmp_path / "log"), precision=8)
    decay(rate, fnn(1, 10, 1)).fit(refine=refine, callbacks=[log], progress=False)
    steps, values = logged(tmp_path / "log")
    assert values[0] == 0.5 and values[-1] == pytest.approx(float(rate), rel=1e-7)
    assert float(rate) == pytest.approx(2, abs=0.05)
    assert steps == sorted(set(steps)) and (len(set(values)) > 2) == (period == 1)


def test_callbacks_do_not_change_the_fit(tmp_path):
    found = []
    for watched in (False, True):
        model = decay(rate := dm.Parameter("k", 0.5), dm.Spline())
        log = dde.callbacks.VariableValue(rate, filename=str(tmp_path / "log"))
        model.fit(callbacks=[log] if watched else None, progress=False)
        found.append(model.parameters["k"])
    assert found[0] == found[1]


class Recorder(dde.callbacks.Callback):
    def __init__(self, stop_at=None):
        super().__init__()
        self.losses, self.ends, self.stop_at = [], 0, stop_at

    def on_epoch_end(self):
        self.losses.append(self.model.train_state.loss_train)
        self.model.stop_training = len(self.losses) == self.stop_at

    def on_train_end(self):
        self.ends += 1


def test_the_last_losses_of_several_runs_are_those_of_the_report():
    report = decays().fit(callbacks=[recorder := Recorder()], progress=False)
    assert recorder.ends == 1
    np.testing.assert_allclose(
        recorder.losses[-1][1::2], [report.misfit[f"{run}/Observations 0"] ** 2 for run in "abc"]
    )


def test_a_callback_can_stop_the_fit():
    model = decay(dm.Parameter("k", 0.5), dm.Spline())
    with pytest.warns(dm.MisspecWarning) as caught:
        report = model.fit(callbacks=[Recorder(stop_at=1)], progress=False)
    assert any("A callback stopped" in str(own.message) for own in caught)
    assert not report.converged and "time_limit" not in " ".join(report.warnings)
    assert report.steps < model.fit(progress=False).steps and model.report.converged


def test_what_is_no_callback_is_refused():
    with pytest.raises(TypeError, match="`callbacks` holds function; expected DeepXDE's"):
        decay(dm.Parameter("k", 0.5), dm.Spline()).fit(callbacks=[lambda: None])
