"""The dynamic programme, compiled, with an actuator in each vector lane."""

from typing import Any, NamedTuple

import numpy as np

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer, as_table, pointer_to
from ...jit.vectors import blank, clip, is_blank, lanes_of, maximum, minimum, splat, where
from ...model.activity import AT_LOWER, AT_UPPER, FALLING, RISING
from ...runtime.rounding import EPS
from . import stacks
from .tiles import (
    GROUP,
    POSITION_ROUNDING,
    SCRATCH_PER_STEP,
    SCRATCH_PER_TILE,
    SHORT_HORIZON,
    SLOPE_ROUNDING,
    Tiles,
    epsilon,
    far,
)

_LONGEST_SNAP = 4e-6
"""Of two steps' size, the most that x moves to land on a bound. A long run in float32 can gather
more rounding than that, and one rate limit could not absorb it within the default tolerance."""

# A tile's scratch on the way forward: the slope at the minimiser, a `_Bracket`, and the points.
_BEST_SLOPE, _LEFT, _LEFT_SLOPE, _RIGHT, _RIGHT_SLOPE = range(SCRATCH_PER_TILE)
_POSITION, _SLOPE, _IS_LEFT, _POINT_SIZE = range(4)
# On the way back: Σ |x|, Σ (z - x) and Σ (|z| + |x|), over the later steps of the run.
_POSITION_TERMS, _RESIDUAL, _RESIDUAL_TERMS, _RUN_SIZE = range(4)


class _Bracket(NamedTuple):
    """The nearest point on each side of the minimiser."""

    left: Any
    left_slope: Any
    right: Any
    right_slope: Any


@step
def reach(tiles: Tiles, tile: int, previous: Any) -> Any:
    """Fill `low` and `high`. Returns the lanes that have every limit within reach, and no NaN."""
    first = tile * tiles.steps
    unlimited = splat(previous, far(previous))
    if not tiles.has_previous:
        tiles.rise[first] = maximum(unlimited, tiles.rise[first])
        tiles.fall[first] = maximum(unlimited, tiles.fall[first])
    low = high = previous
    nan_if_broken = previous * 0
    for i in range(first, first + tiles.steps):
        lower, upper = tiles.lower[i], tiles.upper[i]
        rise = tiles.rise[i] = minimum(unlimited, tiles.rise[i])
        fall = tiles.fall[i] = minimum(unlimited, tiles.fall[i])
        low, high = low - fall, high + rise
        is_reached = (low <= upper) & (lower <= high) & (lower <= upper) & (-fall <= rise)
        nan_if_broken = blank(~is_reached, nan_if_broken)
        low = tiles.low[i] = clip(low, lower, upper)
        high = tiles.high[i] = clip(high, lower, upper)
    return nan_if_broken == 0


