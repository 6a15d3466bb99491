"""The exact projection of one tile onto amplitude and rate limits.

A tile is one vector of actuators over the whole horizon, so step `k` of a field is the vector at
`field * size + at + k * lanes` of `work`. Dynamic programming goes forward in time, finding for
each step the best value if time ended there, and then back.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from .jit import inline, step
from .vectors import BYTES, LANES, lanes_of, load, maximum, minimum, splat, store, where

Z, LOWER, UPPER, RISE, FALL, LOW, HIGH, X, CODE = range(9)
"""The fields. LOW and HIGH bound what is within reach. X and CODE first hold each step's best
value, and whether a limit holds it there."""
FIELDS = 9
AT_UPPER, AT_LOWER, RISING, FALLING = 1, 2, 4, 8


@inline
def far(work: ndarray) -> float:
    """Stands for infinity where a position must stay finite."""
    return 1e32 if lanes_of(work) > LANES else 1e290


@inline
def get(work: ndarray, field: int, at: int) -> Any:
    return load(work, field * work.shape[1] + at)


@inline
def put(work: ndarray, field: int, at: int, value: Any) -> None:
    store(work, field * work.shape[1] + at, value)


@inline
def clip(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


@inline
def scratch_size(steps: int) -> int:
    return BYTES * (steps + 1)


@step
def reach(work: ndarray, at: int, steps: int, previous: Any, tied: bool) -> tuple[Any, Any]:
    """Fill LOW and HIGH. Returns the most by which a limit is out of reach, and NaN for a NaN."""
    lanes = lanes_of(work)
    low = high = previous
    probe = where(previous == previous, 0, np.nan)
    gap = where(abs(previous) == np.inf, np.inf, 0)
    for k in range(steps):
        i = at + k * lanes
        lower, upper = get(work, LOWER, i), get(work, UPPER, i)
        rise, fall = get(work, RISE, i), get(work, FALL, i)
        known = (lower == lower) & (upper == upper) & (rise == rise) & (fall == fall)
        probe = where(known, probe, np.nan)
        rise, fall = minimum(rise, far(work)), minimum(fall, far(work))
        if k == 0 and not tied:
            rise = fall = splat(work, far(work))
        gap = where((lower > upper) | (lower == np.inf) | (upper == -np.inf), np.inf, gap)
        gap, fall = maximum(-rise - fall, gap), maximum(fall, -rise)
        low, high = low - fall, high + rise
        gap = maximum(low - upper, maximum(lower - high, gap))
        low, high = clip(low, lower, upper), clip(high, lower, upper)
        put(work, RISE, i, rise)
        put(work, FALL, i, fall)
        put(work, LOW, i, low)
        put(work, HIGH, i, high)
    return gap, probe


@inline
def project(work: ndarray, at: int, steps: int, used: int, tied: bool, scratch: ndarray) -> None:
    """Fill X and CODE from Z, for the first `used` lanes at least."""
    # Points cost O(steps²) for all the lanes at once. Stacks cost about O(steps) for each.
    if steps <= 16 * used:
        _forward_by_points(work, at, steps, scratch)
    else:
        for lane in range(used):
            _forward_by_stacks(work, at + lane, steps, scratch)
    _retrace(work, at, steps, tied)


@step
def _forward_by_points(work: ndarray, at: int, steps: int, points: ndarray) -> None:
    """The derivative of the cost-to-come is held as unordered points (p, d) on its graph."""
    lanes = lanes_of(work)
    z, low, high = get(work, Z, at), get(work, LOW, at), get(work, HIGH, at)
    best = clip(z, low, high)
    slope = best - z
    put(work, X, at, best)
    put(work, CODE, at, where((slope != 0) | (low >= high), 1, 0))
    for j in range(4):
        store(points, j * lanes, -far(work) if j < 2 else far(work))
    pa = da = splat(work, -far(work))
    for k in range(1, steps):
        i = at + k * lanes
        z, low, high = get(work, Z, i), get(work, LOW, i), get(work, HIGH, i)
        rise, fall = get(work, RISE, i), get(work, FALL, i)
        start, end = best - fall, best + rise
        empty = splat(work, np.inf)
        bracket = (-empty, -empty, empty, empty)
        # The graph parts at the minimiser. A side that a limit cut off becomes flat.
        keep_left, keep_right = where(slope > 0, 0, 1), where(slope < 0, 0, 1)
        for j in range(0, 4 * k * lanes, 2 * lanes):
            p, d = load(points, j), load(points, j + lanes)
            left = (p <= pa) & (d <= da)
            p, d = p + where(left, -fall, rise), d * where(left, keep_left, keep_right)
            bracket = _advance(points, j, p, d, z, low, high, bracket)
        j = 4 * k * lanes
        p, d = where(slope > 0, end, start), minimum(slope, 0)
        bracket = _advance(points, j, p, d, z, low, high, bracket)
        p, d = where(slope < 0, start, end), maximum(slope, 0)
        pa, da, pb, db = _advance(points, j + 2 * lanes, p, d, z, low, high, bracket)

        # From the nearer end, since the other may stand for infinity.
        near, steepness = abs(da) <= abs(db), (db - da) / (pb - pa)
        root = clip(where(near, pa, pb) - where(near, da, db) / steepness, pa, pb)
        inside = clip(z, low, high)
        flat = (inside >= start) & (inside <= end)
        best = where(flat, inside, clip(root, low, high))
        near = best - pa <= pb - best
        slope = where(near, da, db) + (best - where(near, pa, pb)) * steepness
        pinned = ((best >= high) & (slope < 0)) | ((best <= low) & (slope > 0))
        slope = where(flat, best - z, where(pinned & (pb > pa), slope, 0))
        put(work, X, i, best)
        put(work, CODE, i, where((slope != 0) | (low >= high) | ((pa == pb) & ~flat), 1, 0))


@inline
def _advance(
    points: ndarray, j: int, p: Any, d: Any, z: Any, low: Any, high: Any, bracket: Any
) -> Any:
    """Add this step's cost to a point, and narrow the bracket around the next minimiser."""
    d = d + (p - z)
    store(points, j, p)
    store(points, j + lanes_of(points), d)
    left = (p < low) | ((p <= high) & (d <= 0))
    pa, da, pb, db = bracket
    pa, da = maximum(where(left, p, -np.inf), pa), maximum(where(left, d, -np.inf), da)
    return pa, da, minimum(where(left, np.inf, p), pb), minimum(where(left, np.inf, d), db)


