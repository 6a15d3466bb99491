"""One row with a box, by a search among the sorted breakpoints (Helgason, Kennington and Lall).

With a multiplier `t`, the point is `clamp(z - t a / w)`, which is stationary whatever `t` is. The
row's value there falls with `t`, and is linear between the values at which an entry meets a bound.

1. Sort those breakpoints, and bisect for the two that enclose the root (`_bracket`).
2. Solve the linear piece between them (`_on_target`).
3. Test the row, and seek a proof that the box cannot reach it (`solve`).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.problem import Problem
from .arithmetic import Arithmetic
from .certificates import Bounds, Sum, is_crossed, proves_empty, row_holds, row_residual
from .operations import any_of, dot, is_finite, largest, smallest
from .outcome import Outcome, status_of, without_cycles
from .polyhedron import filled, row_bounds

CORRECTIONS = 3
"""The first solves the linear piece. The others remove the rounding of a distant `z`."""
HEADROOM = 4
"""Entries are divided by at least this, so that no difference of three of them overflows."""


class Breakpoints(NamedTuple):
    """Each is `head + tail`. In one number, a masked entry's two would be rounded together."""

    head: Tensor
    tail: Tensor

    @staticmethod
    def between(centre: Tensor, bound: Tensor) -> "Breakpoints":
        """`centre - bound`, and its rounding error (Dekker)."""
        head = centre - bound
        return Breakpoints(head, torch.where(is_finite(head), (centre - head) - bound, 0))

    def at_most(self, other: "Breakpoints") -> Tensor:
        return (self.head < other.head) | ((self.head == other.head) & (self.tail <= other.tail))


def applies(problem: Problem) -> bool:
    return problem.rates is None and len(problem.rows) == 1 and problem.rows[0].map.height == 1


def solve(problem: Problem, arithmetic: Arithmetic) -> Outcome:
    (row,) = problem.rows
    z = row.map.columns(problem.z)
    box = Bounds(*map(row.map.columns, filled(problem.box(), problem.z)))
    low, high, offset = row_bounds(row, problem.z)
    a = row.map.dense(int(z.shape[-1]))[..., 0, :]
    weights = problem.objective.weights
    along = a if weights is None else a / row.map.columns(weights.expand_as(problem.z))

    clamped = z.clamp(*box)
    value = dot(a, clamped)
    target = value.clamp(low, high)
    x, is_free = _on_target(z, a, along, _corners(a, box, clamped), target)
    x = torch.where(value == target, clamped, x.clamp(*box))

    def fails(x: Tensor) -> Tensor:
        residual = row_residual(Sum(dot(a, x), dot(a.abs(), x.abs())), target, offset)
        return ~row_holds(residual, arithmetic)

    # A row whose bound and answer are 0 has no terms to be judged by.
    is_noise = fails(x) & is_free & (x.abs() <= arithmetic.rounding * z.abs())
    x = torch.where(is_noise, 0, x).clamp(*box)

    ray = (value - target).sign()
    normal = Sum(ray * a, (ray * a).abs())
    is_empty = proves_empty(normal, Sum(ray * target, target.abs() + offset), box, arithmetic)
    is_empty = is_empty | is_crossed(Bounds(low, high)) | is_crossed(box)
    is_spoilt = low.isnan() | high.isnan() | ~is_finite(z) | box.lower.isnan() | box.upper.isnan()
    axes = problem.axes - row.map.span + 1
    status = status_of(*[any_of(flags, axes) for flags in (fails(x), is_empty, is_spoilt)])
    return without_cycles(row.map.restore(x, problem.z.shape), status)


def _corners(a: Tensor, box: Bounds, clamped: Tensor) -> tuple[Tensor, Tensor]:
    """The points of the box at which the row is largest, and least."""
    first = torch.where(a == 0, clamped, torch.where(a > 0, box.upper, box.lower))
    return first, torch.where(a == 0, clamped, torch.where(a > 0, box.lower, box.upper))


def _on_target(
    z: Tensor, a: Tensor, along: Tensor, corners: tuple[Tensor, Tensor], target: Tensor
) -> tuple[Tensor, Tensor]:
    """The point at which the row has this value, and which of its entries are on no bound."""
    first, last = corners
    # In these units an entry is `centre - t`, between `floor` and `ceiling`.
    along = torch.where(a == 0, 1, HEADROOM * (along / smallest(along.abs(), a != 0)))
    centre, ceiling, floor = z / along, first / along, last / along
    gain = a * along
    enters = Breakpoints.between(centre, ceiling)
    leaves = Breakpoints.between(centre, floor)

    def is_above(t: Breakpoints) -> Tensor:
        return dot(gain, (centre - t.head - t.tail).clamp(floor, ceiling)) > target

    both = Breakpoints(*[torch.cat(pair, -1) for pair in zip(enters, leaves, strict=True)])
    left, right = _bracket(both, is_above)
    is_free = enters.at_most(left) & right.at_most(leaves) & (a != 0)
    # What the free entries have in common goes first, and exactly.
    highest = largest(torch.where(is_free, centre, -math.inf))
    common = smallest(centre, is_free).clamp(min=0) + highest.clamp(max=0)
    on_bound = torch.where(leaves.at_most(left), last, first)
    x = torch.where(is_free, along * (centre - common), on_bound)
    direction = torch.where(is_free, along / dot(a * is_free, along), 0)
    for _ in range(CORRECTIONS):
        x = x + direction * (target - dot(a, x))
    return x, is_free


def _bracket(
    breakpoints: Breakpoints, is_above: Callable[[Breakpoints], Tensor]
) -> tuple[Breakpoints, Breakpoints]:
    """The last breakpoint at which the row is above its target, and the next."""
    # ONNX's sort is stable, so the second leaves equal heads in the order of their tails.
    tails, order = breakpoints.tail.sort(-1)
    heads = torch.where(is_finite(breakpoints.head), breakpoints.head, 0).gather(-1, order)
    heads, order = heads.sort(-1)
    tails = tails.gather(-1, order)
    count = int(heads.shape[-1])

    def at(place: Tensor) -> Breakpoints:
        return Breakpoints(heads.gather(-1, place), tails.gather(-1, place))

    # The place of the last breakpoint that is known to be above, found a bit at a time.
    place = torch.full_like(order[..., :1], -1)
    for power in reversed(range(count.bit_length())):
        further = (place + 2**power).clamp(max=count - 1)
        place = torch.where(is_above(at(further)), further, place)
    left, right = at(place.clamp(min=0)), at((place + 1).clamp(max=count - 1))
    has_left, has_right = place >= 0, place < count - 1
    return (
        Breakpoints(torch.where(has_left, left.head, -math.inf), left.tail * has_left),
        Breakpoints(torch.where(has_right, right.head, math.inf), right.tail * has_right),
    )
