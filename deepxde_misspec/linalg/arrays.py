"""The type of an array, and measures of its size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def extent(columns: Array, about_zero: bool = False) -> tuple[Array, Array]:
    """The middle and the half-width of each column. A constant column gets its own size."""
    columns = np.where(np.isfinite(columns), columns, 0.0).astype(np.float64)
    low, high = columns.min(axis=0), columns.max(axis=0)
    size = np.maximum(abs(low), abs(high))
    size[size == 0] = 1.0
    if about_zero:
        return np.zeros_like(size), size
    return (low + high) / 2, np.where(high > low, (high - low) / 2, size)


def log_sum(logs: Sequence[float]) -> float:
    """The logarithm of the sum of a few exponentials."""
    return float(np.logaddexp.reduce(logs))
