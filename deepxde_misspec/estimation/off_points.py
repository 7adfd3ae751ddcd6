"""Look between the collocation points, where a net can break an equation unseen."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..discretization.base import Discretization
from ..discretization.blocks import Block
from ..discretization.code import SOURCE
from ..discretization.collocation.refusal import box_of
from ..linalg.arrays import Array, extent, rms
from .objective import State
from .result import Fit
from .runs import run_states

_PROBES = 500  # points between those of collocation
# Sound fits of noisy data miss by up to four times as much between the points as at them. Nets that
# slip through to follow the data of a wrong equation miss by fifty times and more.
_FACTOR = 10
_GAP = 12  # times the spacing on both sides, from which a stretch counts as left out


def collocated(space: Discretization) -> list[Block]:
    """The equations that are held at collocation points, which they all share."""
    return [
        block
        for block in space.blocks
        if block.equation is not None and not block.measured and not block.constrained
    ]


def points_between(space: Discretization, count: int) -> Array:
    """Up to `count` points in the geometry, each between two neighbouring collocation points.

    So they stay in the region where the user chose to enforce the equation.
    """
    points, rng = np.unique(collocated(space)[0].points, axis=0), np.random.default_rng(0)
    middle, half = extent(points)
    scaled, first = (points - middle) / half, np.resize(rng.permutation(len(points)), count)
    nearest = KDTree(scaled).query(scaled[first], min(1 + 4 * points.shape[1], len(points)))[1]
    second = rng.permuted(nearest[:, 1:], axis=1)[:, 0]
    new = points[first] + rng.random((count, 1)) * (points[second] - points[first])
    return new[space.code.contains(new)].astype(points.dtype)


def off_point_residuals(space: Discretization, state: State) -> dict[str, float]:
    """The equations that are missed far more between their points than at them.

    Each comes with its mean miss there, relative to its size. An equation that couples its points,
    as through a mean, is left out: other points would make it another equation.
    """
    return {
        run.label(name): miss
        for run, run_state in run_states(space, state)
        for name, miss in _off_point_residuals(run.space, run_state).items()
    }


def misses_between(space: Discretization, values: Array) -> list[tuple[Block, Array]]:
    """The size of each equation's residual between its points, where it can be tried there."""
    blocks = [b for b in collocated(space) if not space.couples(b)]
    if not blocks or not np.ptp(blocks[0].points, axis=0).any():
        return []
    try:
        between = space.evaluator(SOURCE, values, points_between(space, _PROBES))
    except Exception:  # the user's code may hold tables that have only the collocation points
        return []
    return [(block, abs(between[:, block.equation])) for block in blocks]


def net_error(fit: Fit) -> float:
    """The largest relative miss of an exact term, at its points or between them."""
    space, sizes = fit.space, fit.state.sizes
    misses = [rms(fit.residuals[b.rows]) / size for b, size in zip(space.blocks, sizes) if b.exact]
    for block, miss in misses_between(space, fit.state.values):
        misses.append(miss.mean() / sizes[space.blocks.index(block)])
    return float(np.nan_to_num(np.max(misses, initial=0.0), nan=np.inf))


def _off_point_residuals(space: Discretization, state: State) -> dict[str, float]:
    if not (misses := misses_between(space, state.values)):
        return {}
    at_points = np.maximum(abs(space.residuals(state.values)), state.sigma(space.blocks))
    found = {}
    for block, miss in misses:
        miss = miss[np.isfinite(miss)]
        if len(miss) and np.mean(miss**2) > _FACTOR**2 * np.mean(at_points[block.rows] ** 2):
            found[block.name] = float(miss.mean() / state.sizes[space.blocks.index(block)])
    return found


def has_a_gap(space: Discretization) -> bool:
    """Whether the collocation points leave out a region on purpose, as anchors can.

    Points that only thin out, like the times of most experiments, leave no such gap.
    """
    if not (blocks := collocated(space)):
        return False
    points = np.unique(blocks[0].points, axis=0)
    if len(points) >= 5 and any(map(partial(_ends_early, space), range(points.shape[1]))):
        return True
    if len(points) < 20:
        return False
    low, high = box_of(space.problem.domain)
    points = (points - low) / (high - low)
    if points.shape[1] == 1:
        gaps = np.diff(points[:, 0])
        around = np.lib.stride_tricks.sliding_window_view(np.pad(gaps, 5, "reflect"), 11)
        beside = np.maximum(np.median(around[:, :5], axis=1), np.median(around[:, 6:], axis=1))
        return bool(np.any(gaps > np.maximum(_GAP * beside, 0.03)))
    tree = KDTree(points)
    distances, nearest = tree.query(np.random.default_rng(0).random((_PROBES, points.shape[1])))
    # Among so many neighbours, some lie across the rows of a grid whose rows are far apart.
    spacing = tree.query(points[nearest], min(32, len(points)))[0][:, -1]
    return bool(np.any(distances > np.maximum(2 * spacing, 0.15)))


def _ends_early(space: Discretization, axis: int) -> bool:
    """Whether measurements lie far beyond the first or the last collocation point on an axis."""
    places = np.unique(collocated(space)[0].points[:, axis])
    measured = [b.points[:, axis] for b in space.blocks if b.measured and b.size > 1]
    everything = np.concatenate([places, *measured])
    spacings = np.diff(places)[:5], np.diff(places)[-5:]
    beyond = places[0] - everything.min(), everything.max() - places[-1]
    least = 0.1 * np.ptp(everything)
    return any(gap > max(3 * near.max(initial=0), least) for gap, near in zip(beyond, spacings))
