"""The active rows, restricted to the moves that keep the active limits active.

Those moves shift each free *run*, of steps that rate limits link, as a whole. With one column of B
for each run, the dual's generalised Hessian is -B Bᵀ. Over a plain box, a run is one variable.
"""

import math
from typing import NamedTuple

from ...jit.compiler import step
from ...jit.pointers import Arena, Pointer, floats, integers
from ...jit.vectors import LANE, LANES, as_vectors, load, splat, store_some, where
from ...linalg.compiled.sparse_rows import SparseRows, indices, new_sparse_rows
from ..rate_limits.tiles import read_activity
from .components import Sizes
from .unit_rows import Component, vector_count


class ReducedRows(NamedTuple):
    runs: Pointer
    """Per slot: the slot at which its run starts, which is that run's column of B."""
    weights: Pointer
    """Per slot: 1 / √length of its run, or 0 if a limit fixes the run."""
    active: Pointer
    """The component's row that each row of B comes from."""
    matrix: SparseRows
    """B."""
    latest_entries: Pointer
    """Per column of B, while it is built. What is left from before does no harm."""


@step
def new_reduced_rows(arena: Arena, most: Sizes) -> ReducedRows:
    return ReducedRows(
        runs=indices(arena, most.slots),
        weights=floats(arena, most.slots),
        active=integers(arena, most.rows),
        matrix=new_sparse_rows(arena, most.rows, most.entries),
        latest_entries=indices(arena, most.slots),
    )


@step
def find_runs(reduced: ReducedRows, part: Component, active_limits: Pointer) -> None:
    """Fill `runs` and `weights`, from the limits' bits in tiles."""
    weights = as_vectors(reduced.weights)
    for first in range(0, vector_count(part), part.steps):
        run = load(LANE, 0) + first * LANES
        length = splat(weights, 0)
        is_fixed = length == 0  # a link at the first step is to the previous command
        for i in range(first, first + part.steps):
            is_linked, is_on_bound = read_activity(active_limits[i])
            run = where(is_linked, run, load(LANE, 0) + i * LANES)
            length = where(is_linked, length, 0) + 1
            is_fixed = (is_linked & is_fixed) | is_on_bound
            store_some(reduced.runs, i * LANES, LANES, run)
            weights[i] = where(is_fixed, 0, 1 / math.sqrt(length))
        # Only a run's last step knows its length, and whether it is fixed.
        for i in range(first + part.steps - 1, first, -1):
            is_linked, _ = read_activity(active_limits[i])
            weights[i - 1] = where(is_linked, weights[i], weights[i - 1])


@step
def restrict(reduced: ReducedRows, rows: SparseRows, count: int) -> None:
    """Build B from the first `count` of `active`. A row's entries in one run are added up."""
    matrix = reduced.matrix
    end = 0
    for i in range(count):
        row, start = reduced.active[i], end
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            slot = rows.columns[entry]
            run = reduced.runs[slot]
            value = rows.values[entry] * reduced.weights[slot]
            latest = reduced.latest_entries[run]
            # `latest` may be stale, so it counts only if it is this run's entry in this row.
            if (start <= latest) & (latest < end) & (matrix.columns[latest] == run):
                matrix.values[latest] += value
            else:
                matrix.columns[end] = run
                matrix.values[end] = value
                reduced.latest_entries[run] = end
                end += value != 0  # The entry of a fixed run is overwritten by the next.
        matrix.starts[i + 1] = end
