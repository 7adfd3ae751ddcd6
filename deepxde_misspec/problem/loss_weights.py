"""A loss weight of zero, which is how a DeepXDE script switches a condition off."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from ..linalg.arrays import Array
from .observations import SourceObservations
from .pde import condition_name


@dataclass(frozen=True)
class SwitchedOff:
    """A condition that holds nowhere. It keeps the place of one, so the others keep their names."""

    condition: Any

    def collocation_points(self, points: Array) -> Array:
        return points[:0]

    def error(self, points: Array, x: tf.Tensor, y: tf.Tensor, start: int, stop: int) -> tf.Tensor:
        return y[:0, :1]


def zero_weighted(
    weights: Any, equations: int, conditions: Sequence[Any]
) -> tuple[list[int], list[str]]:
    """The conditions that the weights switch off, and the names of other terms of weight zero.

    No fit can do without an equation. Without its SourceObservations it would be another.
    """
    if weights is None:
        return [], []
    zeros = np.flatnonzero(np.asarray(weights, np.float64) == 0).tolist()
    # One more weight is that of the net's regulariser.
    unweighted = {
        i - equations: conditions[i - equations]
        for i in zeros
        if 0 <= i - equations < len(conditions)
    }
    sources = {i: bc for i, bc in unweighted.items() if isinstance(bc, SourceObservations)}
    kept = [f"equation {i}" for i in zeros if i < equations]
    kept += [condition_name(i, bc) for i, bc in sources.items()]
    return [i for i in unweighted if i not in sources], kept


def switched(conditions: Sequence[Any], off: Collection[int]) -> list[Any]:
    """The conditions with these off, and all others on."""
    stated = [bc.condition if isinstance(bc, SwitchedOff) else bc for bc in conditions]
    return [SwitchedOff(bc) if index in off else bc for index, bc in enumerate(stated)]


def switched_off(conditions: Sequence[Any]) -> dict[int, str]:
    """The places and the names of the conditions that are off."""
    return {
        index: condition_name(index, bc.condition)
        for index, bc in enumerate(conditions)
        if isinstance(bc, SwitchedOff)
    }
