"""Amplitude and rate limits, by dynamic programming along time. A lane is one actuator's plan.

The derivative of the cost-to-come is monotone and piecewise linear. It is held as unordered points
(position, slope) on its graph, so that no step sorts or branches.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .tiles import (
    AT_LOWER,
    AT_UPPER,
    CONVERGED,
    EPS,
    FALLING,
    INF,
    INFEASIBLE,
    MAX_CYCLES,
    NOT_FINITE,
    RISING,
    Tile,
    View,
    anywhere,
    bound_codes,
    clip,
    finite_status,
    interval_status,
    is_finite_in,
    launch,
    offset,
    own_lanes,
    padded,
    read,
    side_of,
    view,
)

MOST_STEPS = 1024
FAR32, FAR64 = tl.constexpr(1e32), tl.constexpr(1e290)
"""Stand for infinity where a position must stay finite."""


def project(
    z: Tensor,
    lower: Tensor,
    upper: Tensor,
    rise: Tensor,
    fall: Tensor,
    previous: Tensor | None,
    slack: float,
    precision: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """`x`, codes and status for `(plans, steps, width)`. Every tensor has those three axes.

    A rate limit may be missed by `slack` of its terms, if moving each number by `precision` of
    itself would mend that.
    """
    plans, steps, width = z.shape
    x, active_limits = z.new_empty(z.shape), z.new_empty(z.shape, dtype=torch.int8)
    status = z.new_zeros(plans, dtype=torch.int64)
    given = tuple(view(each, *z.shape) for each in (z, lower, upper, rise, fall))
    start, points = view(z if previous is None else previous, *z.shape), padded(2 * steps)
    tied = previous is not None
    work = z.new_empty((steps, 4, plans * width) if tied or steps > 1 else 1, dtype=torch.float64)
    arguments = ((x, active_limits, status, work), given, start, slack, precision, steps, width)
    launch(_project, plans * width, points / 256, *arguments, TIED=tied, POINTS=points)
    return x, active_limits, status


def adjoint(g: Tensor, active_limits: Tensor) -> Tensor:
    """The mean of `g` over each run of linked steps, or zero if a limit holds the run."""
    plans, steps, width = g.shape
    v = g.new_empty(g.shape)
    launch(
        _adjoint,
        plans * width,
        1 / 32,
        [v],
        view(g, *g.shape),
        view(active_limits, *g.shape),
        steps,
        width,
    )
    return v


@triton.jit
def _step(
    given: Tile, lane: Tile, k: Tile, TIED: tl.constexpr, FAR: tl.constexpr, REAL: tl.constexpr
) -> Tile:
    """z, lower, upper, rise and fall at step `k`. Rates are finite."""
    plan, actuator = lane
    rise = clip(read(given[3], plan, k, actuator).to(REAL), -FAR, FAR)
    fall = clip(read(given[4], plan, k, actuator).to(REAL), -FAR, FAR)
    if not TIED:
        rise, fall = tl.where(k == 0, FAR, rise), tl.where(k == 0, FAR, fall)
    lower, upper = read(given[1], plan, k, actuator), read(given[2], plan, k, actuator)
    return read(given[0], plan, k, actuator).to(REAL), lower.to(REAL), upper.to(REAL), rise, fall


@triton.jit
def _misses(start: Tile, fall: Tile, upper: Tile, slack: Tile) -> Tile:
    """Whether the steepest fall ends above `upper`, by more than `slack` of that row's terms."""
    return start - fall - upper > slack * (tl.abs(start) + tl.abs(fall) + tl.abs(upper))


