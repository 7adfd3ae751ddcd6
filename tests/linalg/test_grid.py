"""The factorisations for several dimensions, against dense matrices."""

import numpy as np
import pytest
from scipy import linalg

from deepxde_misspec.linalg import dissection, slabs
from deepxde_misspec.linalg.bordered import Bordered, BorderedJacobian
from deepxde_misspec.linalg.grid import Grid
from deepxde_misspec.linalg.jacobian import Tile
from deepxde_misspec.linalg.kriging import variogram

KEPT, UNIT, STIFFNESS = 3, 7.0, 5.0


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(dissection, "_LEAF", 12)


def marching(width, steps, held_steps):
    """An implicit scheme on a ring, whose last `held_steps` are constraints, and 40 sensors."""
    rng, place = np.random.default_rng(0), np.arange(width * steps).reshape(width, steps)
    before = place[:, np.maximum(np.arange(steps) - 1, 0)]
    columns = np.stack([place, np.roll(place, 1, 0), np.roll(place, -1, 0), before], -1)
    columns = columns[:, steps - held_steps :].reshape(-1, 4)
    held = np.arange(len(columns) + 40) < len(columns)
    columns = np.vstack([columns, rng.choice(columns, 40)])
    cells = np.column_stack(np.unravel_index(place.ravel(), place.shape))
    rows = np.repeat(np.arange(len(columns)), 4)
    return Grid(rows, columns.ravel(), (len(columns), place.size), cells, held, True)


def problem(grid, weight):
    rng, (count, size) = np.random.default_rng(1), grid.shape
    scale = np.where(grid.held, weight, 1.0)
    entries = (rng.normal(size=(count, 4)) + [6, 0, 0, 0]) * scale[:, None]
    border = rng.normal(size=(count, 1, KEPT)) * scale[:, None, None]
    tile = Tile(slice(0, count), slice(size, size + KEPT), np.ones((count, 1, 1)), border)
    jacobian = BorderedJacobian(grid, entries.ravel(), [tile], (count, size + KEPT), UNIT)
    r, p = rng.normal(size=count) * scale, rng.normal(size=size + KEPT)
    return Bordered(jacobian, KEPT, STIFFNESS), jacobian.dot(np.eye(len(p))), r, p


@pytest.mark.parametrize("damping", [0, 2.0])
@pytest.mark.parametrize("held_steps", [3, 8, 9])  # with 3, most columns are in no row
def test_a_step_solves_the_damped_normal_equations(held_steps, damping):
    linear, dense, r, p = problem(marching(11, 9, held_steps), 30.0)
    step, left = linear.move(r, p, damping)
    np.testing.assert_allclose(left, r + dense @ step, atol=1e-9)
    shift = 1 + damping * np.where(np.arange(len(p)) < 99, STIFFNESS, 1)
    np.testing.assert_allclose(dense.T @ left + p + shift * step, 0, atol=1e-7)
    np.testing.assert_allclose(linear.step(r, p, damping), step)
    precision = dense.T @ dense + np.eye(len(p))
    assert sum(linear.log_determinants()) == pytest.approx(np.linalg.slogdet(precision)[1])
    hat = np.trace(dense[-40:] @ np.linalg.solve(precision, dense[-40:].T))
    assert linear.leverage([slice(len(r) - 40, len(r))]) == pytest.approx(hat)


@pytest.mark.parametrize(("held_steps", "hollow"), [(8, 0), (9, 0), (9, 100)])
def test_rows_of_enormous_weight_act_as_constraints(held_steps, hollow, monkeypatch):
    """With 9 steps held nothing is free, and slabs serve: by a sparse LU, or as bands."""
    monkeypatch.setattr(slabs, "_HOLLOW", hollow)
    grid = marching(11, 9, held_steps)
    (linear, dense, r, p), held = problem(grid, 1e14), grid.held
    particular = np.linalg.lstsq(dense[held] / 1e14, -r[held] / 1e14)[0]
    free = linalg.null_space(dense[held] / 1e14)
    rest, right = np.vstack([dense[~held], np.eye(len(p))]), np.r_[r[~held], p]
    exact = particular - free @ np.linalg.lstsq(rest @ free, right + rest @ particular)[0]
    step, left = linear.move(r, p)
    np.testing.assert_allclose(step, exact, atol=1e-6)
    # What is left in the held rows gives their multipliers, which the mesh's adjoint needs.
    np.testing.assert_allclose(dense.T @ left + p + step, 0, atol=1e-4)
    volume = 2 * np.log(linalg.svdvals(dense[held])).sum()
    volume += np.linalg.slogdet((rest @ free).T @ (rest @ free))[1]
    assert sum(linear.log_determinants()) == pytest.approx(volume, abs=1e-4)
    assert ("dissection" in vars(grid)) == (held_steps == 8)


@pytest.mark.parametrize("solver", ["dissection", "slabs"])
def test_memory_and_work_grow_linearly_with_the_number_of_time_steps(solver):
    short, long = (getattr(marching(12, steps, steps), solver) for steps in (200, 800))
    assert long.bytes < 4.4 * short.bytes and long.operations < 4.4 * short.operations


def test_scattered_values_show_their_length_scales_and_their_noise():
    rng = np.random.default_rng(0)
    points, lengths = rng.uniform(0, [10, 200], (900, 2)), np.array([0.7, 50])
    waves = np.cos(points / lengths @ rng.normal(size=(2, 500)) + rng.uniform(0, 7, 500))
    found = variogram(points, rng.normal(waves.sum(axis=1) / np.sqrt(250), 0.1))
    assert found.lengths == pytest.approx(lengths, rel=0.15)
    assert found.noise == pytest.approx(0.1, rel=0.1) and found.gain > 100
    assert variogram(points, rng.normal(size=900)).gain < 10
