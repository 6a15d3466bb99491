"""The fast gradient method: Nesterov, Introductory Lectures on Convex Optimization, section 2.2.

The minimiser is the fixed point of the projected gradient step `P(w - (J w + q) / L)`. Its
derivative is the fixed point of a step of the same form, so one loop serves both passes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..linalg.samples import any_on_host
from ..runtime.backends import without_autocast
from ..status import Status, has_point

Projection: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a point to its projection, with a status per sample."""

# Plain integers, because comparing a tensor with an enum is slow.
_MAX_CYCLES = int(Status.MAX_CYCLES)
# Rounding leaves a step of about this many epsilons, relative to the iterate.
_STEP_ROUNDING = 2
# An answer that rounding makes less certain than this, relative to its size, is not converged.
_WORST_ACCURACY = 1e-2
# Asking an accelerator whether every sample has stopped makes the host wait for it.
_STEPS_PER_SYNCHRONISATION = 8


class Curvature(NamedTuple):
    """The Hessian `J`, over the last `axes` axes. Per-sample fields broadcast to the batch."""

    multiply: Callable[[Tensor], Tensor]
    smallest: Tensor
    largest: Tensor
    axes: int

    def condition(self) -> Tensor:
        return self.largest / self.smallest

    def worst_condition(self) -> float:
        condition = self.condition()
        return condition.max().item() if condition.numel() else 1.0

    def spread(self, per_sample: Tensor) -> Tensor:
        return per_sample[(..., *[None] * self.axes)]

    def norm(self, u: Tensor) -> Tensor:
        """In float64, since squares soon leave the range of float32."""
        return torch.linalg.vector_norm(u.detach().flatten(-self.axes), dim=-1, dtype=torch.float64)

    def peak(self, u: Tensor) -> Tensor:
        return u.detach().flatten(-self.axes).abs().amax(-1) if u.numel() else self.norm(u)


class FastGradient:
    """Nesterov's iteration, for a step that contracts by `1 - 1 / condition`."""

    def __init__(self, curvature: Curvature, tol: float, max_steps: int) -> None:
        self.curvature, self.tol, self.max_steps = curvature, tol, max_steps
        self.rate = curvature.spread(1 / curvature.largest)

    def projection_tol(self) -> float:
        """The answer's error is up to the condition number times that of a projection."""
        eps = torch.finfo(self.rate.dtype).eps
        return max(self.tol / self.curvature.worst_condition(), 16 * eps)

    def descend(self, w: Tensor, offset: Tensor) -> Tensor:
        """A gradient step, whose constant term `offset` is `-q / L`."""
        if torch.is_grad_enabled():
            w = w.nan_to_num(0.0)  # Or one failed sample would spoil a shared Hessian's gradient.
        return torch.addcmul(w + offset, self.rate, self.curvature.multiply(w), value=-1)

    def run(self, project: Projection, u: Tensor, offset: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The fixed point, status and step count."""
        spread, root = self.curvature.spread, self.curvature.condition().sqrt()
        reach = spread(2 * root / (root + 1))  # One plus the momentum.
        is_short = self._rule(offset)
        x, w = u, u
        status = torch.full_like(self.curvature.norm(u), Status.MAX_CYCLES, dtype=torch.int64)
        steps = torch.full_like(status, self.max_steps)
        running = torch.ones_like(status, dtype=torch.bool)
        for count in range(1, self.max_steps + 1):
            stepped, outcome = project(self.descend(w, offset))
            stops = ~has_point(outcome)
            # The rule costs as much as a cheap projection, so a long run applies it less often.
            due = self.tol > 0 and count % (1 + min(count // 16, 7)) == 0
            if due or count == self.max_steps:
                stops = stops | (is_short(w, stepped) & (outcome != _MAX_CYCLES))
            stops = stops & running
            if not u.is_cpu or count == 1 or any_on_host(stops):
                # Infinity that was not there at first comes from wrong eigenvalues, not from data.
                diverged = (outcome == Status.NOT_FINITE) & (count > 1)
                x = torch.where(spread(stops), torch.where(spread(diverged), u, stepped), x)
                status = torch.where(stops & ~diverged, outcome, status)
                steps = torch.where(stops, count, steps)
                running = running & ~stops
                if (u.is_cpu or count % _STEPS_PER_SYNCHRONISATION == 0) and not any_on_host(
                    running
                ):
                    break
            u, w = stepped, torch.lerp(u, stepped, reach)
        return torch.where(spread(running), u, x), status, steps

    def _rule(self, offset: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The test of whether a step is short enough for its end to be the answer."""
        norm, condition = self.curvature.norm, self.curvature.condition().double()
        noise = _STEP_ROUNDING * torch.finfo(offset.dtype).eps
        # By contraction the error is at most (condition - 1) times the length of a step.
        allowance = self.tol / (condition - 1).clamp(min=1e-30)
        floor = torch.where(condition * noise <= _WORST_ACCURACY, noise * norm(offset), torch.nan)

        def is_short(w: Tensor, stepped: Tensor) -> Tensor:
            limit = floor.add(norm(w), alpha=noise).maximum(
                allowance * self.curvature.peak(stepped)
            )
            # Both a floor of NaN and an overflow make this false.
            return (norm(stepped - w) <= limit) & (limit < math.inf)

        return is_short

    def with_derivative(
        self, project: Projection, x: Tensor, status: Tensor, offset: Tensor, learned: bool
    ) -> Tensor:
        """`x`, with the graph of one more step and the correction for all the steps before.

        `learned` says whether the projection has tensors of its own that need a gradient.
        """
        usable = self.curvature.spread(has_point(status))
        z = self.descend(torch.where(usable, x, 0), torch.where(usable, offset, 0))
        if not (learned or z.requires_grad):
            return x
        return _FixedPoint.apply(project(z.requires_grad_())[0], x, z, usable, self)


class _FixedPoint(torch.autograd.Function):
    """Returns `x`, and turns its gradient into the one that the last step must pull back.

    With `D` the projection's Jacobian and `M = I - J / L`, that is `g + M v`, where
    `v = D (g + M v)`.
    """

    @staticmethod
    def forward(
        ctx: Any, projected: Tensor, x: Tensor, z: Tensor, usable: Tensor, loop: FastGradient
    ) -> Tensor:
        ctx.loop = loop
        ctx.save_for_backward(projected, z, usable)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "fast_gradient's implicit derivative serves one ordinary backward pass; "
                "for create_graph=True, pass gradient='unrolled'"
            )
        projected, z, usable = ctx.saved_tensors
        curvature, g = ctx.loop.curvature, torch.where(usable, gradient, 0)

        def tangent(w: Tensor) -> tuple[Tensor, Tensor]:
            (v,) = torch.autograd.grad(projected, z, w, retain_graph=True)
            return v, curvature.norm(v).isnan() * int(Status.NOT_FINITE)

        # A good `start` shortens the forward pass only, so this one needs a budget of its own.
        eps = torch.finfo(g.dtype).eps
        needed = math.ceil(2 * math.sqrt(curvature.worst_condition()) * -math.log(eps))
        loop = FastGradient(curvature, ctx.loop.tol or eps, needed)
        with without_autocast(g):
            v, _, _ = loop.run(tangent, torch.zeros_like(g), g)
            return loop.descend(v, g), None, None, None, None
