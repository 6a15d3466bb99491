"""One projected gradient step, and the derivative of its fixed point."""

import math
from typing import Any

import torch
from torch import Tensor

from ..backends import without_autocast
from ..layer import DykstraProjection
from ..result import Result
from ..status import Status
from .curvature import Curvature
from .nesterov import Nesterov


class Descent:
    """The projected gradient step `P(w - (J w + q) / L)`, whose fixed point is the answer."""

    def __init__(self, curvature: Curvature, q: Tensor, layer: DykstraProjection) -> None:
        self.curvature, self.layer = curvature, layer
        self.rate = curvature.spread(1 / curvature.largest)
        self.offset = torch.where(curvature.spread(curvature.finite), -self.rate * q, torch.nan)
        self.last: Result | None = None

    def contract(self, w: Tensor, offset: Tensor) -> Tensor:
        return torch.addcmul(w + offset, self.rate, self.curvature.multiply(w), value=-1)

    def step(self, w: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            w = w.nan_to_num(0.0)  # Or one failed sample would spoil a shared Hessian's gradient.
        self.last = self.layer.solve(self.contract(w, self.offset), warm_start=self.last)
        outcome = self.last.status
        extra = outcome.ndim - (w.ndim - self.curvature.axes)
        # The Hessian may join what the sets see as separate samples; the worst status stands.
        return self.last.x, outcome.flatten(-extra).amax(-1) if extra else outcome

    def attach_derivative(self, x: Tensor, status: Tensor, loop: Nesterov) -> Tensor:
        """`x`, with the graph of one more step and the correction for all the steps before."""
        usable = self.curvature.spread(status < Status.INFEASIBLE)
        z = self.contract(torch.where(usable, x, 0), torch.where(usable, self.offset, 0))
        held = (z, *self.layer.parameters(), *self.layer.buffers())
        if not any(tensor.requires_grad for tensor in held):
            return x
        projected = self.layer.solve(z.requires_grad_(), warm_start=self.last).x
        self.last = None
        return _FixedPoint.apply(projected, x, z, usable, self, loop)


class _FixedPoint(torch.autograd.Function):
    """Returns `x`, and turns its gradient into the one that the last step must pull back.

    With `D` the projection's Jacobian and `M = I - J / L`, that is `g + M v`, where
    `v = D (g + M v)`. This has the form of the program itself, so the same loop solves it.
    """

    @staticmethod
    def forward(
        projected: Tensor, x: Tensor, z: Tensor, usable: Tensor, descent: Descent, loop: Nesterov
    ) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        projected, _, z, usable, ctx.descent, ctx.loop = inputs
        ctx.save_for_backward(projected, z, usable)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "fast_gradient's implicit derivative serves one ordinary backward pass; "
                "for create_graph=True, pass gradient='unrolled'"
            )
        projected, z, usable = ctx.saved_tensors
        curvature = ctx.loop.curvature
        g = torch.where(usable, gradient, 0)

        def step(w: Tensor) -> tuple[Tensor, Tensor]:
            (v,) = torch.autograd.grad(projected, z, ctx.descent.contract(w, g), retain_graph=True)
            return v, torch.where(curvature.norm(v).isnan(), Status.NOT_FINITE, Status.CONVERGED)

        # A good `start` shortens the forward pass only, so this one needs a budget of its own.
        eps = torch.finfo(g.dtype).eps
        needed = math.ceil(2 * math.sqrt(curvature.worst_condition()) * -math.log(eps))
        loop = Nesterov(curvature, ctx.loop.tol or eps, needed)
        with without_autocast(g):
            v, _, _ = loop.run(step, torch.zeros_like(g), g)
            return ctx.descent.contract(v, g), None, None, None, None, None
