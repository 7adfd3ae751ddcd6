"""A loss weight of zero switches a condition off, in `fit` as in `train`."""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, fnn, jacobian

import deepxde_misspec as dm
from deepxde_misspec import _archive

pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")

SPAN, QUIET = dde.geometry.TimeDomain(0, 1), {"progress": False}
MEASURED = np.random.default_rng(0).normal(np.exp(-2 * GRID), 0.01)
WRONG = {
    "initial value": lambda: dde.icbc.IC(SPAN, lambda _: 3.0, lambda _, on: on),
    "measurements": lambda: dm.Observations(GRID, 1 + GRID, noise=0.01),
    "mean": lambda: dde.icbc.OperatorBC(
        SPAN, lambda t, u, _: u - tf.reduce_mean(u), lambda *_: True
    ),
}


def decay(weights, *first, k=None, discrepancy=None):
    """u' = -k u with k = 2, and its measurements after any other conditions."""
    k = k or dm.Parameter("k", 1.0)
    conditions = [*first, dm.Observations(GRID, MEASURED, noise=0.01)]
    data = dm.CorrectedPDE(
        SPAN, lambda t, u: jacobian(u, t) + k * u, conditions, 30, 2, discrepancy=discrepancy
    )
    model = dm.CorrectedModel(data, fnn(1, 12, 1))
    model.compile("adam", lr=1e-3, loss_weights=weights, verbose=0)
    return model


@pytest.mark.parametrize(
    ("name", "refine"), [(name, True) for name in WRONG] + [("initial value", False)]
)
def test_the_fit_is_that_without_the_condition(name, refine):
    wrong = WRONG[name]()
    report = decay([1, 0, 1], wrong).fit(refine=refine, **QUIET)
    assert report.parameters == pytest.approx(decay(None).fit(**QUIET).parameters, rel=1e-3)
    assert set(report.misfit) == {"equation 0", "Observations 1"}
    assert f"{type(wrong).__name__} 0 is left out, since its loss weight is zero." in report.notes


def test_the_posterior_and_the_check_of_a_corrected_script_leave_it_out_too():
    k, seen = dm.Parameter("k", 1.0), dde.icbc.PointSetBC(GRID, MEASURED)
    conditions = [WRONG["initial value"](), seen]
    data = dde.data.PDE(SPAN, lambda t, u: jacobian(u, t) + k * u, conditions, 30, 2)
    plain = dde.Model(data, fnn(1, 12, 1))
    plain.compile("adam", lr=1e-3, loss_weights=[1, 0, 1], verbose=0)
    model = dm.correct(plain, None, noise=0.01)
    assert dm.laplace(model, **QUIET).parameters["k"].mean == pytest.approx(2, abs=0.05)
    assert not dm.check(model, **QUIET).misspecified
    assert len(model.train(iterations=1, verbose=0)[0].loss_train[-1]) == 3


def test_a_diagnosis_leaves_it_out_too():
    diagnosis = dm.diagnose(decay([1, 0, 1], WRONG["initial value"]()), **QUIET)
    assert not diagnosis.misspecified
    assert diagnosis.posterior.predict([0]).mean == pytest.approx(1, abs=0.02)


def test_a_weight_that_changes_switches_the_condition_on_again():
    weights = tf.Variable([1.0, 0.0, 1.0], trainable=False, dtype=tf.float64)
    model = decay(weights, dde.icbc.IC(SPAN, lambda _: 1.0, lambda _, on: on))
    assert dm.laplace(model, **QUIET).predict([0]).std > 1e-3
    weights.assign([1.0, 5.0, 1.0])
    assert dm.laplace(model, **QUIET).predict([0]).std < 1e-6


def test_each_experiment_has_its_own_weights():
    k = dm.Parameter("k", 1.0)
    runs = {"a": decay(None, k=k), "b": decay([1, 0, 1], WRONG["measurements"](), k=k)}
    report = dm.Experiments(runs).fit(**QUIET)
    assert report.parameters["k"] == pytest.approx(2, abs=0.05)
    assert "b/Observations 0 is left out, since its loss weight is zero." in report.notes


def test_a_discrepancy_of_a_condition_that_is_off_leaves_the_fit_alone():
    model = decay([1, 0, 1], WRONG["initial value"](), discrepancy=dm.Discrepancy(condition=0))
    assert model.fit(**QUIET).parameters["k"] == pytest.approx(2, abs=0.05)


def test_what_cannot_be_left_out_is_named():
    with pytest.warns(dm.warnings.SetupWarning, match="weight of equation 0 is zero, but `fit`"):
        decay([0, 1]).fit(**QUIET)
    with pytest.raises(ValueError, match="no observations.*Observations 0 is left out"):
        decay([1, 0], discrepancy=dm.Discrepancy()).fit(**QUIET)


def test_a_file_knows_which_conditions_its_fit_left_out(tmp_path):
    def built(weight):
        return decay([1, weight, 1], WRONG["initial value"]())

    model = built(0)
    unfitted = model.save(tmp_path / "stage")
    built(1).restore(unfitted)  # the next stage of a training may have other weights
    report, again = model.fit(**QUIET), built(0)
    again.restore(path := model.save(tmp_path / "fit"))
    assert again.report.notes == report.notes
    np.testing.assert_allclose(again.predict(GRID), model.predict(GRID))
    with pytest.warns(dm.warnings.SetupWarning, match="other conditions have a loss weight of"):
        built(1).restore(path)


@pytest.mark.usefixtures("by_collocation")
def test_a_posterior_of_a_release_that_enforced_every_condition_opens(tmp_path):
    def built(weight):
        return decay([1, weight, 1], dde.icbc.IC(SPAN, lambda _: 1.0, lambda _, on: on))

    posterior, path = dm.laplace(built(1), 20, **QUIET), tmp_path / "posterior.npz"
    posterior.save(path)
    header, arrays = _archive.read(path, "posterior")
    del arrays["model/off"]
    _archive.write(path, "posterior", {"diagnostics": header["diagnostics"]}, arrays)
    loaded = dm.load(path, built(0))
    np.testing.assert_allclose(loaded.predict(GRID).draws, posterior.predict(GRID).draws)
