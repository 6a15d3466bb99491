"""One row with a box, by a search among the sorted breakpoints (Helgason, Kennington and Lall).

With a multiplier `t`, the point is `clamp(z - t a / w)`. The row's value there falls with `t`,
and is linear between the values of `t` at which an entry meets a bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.problem import Problem
from .arithmetic import Arithmetic
from .outcome import Outcome, any_of, dot, status_of
from .rows import filled, is_crossed, row_bounds

CORRECTIONS = 3
"""The first solves the linear piece. The others remove the rounding of a distant `z`."""


class Breakpoints(NamedTuple):
    """Each is `head + tail`. In one number, a masked entry's two would be rounded together."""

    head: Tensor
    tail: Tensor

    @staticmethod
    def between(centre: Tensor, bound: Tensor) -> "Breakpoints":
        """`centre - bound`, and its rounding error (Dekker)."""
        head = centre - bound
        return Breakpoints(head, torch.where(head.isfinite(), (centre - head) - bound, 0))

    def at_most(self, other: "Breakpoints") -> Tensor:
        return (self.head < other.head) | ((self.head == other.head) & (self.tail <= other.tail))


def applies(problem: Problem) -> bool:
    return problem.rates is None and len(problem.rows) == 1 and problem.rows[0].map.height == 1


def solve(problem: Problem, arithmetic: Arithmetic) -> Outcome:
    (row,), point, weights = problem.rows, problem.z, problem.objective.weights
    z, lower, upper = map(row.map.columns, (point, *filled(problem.box(), point)))
    low, high, offset = row_bounds(row, point)
    a = row.map.dense(int(z.shape[-1]))[..., 0, :]
    along = a if weights is None else a / row.map.columns(weights.expand_as(point))

    clamped = z.clamp(lower, upper)
    value = dot(a, clamped)
    target = value.clamp(low, high)
    # The corners of the box at which the row is largest and least.
    first = torch.where(a == 0, clamped, torch.where(a > 0, upper, lower))
    last = torch.where(a == 0, clamped, torch.where(a > 0, lower, upper))
    x, free = _on_target(z, a, along, first, last, target)
    x = torch.where(value == target, clamped, x.clamp(lower, upper))

    def allowance(x: Tensor, bound: Tensor) -> Tensor:
        return arithmetic.slack * (dot(a.abs(), x.abs()) + bound.abs() + offset)

    def misses(x: Tensor) -> Tensor:
        allowed = allowance(x, target)
        return ~(((dot(a, x) - target).abs() <= allowed) & (allowed < math.inf))

    # A row whose bound and answer are 0 has no terms to be judged by.
    noise = misses(x) & free & (x.abs() <= arithmetic.rounding * z.abs())
    x = torch.where(noise, 0, x).clamp(lower, upper)
    out_of_reach = (low - dot(a, first) > allowance(first, low)) | (
        dot(a, last) - high > allowance(last, high)
    )
    empty = is_crossed(lower, upper) | is_crossed(low, high) | out_of_reach
    spoilt = ~z.isfinite() | lower.isnan() | upper.isnan() | low.isnan() | high.isnan()
    axes = problem.axes - row.map.span + 1
    status = status_of(*[any_of(flags, axes) for flags in (misses(x), empty, spoilt)])
    return Outcome(row.map.restore(x, point.shape), status, torch.ones_like(status))


def _on_target(
    z: Tensor, a: Tensor, along: Tensor, first: Tensor, last: Tensor, target: Tensor
) -> tuple[Tensor, Tensor]:
    """The point at which the row has this value, and which of its entries no bound holds."""
    # In these units an entry is `centre - t`, and no difference of centres overflows.
    least = torch.where(a == 0, math.inf, along.abs()).amin(-1, keepdim=True)
    along = torch.where(a == 0, 1, 4 * (along / least))
    centre, ceiling, floor, gain = z / along, first / along, last / along, a * along
    enters, leaves = Breakpoints.between(centre, ceiling), Breakpoints.between(centre, floor)

    def is_above(t: Breakpoints) -> Tensor:
        return dot(gain, (centre - t.head - t.tail).clamp(floor, ceiling)) > target

    both = Breakpoints(*[torch.cat(pair, -1) for pair in zip(enters, leaves, strict=True)])
    left, right = _bracket(both, is_above)
    free = enters.at_most(left) & right.at_most(leaves) & (a != 0)
    # What the free entries have in common goes first, and exactly.
    lowest = torch.where(free, centre, math.inf).amin(-1, keepdim=True)
    highest = torch.where(free, centre, -math.inf).amax(-1, keepdim=True)
    common = lowest.clamp(min=0) + highest.clamp(max=0)
    x = torch.where(free, along * (centre - common), torch.where(leaves.at_most(left), last, first))
    direction = torch.where(free, along / dot(a * free, along), 0)
    for _ in range(CORRECTIONS):
        x = x + direction * (target - dot(a, x))
    return x, free


def _bracket(
    breakpoints: Breakpoints, is_above: Callable[[Breakpoints], Tensor]
) -> tuple[Breakpoints, Breakpoints]:
    """The last breakpoint at which the row is above its target, and the next."""
    # ONNX's sort is stable, so the second leaves equal heads in the order of their tails.
    tails, order = breakpoints.tail.sort(-1)
    heads = torch.where(breakpoints.head.isfinite(), breakpoints.head, 0).gather(-1, order)
    heads, order = heads.sort(-1)
    tails, count = tails.gather(-1, order), int(heads.shape[-1])

    def at(place: Tensor) -> Breakpoints:
        return Breakpoints(heads.gather(-1, place), tails.gather(-1, place))

    passed = torch.zeros_like(order[..., :1])
    for power in reversed(range(count.bit_length())):
        reach = (passed + 2**power).clamp(max=count)
        passed = torch.where(is_above(at(reach - 1)), reach, passed)
    left, right = at((passed - 1).clamp(min=0)), at(passed.clamp(max=count - 1))
    return (
        Breakpoints(torch.where(passed > 0, left.head, -math.inf), left.tail * (passed > 0)),
        Breakpoints(
            torch.where(passed < count, right.head, math.inf), right.tail * (passed < count)
        ),
    )
