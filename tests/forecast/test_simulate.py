import deepxde as dde
import numpy as np
import pytest
from problems import GRID, error, fnn, growth, growth_model, hessian, jacobian, logistic

import deepxde_misspec as dm

OPTIONS = {"draws": 10, "progress": False}


def from_start(start, equation=growth, end=0.6):
    span = dde.geometry.TimeDomain(0, end)
    return dde.data.PDE(span, equation, dde.icbc.IC(span, lambda t: start, lambda t, on: on), 40, 2)


@pytest.mark.parametrize("method", [dm.laplace, dm.ensemble])
def test_another_initial_value_is_forecast_with_a_band(method):
    posterior = method(growth_model(0.003), 40, progress=False)
    forecast = dm.simulate(posterior, from_start(0.3), draws=40, progress=False)
    u, truth = forecast.predict(0.6 * GRID), logistic(0.6 * GRID, 0.3)
    assert forecast.diagnostics.converged and not forecast.diagnostics.warnings
    assert error(u.mean, truth) < 0.01
    assert u.std[0] < 1e-4 < u.std[-1] and np.all(abs(u.mean - truth) < 4 * u.std + 1e-4)


def test_leaving_the_learned_range_gives_a_warning():
    with pytest.warns(dm.MisspecWarning, match="input 'u' of 's' from 0.02 to.*outside the range"):
        dm.simulate(growth_model(), from_start(0.02), **OPTIONS)


def test_a_discrepancy_of_the_coordinates_warns_on_another_solution_only():
    posterior = dm.laplace(growth_model(discrepancy=dm.Discrepancy()), 10, progress=False)
    assert not dm.simulate(posterior, from_start(0.1), **OPTIONS).diagnostics.warnings
    with pytest.warns(dm.MisspecWarning, match="'s' depends on the coordinates alone"):
        dm.simulate(posterior, from_start(0.3), **OPTIONS)


def test_a_learned_function_warns_once_outside_its_range(recwarn):
    learned = dm.laplace(growth_model(), 10, progress=False).function()
    for u in (0.1, 0.8, 2.0, 3.0):
        learned(u)
    (warning,) = [w for w in recwarn if issubclass(w.category, dm.MisspecWarning)]
    assert "from 2 to 2, outside the range 0.102 to 0.858" in str(warning.message)


def test_a_learned_parameter_is_matched_by_name_over_many_oscillations():
    def spring():
        stiffness = dm.Parameter("k", 5.0)
        return lambda t, x: hessian(x, t) + stiffness * x

    measured = dm.Observations(GRID, np.cos(3 * GRID))
    data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, 1), spring(), measured, 30, discrepancy=None)
    span, t = dde.geometry.TimeDomain(0, 10), 10 * GRID
    start = [
        dde.icbc.IC(span, lambda t: 0, lambda t, on: on),
        dde.icbc.OperatorBC(span, lambda t, x, _: jacobian(x, t) - 6, lambda t, _: t[0] == 0),
    ]
    later = dde.data.PDE(span, spring(), start, 200, 2)
    forecast = dm.simulate(
        dm.CorrectedModel(data, fnn(1, 16, 16, 1)), later, draws=2, progress=False
    )
    assert error(forecast.predict(t).mean, 2 * np.sin(3 * t)) < 0.01


def test_bad_input():
    posterior = dm.laplace(growth_model(), 5, progress=False)
    other = dm.Parameter("other", 1.0)
    with pytest.raises(ValueError, match="unknown 'other', which was not learned"):
        dm.simulate(posterior, from_start(0.3, lambda t, u: growth(t, u) + other))
    with pytest.raises(ValueError, match="`data` has 2 equation"):
        dm.simulate(posterior, from_start(0.3, lambda t, u: [growth(t, u), u]))
    with pytest.raises(TypeError, match="`posterior` is list"):
        dm.simulate([], from_start(0.3))


def test_a_variable_that_is_built_again_is_matched_or_reported():
    def problem(conditions, kind=dm.CorrectedPDE):
        k = dde.Variable(0.5, "float64")
        options = {"discrepancy": None, "unknowns": [k]} if kind is dm.CorrectedPDE else {}
        span = dde.geometry.TimeDomain(0, 1)
        return kind(span, lambda t, u: jacobian(u, t) + k * u, conditions, 30, 2, **options)

    model = dm.CorrectedModel(problem(dm.Observations(GRID, np.exp(-2 * GRID))), fnn(1, 12, 12, 1))
    start, few = dm.Observations([0], [3.0]), {"draws": 2, "progress": False}
    forecast = dm.simulate(model, problem(start), **few)
    assert error(forecast.predict(GRID).mean, 3 * np.exp(-2 * GRID)) < 0.002
    assert forecast.diagnostics.converged
    with pytest.raises(ValueError, match="no measurements; give `noise` as a number"):
        forecast.predict(GRID, noise=True)
    with pytest.warns(dm.MisspecWarning, match="trainable variable that was not learned"):
        assert not dm.simulate(model, problem(start, dde.data.PDE), **few).diagnostics.converged


@pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")
def test_a_function_may_be_left_out_and_doubts_are_passed_on():
    rate = dm.Function("rate", hidden=[6])
    model = growth_model(equation=lambda t, u: jacobian(u, t) - rate(u), discrepancy=None)
    model.fit(max_steps=2, progress=False)
    known = from_start(0.3, lambda t, u: growth(t, u) + 4 * u**2)
    forecast = dm.simulate(model, known, draws=2, progress=False)
    assert error(forecast.predict(0.6 * GRID).mean, logistic(0.6 * GRID, 0.3)) < 0.002
    assert not forecast.diagnostics.converged
    assert "posterior has not converged" in forecast.diagnostics.warnings[0]


@pytest.mark.parametrize("order", [1, -1], ids=["fewer outputs first", "fewer outputs last"])
def test_a_forecast_takes_the_run_that_has_its_outputs(order):
    """A substance decays at the rate 2. In one run its product is measured too, at 3/4 of that."""
    k, rng, parent = dm.Parameter("k", 1.0), np.random.default_rng(0), np.exp(-2 * GRID)

    def both(t, y):
        return [jacobian(y, t, i=0) + k * y[:, :1], jacobian(y, t, i=1)]

    def run(equation, curves, s):
        seen = [dm.Observations(GRID, rng.normal(y, 0.003), i, 0.003) for i, y in enumerate(curves)]
        data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, 1), equation, seen, discrepancy=s)
        return dm.CorrectedModel(data, dm.Spline(len(curves)))

    s = dm.Discrepancy(lambda t, y: {"parent": y[:, :1]}, 1)
    runs = [
        ("parent", run(lambda t, u: jacobian(u, t) + k * u, [parent], None)),
        ("both", run(both, [parent, 0.75 * (1 - parent)], s)),
    ]
    posterior = dm.laplace(dm.Experiments(dict(runs[::order])), 100, progress=False)
    laws = dm.discover(posterior, engine="sums", operators=["*"], candidates=1, progress=False)
    starts = [dm.Observations([0], [value], i) for i, value in enumerate([0.8, 0.1])]
    data, left = dde.data.PDE(dde.geometry.TimeDomain(0, 0.5), both, starts), 0.8 * np.exp(-1)
    for source in (posterior, laws):
        found = dm.simulate(source, data, **OPTIONS).predict([0.5]).mean
        assert found.ravel() == pytest.approx([left, 0.1 + 0.75 * (0.8 - left)], abs=0.005)
