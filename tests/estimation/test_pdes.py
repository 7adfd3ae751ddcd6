"""PDEs: the mesh and its budget, the choice between net and spline, and corners."""

import re
from dataclasses import replace

import deepxde as dde
import numpy as np
import pdes
import pytest
from problems import error, fnn, hessian, jacobian
from scipy.optimize import curve_fit
from scripts import on_edge

import deepxde_misspec as dm
from deepxde_misspec.discretization.collocation import scheme
from deepxde_misspec.discretization.collocation.spline import Collocation
from deepxde_misspec.estimation.evidence import negative_log_evidence
from deepxde_misspec.model.fitted import fitter_of
from deepxde_misspec.networks.features import reentrant_corners, strictly_inside
from deepxde_misspec.warnings import DiscretizationWarning

QUIET = {"progress": False}
Rectangle = dde.geometry.Rectangle
SHEET = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
ELL = [[0, 0], [1, 0], [1, -1], [-1, -1], [-1, 1], [0, 1]]
pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")


def cooling(space, waves, count=60, given=True, noise=0.002):
    """A sine that decays slowly, so that only x needs cells. With least squares' rate and error."""

    def exact(x, rate=0.5):
        return np.sin(waves * np.pi * x[:, 0]) * np.exp(-rate * x[:, 1])

    def equation(x, u):
        return jacobian(u, x, j=1) - rate * hessian(u, x) / (waves * np.pi) ** 2

    rng, rate = np.random.default_rng(0), dm.Parameter("rate", 1.0, lower=0)
    x = rng.random((count, 2))
    y = rng.normal(exact(x), noise)
    known = [
        kind(SHEET, lambda x: exact(x)[:, None], on_edge)
        for kind in (dde.icbc.DirichletBC, dde.icbc.IC) * given
    ]
    conditions = [dm.Observations(x, y, noise=noise), *known]
    data = dm.CorrectedTimePDE(SHEET, equation, conditions, 200, 30, 40, discrepancy=None)
    (best,), ((variance,),) = curve_fit(exact, x, y, [0.5], np.full(count, noise), True)
    return dm.CorrectedModel(data, space), best, np.sqrt(variance)


def test_a_mesh_that_stays_too_coarse_names_its_direction_and_a_budget_that_helps():
    model, best, spread = cooling(dm.Spline(max_coefficients=300), 7)
    with pytest.warns(dm.MisspecWarning) as told:
        model.fit(**QUIET)
    (text,) = (str(w.message) for w in told if w.category is DiscretizationWarning)
    assert "too coarse along x, " in text
    most = int(re.search(r"Spline\(max_coefficients=(\d+)\)", text)[1])
    model = cooling(dm.Spline(max_coefficients=most), 7)[0]
    assert abs(model.fit(**QUIET).parameters["rate"] - best) < 0.3 * spread


@pytest.mark.parametrize(("given", "kind"), [(0, ValueError), (1e4, TypeError)])
def test_a_budget_is_a_positive_whole_number(given, kind):
    with pytest.raises(kind, match="`max_coefficients` must be"):
        dm.Spline(max_coefficients=given)


def test_a_coarse_spline_does_not_take_the_place_of_a_better_net(monkeypatch):
    monkeypatch.setattr(scheme.Scheme, "budget", 30)
    monkeypatch.setitem(scheme._NODES, 2, 2)
    model, best, spread = cooling(fnn(2, 16, 16, 1), 2, count=30, noise=0.005)
    report = model.fit(**QUIET)
    assert "spline" not in str(report) and abs(report.parameters["rate"] - best) < 0.5 * spread


def test_a_coarse_spline_does_take_the_place_of_a_worse_net(monkeypatch):
    monkeypatch.setattr(scheme.Scheme, "budget", 300)
    with pytest.warns(dm.MisspecWarning):
        report = cooling(fnn(2, 3, 1), 7)[0].fit(**QUIET, max_steps=30)
    assert "spline" in report.representation and "too coarse along x" in str(report)


def test_the_first_mesh_follows_the_length_scales_of_many_measurements():
    space = fitter_of(cooling(dm.Spline(), 24, count=1500, noise=0.1)[0]).space()
    along_x, along_t = (len(breaks) - 1 for breaks in space.mesh.breaks)
    assert along_x >= 14 and along_t <= 7


def test_the_evidence_of_a_free_profile_is_smooth_in_its_prior():
    """Were the profile taken at its best, each of its coefficients would add to the slope."""
    model = cooling(dm.Spline(), 1, count=150, given=False, noise=0.02)[0]
    model.fit(**QUIET)
    fit = fitter_of(model).latest
    wider = np.where([block.smooths for block in fit.space.blocks], 1.1, 1) * fit.state.noise
    change = negative_log_evidence(fit.space, replace(fit.state, noise=wider))
    assert abs(change - fit.negative_log_evidence) < 1


