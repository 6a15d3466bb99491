"""Which bounds and rate limits are active, and their multipliers.

Those are never stored. They are found from `left_over`, which is `-∇f - Lᵀ y`: what the other
constraints leave of the objective's gradient. A limit's *increment* is its share of that.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .activity import AT_LOWER, AT_UPPER, BOXED, LINKED
from .problem import Interval, Problem, Rates

_TIGHT = {torch.float64: 1024 * 2.0**-52, torch.float32: 1e-6}
"""Of its terms: how near a limit an answer lies, by rounding, where that limit is active."""


def encode(signs: Tensor, up: int = AT_UPPER, down: int = AT_LOWER) -> Tensor:
    """The activity for the signs of some multipliers."""
    return ((signs > 0) * up + (signs < 0) * down).to(torch.int8)


def decode(active_limits: Tensor, up: int = AT_UPPER, down: int = AT_LOWER) -> Tensor:
    return (active_limits & up != 0).to(torch.int8) - (active_limits & down != 0).to(torch.int8)


class Runs(NamedTuple):
    """For each step, the run of steps that tight rate limits join it to."""

    first: Tensor
    last: Tensor
    anchor: Tensor
    """The latest step of the run that is at a bound, or -1."""

    @staticmethod
    def of(active_limits: Tensor) -> "Runs":
        steps = active_limits.shape[-2]
        step = torch.arange(steps, device=active_limits.device)[:, None]
        opens = (active_limits & LINKED == 0) | (step == 0)
        first = torch.where(opens, step, 0).cummax(-2).values
        last = torch.where(opens.roll(-1, -2), step, steps).flip(-2).cummin(-2).values.flip(-2)
        anchor = (
            torch.where(active_limits & BOXED != 0, step, -1).cummax(-2).values.gather(-2, last)
        )
        return Runs(first, last, torch.where(anchor >= first, anchor, -1))

    def total(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(-2, self.first, values).gather(-2, self.first)


def average(gradient: Tensor, active_limits: Tensor) -> Tensor:
    """Project onto the moves that keep every tight bound and rate limit tight."""
    runs = Runs.of(active_limits)
    is_pinned = (runs.anchor >= 0) | (active_limits.gather(-2, runs.first) & LINKED != 0)
    return torch.where(is_pinned, 0, runs.total(gradient) / (runs.last - runs.first + 1))


def divide(left_over: Tensor, active_limits: Tensor) -> tuple[Tensor, Tensor]:
    """The multipliers of each step's bound, and of its link to the step before."""
    runs = Runs.of(active_limits)
    step = torch.arange(active_limits.shape[-2], device=active_limits.device)[:, None]
    total = runs.total(left_over)
    prefix = left_over.cumsum(-2)
    onward = prefix.gather(-2, runs.last) - prefix + left_over
    on_bounds = torch.where(step == runs.anchor, total, 0)
    return on_bounds, torch.where(step <= runs.anchor, onward - total, onward)


def among_bounds(problem: Problem, on_bounds: Tensor, at_upper: Tensor) -> list[Tensor]:
    """Each box's part of the multipliers. Of those that are tightest, the first takes it."""
    lower, upper = problem.box()
    parts = []
    for each in problem.bounds[:-1]:
        own = torch.where(at_upper, _equal(each.upper, upper), _equal(each.lower, lower))
        parts.append(on_bounds * own)
        on_bounds = on_bounds * ~own
    return [*parts, on_bounds][: len(problem.bounds)]


def _equal(bound: Tensor | None, tightest: Tensor | None) -> Tensor:
    assert bound is not None and tightest is not None
    return bound.to(tightest.dtype) == tightest


def link_increments(on_links: Tensor) -> Tensor:
    """What each step gets from the multipliers of its links, before it and after."""
    return on_links - torch.nn.functional.pad(on_links[..., 1:, :], (0, 0, 0, 1))


def link_multipliers(
    left_over: Tensor, x: Tensor, box: Interval, rates: Rates, slack: float
) -> Tensor:
    """Multipliers of the rate limits that leave each bound a multiplier of the right sign.

    Several bounds may hold one run, so the choice is not unique. A pass forward in time finds
    the interval open to each link, and a pass back picks from it. A limit is tight if it is
    within `slack` times its own terms.
    """
    if not x.numel():
        return torch.zeros_like(x)

    def room(limit: Tensor | None, value: Tensor, sign: int, terms: Tensor) -> Tensor:
        """The most that a limit's multiplier can be: anything if it is tight, and else 0."""
        if limit is None:
            return torch.zeros_like(x)
        tight = sign * (limit.to(x) - value) <= slack * terms
        return torch.zeros_like(x).masked_fill(tight, math.inf)

    # Without a previous command, NaN makes the first link slack on both sides.
    start = x.new_tensor(math.nan) if rates.previous is None else rates.previous.to(x)
    before = torch.cat([start.expand_as(x[..., 0, :]).unsqueeze(-2), x[..., :-1, :]], -2)
    change, terms = x - before, x.abs() + before.abs()
    rising, falling = room(rates.rise, change, 1, terms), room(rates.fall, -change, 1, terms)
    terms = terms.fmax(x.abs())
    at_upper, at_lower = room(box.upper, x, 1, terms), room(box.lower, x, -1, terms)
    link_low, link_high = (-falling).unbind(-2), rising.unbind(-2)
    gain_low, gain_high = (-left_over - at_lower).unbind(-2), (at_upper - left_over).unbind(-2)

    steps = x.shape[-2]
    low, high = [link_low[0]], [link_high[0]]
    for k in range(1, steps):
        low.append((low[-1] + gain_low[k - 1]).clamp(link_low[k], link_high[k]))
        high.append((high[-1] + gain_high[k - 1]).clamp(link_low[k], link_high[k]))
    links = [torch.zeros_like(low[0])]
    for k in reversed(range(steps)):
        wish = links[0].clamp(links[-1] - gain_high[k], links[-1] - gain_low[k])
        links.append(wish.clamp(low[k], high[k]))
    return torch.stack(links[:0:-1], -2)


def limit_increments(problem: Problem, x: Tensor, left_over: Tensor) -> list[Tensor]:
    """Those of the limits at `x`, in their order."""
    on_rates = torch.zeros_like(left_over)
    if problem.rates is not None and not problem.bounds:
        on_rates = left_over
    elif problem.rates is not None:
        slack = _TIGHT[x.dtype]
        on_rates = link_increments(
            link_multipliers(left_over, x, problem.box(), problem.rates, slack)
        )
    rest = left_over - on_rates
    on_bounds = iter(among_bounds(problem, rest, rest > 0))
    return [on_rates if each.set is problem.rates else next(on_bounds) for each in problem.limits()]
