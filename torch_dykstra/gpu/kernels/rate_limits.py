"""Amplitude and rate limits, by dynamic programming along time. A lane is one actuator's plan.

It is the method of `solvers/rate_limits/reference.py`. The derivative of the cost-to-come is
monotone and piecewise linear. It is kept as unordered points on its graph, so that no step sorts or
branches.

1. Decide the status from the limits, and choose float32 or float64 (`plans.survey`).
2. Forward in time, find each step's best value if time ended there (`_minimise`).
3. Back in time, clip each of those to what the next step allows, and mark the active limits
   (`_retrace`). Steps that active rate limits link together make a *run*.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...model.solution import Settings
from .certificates import CONVERGED, MAX_CYCLES
from .launching import launch
from .plans import Lane, PlanInputs, Step, far_like, read_step, survey, within_reach
from .tiles import (
    AT_LOWER,
    AT_UPPER,
    EPS,
    FALLING,
    INF,
    RISING,
    Bounds,
    Tile,
    View,
    activity_of,
    anywhere,
    bound_bits,
    clip,
    clip_to,
    is_finite_in,
    offset,
    own_lanes,
    padded,
    read,
    view,
)

MOST_STEPS = 1024
"""A plan's graph, of two points a step, must fit in one block's registers."""
POINTS_PER_WARP = 256
"""Eight to each thread."""
EPS32 = tl.constexpr(torch.finfo(torch.float32).eps)
CORNER_ROUNDINGS = tl.constexpr(16)
"""By how many epsilons of their terms the slopes of one corner's two points may differ."""
STAGE_FIELDS = tl.constexpr(4)
"""The numbers that a `_Stage` takes in memory."""


class _Outputs(NamedTuple):
    x: Tile
    active_limits: Tile
    status: Tile
    stages: Tile
    """Workspace: (steps, `STAGE_FIELDS`, lanes)."""


class _Shape(NamedTuple):
    steps: Tile
    width: Tile


class _Memory(NamedTuple):
    """Where a lane writes. Each pointer is at its first step."""

    x: Tile
    active_limits: Tile
    stages: Tile
    stage_stride: Tile
    is_real: Tile


class _Graph(NamedTuple):
    """Points on the derivative, as (points, lanes)."""

    positions: Tile
    slopes: Tile


class _Point(NamedTuple):
    position: Tile
    slope: Tile


class _Stage(NamedTuple):
    """What the way back needs of a step."""

    reach: Bounds
    best: Tile
    is_fixed: Tile
    """Whether a limit, at this step or an earlier one, keeps `best` from following `z`."""


class _Run(NamedTuple):
    """Sums over the steps of a run that have been retraced."""

    largest: Tile
    residual: Tile
    """Of z - x, which is the multiplier of a link to the step before. NaN if the run is fixed."""
    terms: Tile


