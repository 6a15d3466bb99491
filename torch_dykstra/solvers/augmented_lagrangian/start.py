"""The first point: the objective's minimiser under the given multipliers, clipped to the box."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import peak
from .lagrangian import Lagrangian

_NO_BOUND = 1e15
"""A bound beyond this only stands for infinity, and says nothing of the size of `x`."""


class Start(NamedTuple):
    u: Tensor
    x: Tensor
    is_fixed: Tensor
    """The entries that have only one possible value."""
    is_pinned: Tensor
    """Those, and the ones that were clipped. They stay on their bound, with no multiplier, until
    the gradient points inward. So a mask of -3e38 enters no sum."""


def start_from(lagrangian: Lagrangian, y: Tensor) -> Start:
    """`y` holds the multipliers of the rows and of the curved sets."""
    form, geometry = lagrangian.form, lagrangian.geometry
    if geometry.linear:
        z = form.objective.z
        u = x = z - lagrangian.certificate.transpose(y) if geometry.plain else z
    else:
        minimiser = geometry.start - lagrangian.certificate.transpose(y)
        u = _within_reach(lagrangian, minimiser)
        _, highest = geometry.limits(form.lower, form.upper)
        x = geometry.point(u).masked_fill(minimiser > highest, math.inf)
    is_fixed = (form.lower == form.upper) | geometry.pinned
    is_clipped = ~is_fixed & ((x < form.lower) | (x > form.upper))
    x = x.clamp(form.lower, form.upper).nan_to_num(0.0, 0.0, 0.0)
    u = torch.where(is_clipped, x if geometry.linear else geometry.lift(x), u)
    return Start(u, x, is_fixed, is_fixed | is_clipped)


def _within_reach(lagrangian: Lagrangian, u: Tensor) -> Tensor:
    """A warm start may leave the domain, and logits may be too large to exponentiate."""
    geometry = lagrangian.geometry
    if (is_outside := geometry.outside(u)) is not None:
        return u.where(~is_outside, geometry.start)
    bounds = torch.cat([lagrangian.low, lagrangian.high], -1).abs()
    return u.minimum(peak(bounds.masked_fill(bounds > _NO_BOUND, 0)).clamp(min=1).log())
