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
    status = unfinished.long() * int(Status.MAX_CYCLES)
    status = torch.where(empty, int(Status.INFEASIBLE), status)
    return torch.where(spoilt, int(Status.NOT_FINITE), status)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Along the last axis, which is kept."""
    return (a * b).sum(-1, keepdim=True)
