"""`fit` on manufactured truths, in any units."""

import warnings

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import (
    GRID,
    error,
    fnn,
    growth_model,
    hessian,
    jacobian,
    logistic,
    of_state,
    use_float,
)

import deepxde_misspec as dm

UNIT, TIME = dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1)


def fitted(data, net):
    model = dm.CorrectedModel(data, net)
    assert model.fit(progress=False).converged
    return model


def test_a_reaction_term_of_a_time_dependent_pde():
    use_float("float32")

    def exact(x, xp=np):
        return xp.exp(-x[:, 1:]) * xp.sin(np.pi * x[:, :1])

    def equation(x, u):
        source = (0.1 * np.pi**2 - 1) * exact(x, tf) + exact(x, tf) ** 2
        return jacobian(u, x, j=1) - 0.1 * hessian(u, x) - source

    box = dde.geometry.GeometryXTime(UNIT, TIME)
    x, new = box.uniform_points(100), box.random_points(50, "Halton")
    s = dm.Discrepancy(of_state)
    data = dm.CorrectedTimePDE(
        box, equation, dm.Observations(x, exact(x)), 0, anchors=x, discrepancy=s
    )
    assert error(fitted(data, fnn(2, 20, 20, 1)).predict_discrepancy(new), exact(new) ** 2) < 0.01


def test_only_the_wrong_equation_of_a_system_gets_a_correction():
    def equations(t, y):  # y = (sin 3t, 3 cos 3t) needs 9 y0 where this has 4 y0
        return [jacobian(y, t, i=0) - y[:, 1:], jacobian(y, t, i=1) + 4 * y[:, :1]]

    observed = [
        dm.Observations(GRID, np.sin(3 * GRID)),
        dm.Observations(GRID, 3 * np.cos(3 * GRID), 1),
    ]
    data = dm.CorrectedPDE(TIME, equations, observed, 40, 2)
    s = fitted(data, fnn(1, 16, 16, 2)).predict_discrepancy(GRID)
    assert abs(s[:, 0]).max() < 1e-3
    assert error(s[:, 1], 5 * np.sin(3 * GRID)) < 1e-3


@pytest.mark.parametrize("lower", [None, 0])
def test_a_diffusivity_that_depends_on_the_solution(lower):
    diffusivity = dm.Function("K", lower)

    def equation(x, u):  # u = x² and K = 1 + u give (K u')' = 2 + 6 x²
        return jacobian(diffusivity(u) * jacobian(u, x), x) - 2 - 6 * x**2

    data = dm.CorrectedPDE(UNIT, equation, dm.Observations(GRID, GRID**2), 40, 2, discrepancy=None)
    learned = dm.laplace(fitted(data, fnn(1, 16, 16, 1)), 10).function("K")
    assert error(learned(u=GRID).mean, 1 + GRID) < 0.01


def test_a_wrong_boundary_condition(either_float):
    left = dde.icbc.DirichletBC(UNIT, lambda x: 0, lambda x, on: on and x[0] == 0)
    right = dde.icbc.NeumannBC(UNIT, lambda x: 0.5, lambda x, on: on and x[0] == 1)
    conditions = [left, right, dm.Observations(GRID[5:-5], GRID[5:-5] ** 2)]
    s = dm.Discrepancy(condition=right)
    data = dm.CorrectedPDE(UNIT, lambda x, u: hessian(u, x) - 2, conditions, 30, 2, discrepancy=s)
    # The slope at the right end is 2, so the condition's error u' - 0.5 needs s = -1.5.
    assert fitted(data, fnn(1, 16, 1)).predict_discrepancy([1.0]) == pytest.approx(-1.5, rel=2e-3)


def test_noisy_data_are_fitted_to_their_noise_and_no_further():
    model = growth_model(noise=0.02)
    report = model.fit(progress=False)
    assert report.converged and not report.warnings and "no step would gain" in str(report)
    assert report.misfit["Observations 0"] == pytest.approx(0.02, rel=0.3)
    assert np.std(model.predict(GRID) - logistic(GRID)) < 0.01


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(dm.MisspecWarning) as caught:
        report = growth_model().fit(max_steps=3, progress=False)
    assert not report.converged and report.steps == 3 and "max_steps" in report.reason
    assert "Raise `max_steps`" in str(caught[0].message)


@pytest.mark.parametrize("noise", [None, 0.01])
def test_a_wrong_equation_without_a_discrepancy_is_flagged(noise):
    with pytest.warns(dm.MisspecWarning, match="run `check`"):
        growth_model(noise, discrepancy=None).fit(progress=False)


def test_a_parameter_that_s_can_absorb_is_flagged():
    rate = dm.Parameter("rate", 3.0)
    model = growth_model(0.01, equation=lambda t, u: jacobian(u, t) - rate * u)
    with pytest.warns(dm.MisspecWarning, match="do not determine the parameter 'rate'"):
        model.fit(progress=False, refine=False)
    (note,) = model.fit(progress=False).notes
    assert "could do what rate can" in note


def test_many_oscillations_with_a_hidden_field():
    t = np.linspace(0, 10, 200)
    x = np.random.default_rng(0).normal(np.cos(2 * np.pi * t * 0.6), 0.005)
    stiffness = dm.Parameter("k", 1.0)

    def equations(t, y):  # the second field is a thousand times the velocity
        return [
            jacobian(y, t, i=0) - y[:, 1:] / 1e3,
            jacobian(y, t, i=1) / 1e3 + stiffness * y[:, :1],
        ]

    span, measured = dde.geometry.TimeDomain(0, 10), dm.Observations(t, x, noise=0.005)
    model = fitted(
        dm.CorrectedPDE(span, equations, measured, 150, discrepancy=None), fnn(1, 32, 16, 2)
    )
    assert model.parameters["k"] == pytest.approx((1.2 * np.pi) ** 2, rel=2e-3)


def rescaled(duration=1.0, origin=0.0, size=1.0):
    """The error of s and the warnings, for logistic growth in other units."""
    t = origin + duration * GRID
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(origin, origin + duration),
        lambda t, u: jacobian(u, t) - 4 / duration * u,
        dm.Observations(t, size * logistic(GRID)),
        40,
        2,
        discrepancy=dm.Discrepancy(of_state),
    )
    with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
        model = fitted(data, fnn(1, 16, 16, 1))
    found = model.predict_discrepancy(t).astype(float)
    return error(found, 4 * size / duration * logistic(GRID) ** 2), model.report.warnings


def test_units_do_not_matter(either_float):
    plain, _ = rescaled()
    assert plain < 2e-4
    for units in ({"duration": 1e-6}, {"duration": 1e6}, {"size": 1e-9}, {"size": 1e9}):
        found, doubts = rescaled(**units)
        assert not doubts and found < 2 * plain, units
    found, doubts = rescaled(origin=1e4)
    assert found < 2 * plain if either_float == "float64" else "float64 is needed" in doubts[0]


@pytest.mark.parametrize("guess", [5e7, 1.0])
def test_a_huge_parameter_is_found_even_from_a_guess_of_one(guess, either_float):
    crowding = dm.Parameter("c", guess)

    def equation(t, u):
        return jacobian(u, t) - 4 * u + 4e-8 * crowding * u**2

    model = growth_model(equation=equation, discrepancy=None)
    assert model.fit(progress=False).parameters["c"] == pytest.approx(1e8, rel=1e-4)
