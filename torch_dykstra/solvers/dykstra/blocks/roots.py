"""The Bregman projection onto a row: the root of one monotone function of its multiplier.

This is torch's only one-row root finder. The augmented Lagrangian's line search also keeps a
bracket, but it wants only a step that is good enough, along a direction in all the variables.
"""

import math
import sys
from typing import NamedTuple

import torch
from torch import Tensor

from ....linalg.samples import maybe
from ....model.mirror import Entropy, Geometry
from ....runtime.backends import uses_kernels
from ....runtime.rounding import EPS
from .groups import Group

_TINY = sys.float_info.min
_HUGE = sys.float_info.max
LOG_ZERO = 2 * math.log(_TINY)
"""Finite, but so low that its exponential is zero."""
_MOST_STEPS = 100
"""Enough to widen a bracket to any root, and then to halve it down to rounding."""
_UNWATCHED_STEPS = 6
"""A device cannot be asked whether it is done, so it takes a few steps and goes on next cycle."""
_EXACT_DERIVATIVES = 2
"""At the root a Newton step changes no value, and each makes one more derivative exact."""
_GROWTH = 4
"""A step is at most this many times the sizes seen so far, since a flat function asks for any."""
_UNIT_STEP = 16
"""The size that stands in for logits, or for entries that are all 0, which give no scale."""


class _Steps(NamedTuple):
    """Newton's change of the multiplier, to bring a row to each of its bounds."""

    to_upper: Tensor
    to_lower: Tensor


def find_move(
    geometry: Geometry, group: Group, u: Tensor, y: Tensor, floor: Tensor | None = None
) -> Tensor:
    """The change of the multipliers `y` that projects `u` onto the rows.

    If `floor` is given, no entry of `u` goes below it.
    """
    with torch.no_grad():
        move = _search(geometry, group, u.detach(), y.detach(), floor).detach()
    if not torch.is_grad_enabled():
        return move
    new_y = y.detach() + move
    is_inactive = (new_y == 0) & (group.lower != group.upper)
    target = torch.where(new_y > 0, group.upper, group.lower)
    for _ in range(_EXACT_DERIVATIVES):
        value, gain = _value_and_gain(geometry, group, group.moved(u, move), floor)
        is_idle = is_inactive | (gain < _TINY**0.5) | ~target.isfinite()
        step = (value - target).masked_fill(is_idle, 0) / gain.masked_fill(is_idle, 1)
        step = torch.where(is_inactive, -(y + move), step)
        move = move + (step - step.detach())
    return move


def _search(geometry: Geometry, group: Group, u: Tensor, y: Tensor, floor: Tensor | None) -> Tensor:
    """Newton's method, kept inside a bracket."""
    size, last_step, unit = _scales(geometry, group, u)
    move = best = torch.zeros_like(y)
    low, high = move - math.inf, move + math.inf
    is_searching = torch.ones_like(y, dtype=torch.bool)
    for _ in range(_MOST_STEPS if uses_kernels(u) else _UNWATCHED_STEPS):
        goal, step = _newton_step(geometry, group, group.moved(u, move), y, move, floor)
        is_close = step.abs() <= last_step
        best = torch.where(is_searching & step.isfinite(), goal.where(is_close, move), best)
        is_searching = is_searching & ~is_close & ~step.isnan()
        if not maybe(is_searching):
            break
        low, high = move.where(step > 0, low), move.where(step < 0, high)
        longest = _GROWTH * (move.abs() + size + unit)
        goal = goal.where(step.abs() <= longest, move + step.sign() * longest)
        goal = goal.where((low < goal) & (goal < high), (low + high) / 2)
        move = goal.where(is_searching, move)
    # NaN in a row or a bound must reach the sample, whose status then reports it.
    is_nan = group.total(group.a).isnan() | group.lower.isnan() | group.upper.isnan()
    return best.masked_fill(is_nan, math.nan)


