"""Problems whose objects are changed, copied or made anew."""

import copy
from functools import wraps

import deepxde as dde
import numpy as np
import pytest
from problems import fnn
from scripts import UNIT, on_edge

import deepxde_misspec as dm

X = np.linspace(0.05, 0.95, 19)
QUIET = {"progress": False}


def loaded(load, *measured, discrepancy=None, **options):
    """u'' = -load, between two zeros. Under a load of 2, u = x (1 - x)."""
    conditions = [dde.icbc.DirichletBC(UNIT, lambda x: 0 * x, on_edge), *measured]
    return dm.CorrectedPDE(
        UNIT,
        lambda x, u: dde.grad.hessian(u, x) + load(x),
        conditions,
        30,
        2,
        discrepancy=discrepancy,
        **options,
    )


def observed():
    return dm.Observations(X, X * (1 - X), noise=0.002)


@pytest.mark.parametrize("net", [dm.Spline, lambda: fnn(1, 8, 1)], ids=["spline", "net"])
def test_a_fit_follows_values_that_were_changed(net):
    k, measured = dm.Parameter("k", 1.0), observed()
    model = dm.CorrectedModel(loaded(lambda _: k, measured), net())
    assert model.fit(**QUIET).parameters["k"] == pytest.approx(2, 1e-3)
    measured.values = 2 * measured.values
    assert model.fit(**QUIET).parameters["k"] == pytest.approx(4, 1e-3)


@pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")
def test_a_deep_copy_of_a_fitted_model_is_fitted_again():
    term = dm.Discrepancy(lambda x, u: {"x": x})
    model = dm.CorrectedModel(loaded(lambda _: 1.0, observed(), discrepancy=term), dm.Spline())
    model.fit(**QUIET)
    twin = copy.deepcopy(model)
    twin.fit(seed=1, **QUIET)
    np.testing.assert_allclose(twin.predict_discrepancy(X[5:-5, None]), 1.0, atol=0.05)


def test_a_copy_of_a_discrepancy_is_another_term():
    term = dm.Discrepancy()
    models = {
        name: dm.CorrectedModel(loaded(lambda _: 1.0, observed(), discrepancy=own), dm.Spline())
        for name, own in (("a", term), ("b", copy.copy(term)))
    }
    posterior = dm.laplace(dm.Experiments(models), **QUIET)
    for name in ("a/s", "b/s"):
        assert posterior.function(name)(x=0.5).mean == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize("hidden", [None, [6]], ids=["basis", "network"])
def test_a_forecast_has_the_learned_function_whatever_bounds_its_namesake_has(hidden):
    learned = dm.Function("f", lower=0, hidden=hidden)
    posterior = dm.laplace(dm.CorrectedModel(loaded(learned, observed()), dm.Spline()), **QUIET)
    forecast = dm.simulate(posterior, loaded(dm.Function("f", hidden=hidden)), draws=10, **QUIET)
    assert forecast.predict([0.5]).mean == pytest.approx(0.25, abs=0.003)


def test_so_has_the_forecast_of_an_initial_value_problem():
    def decay(rate, *measured):
        start = dm.Observations([0.0], [1.0])
        return dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, 1),
            lambda t, u: dde.grad.jacobian(u, t) + rate(u),
            [start, *measured],
            discrepancy=None,
        )

    data = decay(dm.Function("f", lower=0), dm.Observations(X, np.exp(-2 * X), noise=0.002))
    posterior = dm.laplace(dm.CorrectedModel(data, dm.Spline()), **QUIET)
    forecast = dm.simulate(posterior, decay(dm.Function("f")), draws=10, **QUIET)
    assert forecast.predict([0.5]).mean == pytest.approx(np.exp(-1), abs=0.003)


@pytest.mark.parametrize(
    ("outputs", "transform", "equation"),
    [
        (2, lambda x, y: y[:, :1] * y[:, 1:], lambda x, u: dde.grad.hessian(u, x)),
        (1, lambda x, y: y * np.ones((1, 2)), lambda x, u: [u[:, :1], u[:, 1:]]),
    ],
)
def test_a_transform_that_changes_the_number_of_outputs_is_refused(outputs, transform, equation):
    spline = dm.Spline(outputs)
    spline.apply_output_transform(transform)
    ends = dde.icbc.DirichletBC(UNIT, lambda x: 0 * x, on_edge)
    data = dm.CorrectedPDE(UNIT, equation, [ends, observed()], discrepancy=None)
    with pytest.raises(NotImplementedError, match=f"for {outputs} output.*no square form"):
        dm.CorrectedModel(data, spline).fit(**QUIET)


def test_a_decorated_input_that_reads_a_loops_variable_is_refused():
    models = {}
    for load in (1.0, 2.0):

        @wraps(np.ones_like)
        def given(x):
            return load * np.ones_like(x)  # noqa: B023

        data = loaded(lambda _: 1.0, auxiliary_var_function=given)
        models[str(load)] = dm.CorrectedModel(data, dm.Spline())
    with pytest.raises(ValueError, match="as a loop's variable does"):
        dm.Experiments(models)
