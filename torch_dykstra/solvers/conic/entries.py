"""Sparse matrices with one pattern for the whole batch, as lists of entries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...linalg.maps import LinearMap
from ...runtime.storage import array


class Entries(NamedTuple):
    values: ndarray
    """With a first axis of the batch's length, or 1."""
    rows: ndarray
    columns: ndarray

    @staticmethod
    def of(matrix: LinearMap) -> "Entries":
        """A dense matrix keeps the entries that are not 0 in some sample."""
        values = array(matrix.matrix)
        if matrix.indices is not None:
            return Entries(values, *array(matrix.indices))
        filled = np.flatnonzero(values.any(0))
        rows, columns = np.divmod(filled, values.shape[-1])
        return Entries(values.reshape(len(values), -1).take(filled, 1), rows, columns)

    @staticmethod
    def constant(value: float, rows: ndarray, columns: ndarray) -> "Entries":
        return Entries(np.full((1, rows.size), value), rows.ravel(), columns.ravel())

    @staticmethod
    def joined(parts: Sequence["Entries"]) -> "Entries":
        """Values that the batch shares are repeated, if some others are per sample."""
        values, rows, columns = zip(*parts, strict=True)
        count = max(map(len, values))
        repeated = [each if len(each) == count else each.repeat(count, 0) for each in values]
        return Entries(np.concatenate(repeated, 1), np.concatenate(rows), np.concatenate(columns))

    def take(self, chosen: ndarray) -> "Entries":
        return Entries._make(each.take(chosen, -1) for each in self)

    def where(self, is_chosen: ndarray) -> "Entries":
        return self.take(np.flatnonzero(is_chosen))

    def in_rows(self, rows: ndarray) -> "Entries":
        """With row i moved to `rows[i]`."""
        return self._replace(rows=rows[self.rows])
