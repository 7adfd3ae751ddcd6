"""A net that breaks its equation between the collocation points is found out."""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import fnn, hessian, jacobian

import deepxde_misspec as dm
from deepxde_misspec.estimation.off_points import points_between
from deepxde_misspec.lack_of_fit import hypotheses

pytestmark = pytest.mark.usefixtures("by_collocation")

QUIET = {"progress": False}


def rod(extra, points):
    """u = sin 2x, with `extra` times x wrongly added to its equation."""
    x = np.linspace(0, 1, 21)
    measured = dm.Observations(x, np.random.default_rng(0).normal(np.sin(2 * x), 1e-3), noise=1e-3)
    data = dm.CorrectedPDE(
        dde.geometry.Interval(0, 1),
        lambda x, u: hessian(u, x) + 4 * tf.sin(2 * x) - extra * x,
        [measured],
        points,
        discrepancy=None,
    )
    return dm.CorrectedModel(data, fnn(1, 16, 16, 1))


@pytest.fixture
def no_spline(monkeypatch):
    """As for a geometry that has none."""
    monkeypatch.setattr(hypotheses.Hypotheses, "_as_spline", lambda *_: None)


def test_a_fit_that_slips_between_the_points_says_so():
    with pytest.warns(dm.MisspecWarning, match="Between the collocation points.*equation 0"):
        report = rod(1, 3).fit(refine=False, **QUIET)
    assert report.misfit["Observations 0"] < 1.5e-3 and report.misfit["equation 0"] < 0.01
    assert not rod(0, 30).fit(refine=False, **QUIET).warnings


@pytest.mark.parametrize("extra", [0, 1])
def test_check_adds_points_until_it_can_decide(extra, no_spline):
    model = rod(extra, 2)
    result = dm.check(model, **QUIET)
    assert result.conclusive and result.misspecified == bool(extra)
    assert len(result.points) > 2 and len(model.data.train_x_all) == 2


def test_check_is_inconclusive_if_the_net_still_slips(monkeypatch, no_spline):
    monkeypatch.setattr(hypotheses, "_REFINEMENTS", 0)
    with pytest.warns(dm.MisspecWarning, match="inconclusive. Between the collocation points"):
        assert not dm.check(rod(1, 2), **QUIET).conclusive


def test_new_points_keep_to_the_geometry_and_to_the_region_of_the_old_ones():
    ring = dde.geometry.Disk([0, 0], 1) - dde.geometry.Disk([0, 0], 0.5)
    anchors = ring.random_points(60, "Hammersley")
    anchors = anchors[anchors[:, 0] > 0]
    data = dm.CorrectedPDE(
        ring, lambda x, u: jacobian(u, x, j=0), [], anchors=anchors, discrepancy=None
    )
    new = points_between(dm.CorrectedModel(data, fnn(2, 4, 1))._fitter.space(), 300)
    assert 250 < len(new) <= 300 and ring.inside(new).all() and (new[:, 0] > 0).all()
    assert not (new[:, None] == anchors).all(axis=2).any()


def test_a_table_that_holds_only_the_problems_own_points_is_not_an_error():
    table = dict.fromkeys(np.linspace(0, 1, 21), 0.0)
    data = dm.CorrectedPDE(
        dde.geometry.Interval(0, 1),
        lambda x, u, source: jacobian(u, x) - 1 - source,
        [dm.Observations(list(table), list(table))],
        anchors=np.array(list(table))[:, None],
        auxiliary_var_function=lambda points: np.array([[table[x]] for x in points[:, 0]]),
        discrepancy=None,
    )
    assert not dm.CorrectedModel(data, fnn(1, 8, 1)).fit(**QUIET).warnings
