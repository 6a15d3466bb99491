"""The second-order cone."""

from typing import ClassVar

import torch
from torch import Tensor

from .arguments import Values, is_default
from .ball import length
from .base import ConvexSet, NormLimit


class SecondOrderCone(ConvexSet):
    """`‖x[1:]‖₂ ≤ slope · x[0]`, on the last axis.

    `slope` broadcasts to the axes of `z` before the last.
    """

    _is_cone = True
    _tensors: ClassVar = {"slope": 1}
    slope: Tensor | None
    """None stands for 1, which then stays out of the state dict."""

    def __init__(self, slope: Values = 1.0) -> None:
        super().__init__()
        if isinstance(slope, (int, float)) and not 0 <= slope < float("inf"):
            raise ValueError(f"SecondOrderCone's slope must be finite and at least 0, not {slope}")
        if is_default(slope, 1):
            self.slope = None
        else:
            self._hold("slope", slope, "SecondOrderCone's slope")

    def project(self, z: Tensor) -> Tensor:
        slope = self._slope(z)
        height = z[..., :1]
        base = z[..., 1:]
        radius = length(base)
        weight = 1 / (1 + slope * slope)
        level = weight * height + (weight * slope) * radius
        level = torch.where(level * slope < 0, 0, level)
        direction = base / radius.masked_fill(radius == 0, 1)
        inside = (radius <= slope * height) & (slope != 0)
        return torch.where(inside, z, torch.cat([level, slope * level * direction], -1))

    def _norm_limit(self) -> NormLimit:
        return NormLimit(2, slope=self.slope)

    def _slope(self, z: Tensor) -> Tensor:
        return z.new_ones(()) if self.slope is None else self.slope.to(z).unsqueeze(-1)

    def _margin(self, w: Tensor, reach: Tensor | None) -> Tensor:
        slope = self._slope(w)
        height = w[..., :1]
        return height.minimum((slope * height - length(w[..., 1:])) / (1 + slope * slope).sqrt())

    def _inward(self, w: Tensor, reach: Tensor) -> Tensor:
        return reach * (torch.arange(w.shape[-1], device=w.device) == 0)

    def _check(self, z: Tensor) -> None:
        super()._check(z)
        if z.shape[-1] == 0:
            raise ValueError(
                f"SecondOrderCone needs at least one entry on the last axis, "
                f"but z has shape {tuple(z.shape)}"
            )
