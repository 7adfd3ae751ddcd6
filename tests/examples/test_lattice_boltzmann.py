from pathlib import Path

import lattice_boltzmann
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

DATA = Path(__file__).parents[3] / "shared" / "data"


def outside_table(name, **options):
    path = DATA / "cavity" / name
    if not path.exists():
        pytest.skip(f"needs the outside data file {path}")
    return np.loadtxt(path, **options)


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.fixture
def stored():
    with np.load(lattice_boltzmann.OUTPUT) as arrays:
        return dict(arrays)


@pytest.mark.parametrize("cells", [40, pytest.param(100, marks=pytest.mark.slow)])
def test_newtonian_flow_matches_ghia(cells):
    y, u, x, v = outside_table("ghia_et_al_1982_lid_driven_cavity.dat", usecols=(0, 1, 6, 7)).T
    flow = lattice_boltzmann.solve(n=1, lid=np.ones_like, cells=cells)
    u_error = np.abs(CubicSpline(flow["y"], flow["u"][40, :])(y) - u).max()
    v_error = np.abs(CubicSpline(flow["x"], flow["v"][:, 40])(x) - v).max()
    print(f"Against Ghia, on {cells} cells: {u_error:.4f} in u, {v_error:.4f} in v")
    assert u_error < 0.02 and v_error < 0.02


def test_stored_flow_matches_finite_elements(stored):
    x, y, u, v, p = outside_table("power_law_fem.csv", delimiter=",", skiprows=1).T
    nodes = np.rint(80 * x).astype(int), np.rint(80 * y).astype(int)
    u_error, v_error = relative_error(stored["u"][nodes], u), relative_error(stored["v"][nodes], v)
    print(f"Against finite elements: {u_error:.2%} in u, {v_error:.2%} in v")
    assert u_error < 0.02 and v_error < 0.02
    below_corners = y <= 0.9
    assert relative_error(stored["p"][nodes][below_corners], p[below_corners]) < 0.01


def test_stored_flow_has_its_grid_walls_and_pressure_origin(stored):
    assert {array.dtype for array in stored.values()} == {np.dtype(np.float32)}
    x = np.linspace(0, 1, 81)
    np.testing.assert_allclose([stored["x"], stored["y"]], [x, x], atol=1e-7)
    u, v, p = stored["u"], stored["v"], stored["p"]
    assert u.shape == v.shape == p.shape == (81, 81)
    np.testing.assert_allclose(u[:, -1], 1 - np.cosh(10 * (x - 0.5)) / np.cosh(5), atol=1e-7)
    assert not np.any([u[0], u[-1], u[:, 0], v[0], v[-1], v[:, 0], v[:, -1]])
    assert p[40, 40] == pytest.approx(0, abs=1e-12)


def test_stored_flow_is_nearly_divergence_free(stored):
    u_x = CubicSpline(stored["x"], stored["u"], axis=0)(stored["x"], 1)
    v_y = CubicSpline(stored["y"], stored["v"], axis=1)(stored["y"], 1)
    assert relative_error(-v_y[1:-1, 1:-1], u_x[1:-1, 1:-1]) < 0.01


def test_unsteady_flow_is_refused():
    with pytest.raises(RuntimeError, match="raise max_time"):
        lattice_boltzmann.solve(cells=20, max_time=2)


@pytest.mark.slow
def test_stored_flow_is_what_the_solver_makes(stored):
    flow = lattice_boltzmann.solve()
    assert flow.keys() == stored.keys()
    for name, array in flow.items():
        np.testing.assert_allclose(stored[name], array, atol=2e-6, err_msg=name)
