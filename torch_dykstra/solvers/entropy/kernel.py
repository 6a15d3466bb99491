"""The projection's entry point. A task is a vector of samples, one in each lane.

Each array has a row for every sample, or one for all. The constraint rows are in pivoting order.
"""

from typing import Any, NamedTuple

from numpy import ndarray

from ...jit.compiler import kernel, step
from ...jit.door import check_broadcast, check_samples
from ...jit.lanes import read, write
from ...jit.pointers import new_arena, release
from ...jit.tasks import claim
from ...jit.vectors import LANES, where
from ...linalg.compiled import skyline
from ...model.activity import AT_LOWER, AT_UPPER
from ...status import Status
from . import start
from .dual import (
    Entries,
    Rows,
    bounds_of,
    find_extremes,
    is_free,
    is_stationary_at,
    new_entries,
    new_rows,
)
from .newton import maximise
from .sweeps import scale_to_totals


class Data(NamedTuple):
    row_lower: ndarray
    row_upper: ndarray
    lower: ndarray
    """With `upper`, of the entries. Both may have a single column, which holds for all."""
    upper: ndarray
    guess: ndarray
    """At the multipliers. It has no columns if there is none."""
    tol: float
    most_sweeps: int
    most_steps: int


class Answers(NamedTuple):
    x: ndarray
    active_limits: ndarray
    multipliers: ndarray
    active_rows: ndarray
    status: ndarray
    steps: ndarray


@kernel
def project(
    queue: ndarray,
    pattern: skyline.Pattern,
    values: ndarray,
    logits: ndarray,
    data: Data,
    out: Answers,
) -> None:
    """`values` may have a single column, which holds for every entry of the matrix."""
    check_broadcast(values.shape, (len(logits), len(pattern.columns)))
    for shape in (data.row_lower.shape, data.row_upper.shape):
        check_samples(shape, len(logits), len(pattern.bases))
    arena = new_arena()
    rows = new_rows(arena, skyline.new_matrix(arena, pattern, values.shape[1], queue))
    entries = new_entries(arena, rows.a.n, data.lower.shape[1])
    for task in claim(queue):
        first = task * LANES
        read(values, first, rows.a.values)
        read(logits, first, entries.logits)
        _load_bounds(rows, entries, data, first)
        find_extremes(rows)

        start.mask(rows, entries)
        start.level(rows, entries)
        scale_to_totals(rows, entries, data.most_sweeps)
        if data.guess.shape[1]:
            read(data.guess, first, rows.scratch)
            start.adopt_guess(rows, entries, rows.scratch)
        is_posed = start.is_well_posed(rows, entries)
        rows_hold, steps = maximise(rows, entries, is_posed, data.tol, data.most_steps)

        is_optimal = rows_hold & is_stationary_at(rows, entries, data.tol)
        status = where(is_optimal, Status.CONVERGED.value, Status.MAX_CYCLES.value)
        _store(rows, entries, status, steps, out, first)
    release(arena)


@step
def _load_bounds(rows: Rows, entries: Entries, data: Data, first: int) -> None:
    read(data.row_lower, first, rows.low)
    read(data.row_upper, first, rows.high)
    read(data.lower, first, entries.lower)
    read(data.upper, first, entries.upper)


@step
def _store(rows: Rows, entries: Entries, status: Any, steps: Any, out: Answers, first: int) -> None:
    write(entries.x, first, out.x)
    write(rows.y, first, out.multipliers)
    write(rows.signs, first, out.active_rows)
    for j in range(entries.n):
        x = entries.x[j]
        lower, _ = bounds_of(entries, j)
        entries.trial[j] = where(is_free(entries, j, x), 0, where(x > lower, AT_UPPER, AT_LOWER))
    write(entries.trial, first, out.active_limits)
    rows.scratch[0] = status
    write(rows.scratch, first, out.status)
    rows.scratch[0] = steps
    write(rows.scratch, first, out.steps)
