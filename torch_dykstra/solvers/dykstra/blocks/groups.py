"""Rows that share no column, so that projecting onto them at once is the same as in turn."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....linalg.maps import LinearMap


class Group:
    """One dense row. Its *entries* are the columns that it multiplies.

    Values per row keep a last axis, and `x` is laid out as `LinearMap.columns` gives it.
    """

    def __init__(self, rows: LinearMap, lower: Tensor, upper: Tensor, shape: Sequence[int]) -> None:
        self.rows = rows
        self.shape = shape
        self.lower, self.upper = lower, upper
        self.a = rows.matrix.squeeze(-2) if rows.indices is None else rows.matrix

    def gather(self, x: Tensor) -> Tensor:
        """The entries."""
        return x

    def total(self, entries: Tensor) -> Tensor:
        """Each row's sum."""
        return entries.sum(-1, keepdim=True)

    def largest(self, entries: Tensor) -> Tensor:
        """Each row's maximum."""
        return entries.amax(-1, keepdim=True)

    def spread(self, per_row: Tensor) -> Tensor:
        """Each entry's row's value."""
        return per_row

    def lower_by(self, x: Tensor, per_row: Tensor, direction: Tensor) -> Tensor:
        """`x` less `per_row` times `direction`, which has a value for each entry."""
        return torch.addcmul(x, per_row, direction, value=-1)

    def entries(self, x: Tensor) -> Tensor:
        """The entries of an `x` that has its own shape."""
        return self.gather(self.rows.columns(x))

    def moved(self, u: Tensor, move: Tensor) -> Tensor:
        """`u - Aᵀ move`, for a `u` that has its own shape."""
        return self.rows.restore(self.lower_by(self.rows.columns(u), move, self.a), self.shape)


class SparseGroup(Group):
    """Sparse rows that share no column."""

    def __init__(self, rows: LinearMap, lower: Tensor, upper: Tensor, shape: Sequence[int]) -> None:
        super().__init__(rows, lower, upper, shape)
        assert rows.indices is not None
        self.row, self.column = rows.indices.unbind()

    def gather(self, x: Tensor) -> Tensor:
        return x.index_select(-1, self.column)

    def total(self, entries: Tensor) -> Tensor:
        return self._blank(entries, 0).index_add(-1, self.row, entries)

    def largest(self, entries: Tensor) -> Tensor:
        places = self.row.expand_as(entries)
        return self._blank(entries, -math.inf).scatter_reduce(-1, places, entries, "amax")

    def _blank(self, entries: Tensor, value: float) -> Tensor:
        return entries.new_full((*entries.shape[:-1], self.rows.height), value)

    def spread(self, per_row: Tensor) -> Tensor:
        return per_row.index_select(-1, self.row)

    def lower_by(self, x: Tensor, per_row: Tensor, direction: Tensor) -> Tensor:
        return x.index_add(-1, self.column, self.spread(per_row) * direction, alpha=-1)


class Schedule(NamedTuple):
    groups: list[Group]
    """In the order of a sweep."""
    order: Tensor | None
    """The rows in that order, if it is not their own."""


def schedule(rows: LinearMap, lower: Tensor, upper: Tensor, shape: Sequence[int]) -> Schedule:
    lower, upper = (bound.expand(*bound.shape[:-1], rows.height) for bound in (lower, upper))
    if rows.indices is not None:
        return _by_level(rows, lower, upper, shape)
    each = zip(rows.matrix.split(1, -2), lower.split(1, -1), upper.split(1, -1), strict=True)
    return Schedule([Group(rows.with_entries(a), low, high, shape) for a, low, high in each], None)


def _by_level(rows: LinearMap, lower: Tensor, upper: Tensor, shape: Sequence[int]) -> Schedule:
    """Sparse rows of one level share no column, so they make a group."""
    assert rows.indices is not None
    row, column = np.array(rows.indices.tolist(), dtype=np.int64)
    levels = _levels(row, column, rows.height)
    row_order = np.argsort(levels, kind="stable")
    entry_order = np.argsort(levels[row], kind="stable")
    heights = np.bincount(levels)
    entry_counts = np.bincount(levels[row], minlength=len(heights)).tolist()
    row_in_group = np.argsort(row_order) - (heights.cumsum(dtype=np.int64) - heights)[levels]

    on_device = partial(torch.as_tensor, device=rows.matrix.device)
    order = on_device(row_order)
    parts = zip(
        rows.matrix[..., on_device(entry_order)].split(entry_counts, -1),
        on_device(np.stack([row_in_group[row], column])[:, entry_order]).split(entry_counts, -1),
        lower[..., order].split(heights.tolist(), -1),
        upper[..., order].split(heights.tolist(), -1),
        strict=True,
    )
    groups: list[Group] = [
        SparseGroup(LinearMap(a, indices, low.shape[-1], rows.axis, rows.span), low, high, shape)
        for a, indices, low, high in parts
    ]
    return Schedule(groups, order)


def _levels(row: np.ndarray, column: np.ndarray, height: int) -> np.ndarray:
    """For each row, the longest chain of earlier rows that it must wait for."""
    levels = np.zeros(height, dtype=np.int64)
    free_from = np.zeros(column.max(initial=0) + 1, dtype=np.int64)
    ends = np.bincount(row, minlength=height).cumsum(dtype=np.int64)[:-1]
    for i, touched in enumerate(np.split(column[np.argsort(row, kind="stable")], ends)):
        levels[i] = free_from[touched].max(initial=0)
        free_from[touched] = levels[i] + 1
    return levels
