"""The active-set method over a batch: reading each sample, and writing its answer."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import stays_finite
from ...jit.compiler import inline, kernel, step
from ...jit.door import check_samples
from ...jit.pointers import Pointer, new_arena, pointer_to, release, samples
from ...jit.references import refer
from ...jit.tasks import claim
from ...jit.vectors import LANES, load, load_some, splat, store, store_some, total, where
from ...model.activity import AT_LOWER, AT_UPPER
from ...status import Status
from .goldfarb_idnani import GAVE_UP
from .normals import Normals, new_normals, take_matrix
from .polyhedra import Polyhedra, check_shapes
from .rounds import solve
from .shared_factor import SharedFactor, sharing, take_factor
from .start import begin
from .state import State, new_state
from .working_set import new_working_set


class Answers(NamedTuple):
    x: ndarray
    multipliers: ndarray
    """On entry, a guess at them, or zeros."""
    active_rows: ndarray
    active_limits: ndarray
    status: ndarray
    cycles: ndarray


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    given: Polyhedra,
    shared: SharedFactor,
    is_adjoint: bool,
    out: Answers,
) -> None:
    """A task is a sample. One kernel serves both passes, so that it is compiled once.

    The adjoint only reads `active_rows` and `active_limits`, and leaves out what is inactive.
    """
    matrices, height, width = given.matrix.shape
    check_shapes(z, given)
    check_samples(out.multipliers.shape, len(z), height)
    check_samples(out.active_rows.shape, len(z), height)

    arena = new_arena()
    blank = new_normals(arena, height, width, given.lower.shape[1] > 0)
    in_common = sharing(shared, blank.constraints, matrices == 1 and len(z) > 1)
    work = refer(new_working_set(arena, blank, in_common, queue))
    state = refer(new_state(arena, height, width))
    normals = work.normals
    take_factor(work, shared)
    if matrices == 1:
        take_matrix(normals, samples(given.matrix)[0])

    for b in claim(queue):
        multipliers = samples(out.multipliers)[b]
        active_rows = samples(out.active_rows)[b]
        active_limits = samples(out.active_limits)[b]
        if matrices > 1:
            take_matrix(normals, samples(given.matrix)[b])
        _take_sample(normals, state, z, given, b)
        if is_adjoint:
            _keep_active(normals, state, active_rows, active_limits)
        added = GAVE_UP
        if _reset(normals, state):
            is_from_zero = begin(work, state, multipliers, shared.is_shared)
            added = solve(work, state, is_from_zero, is_adjoint, given.tol)
        _write_point(normals, state, samples(out.x)[b], multipliers)
        if not is_adjoint:
            _write_activity(normals, state, active_rows, active_limits)
        out.status[b] = Status.MAX_CYCLES.value if added == GAVE_UP else Status.CONVERGED.value
        out.cycles[b] = 1 + max(added, 0) // (normals.constraints + 1)
    release(arena)


@inline
def _take_sample(normals: Normals, state: State, z: ndarray, given: Polyhedra, b: int) -> None:
    height = normals.height
    bounds = normals.constraints - height
    _take(state.z, normals.width, z, b)
    _take(state.low, height, given.row_lower, b)
    _take(state.high, height, given.row_upper, b)
    _take(pointer_to(state.low, height), bounds, given.lower, b)
    _take(pointer_to(state.high, height), bounds, given.upper, b)


@step
def _take(out: Pointer, count: int, given: ndarray, b: int) -> None:
    own = samples(given)[b]
    if given.shape[1] > 1:
        for j in range(count):
            out[j] = own[j]
    else:
        for j in range(count):
            out[j] = own[0]


@inline
def _keep_active(
    normals: Normals, state: State, active_rows: Pointer, active_limits: Pointer
) -> None:
    height = normals.height
    bounds = normals.constraints - height
    _free_inactive(state, 0, height, active_rows)
    _free_inactive(state, height, bounds, active_limits)
    # The gradient of an entry on a bound is dropped, since it may be infinite.
    for j in range(0, bounds, LANES):
        is_free = load_some(active_limits, j, bounds - j, state.z) == 0
        store(state.z, j, where(is_free, load(state.z, j), 0))


@step
def _free_inactive(state: State, first: int, count: int, activity: Pointer) -> None:
    low, high = pointer_to(state.low, first), pointer_to(state.high, first)
    for p in range(count):
        low[p] = low[p] if activity[p] else -np.inf
        high[p] = high[p] if activity[p] else np.inf


@inline
def _reset(normals: Normals, state: State) -> bool:
    """Scale the bounds as their rows were, and start from z with the equalities active.

    Returns whether the numbers make sense.
    """
    faults = splat(state.x, 0)
    for p in range(0, normals.constraints, LANES):
        low = load(state.low, p) * load(normals.scales, p)
        high = load(state.high, p) * load(normals.scales, p)
        faults = faults + where((low <= high) & (low < np.inf) & (high > -np.inf), 0, 1)
        store(state.low, p, low)
        store(state.high, p, high)
        store(state.activity, p, where(low == high, 1, 0))
        store(state.multipliers, p, 0)
    for j in range(0, normals.width, LANES):
        z = load(state.z, j)
        faults = faults + where(stays_finite(z), 0, 1)
        store(state.x, j, z)
    return total(faults) == 0


@inline
def _write_point(normals: Normals, state: State, x: Pointer, multipliers: Pointer) -> None:
    for j in range(0, normals.width, LANES):
        store_some(x, j, normals.width - j, load(state.x, j))
    for p in range(0, normals.height, LANES):
        unscaled = load(state.multipliers, p) * load(normals.scales, p)
        store_some(multipliers, p, normals.height - p, unscaled)


@inline
def _write_activity(
    normals: Normals, state: State, active_rows: Pointer, active_limits: Pointer
) -> None:
    for p in range(0, normals.height, LANES):
        store_some(active_rows, p, normals.height - p, _activity(state, p))
    for j in range(0, normals.width, LANES):
        activity = _activity(state, normals.height + j)
        bits = where(activity > 0, AT_UPPER, where(activity < 0, AT_LOWER, 0))
        store_some(active_limits, j, normals.width - j, bits)


@inline
def _activity(state: State, p: int) -> Any:
    """An equality is always active, at the bound that its multiplier's sign names."""
    sign = where(load(state.multipliers, p) < 0, -1, 1)
    return where(load(state.low, p) == load(state.high, p), sign, load(state.activity, p))
