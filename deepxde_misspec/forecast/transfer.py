"""Whether the terms that were learned on one solution can be trusted on another."""

import numpy as np

from ..discretization.base import Discretization
from ..discretization.code import SOLUTION_VALUES
from ..linalg.arrays import Array
from ..posterior.inputs import TermInputs
from ..posterior.sampled import Sampled
from .doubts import SAME, blind, extrapolates


def transfer_doubts(source: Sampled, space: Discretization, values: Array) -> list[str]:
    """Warnings for the solution of `problem` at `values`, whose terms come from `source`."""
    points = np.vstack([block.points for block in space.blocks if block.equation is not None])
    everywhere = np.vstack([block.points for block in space.blocks if not block.smooths])
    used = TermInputs(space, values).in_equation()
    terms = [name for name in source.inputs.in_equation() if name in used]
    doubts = list(map(blind, _blind(source, space, values, points)))
    for name in terms:
        inputs = space.evaluator(space.evaluator.inputs_of(name), values, everywhere)
        doubts += map(extrapolates, source.extrapolation(name)(inputs))
    return doubts


def _blind(source: Sampled, space: Discretization, values: Array, points: Array) -> list[str]:
    """The discrepancies whose inputs stay as they were, although the solution has changed."""
    old, reached = source.space, source.inputs.reached()
    x = points[((points >= reached.min(axis=0)) & (points <= reached.max(axis=0))).all(axis=1)]
    if not len(x):
        return []
    before = old.evaluator(SOLUTION_VALUES, source.draws.centre, x)
    change = space.evaluator(SOLUTION_VALUES, values, x) - before
    if np.all(np.sqrt(np.mean(change**2, axis=0)) <= SAME * np.ptp(before, axis=0)):
        return []
    found = []
    for correction in space.unknowns.corrections:
        name, evaluator = correction.name, space.evaluator
        inputs = evaluator(evaluator.inputs_of(name), values, x)
        same = np.allclose(inputs, source.inputs.at(name, x), rtol=1e-5, atol=0)
        if same and evaluator(("output", name), values, x).any():
            found.append(name)
    return found
