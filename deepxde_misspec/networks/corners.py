"""Make a problem on a polygon one that a net can solve."""

import numpy as np
from scipy.stats import qmc

from .._backend import dde
from ..backend.code import for_script, script_of
from ..backend.script import PAIRED, feature_transform
from ..discretization.base import Discretization
from ..estimation.off_points import collocated
from ..linalg.arrays import Array
from ..problem.formulation import SOLUTION
from ..problem.pde import contains, is_measured
from .choice import MOST_WEIGHTS, with_plain_net
from .constraints import is_plain
from .features import CornerFeatures, reentrant_corners, strictly_inside

_LAYERS = [24, 24]  # in the place of a net that is too large, or too small
_NEAR = 64  # collocation points about each corner
_RADII = (0.003, 0.1)  # between which they lie, against the geometry's diameter


def without_stray_points(home: Discretization) -> Discretization:
    """The problem whose boundary conditions hold on the boundary only."""
    script = script_of(home)
    points, counts = script.data.train_x, list(script.data.num_bcs)
    kept = np.ones(len(points), bool)
    for index, (condition, rows) in enumerate(zip(script.data.bcs, script.condition_rows())):
        if counts[index] and not (
            is_measured(condition) or isinstance(condition, (dde.icbc.IC, PAIRED))
        ):
            stray = strictly_inside(script.data.geom, points[rows])
            if not stray.all():
                kept[rows], counts[index] = ~stray, int(np.sum(~stray))
    if kept.all() or script.whole_batch or script.auxiliary_fails_at(points[kept]):
        return home
    return for_script(home, script.at_points(points[kept], counts), home.trusted)


def with_corner_inputs(home: Discretization) -> Discretization | None:
    """With a net that can follow the singularities of re-entrant corners, if there are any."""
    script = script_of(home)
    if isinstance(feature_transform(script.net), CornerFeatures):
        return None
    if not len(corners := reentrant_corners(script.data.geom)) or not is_plain(home):
        return None
    hidden = home.description()["hidden"].tolist()
    suits = len(hidden) > 1 and min(hidden) >= 16 and home.layout.span(SOLUTION).stop < MOST_WEIGHTS
    space = with_plain_net(home, hidden if suits else _LAYERS, corners)
    if space.unlearned() - home.unlearned():
        return None
    # Such a net bends the most at the corners, and must not slip between the points there.
    points = np.vstack([script.data.train_x, _graded(home, corners)])
    if script.auxiliary_fails_at(points) or _couples(space):
        return space
    return for_script(space, script_of(space).at_points(points, script.data.num_bcs), home.trusted)


def _couples(space: Discretization) -> bool:
    space.prepare(space.layout.shaken())
    return any(map(space.couples, space.blocks))


def _graded(home: Discretization, corners: Array) -> Array:
    """Points in the geometry that are ever denser towards the corners."""
    geometry, placed = script_of(home).data.geom, collocated(home)[0].points
    unit = qmc.Halton(3, seed=0).random(_NEAR * (1 + 2 * (geometry.dim > 2)))
    diameter = float(np.hypot(*np.ptp(placed[:, :2], axis=0)))
    z = (
        diameter
        * _RADII[0]
        * (_RADII[1] / _RADII[0]) ** unit[:, 0]
        * np.exp(2j * np.pi * unit[:, 1])
    )
    times = placed[:, 2:].min(axis=0) + unit[:, 2:] * np.ptp(placed[:, 2:], axis=0)
    points = np.vstack([np.c_[x + z.real, y + z.imag, times] for x, y in corners[:, :2]])
    return points[contains(geometry, points)].astype(placed.dtype)
