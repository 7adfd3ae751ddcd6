"""How large the residuals are, and how they respond to each unknown, in the user's units."""

import numpy as np

from ...discretization.base import Discretization
from ...discretization.prior import OUTPUT, Prior
from ...linalg.arrays import Array, rms
from ...linalg.jacobian import Jacobian, Tile
from ..objective import Objective, State


def unweighted(space: Discretization, state: State, rows: int | None = None) -> Objective:
    """The objective whose residuals are in the user's units."""
    objective = Objective(space, state, rows)
    objective.sigma, objective.shaped, objective.whitening = np.ones(objective.rows), [], None
    return objective


def finite_misfits(space: Discretization, state: State) -> Array:
    """The RMS of each block, with whatever is not finite left at zero."""
    r = np.nan_to_num(space.residuals(state.values), posinf=0, neginf=0)
    return np.array([rms(r[block.rows]) for block in space.blocks])


def output_columns(jacobian: Jacobian, rows: slice, prior: Prior) -> dict[int, Array]:
    """The dense columns of one block, by the group of each output that it depends on."""
    columns: dict[int, Array] = {}
    for tile in jacobian.tiles:
        groups = prior.group[tile.columns][: tile.shape[1]]
        if tile.rows == rows and prior.kinds[groups[0]] == OUTPUT:
            dense = tile.dense().reshape(-1, *tile.shape)
            columns |= {g: dense[..., i] for i, g in enumerate(groups) if dense[..., i].any()}
    return columns


def responses(space: Discretization, state: State) -> tuple[Array, Array]:
    """The RMS response of each block to a unit of each output, and of each parameter."""
    prior = state.prior
    jacobian, slopes = unweighted(space, state).jacobian(state.z), prior.slopes(state.z)
    outputs = np.zeros((len(space.blocks), len(prior.kinds)))
    scalars, first = np.zeros((len(outputs), len(prior.scalars))), len(slopes) - len(prior.scalars)
    tiles: dict[int, list[Tile]] = {}
    for tile in jacobian.tiles:
        tiles.setdefault(tile.rows.start, []).append(tile)
    for index, block in enumerate(space.blocks):
        of_block = Jacobian(tiles.get(block.rows.start, []), jacobian.shape)
        for group, columns in output_columns(of_block, block.rows, prior).items():
            outputs[index, group] = rms(np.linalg.norm(columns, axis=1)) / prior.prior_stds[group]
        for tile in of_block.tiles:
            if tile.columns.start in prior.scalars:
                columns = np.sqrt(np.mean(tile.dense() ** 2, axis=0))
                columns /= np.maximum(slopes[tile.columns], 1e-300)
                scalars[index, tile.columns.start - first : tile.columns.stop - first] = columns
    return np.nan_to_num(outputs, posinf=0), np.nan_to_num(scalars, posinf=0)
