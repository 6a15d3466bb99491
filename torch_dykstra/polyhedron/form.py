"""The one form that every polyhedral set takes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .rows import Rows


class Polyhedron(NamedTuple):
    """A box, rate limits along the last axis but one, and blocks of rows.

    `lower` and `upper` are both given or both None, and so are `rise` and `fall`. The tensors
    broadcast against `x`, and `previous` against `x` without its time axis.
    """

    lower: Tensor | None = None
    upper: Tensor | None = None
    rise: Tensor | None = None
    fall: Tensor | None = None
    previous: Tensor | None = None
    blocks: tuple[Rows, ...] = ()

    def flatten(self) -> tuple[tuple[Any, ...], list[Tensor]]:
        """A description made of plain values, and the tensors."""
        slots = self.slots()
        shapes = tuple([(block.height, block.axis, block.span) for block in self.blocks])
        present = tuple([slot is not None for slot in slots])
        return (present, shapes), [slot for slot in slots if slot is not None]

    def slots(self) -> list[Tensor | None]:
        slots = [self.lower, self.upper, self.rise, self.fall, self.previous]
        for block in self.blocks:
            slots += [block.matrix, block.lower, block.upper, block.indices]
        return slots

    @staticmethod
    def unflatten(layout: tuple[Any, ...], tensors: Sequence[Any]) -> "Polyhedron":
        present, shapes = layout
        supply = iter(tensors)
        slots: Any = [next(supply) if filled else None for filled in present]
        blocks = [Rows._make((*slots[5 + 4 * i : 9 + 4 * i], *s)) for i, s in enumerate(shapes)]
        return Polyhedron._make((*slots[:5], tuple(blocks)))


def intersect(parts: Sequence[Polyhedron], z: Tensor) -> Polyhedron:
    """Merge polyhedra, in differentiable operations."""
    lower = upper = rise = fall = previous = None
    blocks: tuple[Rows, ...] = ()
    for part in comparable(parts, z):
        if part.lower is not None:
            lower = _merge(torch.maximum, lower, part.lower)
            upper = _merge(torch.minimum, upper, part.upper)
        if part.rise is not None:
            rise = _merge(torch.minimum, rise, part.rise)
            fall = _merge(torch.minimum, fall, part.fall)
            previous = part.previous
        blocks += part.blocks
    return Polyhedron(lower, upper, rise, fall, previous, blocks)


def _merge(tighter: Callable[..., Tensor], merged: Tensor | None, limit: Any) -> Tensor:
    return limit if merged is None else tighter(merged.double(), limit.double())


def comparable(parts: Sequence[Polyhedron], z: Tensor) -> Sequence[Polyhedron]:
    """The parts, in a form whose limits merge entry by entry."""
    if sum([part.rise is not None for part in parts]) < 2:
        return parts
    return [without_previous(part, z) for part in parts]


def without_previous(polyhedron: Polyhedron, z: Tensor) -> Polyhedron:
    """The same set, with the first step's rate limit written as bounds."""
    lower, upper, rise, fall, previous, blocks = polyhedron
    if previous is None or rise is None or fall is None:
        return polyhedron
    first = torch.arange(z.shape[-2], device=z.device)[:, None] == 0
    start = torch.atleast_1d(previous).unsqueeze(-2).double()
    lower = _merge(torch.maximum, lower, torch.where(first, start - fall, -math.inf))
    upper = _merge(torch.minimum, upper, torch.where(first, start + rise, math.inf))
    return Polyhedron(lower, upper, rise, fall, None, blocks)


def without_rates(polyhedron: Polyhedron, z: Tensor) -> Polyhedron:
    """The same set, with its rate limits as bounds and a last block of sparse rows."""
    lower, upper, rise, fall, _, blocks = without_previous(polyhedron, z)
    if rise is None or fall is None:
        return polyhedron
    steps, width = z.shape[-2:]
    row = torch.arange(max(steps - 1, 0) * width, device=z.device)
    indices = torch.stack([row.repeat(2), torch.cat([row, row + width])])
    ones = torch.ones_like(row, dtype=z.dtype)
    rise, fall = (t.expand(*t.shape[:-2], steps, width)[..., 1:, :] for t in (rise, fall))
    entries, bounds = torch.cat([-ones, ones]), (-fall.flatten(-2), rise.flatten(-2))
    links = Rows(entries, *bounds, indices, row.shape[0], axis=-2, span=2)
    return Polyhedron(lower, upper, blocks=(*blocks, links))


def stretch(polyhedron: Polyhedron, factors: Tensor, z: Tensor) -> Polyhedron:
    """The set `{factors * x}`, for positive factors. It may gain a last block of rows."""
    if factors.ndim > 1 and factors.shape[-2] > 1:
        polyhedron = without_rates(polyhedron, z)
    lower, upper, rise, fall, previous, blocks = polyhedron
    lower, upper, rise, fall = (_times(limit, factors) for limit in (lower, upper, rise, fall))
    previous = _times(previous, factors.squeeze(-2) if factors.ndim > 1 else factors)
    shrink = factors.reciprocal()
    blocks = tuple(
        block.scale_columns(shrink.expand(*shrink.shape[: block.axis], *z.shape[block.axis :]))
        for block in blocks
    )
    return Polyhedron(lower, upper, rise, fall, previous, blocks)


def _times(limit: Tensor | None, factors: Tensor) -> Tensor | None:
    return None if limit is None else map_finite(limit, factors.mul)


def map_finite(limit: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    """`change(limit)`. An infinite entry stays out of it, or a gradient would be 0 × ∞."""
    infinite = limit.isinf()
    return torch.where(infinite, limit, change(limit.masked_fill(infinite, 0)))
