"""The density that `hmc` samples on the integrator."""

import numpy as np
import pytest

import deepxde_misspec as dm
from deepxde_misspec.posterior.shooting.density import Density

T = np.linspace(0, 4, 12)


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize(
    "known",
    [{}, {"lower": 0}, {"upper": 3}, {"lower": 0, "upper": 3}, {"lower": 0, "prior": (1, 0.3)}],
    ids=str,
)
def test_the_prior_completes_the_squares_and_has_its_slope(known, logarithmic, monkeypatch):
    table = {"t": T, "x": np.random.default_rng(0).normal(np.exp(-T), 0.05)}
    model = dm.ode("dx/dt = -k*x", table, parameters={"k": dm.Parameter("k", 1.0, **known)})
    fit = dm.laplace(model, progress=False).solved.fit
    mask = fit.objective.transform.has_prior | logarithmic
    monkeypatch.setattr("deepxde_misspec.posterior.shooting.density.logarithmic", lambda _: mask)
    density, errors, z = Density(fit), fit.minimum.errors, fit.point.z + 0.4

    def cost(z):
        """Of z, less what the measurements give."""
        point = density.at(z, errors, fit.tolerance)
        whole = density.squares(point, errors).cost - np.log(point.slopes[~mask]).sum()
        return whole - density.weighted(point, errors).cost

    found, gradient = density.prior(density.at(z, errors, fit.tolerance))
    stated = z[density.transform.has_prior]
    assert found + stated @ stated / 2 == pytest.approx(cost(z), abs=1e-9)
    slopes = [(cost(z + step) - cost(z - step)) / 2e-4 for step in 1e-4 * np.eye(len(z))]
    np.testing.assert_allclose(gradient, slopes, atol=1e-6)