def project(
    z: Tensor, limits: tuple[Tensor, ...], previous: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """`x`, its active limits, and each plan's status. Every tensor is (plans, steps, actuators).

    `limits` are the lower and upper bounds, the rise and the fall.
    """
    plans, steps, width = z.shape
    lanes = plans * width
    is_tied = previous is not None
    stages = (steps, STAGE_FIELDS.value, lanes) if is_tied or steps > 1 else 1
    outputs = _Outputs(
        z.new_empty(z.shape),
        z.new_empty(z.shape, dtype=torch.int8),
        z.new_zeros(plans, dtype=torch.int64),
        z.new_empty(stages, dtype=torch.float64),
    )
    inputs = PlanInputs(*[view(each, *z.shape) for each in (z, *limits)])
    start = view(z if previous is None else previous, *z.shape)
    tolerances = settings.slack, 2 * settings.precision
    arguments = outputs, inputs, start, *tolerances, _Shape(steps, width)
    points = padded(2 * steps)
    launch(_project, z, lanes, points / POINTS_PER_WARP, *arguments, TIED=is_tied, POINTS=points)
    return outputs.x, outputs.active_limits, outputs.status


@triton.jit
def _epsilon_like(like: Tile) -> Tile:
    EPSILON: tl.constexpr = EPS32 if like.dtype == tl.float32 else EPS
    return tl.full(like.shape, EPSILON, like.dtype)


@triton.jit
def _uncrossed(step: Step) -> Step:
    """Rates that cross, if only by their rounding, leave one move."""
    return Step(step.z, step.box, step.rise, tl.maximum(step.fall, -step.rise))


@triton.jit
def _store_stage(at: Tile, stride: Tile, stage: _Stage) -> None:
    tl.store(at, stage.reach.lower)
    tl.store(at + stride, stage.reach.upper)
    tl.store(at + 2 * stride, stage.best)
    tl.store(at + 3 * stride, stage.is_fixed)


@triton.jit
def _load_stage(memory: _Memory, k: Tile, like: Tile) -> _Stage:
    stride = memory.stage_stride
    at = memory.stages + stride * STAGE_FIELDS * k
    reach = Bounds(tl.load(at).to(like.dtype), tl.load(at + stride).to(like.dtype))
    return _Stage(reach, tl.load(at + 2 * stride).to(like.dtype), tl.load(at + 3 * stride) != 0)


@triton.jit
def _advanced(graph: _Graph, is_left: Tile, best: _Point, step: Step, k: Tile) -> _Graph:
    """The graph parts at the minimiser, gains two corners there, and adds this step's x - z."""
    # A side that a limit cut off becomes flat.
    slopes = tl.where(tl.where(is_left, best.slope > 0, best.slope < 0), 0, graph.slopes)
    positions = graph.positions + tl.where(is_left, -step.fall, step.rise)

    slot = tl.arange(0, positions.shape[0])[:, None]
    is_first = (slot == 2 * k) & (k > 0)
    is_second = (slot == 2 * k + 1) & (k > 0)
    fallen = best.position - step.fall
    risen = best.position + step.rise
    positions = tl.where(is_first, tl.where(best.slope > 0, risen, fallen), positions)
    positions = tl.where(is_second, tl.where(best.slope < 0, fallen, risen), positions)
    slopes = tl.where(is_first, tl.minimum(best.slope, 0), slopes)
    slopes = tl.where(is_second, tl.maximum(best.slope, 0), slopes)
    return _Graph(positions, slopes + (positions - step.z))


@triton.jit
def _segment(graph: _Graph, is_left: Tile) -> tuple[_Point, _Point]:
    """The last point on the left of the minimiser, and the first on its right."""
    left = _Point(
        tl.max(tl.where(is_left, graph.positions, -INF), 0),
        tl.max(tl.where(is_left, graph.slopes, -INF), 0),
    )
    right = _Point(
        tl.min(tl.where(is_left, INF, graph.positions), 0),
        tl.min(tl.where(is_left, INF, graph.slopes), 0),
    )
    return left, right


@triton.jit
def _minimiser(left: _Point, right: _Point, reach: Bounds) -> _Point:
    """The zero of the segment, clipped into reach. The slope there is 0 unless it was clipped."""
    curvature = (right.slope - left.slope) / (right.position - left.position)
    # Each line is followed from its nearer end, since the other may stand for infinity.
    root = tl.where(
        tl.abs(left.slope) <= tl.abs(right.slope),
        left.position - left.slope / curvature,
        right.position - right.slope / curvature,
    )
    best = clip_to(clip(root, left.position, right.position), reach)
    from_left = best - left.position <= right.position - best
    distance = best - tl.where(from_left, left.position, right.position)
    slope = tl.where(from_left, left.slope, right.slope) + distance * curvature
    is_clipped = ((best >= reach.upper) & (slope < 0)) | ((best <= reach.lower) & (slope > 0))
    return _Point(best, tl.where(is_clipped & (right.position > left.position), slope, 0))


@triton.jit
def _jumps(left: _Point, right: _Point, terms: Tile) -> Tile:
    """Whether the derivative jumps over zero. One corner's two points may only round that way."""
    noise = (terms + tl.abs(left.position)) * (_epsilon_like(terms) * CORNER_ROUNDINGS)
    return (left.position >= right.position) & (right.slope - left.slope > noise)


@triton.jit
def _minimise(
    inputs: PlanInputs,
    lane: Lane,
    steps: Tile,
    previous: Tile,
    memory: _Memory,
    TIED: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    """Store each step's `_Stage`."""
    far = far_like(previous)
    best = _Point(previous, tl.zeros_like(previous))
    reach = Bounds(previous, previous)
    ends = tl.where(tl.arange(0, POINTS)[:, None] % 2 == 0, -far, far)
    graph = _Graph(ends, tl.zeros_like(ends))
    is_left = ends < 0
    stage_at = memory.stages
    for k in range(steps):
        step = _uncrossed(read_step(inputs, lane, k, far, TIED))
        reach = within_reach(reach, step)
        graph = _advanced(graph, is_left, best, step, k)
        is_left = (graph.positions <= reach.upper) & (graph.slopes <= 0)
        is_left |= graph.positions < reach.lower
        left, right = _segment(graph, is_left)
        linked = _minimiser(left, right, reach)

        # If the last minimiser can stay where it is, this step has only its own cost to minimise.
        alone = clip_to(step.z, reach)
        is_alone = (alone >= best.position - step.fall) & (alone <= best.position + step.rise)
        is_alone |= k == 0
        jumps = ~is_alone & _jumps(left, right, tl.abs(step.z) + tl.abs(best.position))
        best = _Point(
            tl.where(is_alone, alone, linked.position),
            tl.where(is_alone, alone - step.z, linked.slope),
        )

        is_fixed = (best.slope != 0) | (reach.lower >= reach.upper) | jumps
        _store_stage(stage_at, memory.stage_stride, _Stage(reach, best.position, is_fixed))
        stage_at += memory.stage_stride * STAGE_FIELDS


@triton.jit
def _is_nearer_upper(x: Tile, z: Tile, bounds: Bounds) -> Tile:
    return (bounds.upper - x <= x - bounds.lower) & ((bounds.upper > bounds.lower) | (z > x))


@triton.jit
def _extended(run: _Run, z: Tile, x: Tile, is_fixed: Tile) -> _Run:
    residual = tl.where(is_fixed, float("nan"), run.residual) + (z - x)
    return _Run(tl.maximum(run.largest, tl.abs(x)), residual, run.terms + tl.abs(z) + tl.abs(x))


@triton.jit
def _ended(run: _Run, is_linked: Tile) -> _Run:
    """An empty run, unless it goes on."""
    return _Run(
        tl.where(is_linked, run.largest, 0),
        tl.where(is_linked, run.residual, 0),
        tl.where(is_linked, run.terms, 0),
    )


@triton.jit
def _link(
    x: Tile, step: Step, before: _Stage, run: _Run, is_fixed: Tile, rounding: Tile
) -> tuple[Tile, Tile]:
    """Whether the step before joins the run, and whether that step's run is fixed."""
    room = tl.minimum(before.best - (x - step.rise), (x + step.fall) - before.best)
    touches = tl.abs(room) <= (run.largest + tl.abs(before.best)) * rounding
    # At a tie the link's multiplier decides. For a fixed run, neither of these is true.
    has_multiplier = tl.abs(run.residual) > run.terms * rounding
    has_none = tl.abs(run.residual) <= run.terms * rounding
    is_needed = (touches & has_multiplier) | ((room < 0) & ~(touches & has_none & before.is_fixed))
    is_equality = step.rise + step.fall <= 0
    is_linked = is_fixed | is_needed | is_equality
    stays_fixed = is_fixed | (is_equality & touches & before.is_fixed)
    return is_linked, tl.where(is_linked, stays_fixed, before.is_fixed)


@triton.jit
def _write(output: Tile, x: Tile, z: Tile, is_real: Tile, far: Tile) -> Tile:
    """Whether `x` is an answer: it neither stands for infinity, nor overflows the output."""
    is_finite = (tl.abs(x) < far * 0.5) & is_finite_in(x, output)
    tl.store(output, tl.where(is_finite, x, z), is_real)
    return is_finite


@triton.jit
def _retrace(
    inputs: PlanInputs,
    lane: Lane,
    shape: _Shape,
    far: Tile,
    memory: _Memory,
    TIED: tl.constexpr,
    POINTS: tl.constexpr,
) -> Tile:
    """Write `x` and its active limits. A fixed run is followed to the limit that fixes it.

    Returns whether every value is finite.
    """
    rounding = _epsilon_like(far) * (2 * POINTS)  # Four epsilons for each step of the longest run.
    last = _load_stage(memory, shape.steps - 1, far)
    x = last.best
    is_fixed = last.is_fixed
    run = _Run(tl.abs(x), tl.zeros_like(x), tl.zeros_like(x))
    is_finite = tl.full(x.shape, True, tl.int1)
    for back in range(shape.steps):
        k = shape.steps - 1 - back
        at = offset(k, shape.width)
        step = _uncrossed(read_step(inputs, lane, k, far, TIED))
        run = _extended(run, step.z, x, is_fixed)

        touches_box = tl.minimum(step.box.upper - x, x - step.box.lower) <= run.largest * rounding
        is_boxed = is_fixed & touches_box
        is_upper = _is_nearer_upper(x, step.z, step.box)
        is_fixed &= ~is_boxed
        value = tl.where(is_boxed, tl.where(is_upper, step.box.upper, step.box.lower), x)
        is_finite &= _write(memory.x + at, value, step.z, memory.is_real, far)

        # At step 0 the stage is its own, and the link is to the previous command.
        before = _load_stage(memory, tl.maximum(k - 1, 0), far)
        is_tied = is_fixed & TIED
        is_linked, is_fixed = _link(x, step, before, run, is_fixed, rounding)
        is_linked = tl.where(k > 0, is_linked, is_tied)
        is_rising = x - before.best > (step.rise - step.fall) * 0.5
        is_rising = tl.where(k > 0, is_rising, _is_nearer_upper(x, step.z, before.reach))
        bits = tl.where(is_boxed, tl.where(is_upper, AT_UPPER, AT_LOWER), 0)
        bits += tl.where(is_linked, tl.where(is_rising, RISING, FALLING), 0)
        tl.store(memory.active_limits + at, bits, memory.is_real)

        x = clip_to(clip(before.best, x - step.rise, x + step.fall), before.reach)
        run = _ended(run, is_linked)
    return is_finite


@triton.jit
def _solve(
    inputs: PlanInputs,
    lane: Lane,
    shape: _Shape,
    previous: Tile,
    memory: _Memory,
    TIED: tl.constexpr,
    POINTS: tl.constexpr,
) -> Tile:
    """In the dtype of `previous`. Returns whether every value is finite."""
    _minimise(inputs, lane, shape.steps, previous, memory, TIED, POINTS)
    tl.debug_barrier()  # Several threads share a lane, and one of them stored for all.
    return _retrace(inputs, lane, shape, far_like(previous), memory, TIED, POINTS)


@triton.jit
def _solve_box(inputs: PlanInputs, lane: Lane, far: Tile, memory: _Memory) -> Tile:
    step = read_step(inputs, lane, 0, far, True)
    x = clip_to(step.z, step.box)
    bound = activity_of(step.z - x, step.box.lower, step.box.upper)
    tl.store(memory.active_limits, bound_bits(bound), memory.is_real)
    return _write(memory.x, x, step.z, memory.is_real, far + INF)


@triton.jit
def _project(
    outputs: _Outputs,
    inputs: PlanInputs,
    start: View,
    slack: tl.float64,
    precision: tl.float64,
    shape: _Shape,
    count: Tile,
    TIED: tl.constexpr,
    POINTS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    index, is_real = own_lanes(count, LANES)
    lane = Lane(index // shape.width, index % shape.width)
    at = lane.plan * shape.steps * shape.width + lane.actuator
    stages = outputs.stages + index
    stage_stride = tl.cast(count, tl.int64)
    memory = _Memory(outputs.x + at, outputs.active_limits + at, stages, stage_stride, is_real)
    previous = tl.zeros((LANES,), tl.float64)
    if TIED:
        previous = read(start, lane.plan, 0, lane.actuator).to(tl.float64)

    status, fits_float32 = survey(inputs, lane, shape.steps, previous, slack, precision, TIED)
    tl.atomic_max(outputs.status + lane.plan, status.to(tl.int64), status != CONVERGED)
    if POINTS == 2 and not TIED:
        is_finite = _solve_box(inputs, lane, far_like(previous), memory)
    elif outputs.x.dtype.element_ty == tl.float64:  # noqa: SIM114 (decided when compiling)
        is_finite = _solve(inputs, lane, shape, previous, memory, TIED, POINTS)
    elif anywhere(~fits_float32):
        is_finite = _solve(inputs, lane, shape, previous, memory, TIED, POINTS)
    else:
        is_finite = _solve(inputs, lane, shape, previous.to(tl.float32), memory, TIED, POINTS)
    tl.atomic_max(outputs.status + lane.plan, tl.full((LANES,), MAX_CYCLES, tl.int64), ~is_finite)
