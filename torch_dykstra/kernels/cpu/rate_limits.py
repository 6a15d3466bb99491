"""Amplitude and rate limits alone: the projection of whole plans, and its derivative."""

from typing import Any

import numpy as np
from numpy import ndarray

from ...status import Status
from . import tiles
from .jit import inline, kernel
from .tasks import claim, stopped
from .tiles import CODE, FALL, FALLING, LOWER, RISE, RISING, UPPER, X, Z, get, put
from .vectors import (
    BYTES,
    aligned_zeros,
    lanes_of,
    largest,
    load,
    load_some,
    maximum,
    splat,
    store,
    store_some,
    total,
    where,
)


@inline
def _fetch(limit: ndarray, plan: int, k: int, lane: int, width: int) -> Any:
    """A vector of a `(plans, steps, width)` limit, any axis of which may be broadcast."""
    plans, steps, own = limit.shape
    row = (plan if plans > 1 else 0) * steps + (k if steps > 1 else 0)
    if own == 1:
        return splat(limit, limit.flat[row])
    return load_some(limit, row * own + lane, width - lane, limit)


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
    x: ndarray,
    codes: ndarray,
    status: ndarray,
) -> None:
    _, steps, width = z.shape
    lanes = lanes_of(z)
    work = aligned_zeros(tiles.FIELDS, steps * lanes, z.dtype)
    scratch = aligned_zeros(1, tiles.scratch_size(steps), z.dtype)[0]
    for plan in claim(queue):
        gap = probe = scale = extent = splat(z, 0)
        for lane in range(0, width, lanes):
            if stopped(queue):
                return
            at, used = plan * steps * width + lane, width - lane
            real = load_some(_ONES, 0, used, z) != 0
            for k in range(steps):
                point = load_some(z, at + k * width, used, z)
                probe, extent = probe + point * 0, maximum(abs(point), extent)
                put(work, Z, k * lanes, point)
                put(work, LOWER, k * lanes, _fetch(lower, plan, k, lane, width))
                put(work, UPPER, k * lanes, _fetch(upper, plan, k, lane, width))
                put(work, RISE, k * lanes, _fetch(rise, plan, k, lane, width))
                put(work, FALL, k * lanes, _fetch(fall, plan, k, lane, width))
            miss, nan = tiles.reach(work, 0, steps, _fetch(previous, plan, 0, lane, width), tied)
            gap, probe = maximum(where(real, miss, 0), gap), probe + nan
            tiles.project(work, 0, steps, min(used, lanes), tied, scratch)
            for k in range(steps):
                found = get(work, X, k * lanes)
                scale = maximum(where(real, abs(found), 0), scale)
                store_some(x, at + k * width, used, found)
                store_some(codes, at + k * width, used, get(work, CODE, k * lanes))
        if total(probe) != 0:
            status[plan] = Status.NOT_FINITE
        elif largest(gap) > tol * min(largest(scale), tiles.far(z)):
            status[plan] = Status.INFEASIBLE
        elif largest(maximum(scale, extent)) > tiles.far(z) * np.finfo(z.dtype).eps / 8:
            status[plan] = Status.MAX_CYCLES
        else:
            status[plan] = Status.CONVERGED


_ONES = np.ones(BYTES, np.int8)


@kernel
def adjoint(queue: ndarray, gradient: ndarray, codes: ndarray, out: ndarray) -> None:
    """Average the gradient over each run of linked steps, or zero it if a limit holds the run."""
    _, steps, width = gradient.shape
    lanes = lanes_of(gradient)
    means = aligned_zeros(2 * steps, lanes, gradient.dtype)
    for plan in claim(queue):
        for lane in range(0, width, lanes):
            at, used = plan * steps * width + lane, width - lane
            summed = count = splat(gradient, 0)
            held = count == 0  # a link at the first step is to the previous command
            for k in range(steps):
                code = load_some(codes, at + k * width, used, gradient)
                link = where(code >= FALLING, FALLING, where(code >= RISING, RISING, 0))
                linked = link != 0
                summed = where(linked, summed, 0) + load_some(gradient, at + k * width, used, out)
                count, held = where(linked, count, 0) + 1, (linked & held) | (code != link)
                store(means, 2 * k * lanes, where(held, 0, summed / count))
                store(means, (2 * k + 1) * lanes, link)
            mean = link = splat(gradient, 0)
            for k in range(steps - 1, -1, -1):
                mean = where(link != 0, mean, load(means, 2 * k * lanes))
                link = load(means, (2 * k + 1) * lanes)
                store_some(out, at + k * width, used, mean)