@step
def _forward_by_stacks(work: ndarray, at: int, steps: int, stacks: ndarray) -> None:
    """The same derivative for one lane, as two stacks of pieces that meet at the minimiser.

    A piece is (length, the step it was born in), since its steepness is its age. A jump is
    (height, -1). The stacks grow towards each other from the two ends of `stacks`.
    """
    lanes, size = lanes_of(work), len(stacks)
    left, right = -2, size
    best = 0.0
    for k in range(steps):
        i = at + k * lanes
        z, low, high = work[Z, i], work[LOW, i], work[HIGH, i]
        start, end = (best - work[FALL, i], best + work[RISE, i]) if k else (low, high)
        best = min(max(min(max(z, low), high), start), end)
        left, right = left + 2, right - 2
        stacks[left], stacks[left + 1] = best - start, k
        stacks[right], stacks[right + 1] = end - best, k
        slope, held = best - z, low >= high
        if best < low or (slope < 0 and best < high):
            best, slope, right, left, jump = _walk(
                stacks, right, left, 2, k, best, slope, low, high
            )
            held |= jump
        elif best > high or (slope > 0 and best > low):
            x, d, left, right, jump = _walk(stacks, left, right, -2, k, -best, -slope, -high, -low)
            best, slope, held = -x, -d, held | jump
        # What lies beyond a limit is dropped, and the slope that is left becomes a jump.
        if slope < 0:
            left, right = left + 2, size
            stacks[left], stacks[left + 1] = -slope, -1
        elif slope > 0:
            left, right = -2, right - 2
            stacks[right], stacks[right + 1] = slope, -1
        work[X, i], work[CODE, i] = best, held or slope != 0


@inline
def _walk(
    stacks: ndarray,
    ahead: int,
    behind: int,
    way: int,
    k: int,
    x: float,
    slope: float,
    low: float,
    high: float,
) -> tuple[float, float, int, int, bool]:
    """Move up to the minimiser on [low, high], passing pieces from one stack to the other."""
    while 0 <= ahead < len(stacks):
        size, born = stacks[ahead], stacks[ahead + 1]
        if born < 0:
            wish = -slope if x >= low else np.inf
        else:
            age = k + 1 - born
            root = x - slope / age
            goal = min(max(root, low), high)
            wish = goal - x
        taken = max(min(size, wish), 0.0)
        if wish < size:
            stacks[ahead] = size - taken
        else:
            ahead += way
        behind += way
        stacks[behind], stacks[behind + 1] = taken, born
        if born < 0:
            if wish < size:
                return x, max(slope, 0.0), ahead, behind, True
            slope += taken
        elif wish < size:
            return goal, (goal - root) * age, ahead, behind, False
        else:
            x, slope = x + taken, slope + age * taken
    return min(max(x, low), high), slope, ahead, behind, False


@step
def _retrace(work: ndarray, at: int, steps: int, tied: bool) -> None:
    """Go back in time. A run that a limit holds is followed until that limit is found."""
    lanes = lanes_of(work)
    rounding = 4 * steps * np.finfo(work.dtype).eps
    i = at + (steps - 1) * lanes
    x, seeking = get(work, X, i), get(work, CODE, i) != 0
    extent = abs(x)
    while True:
        z, lower, upper = get(work, Z, i), get(work, LOWER, i), get(work, UPPER, i)
        extent = maximum(abs(x), extent)
        boxed = seeking & (minimum(upper - x, x - lower) <= extent * rounding)
        seeking = seeking & ~boxed
        code = where(boxed, where(_nearer_top(x, z, lower, upper), AT_UPPER, AT_LOWER), 0)
        put(work, X, i, x)
        if i == at:
            break
        rise, fall, best = get(work, RISE, i), get(work, FALL, i), get(work, X, i - lanes)
        linked = seeking | (best < x - rise) | (best > x + fall) | (rise + fall <= 0)
        link = where(x - best > (rise - fall) * 0.5, RISING, FALLING)
        put(work, CODE, i, where(linked, code + link, code))
        i -= lanes
        x = clip(clip(best, x - rise, x + fall), get(work, LOW, i), get(work, HIGH, i))
        seeking = seeking | (~linked & (get(work, CODE, i) != 0))
    link = where(_nearer_top(x, z, get(work, LOW, i), get(work, HIGH, i)), RISING, FALLING)
    put(work, CODE, i, where(seeking, code + link, code) if tied else code)


@inline
def _nearer_top(x: Any, z: Any, bottom: Any, top: Any) -> Any:
    return (top - x <= x - bottom) & ((top > bottom) | (z > x))
