"""The sparse, bordered problem against the same one solved with dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize

from deepxde_misspec.linalg.banded import Band
from deepxde_misspec.linalg.bordered import Bordered, BorderedJacobian
from deepxde_misspec.linalg.jacobian import Tile
from deepxde_misspec.linalg.linear import Limits

quick = settings(max_examples=15, deadline=None, derandomize=True)
ROWS, COUNT, KEPT = 160, 30, 3


def random_problem(seed, weights=0, folded=False, held=0):
    """Three entries in each row, and a border whose weights have a rank of five."""
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(ROWS), 3)
    columns = (np.arange(ROWS)[:, None] % (COUNT - 2) + np.arange(3)).ravel()
    scale = np.where(np.arange(ROWS) < held, 1e12, 1.0)
    entries = rng.normal(size=len(rows)) * scale[rows]
    low_rank = rng.normal(size=(ROWS, 5)) @ rng.normal(size=(5, weights))
    border = np.hstack([low_rank, rng.normal(size=(ROWS, KEPT))]) * scale[:, None]
    size = COUNT + border.shape[1]
    tile = Tile(slice(0, ROWS), slice(COUNT, size), np.ones((ROWS, 1, 1)), border[:, None])
    band = Band(rows, columns, (ROWS, COUNT), (np.arange(ROWS) >= 60) & folded)
    jacobian = BorderedJacobian(band, entries, [tile], (ROWS, size), 7.0)
    r, p = rng.normal(size=ROWS) * scale, rng.normal(size=size)
    return Bordered(jacobian, KEPT, 5.0), jacobian.dot(np.eye(size)), r, p


@quick
@given(st.integers(0, 99), st.sampled_from([0, 4, 300]), st.booleans(), st.sampled_from([0, 2.0]))
def test_a_step_solves_the_damped_normal_equations(seed, weights, folded, damping):
    linear, dense, r, p = random_problem(seed, weights, folded)
    step, left = linear.move(r, p, damping)
    np.testing.assert_allclose(left, r + dense @ step, atol=1e-8)
    shift = 1 + damping * np.where(np.arange(len(p)) < COUNT, 5, 1)
    np.testing.assert_allclose(dense.T @ left + p + shift * step, 0, atol=1e-7)


@quick
@given(st.integers(0, 99))
def test_rows_of_enormous_weight_act_as_constraints(seed):
    linear, dense, r, p = random_problem(seed, held=20)
    particular = np.linalg.lstsq(dense[:20] / 1e12, -r[:20] / 1e12)[0]
    free = linalg.null_space(dense[:20] / 1e12)
    rest, right = np.vstack([dense[20:], np.eye(len(p))]), np.r_[r[20:], p]
    exact = particular - free @ np.linalg.lstsq(rest @ free, right + rest @ particular)[0]
    np.testing.assert_allclose(linear.step(r, p), exact, atol=1e-8)


@quick
@given(st.integers(0, 99))
def test_a_step_within_limits_is_bounded_least_squares(seed):
    linear, dense, r, p = random_problem(seed)
    lower, upper = np.array([-0.02, -np.inf, 0.0]), np.array([0.03, 0.0, np.inf])
    step, left = linear.move_within(r, p, 0.0, Limits(np.arange(COUNT, len(p)), lower, upper))
    bounds = np.r_[[-np.inf] * COUNT, lower], np.r_[[np.inf] * COUNT, upper]
    exact = optimize.lsq_linear(np.vstack([dense, np.eye(len(p))]), -np.r_[r, p], bounds, "bvls").x
    np.testing.assert_allclose(step, exact, atol=1e-8)
    np.testing.assert_allclose(left, r + dense @ step, atol=1e-8)


def test_covariance_and_degrees_of_freedom():
    linear, dense, _, p = random_problem(0, 300)
    covariance = np.linalg.inv(dense.T @ dense + np.eye(len(p)))
    hat, chosen = np.diag(dense @ covariance @ dense.T), np.arange(len(p)) % 3 == 0
    chosen[:COUNT] = False
    last = np.arange(len(p) - KEPT, len(p))
    np.testing.assert_allclose(linear.covariance(last), covariance[-KEPT:, -KEPT:], atol=1e-10)
    assert linear.determined(chosen) == pytest.approx(np.sum(1 - covariance.diagonal()[chosen]))
    assert linear.leverage([slice(0, 40)]) == pytest.approx(hat[:40].sum())
    assert linear.leverage([slice(40, ROWS)]) == pytest.approx(hat[40:].sum(), rel=0.15)


@pytest.mark.parametrize("columns", [3, 50])
def test_a_wide_band_is_solved_for_few_columns_and_for_many(columns):
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(330), 6)
    places = np.clip(rows * 300 // 330 + rng.integers(-30, 30, len(rows)), 0, 299)
    band, entries = Band(rows, places, (330, 300), np.zeros(330, bool)), rng.normal(size=len(rows))
    matrix, variances = np.zeros((330, 300)), rng.uniform(0, 0.1, 330)
    np.add.at(matrix, (rows, places), entries)
    whole = np.block([[np.diag(variances), matrix], [matrix.T, -0.01 * np.eye(300)]])
    right = rng.normal(size=(630, columns))
    assert 40 <= band.width < 300
    np.testing.assert_allclose(
        whole @ band.factorised(entries, variances, 0.01).solve(right), right, atol=1e-9
    )


def test_a_sparse_factorisation_stands_in_for_a_band_that_is_nearly_empty(monkeypatch):
    rng = np.random.default_rng(0)
    rows, columns = np.r_[0:60, 0:59, 0], np.r_[0:60, 1:60, 40]
    band = Band(rows, columns, (60, 60), np.zeros(60, bool))
    entries, right = rng.normal(size=len(rows)), rng.normal(size=(120, 2))
    banded = band.factorised(entries, np.ones(60), 0.1)
    monkeypatch.setattr("deepxde_misspec.linalg.banded._HOLLOW", 0)
    other = band.factorised(entries, np.ones(60), 0.1)
    np.testing.assert_allclose(other.solve(right), banded.solve(right))
    assert other.log_determinant == pytest.approx(banded.log_determinant)