def test_a_stored_spline_that_does_not_give_its_order_has_the_former_one(monkeypatch, tmp_path):
    described, x = Collocation.description, SHEET.random_points(20)
    with monkeypatch.context() as former:
        former.setitem(scheme._NODES, 2, 3)
        former.setattr(
            Collocation,
            "description",
            lambda self: {k: v for k, v in described(self).items() if k != "nodes"},
        )
        posterior = dm.laplace(cooling(dm.Spline(), 1)[0], 10, **QUIET)
        posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", cooling(dm.Spline(), 1)[0])
    np.testing.assert_array_equal(loaded.predict(x).draws, posterior.predict(x).draws)


def test_two_space_dimensions_and_time_give_the_band_of_least_squares():
    def exact(x, rate=0.1):
        return np.prod(np.sin(np.pi * x[:, :2]), axis=1) * np.exp(-2 * np.pi**2 * rate * x[:, 2])

    def equation(x, u):
        return jacobian(u, x, j=2) - rate * (hessian(u, x) + hessian(u, x, i=1, j=1))

    box = dde.geometry.GeometryXTime(Rectangle([0, 0], [1, 1]), dde.geometry.TimeDomain(0, 1))
    rng, rate = np.random.default_rng(0), dm.Parameter("rate", 1.0, lower=0)
    x = rng.random((100, 3))
    y = rng.normal(exact(x), 0.005)
    conditions = [
        dde.icbc.DirichletBC(box, lambda _: 0, on_edge),
        dde.icbc.IC(box, lambda x: exact(x)[:, None], on_edge),
        dm.Observations(x, y, noise=0.005),
    ]
    data = dm.CorrectedTimePDE(box, equation, conditions, discrepancy=None)
    found = dm.laplace(dm.CorrectedModel(data, dm.Spline()), 4000, **QUIET).parameters["rate"]
    (best,), ((variance,),) = curve_fit(exact, x, y, [0.1], np.full(100, 0.005), True)
    assert abs(found.mean - best) < 0.3 * found.std
    assert found.std == pytest.approx(np.sqrt(variance), rel=0.1)


@pytest.mark.parametrize(
    ("geometry", "corners"),
    [
        (lambda: dde.geometry.Polygon(ELL), [(0, 0)]),
        (lambda: Rectangle([0, 0], [3, 3]) - Rectangle([1, 2], [3, 3]), [(1, 2)]),
        (lambda: Rectangle([0, 1], [3, 2]) | Rectangle([1, 0], [2, 1.5]), [(1, 1), (2, 1)]),
        (
            lambda: Rectangle([0, 0], [3, 3]) - Rectangle([1, 1], [2, 2]),
            [(1, 1), (1, 2), (2, 1), (2, 2)],
        ),
        (lambda: Rectangle([0, 0], [3, 3]) - dde.geometry.Disk([1, 1], 0.5), []),
        (lambda: dde.geometry.Triangle([0, 0], [1, 0], [0, 1]), []),
    ],
)
def test_reentrant_corners_are_found_with_their_cuts_outside(geometry, corners):
    found = reentrant_corners(geometry := geometry())
    assert sorted(map(tuple, found[:, :2].round(3))) == corners
    assert found[:, 4] == pytest.approx(2 / 3)
    for row in found:
        assert not np.any(geometry.inside(np.linspace(row[:2], row[2:4], 50)))


def test_a_point_near_an_edge_is_not_on_it(either_float):
    plate = dde.geometry.Polygon(ELL)
    x = np.array([[-0.25, -0.998], [-0.25, -1], [-0.5, -0.5]], dde.config.real(np))
    assert plate.on_boundary(x).tolist() == [True, True, False]
    assert strictly_inside(plate, x).tolist() == [True, False, False]
    assert not strictly_inside(plate, plate.random_boundary_points(200)).any()


@pytest.mark.slow
def test_a_net_that_cannot_meet_a_condition_stops_and_says_where():
    """Some of DeepXDE's boundary points lie inside this polygon, and only refining drops them."""
    with pytest.warns(dm.MisspecWarning):
        report = pdes.ell()[0].fit(refine=False, **QUIET)
    assert report.status == "stalled" and "DirichletBC 0 the most, near (" in str(report)


@pytest.mark.slow
def test_the_singular_solution_on_an_l_is_followed_and_stored(tmp_path):
    def exact(x):
        angle = (np.arctan2(x[:, 1:], x[:, :1]) - np.pi / 4) % (2 * np.pi) - np.pi / 4
        return np.hypot(x[:, :1], x[:, 1:]) ** (2 / 3) * np.sin(2 / 3 * angle)

    def build():
        edge = dde.icbc.DirichletBC(plate, exact, on_edge)
        data = dde.data.PDE(
            plate, lambda x, u: hessian(u, x) + hessian(u, x, i=1, j=1), edge, 400, 120
        )
        return dm.correct(dde.Model(data, fnn(2, 20, 20, 1)), None)

    plate = dde.geometry.Polygon(ELL)
    model, again, x = build(), build(), plate.random_points(500)
    assert "singularity at (0, 0)" in model.fit(**QUIET).representation
    assert error(model.predict(x), exact(x)) < 1e-3
    again.restore(model.save(tmp_path / "model"))
    np.testing.assert_array_equal(again.predict(x), model.predict(x))
