"""The Bregman projection onto a row, which is one monotone root."""

import math

import torch
from torch import Tensor

from ...linalg.samples import maybe
from ...model.mirror import Entropy, Geometry
from ...runtime.backends import uses_kernels
from .groups import Group

# A device cannot be asked whether it is done, so it takes a few steps and goes on next cycle.
_STEPS, _BLIND_STEPS = 100, 6


def find_move(
    geometry: Geometry, group: Group, u: Tensor, held: Tensor, floor: Tensor | None = None
) -> Tensor:
    """The change of the multipliers `held` that projects `u` onto the rows.

    If `floor` is given, no entry of `u` goes below it.
    """
    with torch.no_grad():
        move = _search(geometry, group, u.detach(), held.detach(), floor).detach()
    if not torch.is_grad_enabled():
        return move
    # At the root a Newton step changes no value, and each makes one more derivative exact.
    side = held.detach() + move
    loose = (side == 0) & (group.lower != group.upper)
    target = torch.where(side > 0, group.upper, group.lower)
    for _ in range(2):
        value, gain = _measure(geometry, group, group.moved(u, move), floor)
        idle = loose | (gain < torch.finfo(u.dtype).tiny ** 0.5) | ~target.isfinite()
        step = (value - target).masked_fill(idle, 0) / gain.masked_fill(idle, 1)
        step = torch.where(loose, -(held + move), step)
        move = move + (step - step.detach())
    return move


def _search(
    geometry: Geometry, group: Group, u: Tensor, held: Tensor, floor: Tensor | None
) -> Tensor:
    """Newton's method, kept inside a bracket."""
    logarithmic = isinstance(geometry, Entropy)
    entries = group.entries(u) * (group.a != 0)
    # A logit far below the others adds nothing to the row, and nothing to its rounding.
    size = group.largest(entries if logarithmic else entries.abs()).abs().nan_to_num(0.0, 0.0, 0.0)
    eps = torch.finfo(u.dtype).eps
    enough = eps**0.5 / 4 + 4 * eps * size if logarithmic else eps**0.75 * size
    move = best = torch.zeros_like(held)
    low, high = move - math.inf, move + math.inf
    searching = torch.ones_like(held, dtype=torch.bool)
    for _ in range(_STEPS if uses_kernels(u) else _BLIND_STEPS):
        trial = group.moved(u, move)
        if isinstance(geometry, Entropy):
            to_upper, to_lower = _logarithmic_steps(geometry, group, trial)
        else:
            to_upper, to_lower = _linear_steps(geometry, group, trial, floor)
        # The multiplier goes to zero, unless a bound stops it first.
        goal = (-held).clamp(move + to_upper, move + to_lower)
        step = goal - move
        outside = geometry.outside(trial if floor is None else trial.clamp(min=floor))
        if outside is not None:
            lost = group.total(group.entries(outside.to(u.dtype)) * (group.a != 0)) > 0
            step = torch.where(lost, -move.sign() * math.inf, step)
        close = step.abs() <= enough
        best = torch.where(searching & step.isfinite(), goal.where(close, move), best)
        searching = searching & ~close & ~step.isnan()
        if not maybe(searching):
            break
        low, high = move.where(step > 0, low), move.where(step < 0, high)
        reach = 4 * (move.abs() + size + (logarithmic + (size == 0)) * 16)
        goal = goal.where(step.abs() <= reach, move + step.sign() * reach)
        goal = goal.where((low < goal) & (goal < high), (low + high) / 2)
        move = goal.where(searching, move)
    # NaN in a row or a bound must reach the sample, whose status then reports it.
    broken = group.total(group.a).isnan() | group.lower.isnan() | group.upper.isnan()
    return best.masked_fill(broken, math.nan)


def _measure(
    geometry: Geometry, group: Group, u: Tensor, floor: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each row's value, and how fast it falls as the multiplier grows."""
    landed = u if floor is None else u.clamp(min=floor)
    slope = geometry.slope(landed) if floor is None else geometry.slope(landed) * (u >= floor)
    value = group.total(group.entries(geometry.point(landed)) * group.a)
    return value, group.total(group.entries(slope) * group.a.square())


def _linear_steps(
    geometry: Geometry, group: Group, u: Tensor, floor: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Newton's steps towards the upper and the lower bound."""
    value, gain = _measure(geometry, group, u, floor)
    gain = gain.clamp(min=torch.finfo(u.dtype).tiny)
    largest = torch.finfo(u.dtype).max / 4
    to_upper, to_lower = (value - group.upper) / gain, (value - group.lower) / gain
    return to_upper.clamp(max=largest), to_lower.clamp(min=-largest)


def _logarithmic_steps(geometry: Entropy, group: Group, u: Tensor) -> tuple[Tensor, Tensor]:
    """The same for `log(positive terms) = log(negative terms)`, which is nearly linear."""
    logits = group.entries(geometry.logits(u))
    signed = torch.stack([group.a.expand_as(logits), -group.a.expand_as(logits)]).relu()
    terms = logits + signed.log()
    shift = group.largest(terms).clamp(min=torch.finfo(u.dtype).min)
    weights = (terms - group.spread(shift)).exp()
    sums = group.total(weights)
    logs = shift + sums.log()
    rates = group.total(weights * signed) / sums.clamp(min=1)

    # A bound joins the side that keeps it positive. One that no x can reach counts as zero.
    bounds = torch.stack([group.upper.expand_as(sums[0]), group.lower.expand_as(sums[0])])
    constants = torch.stack([-bounds, bounds], 1).relu().masked_fill(sums.flip(0) == 0, 0)
    nothing = 2 * math.log(torch.finfo(u.dtype).tiny)
    active_rows = torch.logaddexp(logs, constants.log().clamp(min=nothing))
    gain = (rates * (logs - active_rows).exp()).sum(1).clamp(min=torch.finfo(u.dtype).eps)
    to_upper, to_lower = ((active_rows[:, 0] - active_rows[:, 1]) / gain).unbind()
    return to_upper.masked_fill(bounds[0].isposinf(), -math.inf), to_lower.masked_fill(
        bounds[1].isneginf(), math.inf
    )
