"""The Euclidean ball."""

import torch
from torch import Tensor

from ..arguments import Values, as_tensor, check_fits
from .base import ConvexSet


class Ball(ConvexSet):
    """`‖x - center‖₂ ≤ radius`, on the last axis.

    `center` broadcasts to `z`, and `radius` to the axes of `z` before the last.
    """

    def __init__(self, radius: Values = 1.0, center: Values = 0.0) -> None:
        super().__init__()
        self.radius = as_tensor(radius, "radius")
        self.center = as_tensor(center, "center")

    def project(self, z: Tensor) -> Tensor:
        radius, center = self.radius.to(z).unsqueeze(-1), self.center.to(z)
        offset = z - center
        distance = length(offset)
        inside = (distance <= radius) & (radius > 0)
        direction = offset / distance.masked_fill(distance == 0, 1)
        return torch.where(inside, z, center + torch.where(inside, 0, radius) * direction)

    def violation(self, x: Tensor) -> Tensor:
        return (length(x - self.center.to(x)).squeeze(-1) - self.radius.to(x)).clamp(min=0)

    def _check(self, z: Tensor) -> None:
        check_fits(self.radius, z.shape[:-1], "radius", z)
        check_fits(self.center, z.shape, "center", z)


def length(vectors: Tensor) -> Tensor:
    """The norm along the last axis, which is kept.

    It neither overflows nor underflows, and its derivatives of every order are finite at zero.
    """
    if vectors.shape[-1] == 0:
        return vectors.sum(-1, keepdim=True)
    largest = vectors.detach().abs().amax(-1, keepdim=True)
    zero = largest == 0
    return largest * ((vectors / (largest + zero)).square().sum(-1, keepdim=True) + zero).sqrt()
