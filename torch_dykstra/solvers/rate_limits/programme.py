"""The exact projection onto amplitude and rate limits, by dynamic programming.

A tile is one vector of actuators over the whole horizon. The programme goes forward in time,
finding for each step the best value if time ended there, and then back.
"""

from typing import Any, NamedTuple

import numpy as np

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, as_table, as_type_of, floats, pointer_to
from ...jit.vectors import (
    LANES,
    as_scalars,
    as_vectors,
    blank,
    clip,
    is_blank,
    lanes_of,
    maximum,
    minimum,
    splat,
    where,
)
from ...model.activity import AT_LOWER, AT_UPPER, FALLING, RISING

DISTANT = 100.0
"""An entry that is this many times the box's size beyond a bound is expected to stay on it."""
GROUP = 6
"""So many tiles take each step together, which hides the latency of each one's."""
_HEAD = 5
_SHORT = 16
"""Per lane in use, the horizon up to which points are quicker than stacks."""


class Tiles(NamedTuple):
    """Step `k` of tile `t` is the vector at `t * steps + k` of each field."""

    steps: int
    tied: bool
    """Whether the first step has a rate limit, from a previous command."""
    z: Pointer
    lower: Pointer
    upper: Pointer
    rise: Pointer
    fall: Pointer
    low: Pointer
    """With `high`, what is within reach."""
    high: Pointer
    x: Pointer
    """With `code`, it first holds each step's best value, and whether a limit holds it there."""
    code: Pointer
    scratch: Pointer


@inline
def _scratch_of(steps: int) -> int:
    return _HEAD + 6 * steps


@step
def new_tiles(arena: Arena, count: int, steps: int, tied: bool, like: Pointer) -> Tiles:
    t = as_table(
        as_vectors(as_type_of(floats(arena, 9 * count * steps * LANES), like)), count * steps
    )
    scratch = GROUP * _scratch_of(min(steps, 2 * _SHORT * LANES)) + 4 * steps + 4
    scratch = as_vectors(as_type_of(floats(arena, scratch * LANES), like))
    return Tiles(steps, tied, t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8], scratch)


@inline
def far(like: Any) -> float:
    """Stands for infinity where a position must stay finite."""
    return 1e32 if lanes_of(like) > LANES else 1e290


@inline
def epsilon(like: Any) -> float:
    return 2.0**-23 if lanes_of(like) > LANES else 2.0**-52


@inline
def ceiling(like: Any) -> float:
    """The largest magnitude that is safely short of `far`."""
    return far(like) * epsilon(like) / 8


@inline
def tame(z: Any) -> Any:
    return clip(z, -ceiling(z), ceiling(z))


@step
def is_tame(tiles: Tiles, tile: int) -> Any:
    """The lanes whose answer for `tame(z)` is also that for `z`.

    Entries that dwarf all the others go as far as the limits allow, however large they are, unless
    some pull against each other.
    """
    top = bottom = size = splat(tiles.z, 0)
    for i in range(tile * tiles.steps, (tile + 1) * tiles.steps):
        top, bottom = maximum(tiles.z[i], top), maximum(-tiles.z[i], bottom)
        size = maximum(abs(tiles.x[i]), size)
    dwarfs = maximum(minimum(top, bottom), size) < 1e-7 * ceiling(size)
    return dwarfs | (maximum(maximum(top, bottom), size) < 0.5 * ceiling(size))


@step
def reach(tiles: Tiles, tile: int, previous: Any) -> Any:
    """Fill `low` and `high`. Returns the lanes that have every limit within reach, and no NaN."""
    low = high = previous
    probe, limit = previous * 0, splat(previous, far(previous))
    if not tiles.tied:
        first = tile * tiles.steps
        tiles.rise[first] = maximum(limit, tiles.rise[first])
        tiles.fall[first] = maximum(limit, tiles.fall[first])
    for i in range(tile * tiles.steps, (tile + 1) * tiles.steps):
        lower, upper = tiles.lower[i], tiles.upper[i]
        rise = tiles.rise[i] = minimum(limit, tiles.rise[i])
        fall = tiles.fall[i] = minimum(limit, tiles.fall[i])
        low, high = low - fall, high + rise
        is_fine = (low <= upper) & (lower <= high) & (lower <= upper) & (-fall <= rise)
        probe = blank(~is_fine, probe)
        low, high = clip(low, lower, upper), clip(high, lower, upper)
        tiles.low[i], tiles.high[i] = low, high
    return probe == 0


