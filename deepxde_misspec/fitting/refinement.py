"""Measure whether the user's net moves the answer, and use another representation if it does."""

import itertools
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import deepxde as dde
import numpy as np
from scipy.spatial import KDTree

from ..graphs.evaluation import SOLUTION_VALUES
from ..graphs.joint import SOLUTION, feature_transform, features_at, output_transform
from ..graphs.layout import Layout
from ..graphs.spline import NoSpline
from ..numerics.arrays import Array, extent
from ..numerics.machine import memory_limit
from ..problem.observations import Observations
from ..problem.perceptron import Perceptron
from ..spaces.choice import spline_for
from ..spaces.net import NetSpace
from ..spaces.scheme import box_of
from ..spaces.space import Space, shared_values
from ..spaces.spline import SplineSpace
from .annealing import fit_net
from .between import collocated
from .comparison import Answers, difference
from .plateau import is_steady, on_plateau
from .result import Fit, Trail
from .scales import Scaler
from .scatter import unfollowed
from .starts import fit_spline, surprise

# A net is kept if a spline moves no answer by more than this many standard errors, and changes no
# band by more than this ratio. A learned term's prior adds its own chance to both.
_SAME, _SAME_WITH_TERMS = (0.1, 1.08), (0.25, 1.2)
_LARGE = 4e9  # the operations in one step from which a net is not worth trying before a spline
_NEAREST_STEPS, _NEAREST_TOLERANCE = 48, 3e-4


def fit_refined(
    home: NetSpace, values: Array, rng: np.random.Generator, trail: Trail, least: float, warm: bool
) -> Fit:
    """The net's own fit if that is the answer, and else one whose `home` is the net."""
    attempt = partial(_spline_fit, home, values, rng.spawn(1)[0], trail, least)
    dimension, learns = home.joint.data.geom.dim, len(home.joint.terms) > 1
    costly = home.size * home.order**2 > _LARGE and (
        dimension == 1 or (dimension == 2 and not learns)
    )
    if (costly or home.step_bytes > 0.8 * memory_limit()) and (direct := attempt(None)):
        return direct
    fit = fit_net(home, values, rng, trail.branch(), least, warm=warm)
    if not _can_lock(home):
        # The net then limits the answer only by failing to follow the data.
        better = attempt(fit) if unfollowed(fit) and not costly else None
        count = sum(block.size for block in home.blocks if block.noisy)
        return better if better and surprise(better) < surprise(fit) - 5 - count / 10 else fit
    unknowns = home.noisy and (learns or home.joint.parameters)
    if dimension > 2 and not (unknowns and not is_steady(fit)):  # a spline is dear there
        return fit
    if not costly and (spline := attempt(fit)):
        limits = _SAME_WITH_TERMS if learns and home.noisy else _SAME
        sound = fit.converged and not fit.limited and not spline.rivals
        return (
            fit if sound and difference(Answers(fit), Answers(spline)).within(*limits) else spline
        )
    if not unknowns or not fit.converged or (dimension <= 2 and is_steady(fit)):
        return fit
    return on_plateau(fit, values, rng, trail, least, is_plain(home))


def _can_lock(space: Space) -> bool:
    """Whether an equation is enforced that has no free function of the coordinates in it."""
    free = {t for c in space.joint.corrections if c.of_coordinates for t in c.targets}
    return any(("equation", block.equation) not in free for block in collocated(space))


def _spline_fit(
    home: NetSpace,
    values: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    near: Fit | None,
) -> Fit | None:
    """None if no spline applies, or if it does not solve the problem."""
    try:
        space = spline_in_place_of(home)
        # To judge a net, a spline need not be much better than the net would have to be.
        least = least if near is None or home.noisy else max(least, 1e-4)
        with space.threads():
            fit = fit_spline(
                space, shared_values(home, values, space), rng, trail.branch(), least, near
            )
    except (NoSpline, FloatingPointError, MemoryError):
        return None
    return replace(fit, home=home) if fit.converged and not fit.state.slack else None


def spline_in_place_of(home: Space) -> SplineSpace:
    """NoSpline if the problem has none, or the net imposes something that a spline would lose."""
    box_of(home.joint.data.geom)
    if not is_plain(home):
        raise NoSpline("the net has a symmetry or a constraint built in")
    return spline_for(home)


def is_plain(home: Any) -> bool:
    """Whether a net imposes nothing but its output transform, as periodic features would."""
    net, geometry = home.joint.net, home.joint.data.geom
    low, high = home.points.min(axis=0), home.points.max(axis=0)
    with suppress(NoSpline):
        low, high = box_of(geometry)
    grid = np.array(list(itertools.product(*np.linspace(low, high, 5 if len(low) < 4 else 3).T)))
    grid = grid.astype(home.points.dtype)
    if type(net).call in (dde.nn.FNN.call, dde.nn.PFNN.call, Perceptron.call):
        if feature_transform(net) is None:
            return True
        columns = features_at(net, grid)
    else:  # there is no telling but by trying it with random weights
        rng = np.random.default_rng(0)
        prior = Scaler(home, home.layout.shaken(), rng).for_data().prior
        tries = prior.values(rng.standard_normal((4, len(prior.gain))))
        found = np.array([home.evaluator(SOLUTION_VALUES, own, grid) for own in tries])
        moving = (np.ptp(found, axis=0) > 1e-5 * np.ptp(found, axis=(0, 1))).all(axis=1)
        if not moving.all() and output_transform(net) is None:
            return False
        columns = np.hstack(list(found))[moving]
    middle, half = extent(columns)
    return not KDTree((columns - middle) / half).query_pairs(1e-4)


def nearest_values(home: Space, fit: Fit) -> Array:
    """Values for the user's model: the fit's unknowns, and the net that is nearest its solution."""
    joint, values = home.joint, shared_values(fit.space, fit.state.values, home)
    if not home.layout.owned(SOLUTION)[0].variables:
        return values
    rng, x = np.random.default_rng(0), np.unique(fit.space.points, axis=0)
    count = max(600 // joint.component_count, 100) if x.shape[1] > 1 or len(x) > 600 else 150
    x = x[rng.permutation(len(x))[:count]]
    solution = fit.space.evaluator(SOLUTION_VALUES, fit.state.values, x)
    count = solution.shape[1]
    joint = joint.at_points(np.tile(x, (count, 1)), [len(x)] * count)
    joint.data.bcs = [Observations(x, column, index) for index, column in enumerate(solution.T)]
    space = NetSpace(Layout(replace(joint, corrections=(), whole_batch=frozenset()), True))
    start = shared_values(home, values, space)
    with suppress(FloatingPointError), space.threads():
        nearest = fit_net(space, start, rng, Trail(_NEAREST_STEPS, None), _NEAREST_TOLERANCE)
        values[home.layout.span(SOLUTION)] = nearest.state.values[space.layout.span(SOLUTION)]
    return values
