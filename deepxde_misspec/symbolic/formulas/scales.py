"""Starting values for the constants inside a term, on the scales of its input."""

import numpy as np
import sympy

from ...linalg.arrays import Array

# A term's amplitude, and the constants inside it.
A, B, C = sympy.Dummy("a"), sympy.Dummy("b"), sympy.Dummy("c")


def changes_sign(column: Array) -> bool:
    # A quantity that starts from zero is often learned a little below it.
    return bool(min(-column.min(), column.max()) > 0.02 * np.ptp(column))


def rates(column: Array) -> list[float]:
    """Values of b in exp(b x)."""
    found = np.geomspace(0.3, 20.0, 9) / (np.ptp(column) or 1.0)
    return [*found, *-found]


def levels(column: Array) -> list[float]:
    """Values of b that keep the pole of 1 / (b + x) outside the range of x, on either side."""
    gaps = np.geomspace(0.02, 5.0, 9) * np.ptp(column)
    return [*(gaps - column.min()), *(-gaps - column.max())]


def square_levels(column: Array) -> list[float]:
    """Values of b in b + x²."""
    return ((np.geomspace(0.03, 3.0, 10) * abs(column).max()) ** 2).tolist()
