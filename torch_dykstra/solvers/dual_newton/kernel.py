"""The projection's entry point: it loads each task, maximises its dual, and stores the answer.

A task is one component of one sample. Each array has a row for every sample, or one for all.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import aim, stays_finite
from ...jit.compiler import inline, kernel, step
from ...jit.door import check_broadcast, check_samples
from ...jit.pointers import Pointer, integers, new_arena, pointer_to, release, samples
from ...jit.references import refer
from ...jit.tasks import claim
from ...jit.vectors import LANES, any_of, as_scalars, store
from ..rate_limits.programme import reach
from ..rate_limits.tiles import Tiles, is_tame, new_tiles, tame
from .ascent import GAVE_UP, maximise, new_workspace
from .components import slot_of
from .dual import Dual, new_dual
from .unit_rows import Component, UnitRows, component_of, tile_count, vector_count


class Limits(NamedTuple):
    """One that is absent has no columns. One with a single column holds for every variable."""

    lower: ndarray
    upper: ndarray
    rise: ndarray
    fall: ndarray
    previous: ndarray
    """Per actuator."""


class Data(NamedTuple):
    limits: Limits
    row_lower: ndarray
    row_upper: ndarray
    guess: ndarray
    """At the multipliers."""
    tol: float
    most_steps: int


class Answers(NamedTuple):
    """What belongs to a task that gave up is left as it was."""

    x: ndarray
    active_limits: ndarray
    multipliers: ndarray
    active_rows: ndarray
    steps: ndarray
    """Per component, or `GAVE_UP`."""


@kernel
def project(
    queue: ndarray, first_task: int, matrix: UnitRows, z: ndarray, data: Data, out: Answers
) -> None:
    whole, by_reference = matrix.components, refer(matrix)
    steps, most = whole.steps, whole.most
    check_samples(z.shape, len(z), whole.size)
    for shape in (
        matrix.scales.shape,
        data.row_lower.shape,
        data.row_upper.shape,
        data.guess.shape,
    ):
        check_samples(shape, len(z), whole.height)
    _check_limits(data.limits, z.shape, steps)
    arena = new_arena()
    has_previous = data.limits.previous.shape[1] > 0
    tiles = new_tiles(arena, most.slots // (steps * LANES), steps, has_previous, pointer_to(z, 0))
    dual = new_dual(arena, most, tiles)
    work = new_workspace(arena, most, pointer_to(queue, 0))
    variables = integers(arena, most.slots)
    for task in claim(queue):
        b, number = divmod(first_task + task, whole.total)
        part = component_of(by_reference, b, number, variables)
        lower, upper = samples(data.row_lower)[b], samples(data.row_upper)[b]
        is_posed = _load_rows(dual, part, lower, upper, samples(data.guess)[b])
        is_posed &= _load_point(dual, part, z, b)
        if is_posed and _load_limits(tiles, part, data.limits, b, whole.width):
            taken = maximise(work, dual, part, aim(data.tol), data.most_steps)
            if taken != GAVE_UP and _is_answer_for_z(tiles, part):
                _store_rows(dual, part, samples(out.multipliers)[b], samples(out.active_rows)[b])
                _store_point(tiles, part, samples(out.x)[b], samples(out.active_limits)[b])
                samples(out.steps)[b][number] = taken
    release(arena)


@step
def _check_limits(limits: Limits, z_shape: tuple[int, int], steps: int) -> None:
    for shape in (limits.lower.shape, limits.upper.shape, limits.rise.shape, limits.fall.shape):
        if shape[1]:
            check_broadcast(shape, z_shape)
    if limits.previous.shape[1]:
        check_broadcast(limits.previous.shape, (z_shape[0], z_shape[1] // steps))


@step
def _gather(field: Pointer, part: Component, given: ndarray, b: int, default: float) -> None:
    """Lay a sample's values out by slot. `given` has a column for each variable, one, or none."""
    source = samples(given)[b]
    if given.shape[1] > 1:
        for slot in range(part.slots):
            as_scalars(field)[slot] = source[part.variables[slot]]
    else:
        value = source[0] if given.shape[1] else default
        for i in range(vector_count(part)):
            field[i] = value


@step
def _load_point(dual: Dual, part: Component, z: ndarray, b: int) -> bool:
    """Returns whether z is finite."""
    _gather(dual.z, part, z, b, 0.0)
    is_finite = True
    for i in range(vector_count(part)):
        is_finite &= not any_of(~stays_finite(dual.z[i]))
        dual.shifted[i] = tame(dual.z[i])
        dual.x[i] = dual.trial.x[i] = dual.trial.activity[i] = 0.0
    return is_finite


@step
def _load_rows(dual: Dual, part: Component, lower: Pointer, upper: Pointer, guess: Pointer) -> bool:
    """With y at 0, and the guess as its change. Returns whether each interval has a point."""
    have_points = True
    for i in range(part.height):
        row, scale = part.row_numbers[i], part.scales[i]
        low = dual.low[i] = lower[row] * scale
        high = dual.high[i] = upper[row] * scale
        have_points &= (low <= high) & (low < np.inf) & (high > -np.inf)
        y = guess[row]
        is_usable = abs(y) + abs(high if y > 0 else low) < np.inf
        dual.y[i] = 0.0
        dual.change[i] = y / scale if is_usable else 0.0
    # `find_residual` reads whole vectors, so the last is padded with rows that say 0 = 0.
    for field in (dual.low, dual.high, dual.y, dual.row_values, dual.row_terms):
        store(field, part.height, 0)
    return have_points


@step
def _load_limits(tiles: Tiles, part: Component, limits: Limits, b: int, width: int) -> bool:
    """Returns whether every limit is within reach."""
    _gather(tiles.lower, part, limits.lower, b, -np.inf)
    _gather(tiles.upper, part, limits.upper, b, np.inf)
    _gather(tiles.rise, part, limits.rise, b, np.inf)
    _gather(tiles.fall, part, limits.fall, b, np.inf)
    previous, columns = samples(limits.previous)[b], limits.previous.shape[1]
    commands = tiles.scratch
    is_reachable = True
    for tile in range(tile_count(part)):
        commands[0] = previous[0] if columns else 0.0
        for lane in range(LANES if columns > 1 else 0):
            variable = part.variables[slot_of(tile * LANES + lane, 0, part.steps)]
            plan, place = divmod(variable, part.steps * width)
            as_scalars(commands)[lane] = previous[plan * width + place]
        is_reachable &= not any_of(~reach(tiles, tile, commands[0]))
    return is_reachable


@inline
def _is_answer_for_z(tiles: Tiles, part: Component) -> bool:
    """Whether the answer, which was found for `tame(z)`, is also that for z."""
    is_same = True
    for tile in range(tile_count(part)):
        is_same &= not any_of(~is_tame(tiles, tile))
    return is_same


@step
def _store_rows(dual: Dual, part: Component, multipliers: Pointer, active_rows: Pointer) -> None:
    for i in range(part.height):
        y, row = dual.y[i], part.row_numbers[i]
        multipliers[row] = y * part.scales[i]
        active_rows[row] = -1 if y < 0 else (y > 0) | (dual.low[i] == dual.high[i])


@step
def _store_point(tiles: Tiles, part: Component, x: Pointer, active_limits: Pointer) -> None:
    # Backwards, so that an actuator overwrites its copies in the spare lanes.
    for slot in range(part.slots - 1, -1, -1):
        variable = part.variables[slot]
        x[variable] = as_scalars(tiles.x)[slot]
        active_limits[variable] = as_scalars(tiles.activity)[slot]
