"""Amplitude and rate limits alone: the projection of whole plans, and its adjoint."""

from typing import Any

import numpy as np
from numpy import ndarray

from ...certificates.compiled import meets, proves_empty
from ...jit.compiler import inline, kernel, step
from ...jit.door import check_broadcast
from ...jit.pointers import Pointer, as_type_of, floats, new_arena, pointer_to, release, samples
from ...jit.tasks import claim, stopped
from ...jit.vectors import (
    BYTES,
    LANES,
    any_of,
    as_vectors,
    clip,
    lanes_of,
    load_some,
    maximum,
    splat,
    store_some,
    where,
)
from ...status import Status
from . import programme
from .tiles import GROUP, Tiles, ceiling, epsilon, far, is_tame, new_tiles, read_activity, tame

_ONES = np.ones(BYTES, np.int8)
"""A partial load of these marks the lanes that hold an actuator."""


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    lower: ndarray,
    upper: ndarray,
    rise: ndarray,
    fall: ndarray,
    previous: ndarray,
    has_previous: bool,
    tol: float,
    precision: float,
    x: ndarray,
    active_limits: ndarray,
    status: ndarray,
) -> None:
    """A task is a plan. Each limit is `(plans, steps, width)`, and any axis may be broadcast.

    The arguments are not grouped, since Numba is slow to dispatch on a tuple.
    """
    plans, steps, width = z.shape
    for shape in (lower.shape, upper.shape, rise.shape, fall.shape):
        check_broadcast(shape, z.shape)
    check_broadcast(previous.shape, (plans, 1, width))
    arena = new_arena()
    lanes = lanes_of(z)
    tiles = new_tiles(arena, min(GROUP, width // lanes + 1), steps, has_previous, pointer_to(z, 0))
    for plan in claim(queue):
        # The statuses that a plan can get are numbered from the best to the worst.
        worst = Status.CONVERGED.value
        for first in range(0, width, GROUP * lanes):
            if stopped(queue):
                break
            count = min(width - first, GROUP * lanes)
            _fetch(tiles.z, z, plan, steps, first, count)
            _fetch(tiles.lower, lower, plan, steps, first, count)
            _fetch(tiles.upper, upper, plan, steps, first, count)
            _fetch(tiles.rise, rise, plan, steps, first, count)
            _fetch(tiles.fall, fall, plan, steps, first, count)
            _fetch(tiles.x, previous, plan, 1, first, count)  # `x` is not yet in use.
            worst = max(worst, _prepare(tiles, count, tol, precision))
            programme.project(tiles, count)
            own_z = pointer_to(samples(z)[plan], first)
            own_x = pointer_to(samples(x)[plan], first)
            own_limits = pointer_to(samples(active_limits)[plan], first)
            worst = max(worst, _store(tiles, own_z, own_x, own_limits, width, count))
        status[plan] = worst
    release(arena)


@step
def _fetch(field: Pointer, array: ndarray, plan: int, steps: int, first: int, count: int) -> None:
    """Lay `count` actuators out as tiles."""
    given = samples(array)[plan]
    lanes = lanes_of(field)
    width = array.shape[2]
    stride = width if array.shape[1] > 1 else 0
    for tile in range((count + lanes - 1) // lanes):
        out = pointer_to(field, tile * steps)
        lane = tile * lanes
        if width == 1:
            for k in range(steps):
                out[k] = given[k * stride]
        else:
            for k in range(steps):
                out[k] = load_some(given, k * stride + first + lane, count - lane, given)


@inline
def _prepare(tiles: Tiles, count: int, tol: float, precision: float) -> int:
    """Find what is within reach, from the previous commands in `x`. Returns a status."""
    lanes = lanes_of(tiles.z)
    worst = Status.CONVERGED.value
    for tile in range((count + lanes - 1) // lanes):
        is_used = load_some(_ONES, 0, count - tile * lanes, tiles.z) != 0
        if any_of(is_used & ~programme.reach(tiles, tile, tiles.x[tile])):
            worst = max(worst, _diagnose(tiles, tile, is_used, tol, precision))
        for i in range(tile * tiles.steps, (tile + 1) * tiles.steps):
            tiles.z[i] = tame(tiles.z[i])
    return worst


@step
def _diagnose(tiles: Tiles, tile: int, is_used: Any, tol: float, precision: float) -> int:
    """The status of a tile that has a NaN, or a limit out of reach, if only by rounding.

    The programme then keeps to the bounds, so the rate limit into that step takes the whole gap.
    """
    low = high = tiles.x[tile]
    low_terms = high_terms = splat(low, 0)
    # The data are rounded, and so are the sums below.
    rounding = 2 * max(precision, epsilon(low))
    is_number = low == low
    is_empty = is_violated = abs(low) == np.inf
    for i in range(tile * tiles.steps, (tile + 1) * tiles.steps):
        lower, upper = tiles.lower[i], tiles.upper[i]
        rise, fall = tiles.rise[i], tiles.fall[i]
        is_number = is_number & (lower == lower) & (upper == upper)
        is_number = is_number & (rise == rise) & (fall == fall)
        tiles.fall[i] = maximum(fall, -rise)
        rise, fall = where(rise < far(low), rise, np.inf), where(fall < far(low), fall, np.inf)
        is_empty = is_empty | (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        is_empty = is_empty | proves_empty(-rise - fall, abs(rise) + abs(fall), rounding)

        # A proof adds up the rate limits since the last bound, and so their terms too.
        low_terms = low_terms + abs(low) + abs(fall)
        high_terms = high_terms + abs(high) + abs(rise)
        above, below = low - fall - upper, lower - high - rise
        is_empty = is_empty | proves_empty(above, low_terms + abs(upper), rounding)
        is_empty = is_empty | proves_empty(below, high_terms + abs(lower), rounding)
        can_fall = meets(low - upper, fall, abs(low) + abs(upper), tol)
        can_rise = meets(lower - high, rise, abs(high) + abs(lower), tol)
        is_violated = is_violated | ((above > 0) & ~can_fall) | ((below > 0) & ~can_rise)

        low_terms = where(low - fall > lower, low_terms, 0)
        high_terms = where(high + rise < upper, high_terms, 0)
        low, high = clip(low - fall, lower, upper), clip(high + rise, lower, upper)
    if any_of(is_used & ~is_number):
        return Status.NOT_FINITE.value
    if any_of(is_used & is_empty):
        return Status.INFEASIBLE.value
    return Status.MAX_CYCLES.value if any_of(is_used & is_violated) else Status.CONVERGED.value


@inline
def _store(
    tiles: Tiles, z: Pointer, x: Pointer, active_limits: Pointer, width: int, count: int
) -> int:
    """Write the answers of `count` actuators. Returns a status."""
    lanes = lanes_of(z)
    worst = Status.CONVERGED.value
    for tile in range((count + lanes - 1) // lanes):
        used = count - tile * lanes
        size = splat(z, 0)
        for k in range(tiles.steps):
            i = tile * tiles.steps + k
            size = size + abs(tiles.z[i]) + abs(tiles.x[i])
            store_some(x, tile * lanes + k * width, used, tiles.x[i])
            store_some(active_limits, tile * lanes + k * width, used, tiles.activity[i])
        if any_of(~(size < 0.5 * ceiling(size))):
            worst = max(worst, _judge_extremes(tiles, tile, z, width, used))
    return worst


@step
def _judge_extremes(tiles: Tiles, tile: int, z: Pointer, width: int, used: int) -> int:
    """The status of a tile in which `tame` may have changed z."""
    for k in range(tiles.steps):
        given = load_some(z, tile * lanes_of(z) + k * width, used, z)
        if any_of(~(abs(given) < np.inf)):
            return Status.NOT_FINITE.value
    is_used = load_some(_ONES, 0, used, z) != 0
    is_wrong = any_of(is_used & ~is_tame(tiles, tile))
    return Status.MAX_CYCLES.value if is_wrong else Status.CONVERGED.value


@kernel
def adjoint(queue: ndarray, gradient: ndarray, active_limits: ndarray, out: ndarray) -> None:
    """Average the gradient over each run of linked steps, or zero it if a limit stops the run."""
    _, steps, width = gradient.shape
    arena = new_arena()
    means = as_vectors(as_type_of(floats(arena, 2 * steps * LANES), gradient))
    links = pointer_to(means, steps)
    for plan in claim(queue):
        for lane in range(0, width, lanes_of(gradient)):
            first = plan * steps * width + lane
            used = width - lane
            # Going forward, the last step of each run gets its mean.
            summed = length = splat(gradient, 0)
            is_stopped = length == 0  # a link at the first step is to the previous command
            for k in range(steps):
                bits = load_some(active_limits, first + k * width, used, gradient)
                is_linked, is_on_bound = read_activity(bits)
                entry = load_some(gradient, first + k * width, used, out)
                summed = where(is_linked, summed, 0) + entry
                length = where(is_linked, length, 0) + 1
                is_stopped = (is_linked & is_stopped) | is_on_bound
                means[k] = where(is_stopped, 0, summed / length)
                links[k] = where(is_linked, 1, 0)
            # Going back, it hands that to the others.
            mean = link = splat(gradient, 0)
            for k in range(steps - 1, -1, -1):
                mean = where(link != 0, mean, means[k])
                link = links[k]
                store_some(out, first + k * width, used, mean)
    release(arena)
