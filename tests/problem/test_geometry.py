"""Geometries whose boxes are wrong in DeepXDE, or that need what NumPy 2.5 has removed."""

import deepxde as dde
import numpy as np
import pytest
from deepxde.geometry import Disk, Ellipse, Polygon, Rectangle, StarShaped, Triangle, geometry_2d
from problems import fnn, hessian

import deepxde_misspec as dm
from deepxde_misspec.problem.geometry import bounding_box
from deepxde_misspec.problem.pde import contains

pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")

CORNERS = [[0, 0], [2, 0], [0, 2]]
ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
CURVED = {
    "ellipse": lambda: Ellipse([1, -1], 2, 0.5),
    "turned": lambda: Ellipse([1, -1], 2, 0.5, 1.0),
    "star": lambda: StarShaped([0, 1], 1, [0, -0.3], [-0.2, 0]),
    "union": lambda: Ellipse([0, 0], 2, 0.5) | Disk([-1, 0], 1),
    "difference": lambda: Ellipse([0, 0], 2, 0.5) - Disk([0, 0], 0.3),
    "intersection": lambda: Ellipse([0, 0], 2, 0.5) & Rectangle([0, -1], [3, 1]),
}


@pytest.fixture
def new_numpy(monkeypatch):
    cross = np.cross

    def refusing(a, b, **options):
        if 2 in (np.shape(a)[-1], np.shape(b)[-1]):
            raise ValueError("Both input arrays must be (arrays of) 3-dimensional vectors")
        return cross(a, b, **options)

    monkeypatch.setattr(np, "cross", refusing)


def poisson(k):
    """Solved by u = x² + y² where k = 0.5."""
    return lambda x, u: k * (hessian(u, x, i=0, j=0) + hessian(u, x, i=1, j=1)) - 2


def bowl(x):
    return np.sum(x**2, axis=1, keepdims=True)


@pytest.mark.parametrize("name", CURVED)
def test_the_whole_of_a_curved_geometry_is_inside_it(name):
    geometry, points = CURVED[name](), np.random.default_rng(0).uniform(-4, 4, (20_000, 2))
    inside = geometry.inside(points)
    assert inside.sum() > 300 and np.array_equal(contains(geometry, points), inside)
    timed = dde.geometry.GeometryXTime(geometry, dde.geometry.TimeDomain(0, 3))
    low, high = bounding_box(timed)
    assert np.all((low[:2] <= points[inside]) & (points[inside] <= high[:2]))
    assert (low[2], high[2]) == (0, 3)


def test_the_box_of_an_ellipse_touches_it():
    ellipse = CURVED["turned"]()
    edge = ellipse.uniform_boundary_points(5000)
    np.testing.assert_allclose(bounding_box(ellipse), [edge.min(0), edge.max(0)], atol=1e-4)


def test_only_measurements_beyond_an_ellipse_are_warned_of():
    points = np.array([[1.9, 0], [-1.9, 0], [0, -0.4], [0, -0.6]])
    seen = dm.Observations(points, bowl(points))
    with pytest.warns(dm.warnings.SetupWarning, match=r"^1 of the points.*-0\.6"):
        dm.CorrectedPDE(Ellipse([0, 0], 2, 0.5), poisson(0.5), [seen], 10)


def test_polygons_know_their_points_without_numpys_plane_cross_product(new_numpy):
    points = np.random.default_rng(0).uniform(-0.5, 2.5, (500, 2))
    positive, beyond = (points > 0).all(axis=1), np.linalg.norm(points - 0.5, axis=1) > 0.3
    in_triangle = positive & (points.sum(axis=1) < 2)
    in_ell = positive & (points.max(axis=1) < 2) & (points.min(axis=1) < 1)
    assert np.array_equal(contains(Triangle(*CORNERS), points), in_triangle)
    assert np.array_equal(contains(Polygon(ELL) - Disk([0.5, 0.5], 0.3), points), in_ell & beyond)
    assert geometry_2d.np is np


def test_a_model_on_a_triangle_is_corrected_without_it(new_numpy):
    triangle, k = Triangle(*CORNERS), dm.Parameter("k", 1.0)
    points = triangle.random_points(12)
    edge = dde.icbc.DirichletBC(triangle, bowl, lambda _, on: on)
    data = dde.data.PDE(
        triangle, poisson(k), [edge, dde.icbc.PointSetBC(points, bowl(points))], 40, 20
    )
    model = dm.correct(dde.Model(data, fnn(2, 12, 1)), None)
    model.fit(tolerance=1e-3, progress=False)
    assert model.parameters["k"] == pytest.approx(0.5, rel=0.01)


def test_a_problem_on_a_polygon_has_its_points_and_its_normals_without_it(new_numpy):
    ell, k = Polygon(ELL), dm.Parameter("k", 1.0)
    points = np.random.default_rng(0).random((12, 2))

    def is_far(x):  # on one of the two far edges, and at no corner
        return np.isclose(x.max(), 2) and 0 < x.min() < 1

    flux = dde.icbc.NeumannBC(ell, lambda x: 4.0, lambda x, on: on and is_far(x))
    seen = dm.Observations(points, bowl(points))
    data = dm.CorrectedPDE(ell, poisson(k), [flux, seen], 200, 20, num_test=9, discrepancy=None)
    model = dm.CorrectedModel(data, fnn(2, 12, 1))
    assert data.num_bcs[0] > 1
    model.fit(tolerance=1e-3, progress=False)
    assert model.parameters["k"] == pytest.approx(0.5, rel=0.01)
