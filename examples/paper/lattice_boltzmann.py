"""Reference solution for the lid-driven cavity of a power-law fluid, by lattice Boltzmann.

    python examples/paper/lattice_boltzmann.py

remakes ``cavity_flow.npz`` beside this file. In units U = L = rho = 1 the viscosity is
0.01 |S|^(n - 1), where S = grad u + grad u^T and |S| = sqrt(S:S / 2).

The scheme is D2Q9 with two relaxation times, the incompressible equilibrium and walls half a cell
outside the outermost nodes. The lid moves 0.1 cells a step, against the paper's 0.01: that takes a
tenth of the steps, and with this equilibrium the steady flow is incompressible at either speed.
"""

import argparse
from pathlib import Path

import numpy as np

OUTPUT = Path(__file__).with_name("cavity_flow.npz")

CONSISTENCY = 0.01
LATTICE_SPEED = 0.1
# The errors of a steady flow depend on (tau_even - 1/2)(tau_odd - 1/2), not on each time alone.
# Holding that product fixed keeps the walls in place however the viscosity varies. 1/8 lies
# between the values that are best for advection (1/12) and for the walls of a channel (3/16).
MAGIC = 1 / 8
# The shear rate vanishes in the bottom corners, where zero viscosity would make tau_odd infinite.
MIN_SHEAR_RATE = 1e-3

C = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (-1, 1), (-1, 0), (0, -1), (-1, -1), (1, -1)])
CX, CY = C.T
WEIGHTS = np.array([16, 4, 4, 1, 1, 4, 4, 1, 1]) / 36
OPPOSITE = np.array([0, 5, 6, 7, 8, 1, 2, 3, 4])
# Populations to (density, u, v), and to the two components of the traceless momentum flux.
CONSERVED = np.array([np.ones(9), CX, CY])
TRACELESS = np.array([(CX**2 - CY**2) / 2, CX * CY])
# w (density + 3 c.u + 9/2 (c.u)^2 - 3/2 u.u), as a matrix on (density, u, v, uu, uv, vv).
EQUILIBRIUM = WEIGHTS[:, None] * np.column_stack(
    [np.ones(9), 3 * CX, 3 * CY, 4.5 * CX**2 - 1.5, 9 * CX * CY, 4.5 * CY**2 - 1.5]
)


def smooth_lid(x):
    """The paper's lid velocity, which falls to zero at the corners."""
    return 1 - np.cosh(10 * (x - 0.5)) / np.cosh(5)


def solve(n=1.5, lid=smooth_lid, cells=100, points=81, tolerance=1e-6, max_time=200):
    """Steady flow of power-law index `n` under the lid velocity `lid(x)`, on `cells`^2 nodes.

    Returns a dict of x and y, shape (points,), even on [0, 1], and of u, v and p, shape
    (points, points), indexed [ix, iy]. The pressure is zero at the centre; it is singular at the
    two top corners, where its values depend on `cells`.
    """
    p, u, v = march_to_steady_state(n, lid, cells, tolerance, max_time)
    x = np.linspace(0, 1, points)
    to_grid, to_centre = cubic_weights(x, cells), cubic_weights([0.5], cells)
    p = p - to_centre @ p @ to_centre.T
    p, u, v = (to_grid @ field @ to_grid.T for field in (p, u, v))
    for velocity in (u, v):
        velocity[[0, -1], :] = velocity[:, [0, -1]] = 0
    u[:, -1] = lid(x)
    return {"x": x, "y": x.copy(), "u": u, "v": v, "p": p}


def march_to_steady_state(n, lid, cells, tolerance, max_time):
    """(p, u, v) at the cell centres, once none changes by `tolerance` in a unit of time."""
    source, push = streaming(lid, cells)
    steps_per_time = round(cells / LATTICE_SPEED)
    units = np.array([3 * LATTICE_SPEED**2, LATTICE_SPEED, LATTICE_SPEED])[:, None]
    # The equilibrium is linear in the density, so the populations can be counted from rest.
    f = np.zeros((9, cells**2))
    tau = np.ones(cells**2)
    fields = np.zeros((3, cells**2))
    for time in range(max_time):
        for step in range(steps_per_time):
            # A sudden start would launch sound waves that outlast the flow's own transient.
            ramp = np.sin(np.pi / 2 * min((time + step / steps_per_time) / 2, 1)) ** 2
            f, tau = collide(f, tau, n, cells)
            f = f.take(source) + ramp * push
        previous, fields = fields, CONSERVED @ f / units
        change = np.abs(fields - previous).max()
        if change < tolerance:
            return fields.reshape(3, cells, cells)
        if not np.isfinite(change):
            raise RuntimeError(f"The flow blew up on {cells} x {cells} cells; use more cells.")
    raise RuntimeError(f"The flow still changes by {change:.1e} at t = {max_time}; raise max_time.")


def collide(f, tau, n, cells):
    """Relax the populations `f`, shape (9, nodes); return them and the new even relaxation time."""
    density, u, v = CONSERVED @ f
    excess = f - EQUILIBRIUM @ np.array([density, u, v, u * u, u * v, v * v])

    # The excess momentum flux is -tau S / 3. Taking tau from the step before avoids an iteration
    # at each node, and is exact once the flow is steady.
    normal, shear = TRACELESS @ excess
    shear_rate = 3 * np.sqrt(normal**2 + shear**2) / tau * (cells / LATTICE_SPEED)
    viscosity = CONSISTENCY * np.maximum(shear_rate, MIN_SHEAR_RATE) ** (n - 1)
    tau = 0.5 + 3 * cells * LATTICE_SPEED * viscosity

    even, odd = 1 / tau, 1 / (0.5 + MAGIC / (tau - 0.5))
    return f - (even + odd) / 2 * excess - (even - odd) / 2 * excess[OPPOSITE], tau


def streaming(lid, cells):
    """Each population's flat index one step earlier, and what the lid adds to it; (9, nodes)."""
    shape = (9, cells, cells)
    k, i, j = np.indices(shape)
    from_i, from_j = i - CX[k], j - CY[k]
    inside = (from_i >= 0) & (from_i < cells) & (from_j >= 0) & (from_j < cells)
    # What would come through a wall is the node's own opposite population, bounced back.
    origin = np.where(inside, (k, from_i, from_j), (OPPOSITE[k], i, j))
    # The lid is sampled where each link crosses it, which is second order and conserves mass.
    crossing = (i + 0.5 - CX[k] / 2) / cells
    push = (from_j == cells) * 6 * WEIGHTS[k] * CX[k] * LATTICE_SPEED * lid(crossing)
    return np.ravel_multi_index(origin, shape).reshape(9, -1), push.reshape(9, -1)


def cubic_weights(targets, cells):
    """The matrix that takes values at the cell centres to `targets`, by the nearest four."""
    weights = np.zeros((len(targets), cells))
    for row, position in zip(weights, np.asarray(targets) * cells - 0.5):
        nodes = np.arange(4) + np.clip(int(position) - 1, 0, cells - 4)
        row[nodes] = np.linalg.inv(np.vander(nodes - position))[-1]
    return weights


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    np.savez_compressed(OUTPUT, **{name: a.astype(np.float32) for name, a in solve().items()})
    print(f"Wrote {OUTPUT}")
