"""Limits on the change from one time step to the next."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from ..model.problem import Constraint, Rates
from .arguments import Values, check_fits
from .base import CompositeSet, worst


class RateLimit(CompositeSet):
    """`-fall ≤ x[k] - x[k-1] ≤ rate` along the time axis of a `(..., time, actuators)` plan.

    If `previous` is given, it is the command before the first step. `fall` defaults to `rate`.
    """

    ndim = 2
    _tensors: ClassVar = {"rate": 0, "fall": 0, "previous": 1}
    rate: Tensor
    previous: Tensor | None
    fall: Tensor | None

    def __init__(
        self, rate: Values, previous: Values | None = None, *, fall: Values | None = None
    ) -> None:
        super().__init__()
        self._hold("rate", rate, "RateLimit's rate")
        self._hold_optional("previous", previous, "RateLimit's previous")
        self._hold_optional("fall", fall, "RateLimit's fall")

    def violation(self, x: Tensor) -> Tensor:
        rates = self._constraints(x)[0].set
        rise, fall = rates.rise.to(x).expand_as(x), rates.fall.to(x).expand_as(x)
        change = x.diff(dim=-2)
        # A limit on a difference is a row of length √2.
        excess = torch.maximum(change - rise[..., 1:, :], -change - fall[..., 1:, :]) / math.sqrt(2)
        if self.previous is None:
            return worst(excess, 2)
        change = x[..., :1, :] - torch.atleast_1d(self.previous.to(x)).unsqueeze(-2)
        first = torch.maximum(change - rise[..., :1, :], -change - fall[..., :1, :])
        return worst(torch.cat([first, excess], -2), 2)

    def _check(self, z: Tensor) -> None:
        shape = z.shape
        previous = self.previous
        fall = self.fall
        check_fits(self.rate, shape, "RateLimit's rate", z)
        if fall is not None:
            check_fits(fall, shape, "RateLimit's fall", z)
        if previous is not None:
            check_fits(previous, (*shape[:-2], shape[-1]), "RateLimit's previous", z)

    def _constraints(self, z: Tensor) -> list[Constraint]:
        rise, fall = self._held("rate", z), self._held("fall", z)
        return [Constraint(Rates(rise, rise if fall is None else fall, self._held("previous", z)))]
