"""The factored algebra and the prior's map, against the same things done with dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from deepxde_misspec.discretization.prior import quantile_table
from deepxde_misspec.linalg import cholesky
from deepxde_misspec.linalg.dense import linearise
from deepxde_misspec.linalg.jacobian import Jacobian, Tile

quick = settings(max_examples=20, deadline=None, derandomize=True)


def random_jacobian(seed, rows, width):
    """Two blocks of rows and two layers, with one tile missing."""
    rng = np.random.default_rng(seed)
    blocks = [slice(0, 3), slice(3, 3 + rows)]
    layers = [(slice(0, width**2), (width, width)), (slice(width**2, width**2 + 6), (3, 2))]
    tiles, dense = [], np.zeros((3 + rows, width**2 + 6))
    for block, (span, shape), uses in zip(
        [blocks[0], blocks[1], blocks[1]], [layers[0], *layers], (1, 2, 3)
    ):
        left, right = (rng.normal(size=(block.stop - block.start, uses, n)) for n in shape)
        tiles.append(Tile(block, span, left, right))
        dense[block, span] = np.einsum("nka,nkb->nab", left, right).reshape(len(left), -1)
    return Jacobian(tiles, dense.shape), dense, blocks, rng


@quick
@given(
    st.integers(0, 99), st.integers(1, 40), st.sampled_from([2, 4, 40]), st.sampled_from([0, 7.0])
)
def test_a_step_solves_the_damped_normal_equations(seed, rows, width, damping):
    jacobian, dense, _, rng = random_jacobian(seed, rows, width)
    r, p = rng.normal(size=(len(dense), 2)), rng.normal(size=(dense.shape[1], 2))
    linear = linearise(jacobian)
    steps = linear.step(r, p, damping)
    np.testing.assert_allclose(
        dense.T @ (r + dense @ steps) + p + (1 + damping) * steps, 0, atol=1e-8
    )
    np.testing.assert_allclose(linear.step(r[:, 0], p[:, 0], damping), steps[:, 0], atol=1e-10)
    for anchor in (p[:, 0], 0 * p[:, 0]):
        step, left = linear.move(r[:, 0], anchor, damping)
        np.testing.assert_allclose(left, r[:, 0] + dense @ step, atol=1e-8)
        np.testing.assert_allclose(dense.T @ left + anchor + (1 + damping) * step, 0, atol=1e-8)


@quick
@given(st.integers(0, 99), st.integers(1, 70))
def test_cholesky_inverts_a_shifted_matrix_and_refuses_an_indefinite_one(seed, size):
    root = np.random.default_rng(seed).normal(size=(size, 3))
    gram = root @ root.T
    lower, expected = cholesky.factor(gram, 2.0), np.linalg.inv(gram + 2 * np.eye(size))
    np.testing.assert_allclose(cholesky.inverse(lower), expected, atol=1e-12)
    for right in (root, root[:, 0]):
        np.testing.assert_allclose(cholesky.solve(lower, right), expected @ right, atol=1e-12)
    assert cholesky.factor(gram, -2 * np.trace(gram)) is None
    assert np.array_equal(gram, root @ root.T)


@quick
@given(st.integers(0, 99), st.integers(1, 40))
def test_degrees_of_freedom_in_either_space(seed, rows):
    jacobian, dense, (top, rest), _ = random_jacobian(seed, rows, 4)
    linear = linearise(jacobian)
    covariance = np.linalg.inv(dense.T @ dense + np.eye(22))
    hat, unit = dense @ covariance @ dense.T, np.isin(np.arange(22), [17, 19, 21])
    assert linear.freedom == pytest.approx(np.trace(hat))
    assert linear.leverage([top]) == pytest.approx(np.trace(hat[top, top]))
    assert linear.coupling([top]) == pytest.approx(np.sum(hat[top, rest] ** 2))
    assert linear.determined(unit) == pytest.approx(np.sum(1 - covariance.diagonal()[unit]))
    np.testing.assert_allclose(
        linear.covariance(np.array([1, 20])), covariance[np.ix_([1, 20], [1, 20])], atol=1e-10
    )
    values, vectors = linear.directions(0.01)
    np.testing.assert_allclose(dense.T @ dense @ vectors, vectors * values, atol=1e-8)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (-1, 2), (9, 12)])
def test_a_parameters_table_holds_the_quantiles_of_its_truncated_prior(bounds):
    table = quantile_table(stats.norm(), *bounds)
    expected = stats.truncnorm(*bounds).ppf(stats.norm.cdf([-2, 0, 2]))
    np.testing.assert_allclose(table[[500, 700, 900]], expected, atol=1e-9)
    assert bounds[0] <= table[0] and table[-1] <= bounds[1]
