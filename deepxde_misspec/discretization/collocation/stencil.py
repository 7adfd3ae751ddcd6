"""From a tensor-product spline's coefficients to its derivatives at some points, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import SparseMatrix
from ...linalg.arrays import Array


@dataclass(frozen=True)
class Stencil:
    """In several dimensions the axes are contracted one by one (sum factorisation)."""

    columns: list[Array]  # for each component, the coefficients that count: (points, terms)
    factors: list[list[Array]]  # for each component and axis: (points, orders, its terms)
    wanted: Array  # (derivatives, axes): the order of each along each axis
    size: int

    @cached_property
    def matrix(self) -> SparseMatrix:
        """From coefficients to jets, flattened from (points, derivatives, components)."""
        shape, weights = (len(self.columns[0]), len(self.wanted)), []
        for factors in self.factors:
            product = np.ones((*shape, 1))
            for orders, along in zip(self.wanted.T, factors):
                product = (product[..., None] * along[:, orders, None]).reshape(*shape, -1)
            weights.append(product)
        columns = [np.broadcast_to(c[:, None], (*shape, c.shape[1])) for c in self.columns]
        counts = np.tile([c.shape[1] for c in self.columns], np.prod(shape))
        parts = (np.concatenate(parts, axis=2).ravel() for parts in (weights, columns))
        return sparse.csr_array((*parts, np.r_[0, np.cumsum(counts)]), (len(counts), self.size))

    def jets(self, coefficients: Array) -> Array:
        """A row for each point, flattened from (derivatives, components)."""
        count = len(self.columns[0])
        if self.wanted.shape[1] == 1:
            return (self.matrix @ coefficients).reshape(count, -1)
        found = [
            _contracted(coefficients[columns], [factor.transpose(0, 2, 1) for factor in factors])
            for columns, factors in zip(self.columns, self.factors)
        ]
        return np.stack([part[:, self._places] for part in found], axis=2).reshape(count, -1)

    def chained(self, slopes: Array, component: int, points: slice) -> Array:
        """Slopes by a component's derivatives at some points, as slopes by its `columns`."""
        factors = [factor[points] for factor in self.factors[component]]
        if len(factors) == 1:
            return slopes[:, None] @ factors[0]
        table = np.zeros((len(slopes), factors[0].shape[1] ** len(factors)))
        table[:, self._places] = slopes
        return _contracted(table, factors)

    @cached_property
    def _places(self) -> Array:
        """Of the wanted derivatives, in a flattened table of all orders along all axes."""
        shape = [factor.shape[1] for factor in self.factors[0]]
        return np.asarray(np.ravel_multi_index(self.wanted.T, shape))


def _contracted(table: Array, matrices: list[Array]) -> Array:
    """Each row of the table times the Kronecker product of its own matrices."""
    for matrix in matrices:  # each pass moves its axis to the end
        table = table.reshape(len(matrix), matrix.shape[1], -1).transpose(0, 2, 1) @ matrix
    return table.reshape(len(table), -1)