@triton.jit
def _survey(
    given: Tile,
    lane: Tile,
    previous: Tile,
    slack: Tile,
    precision: Tile,
    steps: Tile,
    TIED: tl.constexpr,
) -> Tile:
    """The status, and whether float32 can hold this plan.

    From `bottom` to `top` is within reach. So is from `low` to `high`, if each limit is eased by
    its rounding. That adds up over the steps, and can be more than one step may miss by.
    """
    plan, actuator = lane
    status = interval_status(previous, previous)
    bottom, top = previous, previous
    low, high = previous, previous
    extent, size = tl.abs(previous), tl.abs(previous)
    for k in range(steps):
        z, lower, upper, rise, fall = _step(given, lane, k, TIED, FAR64, tl.float64)
        status = tl.maximum(status, tl.maximum(finite_status(z), interval_status(lower, upper)))
        up, down = read(given[3], plan, k, actuator), read(given[4], plan, k, actuator)
        status = tl.where((up == up) & (down == down), status, NOT_FINITE)
        missed = _misses(bottom, fall, upper, slack) | _misses(-top, rise, -lower, slack)
        status = tl.maximum(status, tl.where(missed, MAX_CYCLES, CONVERGED))
        bottom, top = clip(bottom - fall, lower, upper), clip(top + rise, lower, upper)
        extent = tl.maximum(extent, -tl.minimum(rise, fall))  # A negative rate forces a move.
        rise, fall = rise + precision * tl.abs(rise), fall + precision * tl.abs(fall)
        low = tl.maximum(low - precision * tl.abs(low) - fall, lower - precision * tl.abs(lower))
        high = tl.minimum(high + precision * tl.abs(high) + rise, upper + precision * tl.abs(upper))
        empty = (low > high) | (rise + fall < 0) | (tl.minimum(rise, fall) < -0.5 * FAR64)
        status = tl.maximum(status, tl.where(empty, INFEASIBLE, CONVERGED))
        extent, size = tl.maximum(extent, tl.abs(z)), tl.maximum(size, tl.abs(clip(z, low, high)))
    extent = tl.maximum(extent, size)
    status = tl.maximum(status, tl.where(extent < FAR64 * 1e-17, CONVERGED, MAX_CYCLES))
    return status, (extent < FAR32 * 1e-8) & (extent <= 32 * size)


