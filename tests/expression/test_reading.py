"""Equations that were read, in a fit and in print."""

import deepxde as dde
import numpy as np
import pytest
import sympy
import tensorflow as tf
from problems import GRID, jacobian, logistic

import deepxde_misspec as dm
from deepxde_misspec.backend.reader import read
from deepxde_misspec.expression.graph import is_opaque

TIME = dde.geometry.TimeDomain(0, 1)


def test_an_operation_without_a_rule_is_opaque_and_still_fits():
    def bessel(t):
        return tf.math.bessel_i0e(t)

    assert is_opaque(read(lambda x, *_: [bessel(x)], 1, 1, 0).nodes)
    k, data = dm.Parameter("k", 1.0), dm.Observations(GRID, logistic(GRID))

    def equation(t, u):
        return bessel(u) * (jacobian(u, t) - k * u * (1 - u))

    model = dm.CorrectedModel(dm.CorrectedPDE(TIME, equation, data, discrepancy=None), dm.Spline())
    assert model.fit(progress=False).parameters["k"] == pytest.approx(4, rel=1e-3)


def test_the_equation_is_shown_in_the_users_names():
    k = dm.Parameter("k", 1.0)
    data = dm.CorrectedPDE(
        TIME,
        lambda t, u: jacobian(u, t) - k * u * tf.sin(t),
        dm.Observations(GRID, logistic(GRID)),
        coordinates=["day"],
        outputs=["mass"],
    )
    (equation,) = dm.CorrectedModel(data, dm.Spline()).equations
    assert isinstance(equation, sympy.Expr)
    assert "k*mass*sin(day)" in str(equation).replace("mass(day)", "mass")


@pytest.mark.parametrize("place", range(5))
def test_an_exponent_is_fitted_at_any_place_among_the_parameters(place):
    t = np.linspace(0, 4, 30)
    exact = (2.0**-0.6 + 0.6 * 0.5 * t) ** (-1 / 0.6)  # u' = -0.5 u^1.6
    k, n = dm.Parameter("k", 1.0), dm.Parameter("n", 1.0)
    ones = [dm.Parameter(f"one{i}", 1.0, prior=(1.0, 1e-6)) for i in range(3)]
    unknowns = [k, *ones]
    unknowns.insert(place, n)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 4),
        lambda t, u: jacobian(u, t) + ones[0] * ones[1] * ones[2] * k * u**n,
        dm.Observations(t, exact, noise=1e-3),
        discrepancy=None,
        unknowns=unknowns,
    )
    found = dm.CorrectedModel(data, dm.Spline()).fit(progress=False).parameters
    assert [found["k"], found["n"]] == pytest.approx([0.5, 1.6], rel=1e-3)
