"""One row with a box, by a search among the sorted breakpoints (Helgason, Kennington and Lall).

With a multiplier `t`, the point is `clamp(z - t a / w)`. The row's value there falls with `t`,
and is linear between the values of `t` at which an entry meets a bound.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..certificates.optimality import ROUNDING
from ..problem import Problem
from ..solution import Settings
from .outcome import Outcome, dot, status_of
from .rows import filled, is_crossed, row_bounds

CORRECTIONS = 3
"""The first solves the linear piece. The others remove the rounding of a distant `z`."""


def applies(problem: Problem) -> bool:
    return problem.rates is None and len(problem.rows) == 1 and problem.rows[0].map.height == 1


def solve(problem: Problem, settings: Settings) -> Outcome:
    (row,), point, weights = problem.rows, problem.z, problem.objective.weights
    z, lower, upper = map(row.map.columns, (point, *filled(problem.box(), point)))
    low, high, offset = row_bounds(row, point)
    a = row.map.dense(int(z.shape[-1]))[..., 0, :]
    along = a if weights is None else a / row.map.columns(weights.expand_as(point))

    clamped = z.clamp(lower, upper)
    value = dot(a, clamped)
    target = value.clamp(low, high)
    first, last = torch.where(a > 0, upper, lower), torch.where(a > 0, lower, upper)
    enters, leaves = (z - first) / along, (z - last) / along

    def is_above(t: Tensor) -> Tensor:
        x = torch.where(leaves <= t, last, (z - t * along).clamp(lower, upper))
        return dot(a, torch.where(a == 0, clamped, x)) > target

    left, right = _bracket(torch.cat([enters, leaves], -1), is_above)
    free = (enters <= left) & (leaves >= right) & (a != 0)
    x = torch.where(a == 0, clamped, torch.where(free, z, torch.where(leaves <= left, last, first)))
    direction = torch.where(free, along / dot(a * free, along), 0)
    for _ in range(CORRECTIONS):
        x = x + direction * (target - dot(a, x))
    x = torch.where(value == target, clamped, x.clamp(lower, upper))

    def misses(x: Tensor) -> Tensor:
        terms = dot(a.abs(), x.abs()) + target.abs() + offset
        return ~((dot(a, x) - target).abs() <= settings.slack * terms)

    # A row whose bound and answer are 0 has no terms to be judged by.
    noise = misses(x) & free & (x.abs() <= ROUNDING * z.abs())
    x = torch.where(noise, 0, x).clamp(lower, upper)
    missed = misses(x)
    is_extreme = ((left == -math.inf) | (right == math.inf)) & ~free.any(-1, keepdim=True)
    empty = is_crossed(lower, upper) | is_crossed(low, high) | (missed & is_extreme)
    spoilt = ~z.isfinite() | lower.isnan() | upper.isnan() | low.isnan() | high.isnan()
    axes = problem.axes - row.map.span + 1
    status = status_of(*[flag.flatten(-axes).any(-1) for flag in (missed, empty, spoilt)])
    return Outcome(row.map.restore(x, point.shape), status, torch.ones_like(status))


def _bracket(breakpoints: Tensor, is_above: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """The last breakpoint at which the row is above its target, and the next."""
    ordered = torch.where(breakpoints.isfinite(), breakpoints, 0).sort(-1).values
    count = int(ordered.shape[-1])
    left, right = (torch.full_like(ordered[..., :1], far) for far in (-math.inf, math.inf))
    passed = torch.zeros_like(left, dtype=torch.int64)
    for power in reversed(range(count.bit_length())):
        reach = passed + 2**power
        t = ordered.gather(-1, reach.clamp(max=count) - 1)
        above = is_above(t)
        left, right = torch.where(above, t, left), torch.where(above, right, t)
        passed = torch.where(above, reach, passed)
    return left, right
