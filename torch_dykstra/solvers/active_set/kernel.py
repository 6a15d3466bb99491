"""Dense rows and a box: the projection of a batch, and its adjoint.

A sample that the active-set method cannot certify is left to a sturdier one.
"""

import numpy as np
from numpy import ndarray

from ...jit.compiler import kernel, step
from ...jit.door import check_dense, check_samples
from ...jit.pointers import Pointer, floats, new_arena, pointer_to, release, samples
from ...jit.tasks import claim
from ...jit.vectors import LANES, load, store, total, where
from ...model.activity import AT_LOWER, AT_UPPER
from ...status import Status
from ..rate_limits.programme import DISTANT
from .goldfarb_idnani import State, new_state, solve
from .working_set import (
    SHARED,
    SIZE,
    WorkingSet,
    admit,
    multiply_transposed,
    new_working_set,
    share,
    take_matrix,
)


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    matrix: ndarray,
    row_lower: ndarray,
    row_upper: ndarray,
    lower: ndarray,
    upper: ndarray,
    common: ndarray,
    tol: float,
    on_face: bool,
    x: ndarray,
    multipliers: ndarray,
    active_rows: ndarray,
    active_limits: ndarray,
    status: ndarray,
    cycles: ndarray,
) -> None:
    """`multipliers` holds a guess on entry. A bound with one column holds for every column.

    `common` marks the rows of a shared matrix that are equalities in every sample. If `on_face`,
    `sides` and `codes` are only read, and the constraints that they do not hold are left out. The
    adjoint is that projection, of the gradient.
    """
    _, height, width = matrix.shape
    check_dense(z.shape, matrix.shape, (row_lower.shape, row_upper.shape, lower.shape, upper.shape))
    check_samples(multipliers.shape, len(z), height)
    check_samples(active_rows.shape, len(z), height)
    arena, is_shared = new_arena(), len(matrix) == 1
    work = new_working_set(arena, height, width, lower.shape[1] > 0, is_shared and len(z) > 1)
    state, wanted = new_state(arena, work), floats(arena, work.constraints)
    flags = pointer_to(queue, 0)
    if is_shared:
        take_matrix(work, samples(matrix)[0])
    if is_shared and len(z) > 1:
        for p in range(len(common)):
            wanted[p] = common[p]
        share(work, wanted, flags)
    for b in claim(queue):
        if not is_shared:
            take_matrix(work, samples(matrix)[b])
        _take(state.low, samples(row_lower)[b], row_lower.shape[1], 0, height)
        _take(state.high, samples(row_upper)[b], row_upper.shape[1], 0, height)
        _take(state.low, samples(lower)[b], lower.shape[1], height, work.constraints)
        _take(state.high, samples(upper)[b], upper.shape[1], height, work.constraints)
        _take(state.z, samples(z)[b], width, 0, width)
        y, held, pinned = (
            samples(multipliers)[b],
            samples(active_rows)[b],
            samples(active_limits)[b],
        )
        if on_face:
            _keep_face(work, state, held, pinned)
        added = -1
        if _pose(work, state):
            _guess(work, state, y)
            is_plain = _start(work, state, wanted, pointer_to(common, 0), len(common), flags)
            added = solve(work, state, is_plain, on_face, tol, flags)
        is_sound = _report_point(work, state, samples(x)[b], y)
        if not on_face:
            _report_face(work, state, held, pinned)
        status[b] = Status.CONVERGED if added >= 0 and is_sound else Status.MAX_CYCLES
        cycles[b] = 1 + max(added, 0) // (work.constraints + 1)
    release(arena)


@step
def _take(out: Pointer, given: Pointer, columns: int, first: int, last: int) -> None:
    for p in range(last - first if columns > 1 else 0):
        out[first + p] = given[p]
    for p in range(0 if columns > 1 else last - first):
        out[first + p] = given[0]


@step
def _keep_face(
    work: WorkingSet, state: State, active_rows: Pointer, active_limits: Pointer
) -> None:
    for p in range(work.constraints):
        j = p - work.height
        is_held = (active_rows[p] if j < 0 else active_limits[j]) != 0
        state.low[p] = state.low[p] if is_held else -np.inf
        state.high[p] = state.high[p] if is_held else np.inf
        if j >= 0:
            state.z[j] = 0.0 if is_held else state.z[j]


