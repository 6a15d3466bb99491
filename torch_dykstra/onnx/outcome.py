"""What an exported solver gives back."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..status import Status


class Outcome(NamedTuple):
    x: Tensor
    status: Tensor
    cycles: Tensor


def status_of(is_unfinished: Tensor, is_empty: Tensor, is_spoilt: Tensor) -> Tensor:
    """A later flag overrules an earlier one. A sample is spoilt by a number that is not finite."""
    status = torch.where(is_unfinished, int(Status.MAX_CYCLES), int(Status.CONVERGED))
    status = torch.where(is_empty, int(Status.INFEASIBLE), status)
    return torch.where(is_spoilt, int(Status.NOT_FINITE), status)


def without_cycles(x: Tensor, status: Tensor) -> Outcome:
    return Outcome(x, status, torch.ones_like(status))
