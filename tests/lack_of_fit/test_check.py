import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, fnn, growth_model, jacobian, logistic
from scipy import stats

import deepxde_misspec as dm
from deepxde_misspec.estimation.objective import Objective
from deepxde_misspec.lack_of_fit import testing
from deepxde_misspec.lack_of_fit.hypotheses import Hypotheses

TIME = dde.geometry.TimeDomain(0, 1)
NOISES = [{}, {"noise": 0.01}, {"noise": 0.01, "known": False}]


@pytest.mark.parametrize("noise", NOISES)
def test_a_right_equation_passes_with_its_parameter_free(noise):
    rate = dm.Parameter("rate", 1.0)
    model = growth_model(equation=lambda t, u: jacobian(u, t) - rate * u * (1 - u), **noise)
    before = model.predict(GRID)
    result = dm.check(model, progress=False)
    assert result.conclusive and not result.misspecified and result.p_value > 0.05
    assert result.parameters["rate"] == pytest.approx(4, rel=0.03) and result.region is None
    assert model.parameters == {"rate": 1.0} and np.array_equal(model.predict(GRID), before)


@pytest.mark.parametrize("noise", NOISES)
def test_a_wrong_equation_is_rejected(noise):
    rate = dm.Parameter("rate", 1.0)
    model = growth_model(equation=lambda t, u: jacobian(u, t) - rate * u * (1 - u**3), **noise)
    result = dm.check(model, progress=False)
    assert result.misspecified and result.p_value < 0.001 and result.equation == 0
    assert "reject equation 0" in str(result) and "<table>" in result._repr_html_()


def system(measured):
    """y = (sin 3t, cos 3t), with a bump at t = 0.7 wrongly added to the second equation."""

    def equations(t, y):
        bump = 2 * tf.exp(-(((t - 0.7) / 0.1) ** 2))
        return [jacobian(y, t, i=0) - 3 * y[:, 1:], jacobian(y, t, i=1) + 3 * y[:, :1] + bump]

    rng, fields = np.random.default_rng(0), (np.sin(3 * GRID), np.cos(3 * GRID))
    observed = [dm.Observations(GRID, rng.normal(fields[i], 0.003), i, 0.003) for i in measured]
    return dm.CorrectedModel(dm.CorrectedPDE(TIME, equations, observed, 60), fnn(1, 24, 24, 2))


def test_the_equation_and_the_region_at_fault_are_named():
    result = dm.check(system([0, 1]), progress=False)
    lower, upper = result.region["t"]
    assert result.equation == 1 and 0.55 < lower < 0.7 < upper < 0.85 and not result.notes


def test_a_hidden_field_leaves_the_blame_in_doubt():
    result = dm.check(system([0]), progress=False)
    assert result.misspecified and "not measured" in result.notes[0]


@pytest.mark.parametrize("noise", [None, 1e-3])
@pytest.mark.usefixtures("by_collocation")
def test_a_net_that_cannot_fit_the_data_does_not_convict_a_right_equation(noise, monkeypatch):
    measured = dm.Observations(GRID, np.sin(12 * GRID), noise=noise)
    data = dm.CorrectedPDE(TIME, lambda t, u: jacobian(u, t) - 12 * tf.cos(12 * t), measured, 40)
    model = dm.CorrectedModel(data, fnn(1, 2, 1))
    result = dm.check(model, progress=False)
    assert result.conclusive and not result.misspecified
    monkeypatch.setattr(Hypotheses, "_as_spline", lambda *_: None)  # as on another geometry
    with pytest.warns(dm.MisspecWarning, match="inconclusive.*net too small"):
        result = dm.check(model, progress=False)
    assert not result.conclusive and not result.misspecified and np.isnan(result.p_value)


@pytest.mark.usefixtures("either_solver")
def test_an_understated_noise_does_not_convict_a_right_equation():
    values = np.random.default_rng(0).normal(logistic(GRID), 0.03)
    measured = dm.Observations(GRID, values, noise=0.01)
    data = dm.CorrectedPDE(TIME, lambda t, u: jacobian(u, t) - 4 * u * (1 - u), measured, 40)
    with pytest.warns(dm.MisspecWarning, match="noise may be understated"):
        assert not dm.check(dm.CorrectedModel(data, fnn(1, 16, 16, 1)), progress=False).misspecified


@pytest.mark.usefixtures("by_collocation")
def test_with_six_points_and_unknown_noise_the_p_value_is_uniform(monkeypatch):
    """The problem is linear, so one fit serves every draw of the noise."""
    t, rng, slope = np.linspace(0, 1, 6), np.random.default_rng(0), dm.Parameter("k", 1.0)
    measured = dm.Observations(t, rng.normal(t, 0.1), noise="unknown")
    data = dm.CorrectedPDE(TIME, lambda t, u: jacobian(u, t) - slope, measured, discrepancy=None)
    model = dm.CorrectedModel(data, dm.Spline())
    model.fit(progress=False)
    fit, line = model._fitter.latest, np.column_stack([t**0, t])
    equation, offers, found = fit.space.blocks[1], [testing.Offer.of(model._script)], []
    for errors in rng.normal(size=(100, 6)):
        errors -= line @ np.linalg.lstsq(line, errors)[0]
        r = np.pad(2 * errors / np.linalg.norm(errors), (0, equation.size))
        for name in ("residual", "defect"):
            monkeypatch.setattr(Objective, name, lambda *_, r=r: r)
        found.append(testing.tested(fit.space, fit.state, offers, rng).p)
    assert stats.kstest(found, "uniform").pvalue > 0.01
