"""Dividing the multipliers of a merged polyhedron among the sets that it was merged from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .form import Polyhedron, comparable, intersect
from .rows import split


class Share(NamedTuple):
    limits: Tensor
    """The increment of the part's bounds and rate limits, shaped like `x`."""
    rows: tuple[Tensor, ...]
    """The multipliers of each of the part's blocks."""


def shares(
    parts: Sequence[Polyhedron],
    z: Tensor,
    x: Tensor,
    multipliers: Tensor,
    weights: Tensor | None = None,
) -> list[Share]:
    """Account for `weights * (z - x)`, given what `project` found for the parts' intersection."""
    parts = comparable(parts, z)
    merged = intersect(parts, z)
    rows = split(multipliers, merged.blocks, z.shape)
    force = z - x if weights is None else weights.to(z) * (z - x)
    for block, held in zip(merged.blocks, rows, strict=True):
        force = force - block.transpose(held, z.shape)
    on_links = torch.zeros_like(force) if merged.rise is None else _link_forces(force, x, merged)
    on_bounds = force - _spread(on_links)

    result = []
    for part in parts:
        limits = torch.zeros_like(force)
        if part.lower is not None:
            own = torch.where(on_bounds > 0, part.upper == merged.upper, part.lower == merged.lower)
            limits, on_bounds = limits + on_bounds * own, on_bounds * ~own
        if part.rise is not None:
            own = torch.where(on_links > 0, part.rise == merged.rise, part.fall == merged.fall)
            limits, on_links = limits + _spread(on_links * own), on_links * ~own
        result.append(Share(limits, tuple(rows[: len(part.blocks)])))
        rows = rows[len(part.blocks) :]
    return result


def _spread(on_links: Tensor) -> Tensor:
    """The force on each step from its links to the steps before and after."""
    if on_links.ndim < 2:
        return on_links
    return on_links - torch.nn.functional.pad(on_links[..., 1:, :], (0, 0, 0, 1))


def _link_forces(force: Tensor, x: Tensor, limits: Polyhedron) -> Tensor:
    """Multipliers of the rate limits that leave each bound a force of the right sign.

    Several bounds may hold one run, so the choice is not unique. A pass forward in time finds
    the interval open to each link, and a pass back picks from it.
    """
    if not x.numel():
        return torch.zeros_like(x)
    rounding = 1024 * torch.finfo(x.dtype).eps if x.dtype == torch.float64 else 1e-6
    slack = rounding * x.abs().amax((-2, -1), keepdim=True)

    def room(limit: Tensor | None, value: Tensor, sign: int) -> Tensor:
        """How hard a limit can push: without bound if it is tight, else not at all."""
        if limit is None:
            return torch.zeros_like(x)
        return torch.zeros_like(x).masked_fill(sign * (limit.to(x) - value) <= slack, math.inf)

    # Without a previous command, NaN makes the first link slack on both sides.
    start = x.new_tensor(math.nan) if limits.previous is None else limits.previous.to(x)
    change = x.diff(dim=-2, prepend=start.expand_as(x[..., 0, :]).unsqueeze(-2))
    rising, falling = room(limits.rise, change, 1), room(limits.fall, -change, 1)
    pushed_down, pushed_up = room(limits.upper, x, 1), room(limits.lower, x, -1)
    link_low, link_high = (-falling).unbind(-2), rising.unbind(-2)
    gain_low, gain_high = (-force - pushed_up).unbind(-2), (pushed_down - force).unbind(-2)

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
