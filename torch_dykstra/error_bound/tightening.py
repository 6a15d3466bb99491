"""Smaller sets, to find an interior point with. Nothing in the proof relies on them."""

import math

import torch
from torch import Tensor

from ..sets.ball import Ball
from ..sets.base import ConvexSet
from ..sets.box import Box
from ..sets.cone import SecondOrderCone
from ..sets.linear import Slabs
from ..sets.rate import RateLimit
from ..sets.semidefinite import PositiveSemidefinite
from ..sets.simplex import Simplex
from .curved import probes
from .region import Region
from .rounding import RoundedRows


def tightened(region: Region, x: Tensor, margin: float, size: Tensor) -> list[ConvexSet]:
    """Sets whose inequalities are moved inward."""
    inset = region.spread(margin * size)
    sets: list[ConvexSet] = [Box(*_narrowed(region.lower, region.upper, inset))]
    for index, form in region.forms.items():
        if form.rise is not None and form.fall is not None:
            least, most = _narrowed(-form.fall.double(), form.rise.double(), inset)
            sets.append(RateLimit(most, fall=-least))
        elif isinstance(region.sets[index], Simplex):
            sets.append(region.sets[index])
        else:
            sets += [
                _narrowed_rows(region, RoundedRows(rows, x), margin * size) for rows in form.blocks
            ]
    return sets + [_shrunk(member, x, margin, size, region) for member in region.curved.values()]


def _narrowed_rows(region: Region, block: RoundedRows, inset: Tensor) -> Slabs:
    rows = block.rows
    matrix = rows.matrix
    if rows.indices is not None:
        shape = (rows.height, math.prod(region.z.shape[rows.axis :]))
        matrix = torch.sparse_coo_tensor(rows.indices, matrix, shape, check_invariants=False)
    inset = region.spread_over(inset, block.equal) * rows.norms()
    return Slabs(matrix, *_narrowed(block.lower, block.upper, inset), ndim=rows.span)


def _narrowed(lower: Tensor, upper: Tensor, inset: Tensor) -> tuple[Tensor, Tensor]:
    inset = inset.minimum((upper - lower).clamp(min=0) / 4)
    return lower + inset, upper - inset


class _Moved(ConvexSet):
    """The set `shift + factor * inner`."""

    def __init__(self, inner: ConvexSet, shift: Tensor, factor: float = 1.0) -> None:
        super().__init__()
        self.inner, self.shift, self.factor, self.ndim = inner, shift, factor, inner._span(shift)

    def project(self, z: Tensor) -> Tensor:
        return self.shift + self.factor * self.inner.project((z - self.shift) / self.factor)


def _shrunk(member: ConvexSet, x: Tensor, margin: float, size: Tensor, region: Region) -> ConvexSet:
    """A set inside the interior of `member`."""
    inset = region.spread(margin * size)
    if type(member) is Ball:
        radius = member.radius.to(x)
        return Ball(radius - inset[..., 0].minimum(radius / 2), member.center)
    if type(member) is SecondOrderCone:
        return _Moved(member, inset * (torch.arange(x.shape[-1], device=x.device) == 0))
    if type(member) is PositiveSemidefinite:
        return _Moved(member, inset * torch.eye(x.shape[-1], device=x.device))
    # Points of the set that surround x have their mean inside it.
    total, count = torch.zeros_like(x), 0
    for some in probes(x, region.spread(size), member._span(x)):
        total, count = total + member.project(some).sum(0), count + len(some)
    return _Moved(member, margin * total / count, 1 - margin)
