"""Monotone entries in a box, by pooling adjacent violators (Best, Chakravarti and Ubhaya 2000).

A pool's value is its weighted mean, clipped to the bounds of all its entries. Row i is
x[i + 1] - x[i]. A decreasing line is read backwards, with a `stride` of -1.

Arrays are `(samples, lines, length)`. Any axis of the weights and the bounds may have length 1.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.overflow import has_overflowed
from ...jit.compiler import inline, kernel, own, step
from ...jit.tasks import claim
from ...model.activity import AT_LOWER, AT_UPPER
from ...status import Status

_POOL = np.dtype(
    [(name, np.float64) for name in ("value", "mean", "weight", "lower", "upper")]
    + [("first", np.int64)]
)


class _Line(NamedTuple):
    z: ndarray
    weights: ndarray
    lower: ndarray
    upper: ndarray
    x: ndarray
    active_limits: ndarray
    multipliers: ndarray
    active_rows: ndarray


@inline
def _line(array: ndarray, sample: int, line: int, stride: int) -> tuple[int, int, slice]:
    """The index of a line, in an array that may be broadcast."""
    return min(sample, len(array) - 1), min(line, array.shape[1] - 1), slice(None, None, stride)


@step
def _pool(line: _Line, pools: ndarray) -> tuple[int, bool]:
    """How many pools there are, and whether the data were sound and the bounds left room."""
    count, sound = 0, True
    for j in range(len(line.z)):
        first, mean, weight = j, np.float64(line.z[j]), own(line.weights, j)
        lower, upper = own(line.lower, j), own(line.upper, j)
        sound &= (mean * 0 + weight * 0 == 0) & (weight > 0) & (lower <= upper)
        value = min(max(mean, lower), upper)
        while count and pools[count - 1].value > value:
            count -= 1
            before = pools[count]
            first, joint = before.first, weight + before.weight
            mean, weight = mean * (weight / joint) + before.mean * (before.weight / joint), joint
            lower, upper = max(lower, before.lower), min(upper, before.upper)
            value = min(max(mean, lower), upper)
        sound &= (lower <= upper) & (value * 0 == 0)
        pool = pools[count]
        pool.first, pool.mean, pool.weight = first, mean, weight
        pool.lower, pool.upper, pool.value = lower, upper, value
        count += 1
    return count, sound


@step
def _spread(line: _Line, pools: ndarray, count: int, side: int) -> None:
    """Write each pool's value, and the forces between its entries.

    One bound holds a clipped pool: the last lower or the first upper, which keeps them all ≥ 0.
    """
    end = len(line.z)
    for p in range(count - 1, -1, -1):
        pool = pools[p]
        first, value, anchor = pool.first, pool.value, end - 1
        for j in range(first, end):
            line.x[j], line.active_limits[j] = value, 0
        if pool.mean > value:
            anchor = first
            while own(line.upper, anchor) > value:
                anchor += 1
            line.active_limits[anchor] = AT_UPPER
        elif pool.mean < value or pool.lower == pool.upper:
            while own(line.lower, anchor) < value:
                anchor -= 1
            line.active_limits[anchor] = AT_LOWER
        force = 0.0
        for j in range(first, anchor):
            force += own(line.weights, j) * (line.z[j] - value)
            line.multipliers[j], line.active_rows[j] = side * max(force, 0.0), side
        force = 0.0
        for j in range(end - 1, anchor, -1):
            force += own(line.weights, j) * (value - line.z[j])
            line.multipliers[j - 1], line.active_rows[j - 1] = side * max(force, 0.0), side
        if first:
            line.multipliers[first - 1], line.active_rows[first - 1] = 0.0, 0
        end = first


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    weights: ndarray,
    lower: ndarray,
    upper: ndarray,
    stride: int,
    x: ndarray,
    active_limits: ndarray,
    multipliers: ndarray,
    active_rows: ndarray,
    status: ndarray,
) -> None:
    """A task is a line. `status` must come in as CONVERGED."""
    pools = np.empty(z.shape[2], _POOL)
    for task in claim(queue):
        s, i = divmod(task, z.shape[1])
        at = _line(z, s, i, stride)
        line = _Line(
            z[at],
            weights[_line(weights, s, i, stride)],
            lower[_line(lower, s, i, stride)],
            upper[_line(upper, s, i, stride)],
            x[at],
            active_limits[at],
            multipliers[at],
            active_rows[at],
        )
        count, sound = _pool(line, pools)
        if sound:
            _spread(line, pools, count, -stride)
        if not sound or has_overflowed(line.x):
            status[s] = Status.MAX_CYCLES


@kernel
def adjoint(
    queue: ndarray,
    g: ndarray,
    h: ndarray,
    weights: ndarray,
    active_limits: ndarray,
    active_rows: ndarray,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """A pool moves as one, but for the gaps v[i + 1] - v[i] = h[i], unless a bound holds it."""
    length = g.shape[2]
    for task in claim(queue):
        s, i = divmod(task, g.shape[1])
        w, gaps = weights[_line(weights, s, i, 1)], h[_line(h, s, i, 1)]
        first = 0
        while first < length:
            end = first + 1
            while end < length and active_rows[s, i, end - 1] != 0:
                end += 1
            anchor, pinned, level, offset, force, weight = end - 1, False, 0.0, 0.0, 0.0, 0.0
            for j in range(first, end):
                offset += own(gaps, j - 1) if j > first else 0.0
                force, weight = force + g[s, i, j] - own(w, j) * offset, weight + own(w, j)
                if active_limits[s, i, j] != 0:
                    anchor, pinned, level = j, True, -offset
            if not (pinned or weight > 0):
                unsolved[s] = True
            level = level if pinned else force / weight
            offset = force = 0.0
            for j in range(first, end):
                offset += own(gaps, j - 1) if j > first else 0.0
                v[s, i, j] = level + offset
                if j < anchor:
                    force += g[s, i, j] - own(w, j) * (level + offset)
                    mu[s, i, j] = -force
            force = 0.0
            for j in range(end - 1, anchor, -1):
                force += own(w, j) * v[s, i, j] - g[s, i, j]
                mu[s, i, j - 1] = -force
            if end < length:
                mu[s, i, end - 1] = 0.0
            first = end
