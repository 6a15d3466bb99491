"""Per-sample arithmetic on tensors whose first axis is the batch."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..runtime.backends import has_float64, uses_kernels
from ..runtime.private_torch import unwrapped


def total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(-1)


def anywhere(mask: Tensor) -> Tensor:
    return mask.flatten(1).any(-1)


def peak(values: Tensor) -> Tensor:
    """The largest magnitude."""
    flat = values.flatten(1)
    return flat.abs().amax(-1) if flat.shape[-1] else flat.sum(-1)


def pack(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], -1)


def widen(per_sample: Tensor, like: Tensor) -> Tensor:
    return per_sample[(..., *[None] * (like.ndim - per_sample.ndim))]


def choose(per_sample: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    return torch.where(widen(per_sample, chosen), chosen, other)


def any_on_host(mask: Tensor) -> bool:
    """Whether any entry is true, over every level of vmap too. It waits for the device."""
    return bool(unwrapped(mask).any())


def maybe(mask: Tensor) -> bool:
    """False only if `mask` is known to be all false. It never waits for a device."""
    return any_on_host(mask) if uses_kernels(mask) else True


def per_sample(tensor: Tensor, batch: Sequence[int], rank: int) -> Tensor:
    """`tensor` with `rank` trailing axes, after one that is the batch, or 1 if it is shared."""
    shape = tensor.shape
    leading = len(shape) - rank
    if leading <= 0:
        return tensor.view((*(1,) * (1 - leading), *shape))
    if leading == 1 == shape[0]:
        return tensor
    steps = (1,) * leading if tensor.requires_grad else tensor.stride()
    if 0 not in batch and all(shape[i] == 1 or steps[i] == 0 for i in range(leading)):
        return tensor[(0,) * leading][None]
    if len(batch) == 1:
        return tensor
    return tensor.expand(*batch, *shape[leading:]).reshape(math.prod(batch), *shape[leading:])


def map_finite(limit: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    """`change(limit)`. An infinite entry stays out of it, or a gradient would be 0 × ∞."""
    infinite = limit.isinf()
    return torch.where(infinite, limit, change(limit.masked_fill(infinite, 0)))


def precise(tensor: Tensor) -> Tensor:
    """In float64 where the device has it. TF32 then leaves its products alone."""
    return tensor.double() if has_float64(tensor.device) else tensor
