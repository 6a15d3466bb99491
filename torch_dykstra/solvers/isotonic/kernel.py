"""Pooling adjacent violators, over a batch. The folder's `__init__.py` lists the steps.

Arrays are `(samples, lines, length)`, and a task is a line. Row j is x[j + 1] - x[j].
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import stays_finite
from ...certificates.overflow import has_overflowed
from ...jit.compiler import inline, kernel, own, step
from ...jit.tasks import claim
from ...model.activity import AT_LOWER, AT_UPPER
from ...status import Status

_POOL = np.dtype(
    [(name, np.float64) for name in ("value", "mean", "weight", "lower", "upper")]
    + [("first", np.int64)]
)


class Chains(NamedTuple):
    """Any axis may have length 1."""

    weights: ndarray
    lower: ndarray
    upper: ndarray
    stride: int
    """1 if the entries rise. If they fall it is -1, and each line is read backwards."""


class Linearised(NamedTuple):
    """The chains on their active set."""

    weights: ndarray
    active_limits: ndarray
    active_rows: ndarray


class _Line(NamedTuple):
    z: ndarray
    weights: ndarray
    lower: ndarray
    upper: ndarray
    x: ndarray
    active_limits: ndarray
    multipliers: ndarray
    active_rows: ndarray


class _AdjointLine(NamedTuple):
    g: ndarray
    h: ndarray
    weights: ndarray
    active_limits: ndarray
    v: ndarray
    mu: ndarray


@inline
def _index(array: ndarray, sample: int, line: int, stride: int) -> tuple[int, int, slice]:
    """Of a line, in an array that may be broadcast."""
    return min(sample, len(array) - 1), min(line, array.shape[1] - 1), slice(None, None, stride)


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    given: Chains,
    x: ndarray,
    multipliers: ndarray,
    active_rows: ndarray,
    active_limits: ndarray,
    status: ndarray,
) -> None:
    """`status` must come in as CONVERGED."""
    _, lines, length = z.shape
    stride = given.stride
    pools = np.empty(length, _POOL)
    for task in claim(queue):
        s, i = divmod(task, lines)
        at = _index(z, s, i, stride)
        line = _Line(
            z=z[at],
            weights=given.weights[_index(given.weights, s, i, stride)],
            lower=given.lower[_index(given.lower, s, i, stride)],
            upper=given.upper[_index(given.upper, s, i, stride)],
            x=x[at],
            active_limits=active_limits[at],
            multipliers=multipliers[at],
            active_rows=active_rows[at],
        )
        count = _pool_adjacent_violators(line, pools)
        for p in range(count):
            end = pools[p + 1].first if p + 1 < count else length
            _write_pool(line, pools[p], end, -stride)
        if not count or has_overflowed(line.x):
            status[s] = Status.MAX_CYCLES.value


@step
def _pool_adjacent_violators(line: _Line, pools: ndarray) -> int:
    """Returns how many pools there are, or 0 for giving up."""
    count = 0
    is_sound = True
    for j in range(len(line.z)):
        first = j
        mean = np.float64(line.z[j])
        weight = own(line.weights, j)
        lower, upper = own(line.lower, j), own(line.upper, j)
        is_sound &= stays_finite(mean) & stays_finite(weight) & (weight > 0) & (lower <= upper)
        value = min(max(mean, lower), upper)
        while count and pools[count - 1].value > value:
            count -= 1
            before = pools[count]
            first = before.first
            joint = weight + before.weight
            mean = mean * (weight / joint) + before.mean * (before.weight / joint)
            weight = joint
            lower, upper = max(lower, before.lower), min(upper, before.upper)
            value = min(max(mean, lower), upper)
        is_sound &= stays_finite(value) & (lower <= upper)
        pool = pools[count]
        pool.first = first
        pool.mean = mean
        pool.weight = weight
        pool.lower, pool.upper = lower, upper
        pool.value = value
        count += 1
    return count if is_sound else 0


@inline
def _anchor(line: _Line, pool: Any, end: int) -> int:
    """Mark the one bound that clips a pool. Returns its entry, or else the pool's last.

    It is the first upper bound or the last lower one, which leaves no multiplier the wrong sign.
    """
    anchor = end - 1
    if pool.mean > pool.value:
        anchor = pool.first
        while own(line.upper, anchor) > pool.value:
            anchor += 1
        line.active_limits[anchor] = AT_UPPER
    elif pool.mean < pool.value or pool.lower == pool.upper:
        while own(line.lower, anchor) < pool.value:
            anchor -= 1
        line.active_limits[anchor] = AT_LOWER
    return anchor


@inline
def _write_pool(line: _Line, pool: Any, end: int, activity: int) -> None:
    """`activity` is that of a row within a pool."""
    first = pool.first
    value = pool.value
    for j in range(first, end):
        line.x[j] = value
        line.active_limits[j] = 0
    anchor = _anchor(line, pool, end)
    residual = 0.0
    for j in range(first, anchor):
        residual += own(line.weights, j) * (line.z[j] - value)
        line.multipliers[j] = activity * max(residual, 0.0)
        line.active_rows[j] = activity
    residual = 0.0
    for j in range(end - 1, anchor, -1):
        residual += own(line.weights, j) * (value - line.z[j])
        line.multipliers[j - 1] = activity * max(residual, 0.0)
        line.active_rows[j - 1] = activity
    if first:
        line.multipliers[first - 1] = 0.0
        line.active_rows[first - 1] = 0


@kernel
def adjoint(
    queue: ndarray,
    g: ndarray,
    h: ndarray,
    given: Linearised,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """The pools are the runs of active rows."""
    _, lines, length = g.shape
    for task in claim(queue):
        s, i = divmod(task, lines)
        line = _AdjointLine(
            g=g[s, i],
            h=own(own(h, s), i),
            weights=own(own(given.weights, s), i),
            active_limits=given.active_limits[s, i],
            v=v[s, i],
            mu=mu[s, i],
        )
        first = 0
        for end in range(1, length + 1):
            if end == length or given.active_rows[s, i, end - 1] == 0:
                if not _pull_back_pool(line, first, end):
                    unsolved[s] = True
                first = end


@inline
def _pull_back_pool(line: _AdjointLine, first: int, end: int) -> bool:
    """It moves as one, but for the gaps v[j + 1] - v[j] = h[j], unless a bound is active.

    Returns False if neither a bound nor a weight decides its level.
    """
    anchor = end - 1
    is_clipped = False
    level = offset = gradient = weight = 0.0
    for j in range(first, end):
        offset += own(line.h, j - 1) if j > first else 0.0
        gradient += line.g[j] - own(line.weights, j) * offset
        weight += own(line.weights, j)
        if line.active_limits[j] != 0:
            anchor = j
            is_clipped = True
            level = -offset
    if not is_clipped:
        level = gradient / weight

    offset = residual = 0.0
    for j in range(first, end):
        offset += own(line.h, j - 1) if j > first else 0.0
        line.v[j] = level + offset
        if j < anchor:
            residual += own(line.weights, j) * (level + offset) - line.g[j]
            line.mu[j] = residual
    residual = 0.0
    for j in range(end - 1, anchor, -1):
        residual += line.g[j] - own(line.weights, j) * line.v[j]
        line.mu[j - 1] = residual
    if first:
        line.mu[first - 1] = 0.0
    return is_clipped or weight > 0
