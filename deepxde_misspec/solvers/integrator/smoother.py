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
    first = int(path.asked.min())
    gains, roots = (steps[first:].mT for steps in _backward_steps(path))
    values, slopes = path.values[first:, :, None], path.slopes[first:].mT
    noise = scales[:, None] * rng.standard_normal((len(roots), count, variables))[::-1]
    drawn = values[:, 1] + changes @ slopes[:, 1] + noise @ roots
    predicted = values[:, 0] + changes @ slopes[:, 0]
    for row in range(len(drawn) - 2, -1, -1):
        drawn[row] += (drawn[row + 1] - predicted[row + 1]) @ gains[row]
    return drawn[path.asked - first].swapaxes(0, 1)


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
