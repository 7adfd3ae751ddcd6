"""Diffusion in awkward statements: tiny units, conditions in a transform, a needless s."""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import fnn, hessian, jacobian

import deepxde_misspec as dm
from deepxde_misspec.warnings import SetupWarning

QUIET = {"progress": False}


def box(length, end):
    return dde.geometry.GeometryXTime(
        dde.geometry.Interval(0, length), dde.geometry.TimeDomain(0, end)
    )


def decaying(x, length=1.0, shape=np.sin):
    """Under a diffusivity of 0.1 length²."""
    return shape(np.pi * x[:, :1] / length) * np.exp(-0.1 * np.pi**2 * x[:, 1:])


def heat(diffusivity):
    return lambda x, u: jacobian(u, x, j=1) - diffusivity * hessian(u, x, i=0, j=0)


def slab(length, num_domain=0):
    """With closed walls."""
    rng, geometry = np.random.default_rng(0), box(length, 1)
    x = rng.random((60, 2)) * [length, 1]
    conditions = [
        dde.icbc.IC(geometry, lambda x: decaying(x, length, np.cos), lambda _, on: on),
        dde.icbc.NeumannBC(geometry, lambda x: 0, lambda _, on: on),
        dm.Observations(x, rng.normal(decaying(x, length, np.cos), 0.01), noise=0.01),
    ]
    equation = heat(dm.Parameter("D", 0.5 * length**2, lower=0))
    data = dm.CorrectedTimePDE(geometry, equation, conditions, num_domain, discrepancy=None)
    return dm.CorrectedModel(data, dm.Spline())


@pytest.mark.parametrize("num_domain", [0, 2000])
def test_a_slab_of_micrometres_is_one_of_metres(num_domain):
    large, small = slab(1.0), slab(2e-6, num_domain)
    assert not large.fit(**QUIET).warnings and not small.fit(**QUIET).warnings
    assert large.parameters["D"] == pytest.approx(0.1, abs=0.002)
    assert small.parameters["D"] / 4e-12 == pytest.approx(large.parameters["D"], rel=1e-3)


def test_a_slab_that_is_all_boundary_to_deepxde_is_said_to_be_so():
    with pytest.warns(dm.MisspecWarning) as caught:
        slab(3e-8).fit(max_steps=5, **QUIET)
    assert any(own.category is SetupWarning and "Use units" in str(own.message) for own in caught)


@pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")
def test_a_forecast_keeps_the_conditions_that_a_transform_holds():
    rng, net = np.random.default_rng(0), fnn(2, 20, 20, 1)
    x, equation = rng.random((60, 2)), heat(dm.Parameter("D", 1.0, lower=0))
    net.apply_output_transform(
        lambda x, n: tf.sin(np.pi * x[:, :1]) + x[:, 1:] * x[:, :1] * (1 - x[:, :1]) * n
    )
    seen = dde.icbc.PointSetBC(x, rng.normal(decaying(x), 0.01))
    plain = dde.Model(dde.data.TimePDE(box(1, 1), equation, [seen], 200), net)
    posterior = dm.laplace(dm.correct(plain, discrepancy=None, noise=0.01), **QUIET)
    later = np.array([[0.5, 3.0], [0.1, 2.0]])
    for how in ({"until": 3}, {"data": dde.data.TimePDE(box(1, 3), equation, [], 200)}):
        found = dm.simulate(posterior, draws=10, **how, **QUIET).predict(later)
        np.testing.assert_allclose(found.mean, decaying(later), rtol=0.04)


def rod(net):
    """Exact data of a right equation, at the last time only, with the default s."""
    geometry, x = box(1, 1), np.c_[np.linspace(0, 1, 10), np.ones(10)]
    conditions = [
        dde.icbc.DirichletBC(geometry, lambda x: decaying(x), lambda _, on: on),
        dde.icbc.IC(geometry, lambda x: decaying(x), lambda _, on: on),
        dde.icbc.PointSetBC(x, decaying(x)),
    ]
    equation = heat(dm.Parameter("D", 0.2))
    data = dm.CorrectedTimePDE(geometry, equation, conditions, 40, 20, 10, anchors=x)
    return dm.CorrectedModel(data, net)


@pytest.mark.parametrize("net", [lambda: fnn(2, 16, 16, 1), dm.Spline], ids=["net", "spline"])
def test_a_right_equation_keeps_its_parameter_beside_the_default_s(net, tmp_path):
    model = rod(net())
    assert not model.fit(**QUIET).warnings
    assert model.parameters["D"] == pytest.approx(0.1, rel=1e-3)
    x = np.random.default_rng(0).random((50, 2))
    assert abs(model.predict_discrepancy(x)).max() < 1e-3
    posterior = dm.laplace(model, 10, **QUIET)
    posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", other := rod(net()))
    np.testing.assert_array_equal(loaded.predict(x).draws, posterior.predict(x).draws)
    other.restore(model.save(tmp_path / "model"))
    assert other.parameters == model.parameters
    np.testing.assert_allclose(other.predict(x), model.predict(x), atol=1e-12)
