"""Samples whose arithmetic broke down: an answer overflowed, or a user's method made NaN.

They are `MAX_CYCLES`, whatever their solver said, and their `x` is left as it came out.
"""

import math

import torch
from torch import Tensor

from ..linalg.samples import anywhere, maybe
from ..model.mirror import Mirror
from ..model.problem import BREGMAN, ENTROPY, LOGITS, Opaque, Problem
from ..runtime.backends import has_float64, uses_kernels
from ..runtime.private_torch import unwrapped
from ..status import Status, is_answer


def reviewed(problem: Problem, x: Tensor, status: Tensor, has_failed: bool = True) -> Tensor:
    """A solver's status, given its `x` in the dtype of `z`. The problem has one batch axis.

    `has_failed` is False if every sample is known to be `CONVERGED`, which spares most of the work.
    """
    x = x.detach()
    # A sum is the cheapest look at every entry. One that overflows only costs a closer look.
    if uses_kernels(x) and math.isfinite(unwrapped(x).sum()):
        return status
    is_lost = anywhere((x * 0).isnan())
    if not has_failed:
        return status.masked_fill(is_lost, Status.MAX_CYCLES)
    is_blamed_on_data = status == Status.NOT_FINITE
    if maybe(is_blamed_on_data):
        is_blamed_on_data &= ~_is_spoilt(problem)
    return status.masked_fill((is_answer(status) & is_lost) | is_blamed_on_data, Status.MAX_CYCLES)


def narrowed(x: Tensor, status: Tensor, dtype: torch.dtype) -> Tensor:
    """The status once `x` is cast to half precision. Every tracer can follow it."""
    if dtype == x.dtype or 0 in x.shape:
        return status
    # Halfway to the next power of two. A runtime may drop a cast, so its result is not tested.
    info = torch.finfo(dtype)
    limit = info.max * (1 + info.eps / (4 - 2 * info.eps))
    overflows = x.detach().abs().flatten(status.ndim).amax(-1) >= limit
    return torch.where(is_answer(status) & overflows, int(Status.MAX_CYCLES), status)


def _is_spoilt(problem: Problem) -> Tensor:
    """Where the data hold NaN, an infinity that is no bound or mask, or a `z` off the domain."""
    z = problem.z
    _, tensors = problem.flatten()
    limits = [t for each in problem.constraints if type(each.set) is not Opaque for t in each.set]
    limits += [t for each in problem.user_written() for t in each.tensors]
    is_mask = (z == -math.inf) & (problem.objective.kind == LOGITS)
    spoilt = anywhere(~(z.isfinite() | is_mask))
    if problem.objective.kind == ENTROPY:
        spoilt |= anywhere(z < 0)
    if problem.objective.kind == BREGMAN:
        wide = problem.double() if has_float64(z.device) else problem
        spoilt |= anywhere(Mirror(wide.objective).foreign)
    for tensor, rank in zip(tensors[1:], problem.ranks()[1:], strict=True):
        if tensor.is_floating_point():
            values = tensor if tensor.layout == torch.strided else tensor.to_dense()
            flags = values.isnan() if any(tensor is t for t in limits) else ~values.isfinite()
            spoilt = spoilt | (anywhere(flags[..., None]) if tensor.ndim == rank else flags.any())
    return spoilt
