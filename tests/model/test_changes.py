"""What a script changes between two calls is followed, or refused."""

from types import SimpleNamespace

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, fnn, growth, growth_model, jacobian, logistic

import deepxde_misspec as dm

QUIET = {"progress": False}
TIME = dde.geometry.TimeDomain(0, 1)


def forced(frequency):
    """u' = cos 12 t. From a guess of 1 a net's fit ends in a local minimum near 3."""
    u = np.random.default_rng(0).normal(np.sin(12 * GRID) / 12, 0.002)
    data = dm.CorrectedPDE(
        TIME,
        lambda t, u: jacobian(u, t) - tf.cos(frequency * t),
        [dm.Observations(GRID, u, noise=0.002)],
        50,
        2,
        discrepancy=None,
        unknowns=[frequency],
    )
    return dm.CorrectedModel(data, fnn(1, 24, 1))


def test_a_value_that_the_script_assigns_is_the_new_guess_and_a_fitted_one_is_not():
    frequency = dde.Variable(1.0, "float64")
    model, other = forced(frequency), forced(frequency)
    frequency.assign(11.5)
    first = model.fit(**QUIET)
    assert frequency.numpy() == pytest.approx(12, rel=0.01)
    assert model.fit(**QUIET).misfit == first.misfit
    with pytest.warns(dm.warnings.LackOfFitWarning, match="does not follow these data"):
        other.fit(refine=False, **QUIET)
    assert frequency.numpy() < 6


def test_a_minimum_that_training_found_is_not_lost(monkeypatch):
    frequency = dde.Variable(1.0, "float64")
    model = forced(frequency)

    class Arrive(dde.callbacks.Callback):
        """Stands for a long training."""

        def on_train_end(self):
            frequency.assign(11.9)

    model.compile("adam", lr=1e-2, verbose=0)
    model.train(iterations=300, callbacks=[Arrive()], verbose=0)
    (found,) = dm.laplace(model, 50, **QUIET).parameters.values()
    assert found.mean == pytest.approx(12, rel=0.01) and frequency.numpy() == 11.9
    assert dm.check(model, **QUIET).parameters["variable_0"] == pytest.approx(12, rel=0.01)
    monkeypatch.setattr(model._fitter, "solve", None)  # the fit is not made a second time
    assert dm.laplace(model, 50, **QUIET).parameters["variable_0"].mean == found.mean


def test_weights_that_a_plain_model_restored_are_left_alone(tmp_path):
    def plain():
        data = dde.data.PDE(TIME, growth, [dde.icbc.PointSetBC(GRID, logistic(GRID))], 20)
        model = dde.Model(data, fnn(1, 12, 12, 1))
        model.compile("adam", lr=1e-2, verbose=0)
        model.predict(GRID)
        return model

    trained, restored, untrained = plain(), plain(), dm.correct(plain(), noise=0.01)
    trained.train(iterations=5, verbose=0)
    restored.restore(trained.save(str(tmp_path / "plain")))
    for model in (dm.correct(restored, noise=0.01), untrained):
        dm.laplace(model, 5, **QUIET)
    np.testing.assert_array_equal(restored.predict(GRID), trained.predict(GRID))
    np.testing.assert_allclose(untrained.predict(GRID), logistic(GRID), atol=0.02)


def test_compile_takes_back_its_own_variables():
    rate = dm.Parameter("rate", 3.0)
    model = growth_model(equation=lambda t, u: jacobian(u, t) - rate * u)
    model.compile("adam", lr=1e-3, verbose=0)
    before = model.external_trainable_variables
    model.compile("adam", lr=1e-3, external_trainable_variables=before, verbose=0)
    assert list(model.parameters) == ["rate"]
    assert list(map(id, model.external_trainable_variables)) == list(map(id, before))


def test_an_operator_follows_what_it_closes_over():
    posterior = dm.laplace(growth_model(), 5, **QUIET)
    factors, settings, power = np.ones(2), SimpleNamespace(factor=1.0), 1

    def scaled(u):
        return factors[1] * u**power

    def operator(t, u):

        return scaled(u)

    def of_settings(t, u):
        return settings.factor * u

    u = posterior.predict(GRID).draws
    for own in (operator, operator, of_settings):
        np.testing.assert_allclose(posterior.predict(GRID, own).draws, u)

    class Constants:
        factor = 1.0

    def of_class(t, u):
        return Constants.factor * u

    np.testing.assert_allclose(posterior.predict(GRID, of_class).draws, u)
    Constants.factor = 10.0
    np.testing.assert_allclose(posterior.predict(GRID, of_class).draws, 10 * u)
    factors[1] = settings.factor = 10.0
    for own in (operator, of_settings):
        np.testing.assert_allclose(posterior.predict(GRID, own).draws, 10 * u)
    power = 2
    assert not np.allclose(posterior.predict(GRID, operator).draws, 10 * u)


def test_a_setting_that_a_model_would_not_follow_cannot_be_changed():
    data = growth_model(0.01).data
    for owner, name in (
        (data, "unknowns"),
        (data.bcs[0], "noise"),
        (data.discrepancies[0], "penalty"),
        (dm.Parameter("k", 1.0), "lower"),
        (dm.Function("K"), "initial"),
    ):
        with pytest.raises(AttributeError, match=f"`{name}` of .* cannot be changed. Make a new"):
            setattr(owner, name, 0.1)


@pytest.mark.usefixtures("by_collocation")
def test_a_posterior_is_not_mixed_with_an_equation_that_has_changed_since(tmp_path):
    rate = 4.0
    model = growth_model(0.01, equation=lambda t, u: jacobian(u, t) - rate * u)
    early, late = (dm.laplace(model, 20, **QUIET) for _ in range(2))
    source = early.predict_source(GRID).draws
    early.save(tmp_path / "posterior.npz")
    rate = 9.0
    np.testing.assert_array_equal(early.predict_source(GRID).draws, source)
    np.testing.assert_array_equal(late.predict_source(GRID).draws, source)
    with pytest.raises(ValueError, match="a value that it uses has changed"):
        dm.discover(late, **QUIET)
    with pytest.raises(ValueError, match="different model"):
        dm.load(tmp_path / "posterior.npz", model)
    rate = 4.0
    np.testing.assert_array_equal(late.predict_source(GRID).draws, source)


def test_every_result_says_that_a_variable_was_not_learned():
    rate = dde.Variable(3.0, "float64")
    model = growth_model(
        0.01, equation=lambda t, u: jacobian(u, t) - rate * u * (1 - u), discrepancy=None
    )
    with pytest.warns(dm.MisspecWarning) as caught:
        assert "that it does not learn" in dm.check(model, **QUIET).notes[0]
        assert "that it does not learn" in model.fit(**QUIET).warnings[0]
        assert "that it does not learn" in dm.laplace(model, 5, **QUIET).diagnostics.warnings[0]
    assert sum("that it does not learn" in str(own.message) for own in caught) == 2
