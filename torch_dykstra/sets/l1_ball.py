"""The l1 ball, projected on by soft thresholding (Duchi, Shalev-Shwartz, Singer and Chandra)."""

from typing import ClassVar

import torch
from torch import Tensor

from .arguments import Values
from .base import ConvexSet, NormLimit


class L1Ball(ConvexSet):
    """`‖x - center‖₁ ≤ radius`, on the last axis.

    `center` broadcasts to `z`, and `radius` to the axes of `z` before the last.
    """

    _tensors: ClassVar = {"radius": 1, "center": 0}
    radius: Tensor
    center: Tensor

    def __init__(self, radius: Values = 1.0, center: Values = 0.0) -> None:
        super().__init__()
        self._hold("radius", radius, "L1Ball's radius")
        self._hold("center", center, "L1Ball's center")

    def project(self, z: Tensor) -> Tensor:
        radius = self.radius.to(z).unsqueeze(-1)
        center = self.center.to(z)
        offset = z - center
        if z.shape[-1] == 0:
            return z.clone()
        inside = (offset.abs().sum(-1, keepdim=True) <= radius) & (radius > 0)
        radius = torch.where(inside, 0, radius)
        # Measured from the largest entry, so that a distant point keeps the digits of its answer.
        sizes = offset.abs() - offset.detach().abs().amax(-1, keepdim=True)
        counts = torch.arange(1, z.shape[-1] + 1, device=z.device)
        sums = sizes.detach().sort(-1, descending=True).values.cumsum(-1)
        kept = sizes >= ((sums - radius.detach()) / counts).amax(-1, keepdim=True)
        excess = (sizes * kept).sum(-1, keepdim=True) - radius
        level = excess / kept.sum(-1, keepdim=True).clamp(min=1)
        return torch.where(
            inside, z, center + offset.sign() * (sizes - level) * kept * (radius > 0)
        )

    def _norm_limit(self) -> NormLimit:
        return NormLimit(1, self.radius, self.center)

    def _extent(self, like: Tensor) -> Tensor:
        return self.center.to(like).abs().expand_as(like)

    def _enclosure(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        radius = self.radius.to(lower).unsqueeze(-1)
        center = self.center.to(lower)
        return lower.fmax(center - radius), upper.fmin(center + radius)
