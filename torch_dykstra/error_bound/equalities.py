"""The distance to the equalities: their residual, over their least nonzero singular value."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .region import DENSE_ENTRIES, Region
from .rounding import EPS


class Equalities:
    def __init__(self, region: Region) -> None:
        self.region = region

    def distance(self, x: Tensor) -> Tensor:
        """At least the distance from `x` to the points that meet them all."""
        region = self.region
        # A bound may itself be rounded: `previous + rate` is one.
        distance = EPS * region.norm(x)
        blocks = [block for block in region.blocks if block.equal.any()]
        if not blocks:
            return distance
        residuals = [
            ((b.room(x)[0].abs() + b.rounding(x)) / b.norms).where(b.equal & (b.norms != 0), 0)
            for b in blocks
        ]
        residual = region.norm(torch.cat([r.flatten(len(region.batch)) for r in residuals], -1))
        return distance + (residual / self._singular_value).where(residual != 0, 0)

    @cached_property
    def _singular_value(self) -> Tensor:
        """A lower bound on the least nonzero singular value of the equalities, as unit rows.

        They act on the directions that the fixed entries, and symmetry, leave free.
        """
        region = self.region
        lead = len(region.batch)
        equal = [block.equal.flatten(lead) for block in region.blocks]
        chosen = [
            mask.reshape(math.prod(region.batch), -1).any(0).nonzero()[:, 0] for mask in equal
        ]
        height = sum(map(len, chosen))
        if height * region.size > DENSE_ENTRIES:
            return region.z.new_zeros(region.batch)
        parts = []
        for block, mask, picks in zip(region.blocks, equal, chosen, strict=True):
            if len(picks):
                units = torch.nn.functional.one_hot(picks, mask.shape[-1]).double()
                units = units.reshape(-1, *[1] * lead, *block.equal.shape[lead:])
                lengths = block.rows.norms()
                units = units / lengths.masked_fill(lengths == 0, 1)
                parts.append(block.rows.transpose(units, region.z.shape).movedim(0, lead))
        shape = torch.broadcast_shapes(*[part.shape[:lead] for part in parts])
        rows = torch.cat([part.expand(*shape, *part.shape[lead:]) for part in parts], lead)
        rows = ((rows + rows.mT) / 2 if region.symmetric else rows).flatten(lead + 1)
        present = torch.cat(
            [mask[..., picks] for mask, picks in zip(equal, chosen, strict=True)], -1
        )
        present, free = present.reshape(-1, height), ~region.fixed.reshape(-1, region.size)

        owners = torch.arange(math.prod(shape), device=rows.device).reshape(shape)
        keys = torch.cat([owners.expand(region.batch).reshape(-1, 1), present, free], -1)
        # Samples mostly share their equalities, and then one decomposition serves them all.
        keys, inverse = keys.unique(dim=0, return_inverse=True)
        rows = rows.reshape(-1, height, region.size)
        values = [
            _least_singular_value(
                rows[some[:, 0]] * some[:, 1 : height + 1, None] * some[:, None, height + 1 :]
            )
            for some in keys.split(max(DENSE_ENTRIES // (height * region.size), 1))
        ]
        return torch.cat(values)[inverse].reshape(region.batch)


def _least_singular_value(matrix: Tensor) -> Tensor:
    """Of unit rows. Rows that are dependent to within rounding count as dependent."""
    broken = ~matrix.isfinite().flatten(-2).all(-1)
    values = torch.linalg.svdvals(matrix.nan_to_num(0.0, 0.0, 0.0))
    rounding = (max(matrix.shape[-2:]) + 8) * EPS * values[..., :1]
    least = (values - rounding).where(values > rounding, math.inf).amin(-1)
    return least.masked_fill(broken, 0)
