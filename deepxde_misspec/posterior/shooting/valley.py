"""Move Gaussian draws into a curved valley of the posterior.

A draw should leave the residuals that the linearised problem gives it. Gauss-Newton steps of least
length bring it there, as in the implicit sampling of Chorin and Tu (2009).
"""

from dataclasses import replace

import numpy as np

from ...estimation.shooting.fit import ShootingFit
from ...linalg.arrays import Array
from .draws import Draws

_NEAR = 1.0  # standard errors, within which a draw counts as on the floor
_PROBES = 8  # draws that tell whether the valley is straight
_STEPS = 5  # back to the floor of the valley
# Shares of a draw's distance from the fit, which are tried in turn. The last starts at the fit
# itself, and so moves only as far as the data determine.
_SHARES = (1.0, 0.5, 0.25, 0.0)


def along_the_valley(fit: ShootingFit, draws: Draws) -> Draws:
    """Exact draws stay, and so do those whose runs have values of their own."""
    if not len(draws.changes) or draws.spreads.size or not draws.values.size:
        return draws
    values = draws.values.copy()
    for row, (drawn, change) in enumerate(zip(draws.values, draws.changes)):
        if row == _PROBES and np.array_equal(values, draws.values):
            return draws
        found = (_settled(fit, drawn, change, share) for share in _SHARES)
        values[row] = next((draw for draw in found if draw is not None), drawn)
    if np.array_equal(values, draws.values):
        return draws
    # The smoother is linear in the changes. Without it, each draw can be solved as it is.
    return replace(draws, values=values, changes=draws.changes[: len(values) * draws.forced.any()])


def _settled(fit: ShootingFit, drawn: Array, change: Array, share: float) -> Array | None:
    objective, errors, at_fit = fit.objective, fit.minimum.errors, fit.minimum.squares
    goal = at_fit.residuals + at_fit.jacobian @ ((share or 1.0) * change)
    z = fit.point.z + share * (objective.transform.inverse(drawn) - fit.point.z)
    for count in range(_STEPS):
        if (point := objective.at(z, errors, max(fit.tolerance, 1e-6))) is None:
            return None
        squares = objective.squares(point, errors)
        jacobian, miss = squares.jacobian * point.slopes, squares.residuals - goal
        normal = jacobian.T @ jacobian
        if not np.isfinite(normal.sum() + miss.sum()):
            return None
        step = np.linalg.solve(normal + np.diag(1 + 1e-12 * normal.diagonal()), jacobian.T @ miss)
        if np.linalg.norm(jacobian @ step) < _NEAR:
            # What no step mends must not exceed the misfit that a draw has anyway.
            if np.linalg.norm(miss) > 3 * _NEAR + np.linalg.norm(goal):
                return None
            return drawn if (count, share) == (0, 1.0) else point.values
        z = z - step / max(np.abs(step).max(), 1.0)
    return None