def _scales(geometry: Geometry, group: Group, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's largest entry; a step whose square is rounding; and the least size for a step."""
    entries = group.entries(u) * (group.a != 0)
    if isinstance(geometry, Entropy):
        # A logit far below the others adds nothing to the row, and nothing to its rounding.
        size = group.largest(entries).abs().nan_to_num(0.0, 0.0, 0.0)
        return size, EPS**0.5 / 4 + 4 * EPS * size, (1 + (size == 0)) * _UNIT_STEP
    size = group.largest(entries.abs()).abs().nan_to_num(0.0, 0.0, 0.0)
    return size, EPS**0.75 * size, (size == 0) * _UNIT_STEP


def _newton_step(
    geometry: Geometry, group: Group, trial: Tensor, y: Tensor, move: Tensor, floor: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The next move and the step to it. Outside the domain the step is infinite, and leads back."""
    if isinstance(geometry, Entropy):
        steps = _logarithmic_steps(geometry, group, trial)
    else:
        steps = _linear_steps(geometry, group, trial, floor)
    # The multiplier goes to zero, unless a bound stops it first.
    goal = (-y).clamp(move + steps.to_upper, move + steps.to_lower)
    outside = geometry.outside(trial if floor is None else trial.clamp(min=floor))
    if outside is None:
        return goal, goal - move
    is_outside = group.total(group.entries(outside.to(trial.dtype)) * (group.a != 0)) > 0
    return goal, torch.where(is_outside, -move.sign() * math.inf, goal - move)


def _value_and_gain(
    geometry: Geometry, group: Group, u: Tensor, floor: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each row's value, and how fast it falls as the multiplier grows."""
    landed = u if floor is None else u.clamp(min=floor)
    slope = geometry.slope(landed) if floor is None else geometry.slope(landed) * (u >= floor)
    value = group.total(group.entries(geometry.point(landed)) * group.a)
    return value, group.total(group.entries(slope) * group.a.square())


def _linear_steps(geometry: Geometry, group: Group, u: Tensor, floor: Tensor | None) -> _Steps:
    value, gain = _value_and_gain(geometry, group, u, floor)
    gain = gain.clamp(min=_TINY)
    to_upper, to_lower = (value - group.upper) / gain, (value - group.lower) / gain
    return _Steps(to_upper.clamp(max=_HUGE / 4), to_lower.clamp(min=-_HUGE / 4))


def _logarithmic_steps(geometry: Entropy, group: Group, u: Tensor) -> _Steps:
    """On `log(positive terms) = log(negative terms)`, which is nearly linear."""
    logits = group.entries(geometry.logits(u))
    a = group.a.expand_as(logits)
    by_sign = torch.stack([a, -a]).relu()
    log_terms = logits + by_sign.log()
    shift = group.largest(log_terms).clamp(min=-_HUGE)
    terms = (log_terms - group.spread(shift)).exp()
    sums = group.total(terms)
    log_sums = shift + sums.log()
    slopes = group.total(terms * by_sign) / sums.clamp(min=1)

    # A bound joins the side that keeps it positive. One that no x can reach counts as zero.
    # From here the first axis is the bound, and the second the side of the equation.
    bounds = torch.stack([group.upper.expand_as(sums[0]), group.lower.expand_as(sums[0])])
    constants = torch.stack([-bounds, bounds], 1).relu().masked_fill(sums.flip(0) == 0, 0)
    logs = torch.logaddexp(log_sums, constants.log().clamp(min=LOG_ZERO))
    gain = (slopes * (log_sums - logs).exp()).sum(1).clamp(min=EPS)
    to_upper, to_lower = ((logs[:, 0] - logs[:, 1]) / gain).unbind()
    to_upper = to_upper.masked_fill(bounds[0].isposinf(), -math.inf)
    return _Steps(to_upper, to_lower.masked_fill(bounds[1].isneginf(), math.inf))