@step
def project(tiles: Tiles, actuators: int) -> None:
    """Fill `x` and `code` from `z`, for the first `actuators` lanes at least."""
    lanes, steps = lanes_of(tiles.z), tiles.steps
    # Points cost O(steps²) for all the lanes at once. Stacks cost about O(steps) for each.
    by_points, count = steps <= _SHORT * min(actuators, lanes), (actuators + lanes - 1) // lanes
    for lane in range(0 if by_points else actuators):
        _forward_by_stacks(tiles, lane // lanes * steps * lanes + lane % lanes)
    for first in range(0, count, GROUP):
        if by_points:
            _forward_by_points(tiles, first * steps, min(GROUP, count - first))
        _retrace(tiles, first * steps, min(GROUP, count - first))


@inline
def _forward_by_points(tiles: Tiles, first: int, count: int) -> None:
    """The derivative of the cost-to-come is held as unordered points on its graph.

    A tile's scratch has the slope at the best value, the two points that bracket the next one, and
    then each point's position, derivative, and whether it lies left of the best value.
    """
    steps, scratch = tiles.steps, as_table(tiles.scratch, _scratch_of(tiles.steps))
    for tile in range(count):
        i, points = first + tile * steps, pointer_to(scratch[tile], _HEAD)
        z, low, high = tiles.z[i], tiles.low[i], tiles.high[i]
        best = tiles.x[i] = clip(z, low, high)
        scratch[tile][0], tiles.code[i] = best - z, where((best != z) | (low >= high), 1, 0)
        points[0], points[1], points[2] = -far(z), -far(z), -1.0
        points[3], points[4], points[5] = far(z), far(z), 0.0
    for k in range(1, steps):
        for tile in range(count):
            _move_points(tiles, first + tile * steps + k, k, scratch[tile])
        for tile in range(count):
            _find_best(tiles, first + tile * steps + k, scratch[tile])


@inline
def _move_points(tiles: Tiles, i: int, k: int, head: Pointer) -> None:
    z, low, high, rise, fall = tiles.z[i], tiles.low[i], tiles.high[i], tiles.rise[i], tiles.fall[i]
    slope, empty = head[0], splat(z, np.inf)
    bracket, point = (-empty, -empty, empty, empty), pointer_to(head, _HEAD)
    # The graph parts at the minimiser. A side that a limit cut off becomes flat.
    keep_left, keep_right = where(slope > 0, 0, 1), where(slope < 0, 0, 1)
    for _ in range(2 * k):
        left = is_blank(point[2])
        p, d = point[0] + where(left, -fall, rise), point[1] * where(left, keep_left, keep_right)
        bracket, point = _advance(point, p, d + (p - z), low, high, bracket), pointer_to(point, 3)
    start, end = tiles.x[i - 1] - fall, tiles.x[i - 1] + rise
    p = where(slope > 0, end, start)
    bracket = _advance(point, p, minimum(slope, 0) + (p - z), low, high, bracket)
    p, point = where(slope < 0, start, end), pointer_to(point, 3)
    bracket = _advance(point, p, maximum(slope, 0) + (p - z), low, high, bracket)
    head[1], head[2], head[3], head[4] = bracket


@inline
def _advance(point: Pointer, p: Any, d: Any, low: Any, high: Any, bracket: Any) -> Any:
    """Store a point, and narrow the bracket around the next minimiser."""
    left = (p < low) | ((p <= high) & (d <= 0))
    point[0], point[1], point[2] = p, d, blank(left, splat(p, 0))
    pa, da, pb, db = bracket
    pa, da = maximum(blank(~left, p), pa), maximum(blank(~left, d), da)
    return pa, da, minimum(blank(left, p), pb), minimum(blank(left, d), db)


@inline
def _find_best(tiles: Tiles, i: int, head: Pointer) -> None:
    z, low, high, before = tiles.z[i], tiles.low[i], tiles.high[i], tiles.x[i - 1]
    pa, da, pb, db = head[1], head[2], head[3], head[4]
    # From the nearer end, since the other may stand for infinity.
    near, steepness, flatness = abs(da) <= abs(db), (db - da) / (pb - pa), (pb - pa) / (db - da)
    root = clip(where(near, pa, pb) - where(near, da, db) * flatness, pa, pb)
    inside = clip(z, low, high)
    flat = (inside >= before - tiles.fall[i]) & (inside <= before + tiles.rise[i])
    best = tiles.x[i] = where(flat, inside, clip(root, low, high))
    near = best - pa <= pb - best
    slope = where(near, da, db) + (best - where(near, pa, pb)) * steepness
    pinned = ((best >= high) & (slope < 0)) | ((best <= low) & (slope > 0))
    slope = head[0] = where(flat, best - z, where(pinned & (pb > pa), slope, 0))
    # Two points of one corner can round to either side of zero, and are no jump.
    jumps = (pa >= pb) & ~flat & (db - da > (abs(z) + abs(pa) + abs(before)) * (16 * epsilon(z)))
    tiles.code[i] = where((slope != 0) | (low >= high) | jumps, 1, 0)


@step
def _forward_by_stacks(tiles: Tiles, at: int) -> None:
    """The same derivative for one lane, as two stacks of pieces that meet at the minimiser.

    A piece is (length, the step it was born in), since its steepness is its age. A jump is
    (height, -1). The stacks grow towards each other from the two ends of the scratch.
    """
    stacks, size = as_scalars(tiles.scratch), 16 * (tiles.steps + 1)
    left, right = -2, size
    best = 0.0
    for k in range(tiles.steps):
        i = at + k * lanes_of(tiles.z)
        z, low, high = as_scalars(tiles.z)[i], as_scalars(tiles.low)[i], as_scalars(tiles.high)[i]
        start = best - as_scalars(tiles.fall)[i] if k else low
        end = best + as_scalars(tiles.rise)[i] if k else high
        best = min(max(min(max(z, low), high), start), end)
        left, right = left + 2, right - 2
        stacks[left], stacks[left + 1] = best - start, k
        stacks[right], stacks[right + 1] = end - best, k
        slope, held = best - z, low >= high
        if best < low or (slope < 0 and best < high):
            best, slope, right, left, jump = _walk(
                stacks, right, left, size, 2, k, best, slope, low, high
            )
            held |= jump
        elif best > high or (slope > 0 and best > low):
            x, d, left, right, jump = _walk(
                stacks, left, right, -2, -2, k, -best, -slope, -high, -low
            )
            best, slope, held = -x, -d, held | jump
        # What lies beyond a limit is dropped, and the slope that is left becomes a jump.
        if slope < 0:
            left, right = left + 2, size
            stacks[left], stacks[left + 1] = -slope, -1
        elif slope > 0:
            left, right = -2, right - 2
            stacks[right], stacks[right + 1] = slope, -1
        as_scalars(tiles.x)[i], as_scalars(tiles.code)[i] = best, held or slope != 0


@inline
def _walk(
    stacks: Pointer,
    ahead: int,
    behind: int,
    bottom: int,
    way: int,
    k: int,
    x: float,
    slope: float,
    low: float,
    high: float,
) -> tuple[float, float, int, int, bool]:
    """Move up to the minimiser on [low, high], passing pieces from one stack to the other."""
    while ahead != bottom:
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


@inline
def _retrace(tiles: Tiles, first: int, count: int) -> None:
    """Go back in time. A run that a limit holds is followed until that limit is found.

    `code` says whether that search is on, until the step's own code replaces it. Where a free
    run just touches the step before, rounding cannot tell whether they are linked, but the run's
    net force can. That force is NaN if a limit holds the run.
    """
    steps, terms = tiles.steps, tiles.scratch
    forces, masses = pointer_to(terms, GROUP), pointer_to(terms, 2 * GROUP)
    for tile in range(count):
        terms[tile] = forces[tile] = masses[tile] = 0.0
    for k in range(steps - 1, 0, -1):
        for tile in range(count):
            i = first + tile * steps + k
            force = blank(tiles.code[i] != 0, forces[tile]) + (tiles.z[i] - tiles.x[i])
            mass = masses[tile] + abs(tiles.z[i]) + abs(tiles.x[i])
            x, code, seeking, size = _find_bound(tiles, i, i + (k < steps - 1), terms[tile])
            rise, fall, best = tiles.rise[i], tiles.fall[i], tiles.x[i - 1]
            room, held = minimum(best - (x - rise), (x + fall) - best), tiles.code[i - 1]
            touches = abs(room) <= (size + abs(best)) * (4 * epsilon(x))
            excess = abs(force) - mass * (16 * epsilon(x))
            idle = touches & (excess <= 0) & (held != 0)
            linked = seeking | (touches & (excess > 0)) | ((room < 0) & ~idle) | (rise + fall <= 0)
            link = where(x - best > (rise - fall) * 0.5, RISING, FALLING)
            tiles.code[i], terms[tile] = code + where(linked, link, 0), where(linked, size, 0)
            tiles.x[i - 1] = clip(
                clip(best, x - rise, x + fall), tiles.low[i - 1], tiles.high[i - 1]
            )
            carried = touches & (rise + fall <= 0) & (held != 0)
            tiles.code[i - 1] = where(linked, where(seeking | carried, 1, 0), held)
            forces[tile], masses[tile] = where(linked, force, 0), where(linked, mass, 0)
    for tile in range(count):
        i = first + tile * steps
        x, code, seeking, _ = _find_bound(tiles, i, i + (steps > 1), terms[tile])
        link = where(_nearer_top(x, tiles.z[i], tiles.low[i], tiles.high[i]), RISING, FALLING)
        tiles.code[i] = code + where(seeking, link, 0) if tiles.tied else code


@inline
def _find_bound(tiles: Tiles, i: int, after: int, terms: Any) -> tuple[Any, Any, Any, Any]:
    """Put x on the bound that holds its run, if that is here. `terms` sums |x| along the run.

    Returns x, its code, whether the search goes on, and the new `terms`.
    """
    x, lower, upper, seeking = tiles.x[i], tiles.lower[i], tiles.upper[i], tiles.code[i] != 0
    terms, gap = terms + abs(x), minimum(upper - x, x - lower)
    boxed, on_top = (
        seeking & (gap <= terms * (4 * epsilon(x))),
        _nearer_top(x, tiles.z[i], lower, upper),
    )
    snaps = boxed
    if epsilon(x) > 1e-10:  # a long run can gather more rounding than one rate limit may absorb
        snaps = boxed & (gap <= (abs(x) + abs(tiles.x[after])) * 4e-6)
    x = tiles.x[i] = where(snaps, where(on_top, upper, lower), x)
    return x, where(boxed, where(on_top, AT_UPPER, AT_LOWER), 0), seeking & ~boxed, terms


@inline
def _nearer_top(x: Any, z: Any, bottom: Any, top: Any) -> Any:
    return (top - x <= x - bottom) & ((top > bottom) | (z > x))


@inline
def read_code(code: Any) -> tuple[Any, Any]:
    """Whether a step is linked to the one before, and whether it is on a bound."""
    link = where(code >= FALLING, FALLING, where(code >= RISING, RISING, 0))
    return link != 0, code != link
