"""The small method over a batch: reading a sample into each lane, and writing the answers."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from ....jit.compiler import inline, kernel, step
from ....jit.pointers import Pointer, new_arena, pointer_to, release
from ....jit.tasks import claim
from ....jit.vectors import gather, scatter, splat, where
from ....model.activity import AT_LOWER, AT_UPPER
from ....status import Status
from ..polyhedra import Polyhedra, check_shapes
from .refinement import finish
from .state import Samples, State, new_samples, new_state, samples_of
from .steps import iterate, start


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    fields: tuple[Any, ...],
    x: ndarray,
    multipliers: ndarray,
    active_rows: ndarray,
    active_limits: ndarray,
    status: ndarray,
) -> None:
    """A task is as many samples as there are lanes."""
    polyhedra = Polyhedra(*fields)
    matrices, height, width = polyhedra.matrix.shape
    check_shapes(z, polyhedra)
    arena = new_arena()
    given = new_samples(arena, height, width)
    state = new_state(arena, height, width)
    has_matrix = False
    for task in claim(queue):
        batch = samples_of(task, len(z))
        if not has_matrix:
            _take_matrix(given, polyhedra.matrix, batch)
            has_matrix = matrices == 1
        _take_vectors(given, z, polyhedra, batch)
        start(given, state)
        iterate(given, state, queue)
        is_accepted = finish(given, state, polyhedra.tol)
        scatter(status, batch, where(is_accepted, Status.CONVERGED.value, Status.MAX_CYCLES.value))
        _write_rows(given, state, batch, multipliers, active_rows)
        _write_entries(given, state, batch, x, active_limits)
    release(arena)


@step
def _take_matrix(given: Samples, matrix: ndarray, batch: Any) -> None:
    """A row whose length overflows becomes NaN."""
    n = given.width
    starts = batch * (given.height * n * (len(matrix) > 1))
    for p in range(given.height):
        row = given.normals[p]
        squares = splat(batch, 0)
        for j in range(n):
            entry = row[j] = gather(pointer_to(matrix, p * n + j), starts)
            squares = squares + entry * entry
        scale = given.scales[p] = where(squares == 0, 1, 1 / math.sqrt(squares) + squares * 0)
        for j in range(n):
            row[j] = row[j] * scale


@inline
def _take_vectors(given: Samples, z: ndarray, polyhedra: Polyhedra, batch: Any) -> None:
    """The rows' bounds are scaled as the rows were."""
    m, n = given.height, given.width
    _take(given.z, n, z, batch, 0.0)
    _take(given.low, m, polyhedra.row_lower, batch, -np.inf)
    _take(given.high, m, polyhedra.row_upper, batch, np.inf)
    _take(pointer_to(given.low, m), n, polyhedra.lower, batch, -np.inf)
    _take(pointer_to(given.high, m), n, polyhedra.upper, batch, np.inf)
    for p in range(m):
        given.low[p] = given.low[p] * given.scales[p]
        given.high[p] = given.high[p] * given.scales[p]


@step
def _take(out: Pointer, count: int, array: ndarray, batch: Any, default: float) -> None:
    samples, columns = array.shape
    starts = batch * (columns * (samples > 1))
    first = gather(array, starts) if columns else splat(batch, default)
    for j in range(count):
        out[j] = gather(pointer_to(array, j), starts) if columns > 1 else first


@inline
def _activity(given: Samples, state: State, p: int) -> Any:
    """An equality is always active, at the bound that its multiplier's sign names."""
    sign = where(state.constraint_multipliers[p] < 0, -1, 1)
    return where(given.low[p] == given.high[p], sign, state.constraint_activity[p])


@inline
def _write_rows(
    given: Samples, state: State, batch: Any, multipliers: ndarray, active_rows: ndarray
) -> None:
    starts = batch * given.height
    for p in range(given.height):
        y = state.constraint_multipliers[p] * given.scales[p]
        scatter(pointer_to(multipliers, p), starts, y)
        scatter(pointer_to(active_rows, p), starts, _activity(given, state, p))


@inline
def _write_entries(
    given: Samples, state: State, batch: Any, x: ndarray, active_limits: ndarray
) -> None:
    starts = batch * given.width
    for j in range(given.width):
        activity = _activity(given, state, given.height + j)
        bits = where(activity > 0, AT_UPPER, where(activity < 0, AT_LOWER, 0))
        scatter(pointer_to(x, j), starts, state.x[j])
        scatter(pointer_to(active_limits, j), starts, bits)
