"""Amplitude and rate limits alone: the projection of whole plans, and its adjoint."""

from typing import Any

import numpy as np
from numpy import ndarray

from ...certificates.compiled import proves_empty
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
from .programme import (
    GROUP,
    Tiles,
    ceiling,
    epsilon,
    far,
    is_tame,
    new_tiles,
    reach,
    read_code,
    tame,
)

_ONES = np.ones(BYTES, np.int8)


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    lower: ndarray,
    upper: ndarray,
    rise: ndarray,
    fall: ndarray,
    previous: ndarray,
    tied: bool,
    tol: float,
    precision: float,
    x: ndarray,
    active_limits: ndarray,
    status: ndarray,
) -> None:
    """Each limit is `(plans, steps, width)`, and any of its axes may be broadcast."""
    plans, steps, width = z.shape
    for shape in (lower.shape, upper.shape, rise.shape, fall.shape):
        check_broadcast(shape, z.shape)
    check_broadcast(previous.shape, (plans, 1, width))
    arena, lanes = new_arena(), lanes_of(z)
    tiles = new_tiles(arena, min(GROUP, width // lanes + 1), steps, tied, pointer_to(z, 0))
    for plan in claim(queue):
        points, verdict = samples(z)[plan], 0
        for first in range(0, width, GROUP * lanes):
            if stopped(queue):
                break
            count = min(width - first, GROUP * lanes)
            _fetch(tiles.z, z, plan, steps, first, count)
            _fetch(tiles.lower, lower, plan, steps, first, count)
            _fetch(tiles.upper, upper, plan, steps, first, count)
            _fetch(tiles.rise, rise, plan, steps, first, count)
            _fetch(tiles.fall, fall, plan, steps, first, count)
            _fetch(tiles.x, previous, plan, 1, first, count)
            verdict = max(verdict, _prepare(tiles, count, tol, precision))
            programme.project(tiles, count)
            outputs = (
                pointer_to(samples(x)[plan], first),
                pointer_to(samples(active_limits)[plan], first),
            )
            verdict = max(
                verdict, _report(tiles, pointer_to(points, first), *outputs, width, count)
            )
        status[plan] = verdict
    release(arena)


@step
def _fetch(field: Pointer, limit: ndarray, plan: int, steps: int, first: int, count: int) -> None:
    """Lay `count` actuators out as tiles."""
    given, lanes, width = samples(limit)[plan], lanes_of(field), limit.shape[2]
    stride = width if limit.shape[1] > 1 else 0
    for tile in range((count + lanes - 1) // lanes):
        out, lane = pointer_to(field, tile * steps), tile * lanes
        if width == 1:
            for k in range(steps):
                out[k] = given[k * stride]
        else:
            for k in range(steps):
                out[k] = load_some(given, k * stride + first + lane, count - lane, given)


@inline
def _prepare(tiles: Tiles, count: int, tol: float, precision: float) -> int:
    """Find what is within reach, from the previous commands in `x`. Returns a status."""
    lanes, verdict = lanes_of(tiles.z), 0
    for tile in range((count + lanes - 1) // lanes):
        real = load_some(_ONES, 0, count - tile * lanes, tiles.z) != 0
        if any_of(real & ~reach(tiles, tile, tiles.x[tile])):
            verdict = max(verdict, _diagnose(tiles, tile, real, tol, precision))
        for i in range(tile * tiles.steps, (tile + 1) * tiles.steps):
            tiles.z[i] = tame(tiles.z[i])
    return verdict


@step
def _diagnose(tiles: Tiles, tile: int, real: Any, tol: float, precision: float) -> int:
    """The status of a tile that has a NaN, or a limit out of reach, if only by rounding."""
    low = high = tiles.x[tile]
    low_terms = high_terms = splat(low, 0)
    slack, is_known, is_empty = 2 * max(precision, epsilon(low)), low == low, abs(low) == np.inf
    is_missed = is_empty
    for i in range(tile * tiles.steps, (tile + 1) * tiles.steps):
        lower, upper, rise, fall = tiles.lower[i], tiles.upper[i], tiles.rise[i], tiles.fall[i]
        is_known = is_known & (lower == lower) & (upper == upper) & (rise == rise) & (fall == fall)
        tiles.fall[i] = maximum(fall, -rise)
        rise, fall = where(rise < far(low), rise, np.inf), where(fall < far(low), fall, np.inf)
        is_empty = is_empty | (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        is_empty = is_empty | proves_empty(-rise - fall, abs(rise) + abs(fall), slack)
        # A proof adds up the rate limits since the last bound, and so their terms too.
        low_terms, high_terms = low_terms + abs(low) + abs(fall), high_terms + abs(high) + abs(rise)
        above, below = low - fall - upper, lower - high - rise
        is_empty = is_empty | proves_empty(above, low_terms + abs(upper), slack)
        is_empty = is_empty | proves_empty(below, high_terms + abs(lower), slack)
        is_missed = is_missed | (above > max(tol, 4 * slack) * (abs(low) + abs(fall) + abs(upper)))
        is_missed = is_missed | (below > max(tol, 4 * slack) * (abs(high) + abs(rise) + abs(lower)))
        low_terms = where(low - fall > lower, low_terms, 0)
        high_terms = where(high + rise < upper, high_terms, 0)
        low, high = clip(low - fall, lower, upper), clip(high + rise, lower, upper)
    if any_of(real & ~is_known):
        return Status.NOT_FINITE.value
    if any_of(real & is_empty):
        return Status.INFEASIBLE.value
    return Status.MAX_CYCLES.value if any_of(real & is_missed) else Status.CONVERGED.value


@inline
def _report(
    tiles: Tiles, z: Pointer, x: Pointer, active_limits: Pointer, width: int, count: int
) -> int:
    lanes, verdict = lanes_of(z), 0
    for tile in range((count + lanes - 1) // lanes):
        used, size = count - tile * lanes, splat(z, 0)
        for k in range(tiles.steps):
            i, at = tile * tiles.steps + k, tile * lanes + k * width
            size = size + abs(tiles.z[i]) + abs(tiles.x[i])
            store_some(x, at, used, tiles.x[i])
            store_some(active_limits, at, used, tiles.code[i])
        if any_of(~(size < 0.5 * ceiling(size))):
            verdict = max(verdict, _judge_extremes(tiles, tile, z, width, used))
    return verdict


@step
def _judge_extremes(tiles: Tiles, tile: int, z: Pointer, width: int, used: int) -> int:
    for k in range(tiles.steps):
        if any_of(~(abs(load_some(z, tile * lanes_of(z) + k * width, used, z)) < np.inf)):
            return Status.NOT_FINITE.value
    real = load_some(_ONES, 0, used, z) != 0
    return Status.MAX_CYCLES.value * any_of(real & ~is_tame(tiles, tile))


@kernel
def adjoint(queue: ndarray, gradient: ndarray, active_limits: ndarray, out: ndarray) -> None:
    """Average the gradient over each run of linked steps, or zero it if a limit holds the run."""
    _, steps, width = gradient.shape
    arena, lanes = new_arena(), lanes_of(gradient)
    means = as_vectors(as_type_of(floats(arena, 2 * steps * LANES), gradient))
    links = pointer_to(means, steps)
    for plan in claim(queue):
        for lane in range(0, width, lanes):
            at, used = plan * steps * width + lane, width - lane
            summed = count = splat(gradient, 0)
            held = count == 0  # a link at the first step is to the previous command
            for k in range(steps):
                linked, boxed = read_code(load_some(active_limits, at + k * width, used, gradient))
                summed = where(linked, summed, 0) + load_some(gradient, at + k * width, used, out)
                count, held = where(linked, count, 0) + 1, (linked & held) | boxed
                means[k], links[k] = where(held, 0, summed / count), where(linked, 1, 0)
            mean = link = splat(gradient, 0)
            for k in range(steps - 1, -1, -1):
                mean, link = where(link != 0, mean, means[k]), links[k]
                store_some(out, at + k * width, used, mean)
    release(arena)
