"""Draws of a formula's constants that keep to the valley which the data leave them."""

import numpy as np

from ..linalg.arrays import Array
from .formulas.formula import Formula
from .search.fitting import amplitudes

_POINTS = 40  # at most, at which a formula is examined


def bent(formula: Formula, columns: list[Array], moves: Array) -> Array:
    """Gaussian moves of the constants (draws, constants), bent to follow the formula's curvature.

    In a * (b + x) the data may fix the product a b and neither factor. Straight moves would then
    leave that valley. Each is replaced by the move that has its first-order effect.
    """
    if len(amplitudes(formula)) == len(formula.constants):
        return moves
    centre, columns = (
        np.array(formula.values),
        [column[:: -(-len(column) // _POINTS)] for column in columns],
    )
    steps = 1e-4 * np.diag(np.maximum(moves.std(axis=0), 1e-3 * abs(centre)))

    def curves(points: Array) -> Array:
        return formula.evaluate(columns, list(points.T[:, :, None]))

    def slopes(points: Array) -> Array:
        return np.stack([(curves(points + h) - curves(points - h)) / 2 for h in steps], axis=2)

    start, change = curves(centre[None]), (moves / steps.diagonal()) @ slopes(centre[None])[0].T
    points = np.tile(centre, (len(moves), 1))
    with np.errstate(all="ignore"):
        for fraction in (0.25, 0.5, 0.75, 1, 1, 1, 1):  # Gauss-Newton, led along the valley
            lacking = start + fraction * change - curves(points)
            inverse = np.linalg.pinv(np.nan_to_num(slopes(points), posinf=0, neginf=0))
            points = points + (inverse @ lacking[..., None])[..., 0] @ steps
        misfits = [np.sum((start + change - curves(p)) ** 2, 1) for p in (points, centre + moves)]
    better = np.nan_to_num(misfits[0], nan=np.inf) < np.nan_to_num(misfits[1], nan=np.inf)
    return np.where(better[:, None], points - centre, moves)
