"""An orthogonal discrepancy leaves the parameters at their best fit as written."""

import deepxde as dde
import numpy as np
import pytest
import sympy
from scipy.optimize import least_squares

import deepxde_misspec as dm

pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")
T = np.linspace(0, 3, 50)
Y = np.random.default_rng(0).normal(2 / (2 * np.exp(T) - 1), 0.005)  # u' = -u - u² / 2
BEST = least_squares(lambda p: (2 * np.exp(-p[0] * T) - Y) / 0.005, [1.0])
ERROR = 1 / np.linalg.norm(BEST.jac)


def decay(net, orthogonal=True):
    k, domain = dm.Parameter("k", 0.3), dde.geometry.TimeDomain(0, 3)
    data = dm.CorrectedPDE(
        domain,
        lambda t, u: dde.grad.jacobian(u, t) + k * u,
        [
            dde.icbc.IC(domain, lambda t: 2, lambda t, on: on),
            dm.Observations(T, Y, noise="unknown"),
        ],
        60,
        2,
        discrepancy=dm.Discrepancy(lambda t, u: {"u": u}, orthogonal=orthogonal),
    )
    return dm.CorrectedModel(data, net)


def require_pinned(posterior, slack, error=None):
    k, u = posterior.parameters["k"], np.array([0.5, 1.0, 1.5])
    assert k.mean == pytest.approx(BEST.x[0], abs=0.6 * ERROR)
    error = error or ERROR * posterior.noise["Observations 1"].mean / 0.005
    assert k.std == pytest.approx(error, rel=slack)
    whole = posterior.function()(u)[:, 0] + k * u
    assert np.all(abs(whole.mean - u - u**2 / 2) < 4 * whole.std) and whole.std.max() < 0.05


def test_parameters_stay_and_a_formula_frees_them(tmp_path):
    assert "could do what k can" in decay(dm.Spline(), False).fit(progress=False).notes[0]
    model = decay(dm.Spline())
    model.fit(progress=False)
    assert model.parameters["k"] == pytest.approx(BEST.x[0], abs=0.1 * ERROR)
    restored = decay(dm.Spline())
    restored.restore(model.save(tmp_path / "model"))
    require_pinned(dm.laplace(restored), 0.2)
    law = dm.discover(model, engine="sums", candidates=3, progress=False)[0]
    # The constants trade against k, so the whole loss is formed for each of their joint draws.
    u = np.array([0.5, 1.5])
    term = sympy.lambdify(["u", *law.constants], law.template)
    drawn = term(u, *(constant.draws[:, None] for constant in law.constants.values()))
    loss = np.mean(drawn + law.parameters["k"].draws[:, None] * u, axis=0)
    assert loss == pytest.approx(u + u**2 / 2, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("spline", [True, False])
def test_every_posterior_keeps_them(spline):
    model = decay(dm.Spline() if spline else dde.nn.FNN([1, 24, 24, 1], "tanh", "Glorot normal"))
    model.fit(refine=False, progress=False)
    # A net alone holds a wrong equation loosely, which widens the band of the first fit.
    require_pinned(first := dm.laplace(model), 0.2 if spline else 0.5)
    error = first.parameters["k"].std
    require_pinned(dm.ensemble(model, 40, progress=False), 0.3, error)
    require_pinned(dm.hmc(model, progress=False), 0.2, error)
    assert dm.check(model, progress=False).misspecified
