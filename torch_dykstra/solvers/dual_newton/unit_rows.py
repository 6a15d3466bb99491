"""The matrix as the kernels read it: rows of unit length, one component at a time."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import inline, kernel, step
from ...jit.door import check_samples
from ...jit.pointers import Pointer, pointer_to
from ...jit.vectors import LANES
from ...linalg.compiled.sparse_rows import SparseRows
from .components import Components, slot_of, whole_tiles


class UnitRows(NamedTuple):
    """The arrays are in the components' order, for each sample or for all."""

    components: Components
    samples: int
    """1 if the batch shares the matrix."""
    values: ndarray
    scales: ndarray
    """What each row was multiplied by. It is NaN if the row is not finite."""


class Component(NamedTuple):
    """Of one sample."""

    height: int
    rows: SparseRows
    """Over its slots."""
    scales: Pointer
    row_numbers: Pointer
    """In the whole matrix."""
    actuators: int
    steps: int
    slots: int
    variables: Pointer
    """Per slot, the flat index in a sample. A spare lane repeats the last actuator."""


def normalised(components: Components, values: ndarray) -> UnitRows:
    order = components.order
    scales = np.empty((len(values), components.height))
    rows = UnitRows(components, len(values), np.empty(values.shape), scales)
    _normalise(values, order.entry_starts, order.entries, rows.values, rows.scales)
    return rows


@kernel
def _normalise(
    given: ndarray, starts: ndarray, entries: ndarray, values: ndarray, scales: ndarray
) -> None:
    check_samples(given.shape, len(values), len(entries))
    for b in range(len(values)):
        for i in range(scales.shape[1]):
            squares = 0.0
            for k in range(starts[i], starts[i + 1]):
                value = values[b, k] = given[b, entries[k]]
                squares += value * value
            # Squares that are not finite make the scale NaN, where their inverse would be 0.
            scale = scales[b, i] = 1.0 if squares == 0 else 1 / math.sqrt(squares) + 0 * squares
            for k in range(starts[i], starts[i + 1]):
                values[b, k] *= scale


@step
def component_of(matrix: UnitRows, b: int, number: int, variables: Pointer) -> Component:
    """`matrix` is a reference. The result holds `variables`, which this fills."""
    whole, order = matrix.components, matrix.components.order
    steps, width = whole.steps, whole.width
    own = b if matrix.samples > 1 else 0
    values = pointer_to(matrix.values, own * order.entry_starts[whole.height])
    row_starts = pointer_to(order.row_starts, number)
    actuator_starts = pointer_to(order.actuator_starts, number)
    count = actuator_starts[1] - actuator_starts[0]
    _find_variables(pointer_to(order.actuators, actuator_starts[0]), count, steps, width, variables)
    entry_starts = pointer_to(order.entry_starts, row_starts[0])
    return Component(
        height=row_starts[1] - row_starts[0],
        rows=SparseRows(entry_starts, order.slots, values),
        scales=pointer_to(matrix.scales, own * whole.height + row_starts[0]),
        row_numbers=pointer_to(order.rows, row_starts[0]),
        actuators=count,
        steps=steps,
        slots=whole_tiles(count) * steps,
        variables=variables,
    )


@step
def _find_variables(actuators: Pointer, count: int, steps: int, width: int, out: Pointer) -> None:
    for lane in range(whole_tiles(count)):
        first = actuators[min(lane, count - 1)]
        if steps > 1:  # From plan * width + place, to that actuator's first variable.
            first += first // width * (steps - 1) * width
        for time in range(steps):
            out[slot_of(lane, time, steps)] = first + time * width


@inline
def vector_count(part: Component) -> int:
    return part.slots // LANES


@inline
def tile_count(part: Component) -> int:
    return whole_tiles(part.actuators) // LANES