@step
def project(tiles: Tiles, actuators: int) -> None:
    """After `reach`, fill `x` and `activity` from `z`, for the first `actuators` lanes at least."""
    lanes = lanes_of(tiles.z)
    # Points cost O(steps²) for all the lanes at once. Stacks cost about O(steps) for each.
    is_short = tiles.steps <= SHORT_HORIZON * min(actuators, lanes)
    if not is_short:
        for lane in range(actuators):
            stacks.find_minimisers(tiles, lane // lanes * tiles.steps * lanes + lane % lanes)
    tile_count = (actuators + lanes - 1) // lanes
    for tile in range(0, tile_count, GROUP):
        count = min(GROUP, tile_count - tile)
        if is_short:
            _find_minimisers(tiles, tile * tiles.steps, count)
        _retrace(tiles, tile * tiles.steps, count)


@inline
def _find_minimisers(tiles: Tiles, first: int, count: int) -> None:
    """For `count` tiles, which start at the index `first`."""
    steps = tiles.steps
    graphs = as_table(tiles.scratch, SCRATCH_PER_TILE + SCRATCH_PER_STEP * steps)
    for tile in range(count):
        i = first + tile * steps
        z = tiles.z[i]
        low, high = tiles.low[i], tiles.high[i]
        best = tiles.x[i] = clip(z, low, high)
        tiles.activity[i] = where((best != z) | (low >= high), 1, 0)
        graphs[tile][_BEST_SLOPE] = best - z
        # The first graph is the line x - z, between its points at each infinity.
        left = pointer_to(graphs[tile], SCRATCH_PER_TILE)
        left[_POSITION] = left[_SLOPE] = -far(z)
        left[_IS_LEFT] = -1.0  # `is_blank` reads the sign
        right = pointer_to(left, _POINT_SIZE)
        right[_POSITION] = right[_SLOPE] = far(z)
        right[_IS_LEFT] = 0.0
    for k in range(1, steps):
        for tile in range(count):
            _advance_graph(tiles, first + tile * steps + k, 2 * k, graphs[tile])
        for tile in range(count):
            _minimise(tiles, first + tile * steps + k, graphs[tile])


@inline
def _advance_graph(tiles: Tiles, i: int, point_count: int, graph: Pointer) -> None:
    """Turn the last step's derivative into this one's, and bracket its minimiser."""
    z = tiles.z[i]
    low, high = tiles.low[i], tiles.high[i]
    rise, fall = tiles.rise[i], tiles.fall[i]
    best_slope = graph[_BEST_SLOPE]
    infinity = splat(z, np.inf)
    bracket = _Bracket(-infinity, -infinity, infinity, infinity)

    # The graph parts at the minimiser. A side that a limit cut off becomes flat.
    keeps_left, keeps_right = where(best_slope > 0, 0, 1), where(best_slope < 0, 0, 1)
    point = pointer_to(graph, SCRATCH_PER_TILE)
    for _ in range(point_count):
        is_left = is_blank(point[_IS_LEFT])
        position = point[_POSITION] + where(is_left, -fall, rise)
        slope = point[_SLOPE] * where(is_left, keeps_left, keeps_right)
        bracket = _store_point(point, position, slope + (position - z), low, high, bracket)
        point = pointer_to(point, _POINT_SIZE)

    # Two new points: the ends of the gap, or both ends of a jump where a limit cut the graph.
    start, end = tiles.x[i - 1] - fall, tiles.x[i - 1] + rise
    position = where(best_slope > 0, end, start)
    slope = minimum(best_slope, 0) + (position - z)
    bracket = _store_point(point, position, slope, low, high, bracket)
    position = where(best_slope < 0, start, end)
    slope = maximum(best_slope, 0) + (position - z)
    bracket = _store_point(pointer_to(point, _POINT_SIZE), position, slope, low, high, bracket)
    graph[_LEFT], graph[_LEFT_SLOPE], graph[_RIGHT], graph[_RIGHT_SLOPE] = bracket


@inline
def _store_point(
    point: Pointer, position: Any, slope: Any, low: Any, high: Any, bracket: _Bracket
) -> _Bracket:
    """Returns the bracket, narrowed by this point. The graph rises, so maxima and minima do it."""
    is_left = (position < low) | ((position <= high) & (slope <= 0))
    point[_POSITION] = position
    point[_SLOPE] = slope
    point[_IS_LEFT] = blank(is_left, splat(position, 0))
    return _Bracket(
        maximum(blank(~is_left, position), bracket.left),
        maximum(blank(~is_left, slope), bracket.left_slope),
        minimum(blank(is_left, position), bracket.right),
        minimum(blank(is_left, slope), bracket.right_slope),
    )


@inline
def _minimise(tiles: Tiles, i: int, graph: Pointer) -> None:
    """Between the bracket's points the derivative is a line. Clip its root to what is in reach."""
    z = tiles.z[i]
    low, high = tiles.low[i], tiles.high[i]
    left, right = graph[_LEFT], graph[_RIGHT]
    left_slope, right_slope = graph[_LEFT_SLOPE], graph[_RIGHT_SLOPE]
    width = right - left
    height = right_slope - left_slope

    # Always measure from the nearer end, since the other may stand for infinity.
    from_left = abs(left_slope) <= abs(right_slope)
    past_root = where(from_left, left_slope, right_slope) * (width / height)
    root = clip(where(from_left, left, right) - past_root, left, right)
    # Inside the gap the earlier steps cost nothing more, so z itself is best, with no rounding.
    nearest = clip(z, low, high)
    before = tiles.x[i - 1]
    is_in_gap = (nearest >= before - tiles.fall[i]) & (nearest <= before + tiles.rise[i])
    best = tiles.x[i] = where(is_in_gap, nearest, clip(root, low, high))

    from_left = best - left <= right - best
    from_end = best - where(from_left, left, right)
    slope = where(from_left, left_slope, right_slope) + from_end * (height / width)
    is_cut = ((best >= high) & (slope < 0)) | ((best <= low) & (slope > 0))
    slope = where(is_in_gap, best - z, where(is_cut & (right > left), slope, 0))
    graph[_BEST_SLOPE] = slope

    # Two points of one corner can round to either side of zero, and are no jump.
    noise = (abs(z) + abs(left) + abs(before)) * (SLOPE_ROUNDING * epsilon(z))
    is_at_jump = (left >= right) & ~is_in_gap & (height > noise)
    tiles.activity[i] = where((slope != 0) | (low >= high) | is_at_jump, 1, 0)


@inline
def _retrace(tiles: Tiles, first: int, count: int) -> None:
    """If a limit stops a minimiser, its run is followed back in time until that limit is found.

    A step's `activity` says whether that search is on, until its own bits replace it.
    """
    steps = tiles.steps
    runs = as_table(tiles.scratch, _RUN_SIZE)
    for tile in range(count):
        runs[tile][_POSITION_TERMS] = runs[tile][_RESIDUAL] = runs[tile][_RESIDUAL_TERMS] = 0.0
    for k in range(steps - 1, 0, -1):
        for tile in range(count):
            i = first + tile * steps + k
            _step_back(tiles, i, i + (k < steps - 1), runs[tile])
    for tile in range(count):
        i = first + tile * steps
        terms = runs[tile][_POSITION_TERMS] + abs(tiles.x[i])
        x, bound, is_seeking = _land_on_bound(tiles, i, i + (steps > 1), terms)
        # A limit that has not been found by now is the rate limit from the previous command.
        link = where(_is_nearer_top(x, tiles.z[i], tiles.low[i], tiles.high[i]), RISING, FALLING)
        tiles.activity[i] = bound + where(is_seeking, link, 0) if tiles.has_previous else bound


@inline
def _step_back(tiles: Tiles, i: int, after: int, run: Pointer) -> None:
    """Finish step `i`, and decide whether its run goes on into the step before."""
    z, x = tiles.z[i], tiles.x[i]
    rise, fall = tiles.rise[i], tiles.fall[i]
    # A run that a limit stops may have any residual, so that becomes NaN.
    residual = blank(tiles.activity[i] != 0, run[_RESIDUAL]) + (z - x)
    residual_terms = run[_RESIDUAL_TERMS] + abs(z) + abs(x)
    terms = run[_POSITION_TERMS] + abs(x)
    x, bound, is_seeking = _land_on_bound(tiles, i, after, terms)

    best = tiles.x[i - 1]
    is_stopped = tiles.activity[i - 1]
    # How far the minimiser before is inside the rate limits into x. Below 0, one is active.
    room = minimum(best - (x - rise), (x + fall) - best)
    is_rigid = rise + fall <= 0
    # At a tie, rounding cannot tell whether the rate limit is active, but the run's residual can.
    is_tie = abs(room) <= (terms + abs(best)) * (POSITION_ROUNDING * epsilon(x))
    excess = abs(residual) - residual_terms * (SLOPE_ROUNDING * epsilon(x))
    # A run with no residual pulls on nothing, so it is not tied to a step that a limit stops.
    is_idle = is_tie & (excess <= 0) & (is_stopped != 0)
    is_linked = is_seeking | (is_tie & (excess > 0)) | ((room < 0) & ~is_idle) | is_rigid

    link = where(x - best > (rise - fall) * 0.5, RISING, FALLING)
    tiles.activity[i] = bound + where(is_linked, link, 0)
    tiles.x[i - 1] = clip(clip(best, x - rise, x + fall), tiles.low[i - 1], tiles.high[i - 1])
    is_seeking = is_seeking | (is_tie & is_rigid & (is_stopped != 0))
    tiles.activity[i - 1] = where(is_linked, where(is_seeking, 1, 0), is_stopped)
    run[_POSITION_TERMS] = where(is_linked, terms, 0)
    run[_RESIDUAL] = where(is_linked, residual, 0)
    run[_RESIDUAL_TERMS] = where(is_linked, residual_terms, 0)


@inline
def _land_on_bound(tiles: Tiles, i: int, after: int, terms: Any) -> tuple[Any, Any, Any]:
    """Put x on the bound that stops its run, if that is here. `terms` is Σ |x| along the run.

    Returns x, its bound's bit, and whether the search goes on.
    """
    x = tiles.x[i]
    lower, upper = tiles.lower[i], tiles.upper[i]
    is_seeking = tiles.activity[i] != 0
    gap = minimum(upper - x, x - lower)
    is_found = is_seeking & (gap <= terms * (POSITION_ROUNDING * epsilon(x)))
    is_upper = _is_nearer_top(x, tiles.z[i], lower, upper)
    snaps = is_found
    if epsilon(x) > EPS:  # float32
        snaps = is_found & (gap <= (abs(x) + abs(tiles.x[after])) * _LONGEST_SNAP)
    x = tiles.x[i] = where(snaps, where(is_upper, upper, lower), x)
    return x, where(is_found, where(is_upper, AT_UPPER, AT_LOWER), 0), is_seeking & ~is_found


@inline
def _is_nearer_top(x: Any, z: Any, bottom: Any, top: Any) -> Any:
    """Of an interval that is one point, the side that z is on."""
    return (top - x <= x - bottom) & ((top > bottom) | (z > x))
