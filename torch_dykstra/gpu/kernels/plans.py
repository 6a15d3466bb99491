"""How one actuator's plan is read, and whether any plan can meet its limits."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...solvers.rate_limits.tiles import FAR
from .certificates import (
    CONVERGED,
    INFEASIBLE,
    MAX_CYCLES,
    NOT_FINITE,
    finite_status,
    interval_status,
    is_at_most,
    proves_empty,
)
from .tiles import Bounds, Tile, View, clip, clip_to, read

FAR32, FAR64 = tl.constexpr(1e32), tl.constexpr(FAR)
"""Stand for infinity where a position must stay finite, with room for sums of them."""
LARGEST32, LARGEST64 = tl.constexpr(1e-8 * FAR32.value), tl.constexpr(1e-17 * FAR64.value)
"""A number below these is lost in the rounding of what stands for infinity."""
FLOAT32_RANGE = tl.constexpr(32)
"""If `z` exceeds the answer by more than this factor, float32 would lose too many digits."""


class PlanInputs(NamedTuple):
    """Each is (plans, steps, actuators)."""

    z: View
    lower: View
    upper: View
    rise: View
    fall: View


class Lane(NamedTuple):
    plan: Tile
    actuator: Tile


class Step(NamedTuple):
    """The value at this step is in `box`, and between -`fall` and `rise` from the one before."""

    z: Tile
    box: Bounds
    rise: Tile
    fall: Tile


class _Limit(NamedTuple):
    """A lower limit on the value at a step, and the size of the terms that it was summed from."""

    value: Tile
    terms: Tile


@triton.jit
def far_like(like: Tile) -> Tile:
    VALUE: tl.constexpr = FAR32 if like.dtype == tl.float32 else FAR64
    return tl.full(like.shape, VALUE, like.dtype)


@triton.jit
def read_step(inputs: PlanInputs, lane: Lane, k: Tile, far: Tile, TIED: tl.constexpr) -> Step:
    """In the dtype of `far`, which bounds the rates. `TIED` says that a command precedes step 0."""
    rise = clip(read(inputs.rise, lane.plan, k, lane.actuator).to(far.dtype), -far, far)
    fall = clip(read(inputs.fall, lane.plan, k, lane.actuator).to(far.dtype), -far, far)
    if not TIED:
        rise = tl.where(k == 0, far, rise)
        fall = tl.where(k == 0, far, fall)
    lower = read(inputs.lower, lane.plan, k, lane.actuator).to(far.dtype)
    upper = read(inputs.upper, lane.plan, k, lane.actuator).to(far.dtype)
    z = read(inputs.z, lane.plan, k, lane.actuator).to(far.dtype)
    return Step(z, Bounds(lower, upper), rise, fall)


@triton.jit
def within_reach(before: Bounds, step: Step) -> Bounds:
    """The values that can follow those `before`. If there are none, the nearest bound."""
    lower = clip_to(before.lower - step.fall, step.box)
    return Bounds(lower, clip_to(before.upper + step.rise, step.box))


@triton.jit
def _input_status(inputs: PlanInputs, lane: Lane, k: Tile, step: Step) -> Tile:
    status = tl.maximum(finite_status(step.z), interval_status(step.box.lower, step.box.upper))
    # They are read again, since a clip may drop a NaN.
    rise = read(inputs.rise, lane.plan, k, lane.actuator)
    fall = read(inputs.fall, lane.plan, k, lane.actuator)
    return tl.where((rise == rise) & (fall == fall), status, NOT_FINITE)


@triton.jit
def _rates_hold(before: Bounds, step: Step, slack: Tile) -> Tile:
    """Whether the rate limits pass the acceptance test on the shortest way into the step's box."""
    lower, upper = step.box
    fall_terms = tl.abs(before.lower) + tl.abs(upper)
    rise_terms = tl.abs(before.upper) + tl.abs(lower)
    can_fall = is_at_most(before.lower - upper, step.fall, fall_terms, slack)
    return can_fall & is_at_most(lower - before.upper, step.rise, rise_terms, slack)


@triton.jit
def _next_limit(before: _Limit, fall: Tile, lower: Tile, precision: Tile) -> _Limit:
    """The steepest fall, or the bound: whichever is higher once each is eased by its rounding."""
    value = before.value - fall
    terms = before.terms + tl.abs(before.value) + tl.abs(fall)
    is_bound = lower - tl.abs(lower) * precision > value - terms * precision
    return _Limit(tl.where(is_bound, lower, value), tl.where(is_bound, tl.abs(lower), terms))


@triton.jit
def _is_empty(floor: _Limit, ceiling: _Limit, step: Step, precision: Tile) -> Tile:
    """`floor` limits x, and `ceiling` limits -x."""
    limits_cross = proves_empty(floor.value + ceiling.value, floor.terms + ceiling.terms, precision)
    rate_terms = tl.abs(step.rise) + tl.abs(step.fall)
    rates_cross = proves_empty(-step.rise - step.fall, rate_terms, precision)
    must_move_for_ever = tl.minimum(step.rise, step.fall) <= -FAR64
    return limits_cross | rates_cross | must_move_for_ever


@triton.jit
def survey(
    inputs: PlanInputs,
    lane: Lane,
    steps: Tile,
    previous: Tile,
    slack: Tile,
    precision: Tile,
    TIED: tl.constexpr,
) -> tuple[Tile, Tile]:
    """The status, and whether float32 is enough to solve the plan.

    Dynamic programming is exact and stays within reach, so the limits alone decide the status.
    Rounding adds up over the steps, so a plan may neither pass the test nor be proved empty.
    """
    status = interval_status(previous, previous)
    reach = Bounds(previous, previous)
    floor = _Limit(previous, tl.zeros_like(previous))
    ceiling = _Limit(-previous, tl.zeros_like(previous))
    data_size = tl.abs(previous)
    answer_size = tl.abs(previous)
    for k in range(steps):
        step = read_step(inputs, lane, k, far_like(previous), TIED)
        status = tl.maximum(status, _input_status(inputs, lane, k, step))
        holds = _rates_hold(reach, step, slack)
        status = tl.maximum(status, tl.where(holds, CONVERGED, MAX_CYCLES))
        reach = within_reach(reach, step)
        floor = _next_limit(floor, step.fall, step.box.lower, precision)
        ceiling = _next_limit(ceiling, step.rise, -step.box.upper, precision)
        is_empty = _is_empty(floor, ceiling, step, precision)
        status = tl.maximum(status, tl.where(is_empty, INFEASIBLE, CONVERGED))

        forced_move = -tl.minimum(step.rise, step.fall)
        data_size = tl.maximum(data_size, tl.maximum(forced_move, tl.abs(step.z)))
        answer_size = tl.maximum(answer_size, tl.abs(clip_to(step.z, reach)))
    size = tl.maximum(data_size, answer_size)
    status = tl.maximum(status, tl.where(size < LARGEST64, CONVERGED, MAX_CYCLES))
    return status, (size < LARGEST32) & (size <= answer_size * FLOAT32_RANGE)
