"""Draws of a forced path, given all its measurements: backward sampling (Carter and Kohn 1994)."""

import numpy as np

from ...linalg.arrays import Array
from .solver import Path


def drawn_paths(path: Path, changes: Array, scales: Array, rng: np.random.Generator) -> Array:
    """(draws, times, variables) at the times that were asked for, to first order.

    Each draw has a row of `changes` of the parameters, and a factor on all noise in `scales`.
    """
    count, variables = len(changes), path.values.shape[2]
    if not path.covariances.size:
        values, slopes = path.values[path.asked, 1], path.slopes[path.asked, 1]
        return values + (slopes @ changes.T).transpose(2, 0, 1)
    wanted, found = set(path.asked.tolist()), {}
    gains, roots = _backward_steps(path)
    surprise = np.zeros((count, variables))  # of the next time, against the filter's prediction
    for row in range(len(path.values) - 1, min(wanted) - 1, -1):
        before, after = (path.values[row, i] + changes @ path.slopes[row, i].T for i in (0, 1))
        noise = scales[:, None] * rng.standard_normal((count, variables))
        drawn = after + surprise @ gains[row].T + noise @ roots[row].T
        surprise = drawn - before
        if row in wanted:
            found[row] = drawn
    return np.stack([found[row] for row in path.asked.tolist()], axis=1)


def _backward_steps(path: Path) -> tuple[Array, Array]:
    """The gain of Rauch, Tung and Striebel at each time, and a root of what stays uncertain."""
    covariances = np.nan_to_num(path.covariances)
    sizes = np.sqrt(np.einsum("tsii->tsi", covariances).max(axis=(0, 1)))
    sizes[sizes == 0] = 1.0
    predicted, filtered = np.moveaxis(covariances / np.outer(sizes, sizes), 1, 0)
    transitions = np.nan_to_num(path.transitions[1:, 0]) * sizes / sizes[:, None]
    gains = np.zeros_like(filtered)
    inverse = np.linalg.pinv(predicted[1:], 1e-12, hermitian=True)
    gains[:-1] = filtered[:-1] @ transitions.mT @ inverse
    left = filtered.copy()
    left[:-1] -= gains[:-1] @ predicted[1:] @ gains[:-1].mT
    variances, axes = np.linalg.eigh(left)
    roots = axes * np.sqrt(np.maximum(variances, 0))[:, None]
    return gains * sizes[:, None] / sizes, roots * sizes[:, None]
