"""The collocation converges at the order that the theory gives."""

import deepxde as dde
import numpy as np
from problems import jacobian, logistic
from scipy import optimize

import deepxde_misspec as dm
from deepxde_misspec.discretization.code import SOLUTION_VALUES
from deepxde_misspec.discretization.collocation.mesh import Mesh


def test_radau_at_four_points_has_order_five_and_at_the_breaks_seven():
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 1),
        lambda t, u: jacobian(u, t) - 4 * u * (1 - u),
        dm.Observations([0], [0.1]),
        discrepancy=None,
    )
    first, errors = dm.CorrectedModel(data, dm.Spline())._fitter.space(), []
    for cells in (8, 16):
        breaks = np.linspace(0, 1, cells + 1)
        space = first.on(Mesh(first.mesh.form, [breaks], first.mesh.softness))
        start = np.linspace(0.1, 0.85, space.mesh.size)
        values = optimize.root(space.residuals, start, tol=1e-14).x
        points = (np.linspace(0, 1, 401)[:, None], breaks[:, None])
        errors.append(
            [abs(space.evaluator(SOLUTION_VALUES, values, t) - logistic(t)).max() for t in points]
        )
    np.testing.assert_allclose(np.log2(np.divide(*errors)), [5, 7], atol=0.4)
