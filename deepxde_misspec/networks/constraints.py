"""Whether a net imposes something that another representation would lose.

Periodic or symmetric features and constraints in a net's own `call` act as conditions, though the
problem does not list them. Only an output transform can be carried over.
"""

import itertools
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._backend import dde
from ..backend.code import script_of
from ..backend.script import feature_transform, features_at, output_transform
from ..discretization.code import SOLUTION_VALUES
from ..linalg.arrays import extent
from ..problem.geometry import bounding_box
from ..problem.perceptron import Perceptron
from .start import NetStart

_INWARD = 0.01  # the share of an axis over which a slope at a face is taken


def is_plain(home: Any) -> bool:
    """Whether the net can take any values, at any two points, with any slope at a face."""
    net = script_of(home).net
    if script_of(home).calls_net:
        return False
    standard = type(net).call in (dde.nn.FNN.call, dde.nn.PFNN.call, Perceptron.call)
    if standard and feature_transform(net) is None:
        return True
    # The box has the symmetries of the geometry, where random points do not.
    low, high = bounding_box(script_of(home).data.geom)
    grid = np.array(list(itertools.product(*np.linspace(low, high, 5 if len(low) < 4 else 3).T)))
    # For each face: its points, and the same one and two steps inside.
    faces = [
        [
            grid[grid[:, axis] == end[axis]] + steps * _INWARD * (other - end) * unit
            for steps in range(3)
        ]
        for axis, unit in enumerate(np.eye(len(low)))
        for end, other in ((low, high), (high, low))
    ]
    x = np.vstack([grid, *(item for face in faces for item in face)]).astype(home.points.dtype)
    if standard:
        columns, moving = features_at(net, x), np.ones(len(x), bool)
    else:  # there is no telling but by trying it with random weights
        rng = np.random.default_rng(0)
        prior = NetStart(home, home.layout.shaken(), rng).for_data().prior
        tries = prior.values(rng.standard_normal((4, len(prior.gain))))
        found = np.array([home.evaluator(SOLUTION_VALUES, values, x) for values in tries])
        moving = (np.ptp(found, axis=0) > 1e-5 * np.ptp(found, axis=(0, 1))).all(axis=1)
        if not moving.all() and output_transform(net) is None:
            return False
        columns = np.hstack(list(found))
    middle, half = extent(columns)
    columns = (columns - middle) / half
    if KDTree(columns[: len(grid)][moving[: len(grid)]]).query_pairs(1e-4):
        return False
    at, near, far = columns[len(grid) :].reshape(len(faces), 3, -1).transpose(1, 0, 2)
    # With no slope across a face, twice the step changes four times as much.
    return bool(np.all(np.linalg.norm(far - at, axis=1) < 3.5 * np.linalg.norm(near - at, axis=1)))