@step
def _pose(work: WorkingSet, state: State) -> bool:
    """Scale the bounds as their rows were. Returns whether the numbers make sense."""
    is_sound = True
    for p in range(work.constraints):
        low, high = state.low[p] * work.scales[p], state.high[p] * work.scales[p]
        is_sound &= (low <= high) & (low < np.inf) & (high > -np.inf)
        state.low[p], state.high[p], state.active_rows[p] = low, high, low == high
        state.multipliers[p] = state.excused[p] = 0
    for j in range(work.width):
        state.x[j] = state.z[j]
        is_sound &= abs(state.z[j]) < np.inf
    return is_sound


@step
def _guess(work: WorkingSet, state: State, multipliers: Pointer) -> None:
    """Choose sides: a warm start's rows, the bounds that they press on, and distant bounds."""
    height, is_warm, size = work.height, False, 0.0
    for p in range(height):
        is_warm |= multipliers[p] != 0
    if is_warm:
        for p in range(work.constraints):
            y = state.change[p] = multipliers[p] / work.scales[p] if p < height else 0.0
            if y != 0 and abs(state.high[p] if y > 0 else state.low[p]) < np.inf:
                state.active_rows[p] = 1 if y > 0 else -1
        multiply_transposed(work, state.change, state.pushed, False)
    for p in range(height, work.constraints):
        size = max(size, abs(min(max(state.z[p - height], state.low[p]), state.high[p])))
    for p in range(height, work.constraints):
        x = state.z[p - height] - (state.pushed[p - height] if is_warm else 0.0)
        margin = 0.0 if is_warm else DISTANT * size
        if x > state.high[p] + margin or x < state.low[p] - margin:
            state.active_rows[p] = 1 if x > state.high[p] else -1


@step
def _start(
    work: WorkingSet, state: State, wanted: Pointer, common: Pointer, count: int, queue: Pointer
) -> bool:
    """Make members of the constraints that have sides. Returns whether no entry starts pinned."""
    for p in range(work.constraints):
        wanted[p] = (state.active_rows[p] != 0) & (p >= count or common[p] == 0)
    work.counts[SIZE] = work.counts[SHARED]
    admit(work, wanted, queue)
    for p in range(work.constraints):
        wanted[p], state.active_rows[p] = state.active_rows[p], 0
    is_plain = True
    for place in range(work.counts[SIZE]):
        p = work.members[place]
        state.active_rows[p], j = wanted[p], p - work.height
        if j >= 0:
            state.x[j] = state.high[p] if wanted[p] > 0 else state.low[p]
            state.multipliers[p], is_plain = state.z[j] - state.x[j], False
    return is_plain


@step
def _report_point(work: WorkingSet, state: State, x: Pointer, multipliers: Pointer) -> bool:
    """Returns False if the multipliers are so large that their rounding would swamp x."""
    limit, is_sound = 0.0, True
    for j in range(work.width):
        x[j] = state.x[j]
    for j in range(0, work.width, LANES):
        limit += 1e7 * total(abs(load(state.x, j)) + abs(load(state.z, j)))
    for p in range(work.height):
        multipliers[p] = state.multipliers[p] * work.scales[p]
        is_sound &= abs(state.multipliers[p]) <= limit
    return is_sound


@step
def _report_face(
    work: WorkingSet, state: State, active_rows: Pointer, active_limits: Pointer
) -> None:
    for p in range(0, work.constraints, LANES):
        sign = where(load(state.multipliers, p) < 0, -1, 1)
        is_equality = load(state.low, p) == load(state.high, p)
        store(state.active_rows, p, where(is_equality, sign, load(state.active_rows, p)))
    for p in range(work.height):
        active_rows[p] = state.active_rows[p]
    for j in range(work.width):
        side = state.active_rows[work.height + j]
        active_limits[j] = AT_UPPER * (side > 0) + AT_LOWER * (side < 0)
