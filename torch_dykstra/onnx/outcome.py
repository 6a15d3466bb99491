"""What an exported solver gives back. Its tensors keep the batch axes of `z`."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..status import Status


class Outcome(NamedTuple):
    x: Tensor
    status: Tensor
    cycles: Tensor


def status_of(unfinished: Tensor, empty: Tensor, spoilt: Tensor) -> Tensor:
    status = torch.where(unfinished, int(Status.MAX_CYCLES), int(Status.CONVERGED))
    status = torch.where(empty, int(Status.INFEASIBLE), status)
    return torch.where(spoilt, int(Status.NOT_FINITE), status)


def any_of(flags: Tensor, axes: int) -> Tensor:
    """Over the trailing axes. `any` would be exported as casts to integers and back."""
    return torch.where(flags, 1.0, 0.0).flatten(-axes).amax(-1) > 0


def anywhere(flags: Tensor) -> Tensor:
    """Along the last axis, which is kept."""
    return flags.any(-1, keepdim=True)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Along the last axis, which is kept."""
    return (a * b).sum(-1, keepdim=True)
