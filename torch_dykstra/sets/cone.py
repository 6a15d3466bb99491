"""The second-order cone."""

import torch
from torch import Tensor

from .ball import length
from .base import ConvexSet


class SecondOrderCone(ConvexSet):
    """`‖x[1:]‖₂ ≤ x[0]`, on the last axis."""

    def project(self, z: Tensor) -> Tensor:
        height, base = z[..., :1], z[..., 1:]
        radius = length(base)
        level = (height / 2 + radius / 2).relu()
        direction = base / radius.masked_fill(radius == 0, 1)
        return torch.where(radius <= height, z, torch.cat([level, level * direction], -1))

    def _check(self, z: Tensor) -> None:
        if z.shape[-1] == 0:
            raise ValueError(
                f"SecondOrderCone needs at least one entry on the last axis, "
                f"but z has shape {tuple(z.shape)}"
            )
