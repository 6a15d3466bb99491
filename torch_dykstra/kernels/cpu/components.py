"""Splitting sparse rows into independent components, each laid out as tiles."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .jit import inline, kernel
from .vectors import LANES


class Components(NamedTuple):
    """Rows and actuators that share no entry with another component's.

    An actuator is a variable over the whole horizon. Without rate limits, the horizon is 1.
    """

    row_starts: ndarray
    rows: ndarray
    """The rows, by component."""
    entry_starts: ndarray
    entries: ndarray
    """The entries, by row in that order."""
    slots: ndarray
    """For each of those entries, where its variable lies among its component's tiles."""
    actuator_starts: ndarray
    actuators: ndarray
    """The actuators by component, each as the flat index of its first step."""
    most: ndarray
    """The most rows, entries and slots of any component."""


@inline
def _root(parents: ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def _sort(keys: ndarray, count: int) -> tuple[ndarray, ndarray]:
    """A stable counting sort: where each key's items start, and the items."""
    starts, items = np.zeros(count + 2, np.int64), np.zeros(len(keys), np.int64)
    for key in keys:
        starts[key + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    for item in range(len(keys)):
        items[starts[keys[item] + 1]] = item
        starts[keys[item] + 1] += 1
    return starts[:-1], items


@kernel
def analyse(indices: ndarray, height: int, size: int, steps: int, width: int) -> Components:
    """`indices` has the row and column of each entry, for variables shaped (..., steps, width)."""
    count, total = size // steps, indices.shape[1]
    owners, times = np.zeros(size, np.int64), np.zeros(size, np.int64)
    parents, firsts = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for actuator in range(count):
        parents[actuator] = actuator
        firsts[actuator] = actuator // width * steps * width + actuator % width
        for k in range(steps):
            owners[firsts[actuator] + k * width], times[firsts[actuator] + k * width] = actuator, k
    leaders, labels = np.zeros(height, np.int64), np.zeros(count, np.int64)
    for entry in range(total):
        row, root = indices[0, entry], _root(parents, owners[indices[1, entry]])
        other = _root(parents, leaders[row] - 1) if leaders[row] else root
        parents[max(root, other)], leaders[row] = min(root, other), root + 1

    # Component 0 takes the actuators that no row touches, and the rows that touch none.
    components, row_labels = 1, np.zeros(height, np.int64)
    for row in range(height):
        if leaders[row]:
            root = _root(parents, leaders[row] - 1)
            if labels[root] == 0:
                labels[root], components = components, components + 1
            row_labels[row] = labels[root]
    for actuator in range(count):
        labels[actuator] = labels[_root(parents, actuator)]
    row_starts, rows = _sort(row_labels, components)
    actuator_starts, actuators = _sort(labels, components)

    places, keys = np.zeros(count, np.int64), np.zeros(total, np.int64)
    for i in range(count):
        local = i - actuator_starts[labels[actuators[i]]]
        places[actuators[i]] = local // LANES * steps * LANES + local % LANES
        actuators[i] = firsts[actuators[i]]
    for i in range(height):
        row_labels[rows[i]] = i
    for entry in range(total):
        keys[entry] = row_labels[indices[0, entry]]
    entry_starts, entries = _sort(keys, height)
    slots, most = np.zeros(total, np.uint32), np.zeros(3, np.int64)
    for i in range(total):
        column = indices[1, entries[i]]
        slots[i] = places[owners[column]] + times[column] * LANES
    for c in range(components):
        tiles = (actuator_starts[c + 1] - actuator_starts[c] + LANES - 1) // LANES
        most[0] = max(most[0], row_starts[c + 1] - row_starts[c])
        most[1] = max(most[1], entry_starts[row_starts[c + 1]] - entry_starts[row_starts[c]])
        most[2] = max(most[2], tiles * steps * LANES)
    return Components(
        row_starts, rows, entry_starts, entries, slots, actuator_starts, actuators, most
    )
