"""Switch the equations on gradually in time, beyond where the data end.

Asked to satisfy an equation everywhere at once, a network likes to let the solution die out.
Grown from where it is known, it follows the true one.
"""

from collections.abc import Callable
from dataclasses import replace

import deepxde as dde
import numpy as np

from ...discretization.base import Space
from ...linalg.arrays import Array
from ...linalg.levenberg import minimise
from ..hyperparameters import with_amplitudes
from ..objective import Objective, State

_TOLERANCE = 3e-3
_STEPS = 6  # for each window


def horizons(space: Space, sharpness: float) -> Array:
    """The ends of the growing windows; none if the data cover the time span."""
    own = [_horizons(run.space, sharpness) for run in space.runs]
    ends = np.concatenate(own)
    return np.linspace(ends.min(), ends.max(), max(map(len, own))) if len(ends) else ends


def _horizons(space: Space, sharpness: float) -> Array:
    geometry = space.joint.data.geom
    times = space.points[:, -1]
    conditions = [b for b in space.blocks if b.equation is None and (b.measured or b.exact)]
    timed = isinstance(geometry, dde.geometry.GeometryXTime)
    if not conditions or len(conditions) == len(space.blocks) or not (timed or geometry.dim == 1):
        return np.empty(0)
    # On a line, every condition marks a place where the solution is known.
    known = max(
        [b.points[:, -1].max() for b in conditions if b.measured or not timed], default=times.min()
    )
    ahead = (times.max() - known) / (np.ptp(times) or 1.0)
    if ahead < 0.2:
        return np.empty(0)
    return np.linspace(known, times.max(), int(np.ceil(ahead * (2 + 1.5 * sharpness))) + 1)[1:-1]


def marched(
    space: Space,
    state: State,
    horizon: float,
    on_step: Callable[[Array], object] | None,
) -> tuple[State, int]:
    """The state after a few steps on the residuals up to a time, and the number of steps."""
    state = replace(state, tolerance=_TOLERANCE)
    objective = Objective(space, state)
    objective.mute_after(horizon)
    descent = minimise(objective, state.z, _STEPS, 0.0, 1.0, on_step)
    return with_amplitudes(replace(state, z=descent.z), objective, descent), descent.steps
