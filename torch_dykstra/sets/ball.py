"""The Euclidean ball."""

from typing import ClassVar

import torch
from torch import Tensor

from .arguments import Values
from .base import ConvexSet, NormLimit


class Ball(ConvexSet):
    """`‖x - center‖₂ ≤ radius`, on the last axis.

    `center` broadcasts to `z`, and `radius` to the axes of `z` before the last.
    """

    _tensors: ClassVar = {"radius": 1, "center": 0}
    radius: Tensor
    center: Tensor

    def __init__(self, radius: Values = 1.0, center: Values = 0.0) -> None:
        super().__init__()
        self._hold("radius", radius, "radius")
        self._hold("center", center, "center")

    def project(self, z: Tensor) -> Tensor:
        radius = self.radius.to(z).unsqueeze(-1)
        center = self.center.to(z)
        offset = z - center
        distance = length(offset)
        inside = (distance <= radius) & (radius > 0)
        direction = offset / distance.masked_fill(distance == 0, 1)
        return torch.where(inside, z, center + torch.where(inside, 0, radius) * direction)

    def violation(self, x: Tensor) -> Tensor:
        return (length(x - self.center.to(x)).squeeze(-1) - self.radius.to(x)).clamp(min=0)

    def _norm_limit(self) -> NormLimit:
        return NormLimit(2, self.radius, self.center)

    def _extent(self, like: Tensor) -> Tensor:
        return self.center.to(like).abs().expand_as(like)

    def _enclosure(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        radius = self.radius.to(lower).unsqueeze(-1)
        center = self.center.to(lower)
        return lower.fmax(center - radius), upper.fmin(center + radius)

    def _margin(self, w: Tensor, reach: Tensor | None) -> Tensor:
        return self.radius.to(w).unsqueeze(-1) - length(w - self.center.to(w))

    def _inward(self, w: Tensor, reach: Tensor) -> Tensor:
        toward = self.center.to(w) - w
        return toward * (reach / length(toward)).clamp(max=1).nan_to_num(0.0)


def length(vectors: Tensor) -> Tensor:
    """The norm along the last axis, which is kept.

    It neither overflows nor underflows, and its derivatives of every order are finite at zero.
    """
    if vectors.shape[-1] == 0:
        return vectors.sum(-1, keepdim=True)
    largest = vectors.detach().abs().amax(-1, keepdim=True)
    zero = largest == 0
    return largest * ((vectors / (largest + zero)).square().sum(-1, keepdim=True) + zero).sqrt()
