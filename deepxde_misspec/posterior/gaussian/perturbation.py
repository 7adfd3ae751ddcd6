"""Draws of the move from a fit, in its whitened unknowns, under the linearised problem.

Each solves that problem with perturbed data and prior, which is exact for it.
"""

import numpy as np

from ...discretization.base import Discretization
from ...linalg.arrays import Array
from ...linalg.linear import Linearised
from ..draws import Draws

_ENTRIES = 2**22  # of the perturbations that are solved for at a time
_TRIED = (12, 40, 120)  # the numbers of draws that are tried as a basis for all others
_SPARE = 8  # the further draws that test a basis
_MISSED = 1e-3  # the share of an unknown's spread that a basis may miss
_FIXED = 1e-4  # an unknown that spreads less than this share of its kin is judged as if it did


def gaussian_draws(
    space: Discretization, linear: Linearised, z: Array, factors: Array, rng: np.random.Generator
) -> Draws:
    """One draw for each row of `factors`, which multiply the noise of each block."""
    few = not (space.traits.in_weights or any(part.dense for part in space.layout.free))
    few &= not any(block.forced for block in space.blocks)
    if not few or (found := _basis(space, linear, len(factors), rng)) is None:
        return Draws(z, _solved(space, linear, factors, rng))
    basis, readers = found
    # A draw's amounts of the basis are linear in the perturbations, with these weights.
    by_prior, by_rows = linear.move(np.zeros((space.size, len(basis))), readers)
    amounts = _mixtures(by_prior, len(factors), rng)
    for block, factor in zip(space.blocks, factors.T):
        amounts += factor[:, None] * _mixtures(by_rows[block.rows], len(factors), rng)
    return Draws(z, amounts, basis)


def _solved(
    space: Discretization, linear: Linearised, factors: Array, rng: np.random.Generator
) -> Array:
    moves = np.empty((len(factors), space.layout.free_size))
    chunk = int(np.clip(_ENTRIES // space.size, 8, 250))
    for start in range(0, len(factors), chunk):
        own = space.by_rows(factors[start : start + chunk])
        errors = own.T * rng.standard_normal(own.T.shape)
        anchors = rng.standard_normal((moves.shape[1], len(own)))
        moves[start : start + chunk] = linear.step(errors, anchors).T
    return moves


def _basis(
    space: Discretization, linear: Linearised, wanted: int, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """Rows that span every draw, and columns that read a draw's amounts of them; None if many.

    A spline that meets its equations moves only with its parameters and its free part.
    """
    moves = np.zeros((0, space.layout.free_size))
    for count in (count for count in _TRIED if 2 * count < wanted):
        more = np.ones((count + _SPARE - len(moves), len(space.blocks)))
        moves = np.vstack([moves, _solved(space, linear, more, rng)])
        spreads = np.sqrt(np.mean(moves**2, axis=0))
        for part in space.layout.free:
            own = spreads[part.span]
            own[:] = np.maximum(own, _FIXED * own.max()) if own.any() else 1.0
        axes, spare = np.linalg.qr((moves[:count] / spreads).T)[0], moves[count:] / spreads
        if np.mean((spare - (spare @ axes) @ axes.T) ** 2, axis=0).max() < _MISSED**2:
            return axes.T * spreads, axes / spreads[:, None]
    return None


def _mixtures(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """Sums of the rows, each times a standard normal number."""
    root = np.linalg.qr(rows, mode="r")
    return rng.standard_normal((count, len(root))) @ root
