"""Limits on the change from one time step to the next."""

import math

import torch
from torch import Tensor

from ..arguments import Values, as_tensor, check_fits
from ..polyhedron import Polyhedron
from .base import PolyhedralSet, on_device, worst


class RateLimit(PolyhedralSet):
    """`-fall ≤ x[k] - x[k-1] ≤ rate` along the time axis of a `(..., time, actuators)` plan.

    If `previous` is given, it is the command before the first step. `fall` defaults to `rate`.
    """

    ndim = 2
    rate: Tensor
    previous: Tensor | None
    fall: Tensor | None

    def __init__(
        self, rate: Values, previous: Values | None = None, *, fall: Values | None = None
    ) -> None:
        super().__init__()
        self.rate = as_tensor(rate, "RateLimit's rate")
        self.previous = None if previous is None else as_tensor(previous, "RateLimit's previous")
        self.fall = None if fall is None else as_tensor(fall, "RateLimit's fall")

    def violation(self, x: Tensor) -> Tensor:
        rise = self.rate.to(x).expand_as(x)
        fall = rise if self.fall is None else self.fall.to(x).expand_as(x)
        change = x.diff(dim=-2)
        # A limit on a difference is a row of length √2.
        excess = torch.maximum(change - rise[..., 1:, :], -change - fall[..., 1:, :]) / math.sqrt(2)
        if self.previous is None:
            return worst(excess, 2)
        change = x[..., :1, :] - torch.atleast_1d(self.previous.to(x)).unsqueeze(-2)
        first = torch.maximum(change - rise[..., :1, :], -change - fall[..., :1, :])
        return worst(torch.cat([first, excess], -2), 2)

    def _check(self, z: Tensor) -> None:
        shape, previous, fall = z.shape, self.previous, self.fall
        check_fits(self.rate, shape, "RateLimit's rate", z)
        if fall is not None:
            check_fits(fall, shape, "RateLimit's fall", z)
        if previous is not None:
            check_fits(previous, (*shape[:-2], shape[-1]), "RateLimit's previous", z)

    def _polyhedron(self, z: Tensor) -> Polyhedron:
        rise, previous, fall = on_device(self.rate, z), self.previous, self.fall
        fall = rise if fall is None else on_device(fall, z)
        previous = None if previous is None else on_device(previous, z)
        return Polyhedron(None, None, rise, fall, previous)