@triton.jit
def _minimise(
    given: Tile,
    lane: Tile,
    previous: Tile,
    work: Tile,
    stride: Tile,
    steps: Tile,
    TIED: tl.constexpr,
    FAR: tl.constexpr,
    EPSILON: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    """Store for each step what is within reach, its best value if time ended there, and whether a
    limit holds that value."""
    best, slope, low, high = previous, tl.zeros_like(previous), previous, previous
    slot = tl.arange(0, POINTS)[:, None]
    slopes = tl.zeros((POINTS, previous.shape[0]), previous.dtype)
    positions = tl.where(slot % 2 == 0, slopes - FAR, slopes + FAR)
    left = positions < 0
    for k in range(steps):
        z, lower, upper, rise, fall = _step(given, lane, k, TIED, FAR, previous.dtype)
        fall = tl.maximum(fall, -rise)
        low, high = clip(low - fall, lower, upper), clip(high + rise, lower, upper)

        # The graph parts at the minimiser. A side that a limit cut off becomes flat.
        start, end, size = best - fall, best + rise, tl.abs(z) + tl.abs(best)
        slopes = tl.where(tl.where(left, slope > 0, slope < 0), 0, slopes)
        positions += tl.where(left, -fall, rise)
        first, second = (slot == 2 * k) & (k > 0), (slot == 2 * k + 1) & (k > 0)
        positions = tl.where(first, tl.where(slope > 0, end, start), positions)
        positions = tl.where(second, tl.where(slope < 0, start, end), positions)
        slopes = tl.where(first, tl.minimum(slope, 0), slopes)
        slopes = tl.where(second, tl.maximum(slope, 0), slopes) + (positions - z)

        left = (positions < low) | ((positions <= high) & (slopes <= 0))
        pa, da = tl.max(tl.where(left, positions, -INF), 0), tl.max(tl.where(left, slopes, -INF), 0)
        pb, db = tl.min(tl.where(left, INF, positions), 0), tl.min(tl.where(left, INF, slopes), 0)
        # From the nearer end, since the other may stand for infinity.
        steepness = (db - da) / (pb - pa)
        root = tl.where(tl.abs(da) <= tl.abs(db), pa - da / steepness, pb - db / steepness)
        inside = clip(z, low, high)
        flat = ((inside >= start) & (inside <= end)) | (k == 0)
        best = tl.where(flat, inside, clip(clip(root, pa, pb), low, high))
        near = best - pa <= pb - best
        slope = tl.where(near, da, db) + (best - tl.where(near, pa, pb)) * steepness
        pinned = ((best >= high) & (slope < 0)) | ((best <= low) & (slope > 0))
        slope = tl.where(flat, best - z, tl.where(pinned & (pb > pa), slope, 0))
        # Two points of one corner can round to either side of zero, and are no jump.
        noise = (size + tl.abs(pa)) * (16 * EPSILON)
        jumps = (pa >= pb) & ~flat & (db - da > noise)

        tl.store(work, low)
        tl.store(work + stride, high)
        tl.store(work + 2 * stride, best)
        tl.store(work + 3 * stride, (slope != 0) | (low >= high) | jumps)
        work += 4 * stride


@triton.jit
def _recall(work: Tile, stride: Tile, k: Tile, REAL: tl.constexpr) -> Tile:
    work += 4 * stride * k
    low, high, best = tl.load(work), tl.load(work + stride), tl.load(work + 2 * stride)
    return low.to(REAL), high.to(REAL), best.to(REAL), tl.load(work + 3 * stride) != 0


@triton.jit
def _nearer_top(x: Tile, z: Tile, bottom: Tile, top: Tile) -> Tile:
    return (top - x <= x - bottom) & ((top > bottom) | (z > x))


@triton.jit
def _write(x: Tile, point: Tile, z: Tile, real: Tile, FAR: tl.constexpr) -> Tile:
    """Whether the point is an answer: it neither stands for infinity, nor overflows `x`."""
    finite = (tl.abs(point) < 0.5 * FAR) & is_finite_in(point, x)
    tl.store(x, tl.where(finite, point, z), real)
    return finite


@triton.jit
def _solve(
    outputs: Tile,
    given: Tile,
    lane: Tile,
    previous: Tile,
    work: Tile,
    stride: Tile,
    steps: Tile,
    TIED: tl.constexpr,
    POINTS: tl.constexpr,
) -> Tile:
    """Go forward in time, then back. A run that a limit holds is followed to that limit.

    Returns whether every point is finite.
    """
    x_out, codes_out, width, real = outputs
    REAL: tl.constexpr = previous.dtype
    FAR: tl.constexpr = FAR32 if tl.float32 == REAL else FAR64
    EPSILON: tl.constexpr = 2.0**-23 if tl.float32 == REAL else EPS
    SLACK: tl.constexpr = 2 * POINTS * EPSILON
    _minimise(given, lane, previous, work, stride, steps, TIED, FAR, EPSILON, POINTS)
    tl.debug_barrier()  # Several threads share a lane, and one of them stored for all.
    low, high, x, seeking = _recall(work, stride, steps - 1, REAL)
    extent, force, mass = tl.abs(x), tl.zeros_like(x), tl.zeros_like(x)
    finite = tl.full(x.shape, True, tl.int1)
    for back in range(steps):
        k = steps - 1 - back
        z, lower, upper, rise, fall = _step(given, lane, k, TIED, FAR, REAL)
        fall, extent = tl.maximum(fall, -rise), tl.maximum(extent, tl.abs(x))
        force, mass = tl.where(seeking, float("nan"), force) + (z - x), mass + tl.abs(z) + tl.abs(x)
        boxed = seeking & (tl.minimum(upper - x, x - lower) <= extent * SLACK)
        on_top = _nearer_top(x, z, lower, upper)
        seeking &= ~boxed
        point = tl.where(boxed, tl.where(on_top, upper, lower), x)
        finite &= _write(x_out + offset(k, width), point, z, real, FAR)

        low, high, best, held = _recall(work, stride, tl.maximum(k - 1, 0), REAL)
        room = tl.minimum(best - (x - rise), (x + fall) - best)
        # At a tie, the net force of a free run decides. That of a held run is NaN.
        touches = tl.abs(room) <= (extent + tl.abs(best)) * SLACK
        loaded, idle = tl.abs(force) > mass * SLACK, tl.abs(force) <= mass * SLACK
        rigid = rise + fall <= 0  # Such a link needs no force, and passes on the hold of a limit.
        pulled = (touches & loaded) | ((room < 0) & ~(touches & idle & held)) | rigid
        linked = tl.where(k > 0, seeking | pulled, seeking & TIED)
        rising = tl.where(k > 0, x - best > (rise - fall) * 0.5, _nearer_top(x, z, low, high))
        code = tl.where(boxed, tl.where(on_top, AT_UPPER, AT_LOWER), 0)
        code += tl.where(linked, tl.where(rising, RISING, FALLING), 0)
        tl.store(codes_out + offset(k, width), code, real)
        x = clip(clip(best, x - rise, x + fall), low, high)
        seeking = tl.where(linked, seeking | (rigid & touches & held), held)
        extent = tl.where(linked, extent, 0)
        force, mass = tl.where(linked, force, 0), tl.where(linked, mass, 0)
    return finite


@triton.jit
def _project(
    answer: Tile,
    given: Tile,
    start: View,
    slack: tl.float64,
    precision: tl.float64,
    steps: Tile,
    width: Tile,
    count: Tile,
    TIED: tl.constexpr,
    POINTS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    x, active_limits, status, work = answer
    index, real = own_lanes(count, LANES)
    plan, actuator = index // width, index % width
    lane, stride, at = (plan, actuator), tl.cast(count, tl.int64), plan * steps * width + actuator
    previous = tl.zeros((LANES,), tl.float64)
    if TIED:
        previous = read(start, plan, 0, actuator).to(tl.float64)
    found, narrow = _survey(given, lane, previous, slack, precision, steps, TIED)
    tl.atomic_max(status + plan, found.to(tl.int64), found != CONVERGED)
    outputs, work = (x + at, active_limits + at, width, real), work + index
    if POINTS == 2 and not TIED:  # A box.
        z, lower, upper, _, _ = _step(given, lane, 0, True, FAR64, tl.float64)
        point = clip(z, lower, upper)
        finite = _write(x + at, point, z, real, INF)
        tl.store(active_limits + at, bound_codes(side_of(z - point, lower, upper)), real)
    elif x.dtype.element_ty == tl.float64:  # noqa: SIM114 (this branch is decided when compiling)
        finite = _solve(outputs, given, lane, previous, work, stride, steps, TIED, POINTS)
    elif anywhere(~narrow):
        finite = _solve(outputs, given, lane, previous, work, stride, steps, TIED, POINTS)
    else:
        narrowed = previous.to(tl.float32)
        finite = _solve(outputs, given, lane, narrowed, work, stride, steps, TIED, POINTS)
    tl.atomic_max(status + plan, tl.full((LANES,), MAX_CYCLES, tl.int64), ~finite)


@triton.jit
def _adjoint(
    answer: Tile,
    g: View,
    active_limits: View,
    steps: Tile,
    width: Tile,
    count: Tile,
    LANES: tl.constexpr,
) -> None:
    index, real = own_lanes(count, LANES)
    plan, actuator = index // width, index % width
    v = answer[0] + plan * steps * width + actuator
    summed = tl.zeros((LANES,), v.dtype.element_ty)
    length = summed
    held = length == 0  # A link at the first step is to the previous command.
    for k in range(steps):
        code = read(active_limits, plan, k, actuator)
        linked = code >= RISING
        summed = tl.where(linked, summed, 0) + read(g, plan, k, actuator)
        length = tl.where(linked, length, 0) + 1
        held = (linked & held) | (code % RISING != 0)
        tl.store(v + offset(k, width), tl.where(held, 0, summed / length), real)
    tl.debug_barrier()
    mean, linked = summed, length < 0
    for back in range(steps):
        k = steps - 1 - back
        # A run's last step holds its mean. The others are only written, so no threads race.
        mean = tl.where(linked, mean, tl.load(v + offset(k, width), real & ~linked))
        tl.store(v + offset(k, width), mean, real & linked)
        linked = read(active_limits, plan, k, actuator) >= RISING
