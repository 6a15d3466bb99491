"""Per-sample arithmetic, and the only places where values are read on the host."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends import uses_kernels


class Samples:
    """Reduces tensors that begin with the batch axes to one number per sample, and back."""

    def __init__(self, z: Tensor, axes: int) -> None:
        self.axes = axes
        self.batch = z.shape[:-axes]
        self.rank = len(self.batch)
        self.reading_is_free = uses_kernels(z)

    def sum(self, values: Tensor) -> Tensor:
        return values.flatten(self.rank).sum(-1)

    def any(self, mask: Tensor) -> Tensor:
        return mask.flatten(self.rank).any(-1)

    def peak(self, values: Tensor) -> Tensor:
        """The largest magnitude."""
        flat = values.flatten(self.rank)
        return flat.abs().amax(-1) if flat.shape[-1] else flat.sum(-1)

    def pack(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.flatten(self.rank) for part in parts], -1)

    def unpack(self, packed: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
        parts = packed.split([math.prod(shape[self.rank :]) for shape in shapes], -1)
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def maybe(self, mask: Tensor) -> bool:
        """False only if `mask` is known to be all false. It never waits for a device."""
        return look(mask) if self.reading_is_free else True


def widen(per_sample: Tensor, like: Tensor) -> Tensor:
    return per_sample[(..., *[None] * (like.ndim - per_sample.ndim))]


def choose(per_sample: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    return torch.where(widen(per_sample, chosen), chosen, other)


def look(mask: Tensor) -> bool:
    """Whether any entry is true, over every level of vmap too. It waits for the device."""
    while torch._C._functorch.is_functorch_wrapped_tensor(mask):
        mask = torch._C._functorch.get_unwrapped(mask)
    return bool(mask.any())
