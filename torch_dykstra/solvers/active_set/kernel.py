"""The active-set method over a batch: reading each sample, and writing its answer."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import stays_finite
from ...jit.compiler import inline, kernel, step
from ...jit.door import check_samples
from ...jit.pointers import Pointer, new_arena, pointer_to, release, samples
from ...jit.references import refer
from ...jit.tasks import claim
from ...jit.vectors import LANES, load, store, where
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
    """The gradient of an entry on a bound is dropped, since it may be infinite."""
    for p in range(normals.constraints):
        j = p - normals.height
        is_active = (active_rows[p] if j < 0 else active_limits[j]) != 0
        state.low[p] = state.low[p] if is_active else -np.inf
        state.high[p] = state.high[p] if is_active else np.inf
        if j >= 0 and is_active:
            state.z[j] = 0.0


@inline
def _reset(normals: Normals, state: State) -> bool:
    """Scale the bounds as their rows were, and start from z with the equalities active.

    Returns whether the numbers make sense.
    """
    is_sound = True
    for p in range(normals.constraints):
        low = state.low[p] = state.low[p] * normals.scales[p]
        high = state.high[p] = state.high[p] * normals.scales[p]
        is_sound &= (low <= high) & (low < np.inf) & (high > -np.inf)
        state.activity[p] = low == high
        state.multipliers[p] = 0.0
    for j in range(normals.width):
        state.x[j] = state.z[j]
        is_sound &= stays_finite(state.z[j])
    return is_sound


@inline
def _write_point(normals: Normals, state: State, x: Pointer, multipliers: Pointer) -> None:
    for j in range(normals.width):
        x[j] = state.x[j]
    for p in range(normals.height):
        multipliers[p] = state.multipliers[p] * normals.scales[p]


@inline
def _write_activity(
    normals: Normals, state: State, active_rows: Pointer, active_limits: Pointer
) -> None:
    """An equality is always active, at the bound that its multiplier's sign names."""
    for p in range(0, normals.constraints, LANES):
        sign = where(load(state.multipliers, p) < 0, -1, 1)
        is_equality = load(state.low, p) == load(state.high, p)
        store(state.activity, p, where(is_equality, sign, load(state.activity, p)))
    for p in range(normals.height):
        active_rows[p] = state.activity[p]
    for j in range(normals.width):
        activity = state.activity[normals.height + j]
        active_limits[j] = AT_UPPER * (activity > 0) + AT_LOWER * (activity < 0)
