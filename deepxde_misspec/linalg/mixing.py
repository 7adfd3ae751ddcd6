"""The covariance I + Z Zᵀ of a linear mixed model, in which each run has its own few columns of Z.

All runs are factorised at once, so the cost is linear in them.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array


@dataclass(frozen=True)
class Groups:
    """Consecutive rows that belong together. None is empty."""

    firsts: Array
    owners: Array  # the group of each row

    @classmethod
    def of(cls, lengths: list[int]) -> "Groups":
        return cls(np.cumsum([0, *lengths[:-1]]), np.repeat(np.arange(len(lengths)), lengths))

    def sums(self, rows: Array) -> Array:
        return np.add.reduceat(rows, self.firsts, axis=0)

    def products(self, left: Array, right: Array) -> Array:
        """(groups, columns of left, columns of right): leftᵀ right within each."""
        return self.sums(left[:, :, None] * right[:, None, :])


class Mixing:
    """`design` is Z, for effects that are standard normal."""

    def __init__(self, design: Array, groups: Groups) -> None:
        self._groups = groups
        spectrum, self._axes = np.linalg.eigh(groups.products(design, design))
        self._variances = 1 + np.maximum(spectrum, 0)
        self._columns = np.einsum("ij,ijk->ik", design, self._axes[groups.owners])

    @property
    def log_determinant(self) -> float:
        return float(np.log(self._variances).sum())

    @property
    def leverages(self) -> Array:
        """The share of each row that the effects determine."""
        return np.sum(self._columns**2 / self._variances[self._groups.owners], axis=1)

    def whitened(self, rows: Array) -> Array:
        """Times the symmetric root of the covariance's inverse."""
        roots, groups = np.sqrt(self._variances), self._groups
        found = rows.reshape(len(rows), -1)
        for column, share in zip(self._columns.T[:, :, None], (1 / (roots * (1 + roots))).T):
            found = found - column * (groups.sums(column * found) * share[:, None])[groups.owners]
        return found.reshape(rows.shape)

    def gains(self) -> Array:
        """Z (I + ZᵀZ)⁻¹, whose columns turn residuals into minus the modes."""
        owners = self._groups.owners
        return np.einsum("ik,ijk->ij", self._columns / self._variances[owners], self._axes[owners])

    def modes(self, residuals: Array) -> Array:
        """(groups, effects): the u that minimises |residuals + Z u|² + |u|²."""
        along = self._groups.sums(self._columns * residuals[:, None]) / self._variances
        return -np.einsum("ijk,ik->ij", self._axes, along)
