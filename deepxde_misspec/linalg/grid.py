"""The pattern of a sparse Jacobian in several dimensions, where a band would be wide."""

from functools import cached_property

import numpy as np

from .arrays import Array
from .dissection import Dissection
from .slabs import Slabs


class Grid:
    """Where the entries stand. `cells` gives, for each column, the first cell in which it acts.

    The `held` rows are constraints. If `timed`, the last axis is time.
    """

    def __init__(
        self,
        rows: Array,
        columns: Array,
        shape: tuple[int, int],
        cells: Array,
        held: Array,
        timed: bool,
    ) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        self.cells, self.held, self.timed = cells, held, timed

    @cached_property
    def dissection(self) -> Dissection:
        last = np.zeros(self.shape[0], self.columns.dtype)
        np.maximum.at(last, self.rows, self.columns)
        return Dissection(self.rows, self.columns, self.shape, self.cells[last])

    @cached_property
    def slabs(self) -> Slabs | None:
        """If time runs, and the constraints leave nothing free."""
        if not self.timed or self.held.sum() != self.shape[1]:
            return None
        return Slabs(self.rows, self.columns, self.shape, self.held, self.cells)

    @property
    def bytes(self) -> int:
        return (self.slabs or self.dissection).bytes

    @property
    def operations(self) -> float:
        return (self.slabs or self.dissection).operations
