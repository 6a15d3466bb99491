"""A conic program's unknowns, rows and entries, added in any order and numbered as they come."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .entries import Entries


class Kind(IntEnum):
    """In the order in which a solver wants them."""

    UNKNOWN = 0
    LINEAR_ROW = 1
    CONE_ROW = 2
    MATRIX_ROW = 3


class Bounds(NamedTuple):
    """Each side broadcasts to `numbers`, after an axis for the batch. None is infinite.

    For the rows of a cone or a matrix, `lower` is the apex.
    """

    numbers: ndarray
    lower: ndarray | None
    upper: ndarray | None = None


ZERO = np.zeros(1)
"""As a side of `Bounds`."""


class Builder:
    def __init__(self) -> None:
        self.kinds = np.zeros(0, np.int8)
        self.entries: list[Entries] = []
        self.cones: list[int] = []
        """The size of each second-order cone."""
        self.matrices: list[int] = []
        """The order of each semidefinite matrix."""

    def add(self, kind: Kind, *shape: int) -> ndarray:
        """The numbers of the new unknowns or rows, in that shape."""
        first = len(self.kinds)
        self.kinds = np.append(self.kinds, np.full(math.prod(shape), kind, np.int8))
        return np.arange(first, len(self.kinds), dtype=np.int64).reshape(shape)

    def add_cones(self, count: int, size: int) -> ndarray:
        self.cones += [size] * count
        return self.add(Kind.CONE_ROW, count, size)

    def add_matrices(self, count: int, order: int) -> ndarray:
        self.matrices += [order] * count
        return self.add(Kind.MATRIX_ROW, count * order, order)

    def add_entries(self, value: float, rows: ndarray, columns: ndarray) -> None:
        self.entries.append(Entries.constant(value, rows, columns))
