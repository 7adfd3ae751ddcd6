"""B-spline bases and collocation points, against SciPy's splines and exact integrals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from deepxde_misspec.linalg.bsplines import Basis, nodes, subdivided

quick = settings(max_examples=25, deadline=None, derandomize=True)


def random_spline(seed, degree, repeats):
    rng = np.random.default_rng(seed)
    basis = Basis(np.cumsum(rng.uniform(0.1, 1, 6)), degree, min(repeats, degree + 1))
    x = rng.uniform(basis.breaks[0], basis.breaks[-1], 30)
    return basis, rng.normal(size=basis.size), x, rng


def evaluate(basis, coefficients, x, order=0):
    indices, values = basis.at(x, order)
    return np.sum(values * coefficients[indices], axis=2)


@quick
@given(st.integers(0, 99), st.integers(1, 7), st.integers(1, 4))
def test_values_and_derivatives_are_scipys(seed, degree, repeats):
    basis, coefficients, x, _ = random_spline(seed, degree, repeats)
    exact = BSpline(basis.knots, coefficients, degree)
    for order, found in enumerate(evaluate(basis, coefficients, x, min(degree, 4))):
        np.testing.assert_allclose(found, exact(x, order), 1e-9, 1e-9)


@quick
@given(st.integers(0, 99), st.integers(1, 7), st.integers(1, 4))
def test_a_finer_basis_holds_the_same_spline(seed, degree, repeats):
    basis, coefficients, x, rng = random_spline(seed, degree, repeats)
    finer = Basis(subdivided(basis.breaks, rng.integers(1, 5, 5)), degree, basis.repeats)
    carried = evaluate(finer, basis.onto(finer) @ coefficients, x)
    np.testing.assert_allclose(carried, evaluate(basis, coefficients, x), atol=1e-12)


@pytest.mark.parametrize("cells", [3, 40])
def test_roughness_is_the_integral_of_a_squared_derivative_on_any_mesh(cells):
    basis = Basis(np.linspace(0, 1, cells + 1) ** 2, 4, 3)
    x = np.linspace(0, 1, 4000) ** 2
    design = BSpline.design_matrix(x, basis.knots, 4).toarray()
    rows = basis.roughness(2) @ np.linalg.lstsq(design, 1 + 2 * x + 3 * x**2)[0]
    assert len(rows) == basis.size and rows[:2] == pytest.approx([1 / 3, 2 / 3])
    assert np.sum(rows[2:] ** 2) == pytest.approx(36)


@pytest.mark.parametrize("radau", [False, True])
def test_the_points_integrate_polynomials_and_stay_inside_their_cells(radau):
    breaks = np.array([0, 0.1, 0.5, 0.6, 1])
    x, weights = nodes(breaks, 3, radau, (1, 2))
    assert np.bincount(np.searchsorted(breaks, x, "right")).tolist() == [0, 4, 3, 3, 5]
    power = 4 if radau else 5
    assert weights @ x**power == pytest.approx(1 / (power + 1), rel=1e-6)
