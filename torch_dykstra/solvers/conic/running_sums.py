"""Rows that are each a multiple of the row before, plus a few entries.

A store's level is such a sum of its flows. The matrix is a dense triangle, but with an unknown for
each sum it becomes a band.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...linalg.maps import LinearMap
from ...model.problem import Problem
from ...runtime.rounding import EPS
from ...runtime.storage import array
from .entries import Entries

_SAME = 4 * EPS
"""Two products that differ by no more than this are one, rounded in two ways."""
_LEAST_SHARED = 16
"""Entries that a row must share with the one before, to be worth an unknown and an equality."""
_MOSTLY = 0.9
"""The part of the middle row that must be shared, for the whole matrix to be searched."""
_LEAST_GAIN = 4
"""A row is rewritten if that makes it so many times shorter."""
_LINK_ENTRIES = 2
"""A rewritten row gains its own sum, and the one before."""


class Recurrence(NamedTuple):
    """Row i is `ratios[:, i]` times the row before if `follows[i]`, plus row i of `rest`."""

    rest: Entries
    follows: ndarray
    ratios: ndarray


def has_running_sums(problem: Problem, least_height: int) -> bool:
    """A quick guess, from the two middle rows of each block."""
    for each in problem.rows:
        height = each.map.height
        is_dense = each.map.matrix.numel() > _LEAST_SHARED * height
        if height >= least_height and is_dense and _is_mostly_multiple(*_middle_rows(each.map)):
            return True
    return False


def _middle_rows(matrix: LinearMap) -> ndarray:
    """Of the first sample."""
    first = matrix.height // 2 - 1
    values = matrix.matrix
    if matrix.indices is None:
        return array(values[(0,) * (values.ndim - 2)][first : first + 2].double())
    entries = array(values[(0,) * (values.ndim - 1)].double())
    rows, columns = array(matrix.indices)
    chosen = (rows == first) | (rows == first + 1)
    pair = np.zeros((2, columns.max() + 1))
    pair[rows[chosen] - first, columns[chosen]] = entries[chosen]
    return pair


@np.errstate(all="ignore")
def _is_mostly_multiple(before: ndarray, row: ndarray) -> bool:
    used = np.flatnonzero(row)
    ratios = before[used] / row[used]
    repeats = int(np.count_nonzero(abs(ratios[1:] / ratios[:-1] - 1) <= _SAME))
    return repeats > max(_LEAST_SHARED, _MOSTLY * len(used))


def find_recurrence(matrix: Entries, height: int, width: int) -> Recurrence | None:
    """None unless the rows that follow the one before hold most of the entries."""
    matrix, above, below = _vertical_pairs(matrix, width)
    pair_rows = matrix.rows[below]
    ratios, cancels = _ratios(matrix.values.take(above, 1), matrix.take(below), height)

    lengths = np.bincount(matrix.rows, minlength=height)
    cancelled = np.bincount(pair_rows[cancels], minlength=height)
    rest_lengths = lengths + np.roll(lengths, 1) - 2 * cancelled
    follows = _LEAST_GAIN * (rest_lengths + _LINK_ENTRIES) < lengths
    if 2 * lengths[follows].sum() < len(matrix.rows):
        return None

    # The rest is a row's own entries, less the multiple of the row before, but for what cancels.
    cancels &= follows[pair_rows]
    is_kept = np.ones(len(matrix.rows), bool)
    is_kept[below[cancels]] = False
    is_subtracted = np.roll(follows, -1)[matrix.rows]
    is_subtracted[above[cancels]] = False
    values, rows, columns = matrix.where(is_subtracted)
    subtracted = Entries(-ratios[:, rows + 1] * values, rows + 1, columns)
    return Recurrence(Entries.joined([matrix.where(is_kept), subtracted]), follows, ratios)


def _vertical_pairs(matrix: Entries, width: int) -> tuple[Entries, ndarray, ndarray]:
    """The matrix sorted by rows, and the indices of the entries that lie one above the other."""
    keys = matrix.rows * width + matrix.columns
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        matrix = matrix.take(order)
        keys = keys[order]
    above = np.searchsorted(keys, keys - width)
    below = np.flatnonzero(keys[above] == keys - width)
    return matrix, above[below], below


@np.errstate(all="ignore")
def _ratios(above: ndarray, below: Entries, height: int) -> tuple[ndarray, ndarray]:
    """Each row's, read from its middle pair, and which pairs have that ratio in every sample."""
    starts = np.searchsorted(below.rows, np.arange(height + 1, dtype=np.int64))
    middles = ((starts[1:] + starts[:-1]) // 2)[np.diff(starts) > 0]
    ratios = np.zeros((len(above), height))
    ratios[:, below.rows[middles]] = below.values[:, middles] / above[:, middles]
    differences = below.values - ratios.take(below.rows, 1) * above
    return ratios, (abs(differences) <= _SAME * abs(below.values)).all(0)
