"""What can be proved about a curved or user-written set."""

import math
from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from ..sets.ball import Ball
from ..sets.base import ConvexSet
from ..sets.cone import SecondOrderCone
from ..sets.semidefinite import PositiveSemidefinite
from .region import DENSE_ENTRIES, Region
from .rounding import EPS


def projection_error(member: ConvexSet, z: Tensor, region: Region) -> Tensor:
    """The rounding that a set's own `project` is allowed, per sample."""
    size = z.abs() + member.center.to(z).abs() if type(member) is Ball else z
    return (16 + 4 * max(z.shape[-member._span(z) :])) * EPS * region.norm(size)


def depth_in(member: ConvexSet, x: Tensor, probe: Tensor | None, region: Region) -> Tensor:
    """At most the distance from `x` to the outside of the set, and negative there."""
    if type(member) is Ball:
        offset = torch.linalg.vector_norm(x - member.center.to(x), dim=-1, keepdim=True)
        return member.radius.to(x).unsqueeze(-1) - offset
    if type(member) is SecondOrderCone:
        radius = torch.linalg.vector_norm(x[..., 1:], dim=-1, keepdim=True)
        return (x[..., :1] - radius) / math.sqrt(2)
    if type(member) is PositiveSemidefinite:
        least = torch.linalg.eigvalsh(x.nan_to_num(0.0, 0.0, 0.0))[..., :1]
        return least.where(x.isfinite().all(-1).all(-1, keepdim=True), math.nan)

    span = member._span(x)

    def outside(points: Tensor) -> Tensor:
        moves = (points - member.project(points)).flatten(-span)
        return torch.linalg.vector_norm(moves, dim=-1, keepdim=True)

    depth = -outside(x)
    if probe is not None:
        # The hull of the 2n points x ± δ e_j holds a ball of radius δ / √n.
        for step in (probe / 16**power for power in range(4)):
            reach = region.spread(step)
            worst = reduce(torch.maximum, (outside(p).amax(0) for p in probes(x, reach, span)))
            radius = step / math.sqrt(math.prod(x.shape[-span:]))
            radius = radius - projection_error(member, x.abs() + reach, region)
            depth = depth.maximum(region.spread_over(radius, worst) - worst)
    return depth


def probes(x: Tensor, reach: Tensor, span: int) -> Iterator[Tensor]:
    """The points `x ± reach e_j` over the last `span` axes, some at a time on a new first axis."""
    size = math.prod(x.shape[-span:])
    for some in torch.arange(size, device=x.device).split(max(DENSE_ENTRIES // x.numel(), 1)):
        units = torch.nn.functional.one_hot(some, size)
        steps = reach * units.reshape(-1, *[1] * (x.ndim - span), *x.shape[-span:])
        yield x + steps
        yield x - steps
