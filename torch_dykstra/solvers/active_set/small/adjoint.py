"""The adjoint, with a sample in each lane: g = v + Aᵀμ on the free entries, and A v = h.

A is the active rows. Modified Gram-Schmidt takes them in turn, and moves v onto each.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ....certificates.compiled import meets, stays_finite
from ....jit.compiler import inline, kernel
from ....jit.door import check_samples
from ....jit.pointers import Arena, Pointer, Table, new_arena, pointer_to, release
from ....jit.tasks import claim
from ....jit.vectors import gather, largest, scatter, splat, where
from .state import dot, lane_places, lane_table, samples_of

_DEPENDENT = 1e-12
"""A row depends on those before it if less than this part of its squared length is left."""
_ROWS_PER_VARIABLE = 3
"""More active rows than this are rare, and not worth the workspace. The next solver takes them."""


class _Linearised(NamedTuple):
    """The polyhedra on their active set."""

    matrix: ndarray
    active_rows: ndarray
    active_limits: ndarray
    tol: float


class _Work(NamedTuple):
    width: int
    v: Pointer
    is_free: Pointer
    """1 or 0."""
    # For each slot, which takes one active row.
    members: Pointer
    rows: Table
    """Over the free entries."""
    targets: Pointer
    orthogonal: Table
    """What is left of each row, and in one more column of its target, beside those before it."""
    factor: Table
    """How much of each of those was taken, with 1 / its own squared length on the diagonal."""
    mu: Pointer


@inline
def _new_work(arena: Arena, height: int, width: int, slots: int) -> _Work:
    vectors = lane_table(arena, 5, height + width + 1)
    return _Work(
        width=width,
        v=vectors[0],
        is_free=vectors[1],
        members=vectors[2],
        rows=lane_table(arena, slots, width),
        targets=vectors[3],
        orthogonal=lane_table(arena, slots, width + 1),
        factor=lane_table(arena, slots, slots),
        mu=vectors[4],
    )


@kernel
def pull_back(
    queue: ndarray,
    g: ndarray,
    h: ndarray,
    fields: tuple[Any, ...],
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """`mu` must hold zeros, and `h` a column for each row."""
    given = _Linearised(*fields)
    matrices, height, width = given.matrix.shape
    check_samples((matrices, width), len(v), g.shape[1])
    check_samples(h.shape, len(v), height)
    check_samples(given.active_rows.shape, len(v), height)
    arena = new_arena()
    slots = min(height, _ROWS_PER_VARIABLE * width)
    work = _new_work(arena, height, width, slots)
    for task in claim(queue):
        batch = samples_of(task, len(v))
        size = _take_gradient(work, g, given.active_limits, batch)
        count = _list_active(work, given.active_rows, batch)
        used = min(np.int64(largest(count)), slots)
        for slot in range(used):
            _take_row(work, slot, count > slot, given.matrix, h, batch)
            _meet_row(work, slot)
        is_solved = _rows_hold(work, used, size, given.tol) & (count <= slots)
        scatter(unsolved, batch, where(is_solved, 0, 1))
        for j in range(width):
            scatter(pointer_to(v, j), batch * width, work.v[j])
        _write_multipliers(work, used, mu, batch)
    release(arena)


@inline
def _take_gradient(work: _Work, g: ndarray, active_limits: ndarray, batch: Any) -> Any:
    """Start v at the gradient of the free entries. Returns its l1 norm."""
    starts = batch * work.width
    size = splat(batch, 0)
    for j in range(work.width):
        is_free = gather(pointer_to(active_limits, j), starts) == 0
        work.v[j] = where(is_free, gather(pointer_to(g, j), starts), 0)
        work.is_free[j] = where(is_free, 1, 0)
        size = size + abs(work.v[j])
    return size


@inline
def _list_active(work: _Work, active_rows: ndarray, batch: Any) -> Any:
    """Returns how many each lane has."""
    height = active_rows.shape[1]
    count = splat(batch, 0)
    for p in range(height):
        scatter(work.members, lane_places(count), splat(batch, p))
        count = count + where(gather(pointer_to(active_rows, p), batch * height) != 0, 1, 0)
    return count


@inline
def _take_row(
    work: _Work, slot: int, is_real: Any, matrix: ndarray, h: ndarray, batch: Any
) -> None:
    """A lane with no more rows repeats its first, as zeros."""
    matrices, height, width = matrix.shape
    p = work.members[slot] = where(is_real, work.members[slot], work.members[0])
    starts = (batch * (height * (matrices > 1)) + p) * width
    for j in range(width):
        entry = gather(pointer_to(matrix, j), starts) * work.is_free[j]
        work.rows[slot][j] = work.orthogonal[slot][j] = where(is_real, entry, 0)
    target = gather(h, batch * (height * (len(h) > 1)) + p)
    work.targets[slot] = work.orthogonal[slot][width] = where(is_real, target, 0)


@inline
def _meet_row(work: _Work, slot: int) -> None:
    """Make the row orthogonal to those before it, and move v along it to its target."""
    n = work.width
    row = work.orthogonal[slot]
    whole = dot(row, row, n)
    for before in range(slot):
        other = work.orthogonal[before]
        amount = work.factor[slot][before] = dot(other, row, n) * work.factor[before][before]
        for j in range(n + 1):
            row[j] = row[j] - amount * other[j]
    rest = dot(row, row, n)
    inverse = work.factor[slot][slot] = where(rest > _DEPENDENT * whole, 1 / rest, 0)
    amount = work.mu[slot] = (dot(row, work.v, n) - row[n]) * inverse
    for j in range(n):
        work.v[j] = work.v[j] - amount * row[j]


@inline
def _rows_hold(work: _Work, used: int, size: Any, tol: float) -> Any:
    """The lanes whose rows meet their targets. `size` is that of the gradient."""
    for j in range(work.width):
        size = size + abs(work.v[j])
    passes = stays_finite(size)
    for slot in range(used):
        row = work.rows[slot]
        terms = math.sqrt(dot(row, row, work.width)) * size
        passes = passes & meets(dot(row, work.v, work.width), work.targets[slot], terms, tol)
    return passes


@inline
def _write_multipliers(work: _Work, used: int, mu: ndarray, batch: Any) -> None:
    """By back substitution. The first slot is written last, over its repeats."""
    for slot in range(used - 1, -1, -1):
        for before in range(slot):
            work.mu[before] = work.mu[before] - work.factor[slot][before] * work.mu[slot]
        scatter(mu, batch * mu.shape[1] + work.members[slot], work.mu[slot])
