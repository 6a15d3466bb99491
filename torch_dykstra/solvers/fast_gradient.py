"""The fast gradient method: Nesterov, Introductory Lectures on Convex Optimization, section 2.2.

It minimises `uᵀ J u / 2 + qᵀ u` over a set with the projection `P`. With `L` the largest eigenvalue
of `J`, and κ its condition number:

1. Take a gradient step from `w`, and project it: `u' = P(w - (J w + q) / L)` (`descend`).
2. Stop if `u' - w` is so short that contraction bounds the error (`_StoppingRule`).
3. Add momentum: `w = u' + (u' - u) (√κ - 1) / (√κ + 1)`.

It has no multipliers to put to the acceptance test. So a sample is `CONVERGED` if its last
projection was, and step 2 holds. It gives up when its steps run out, or when a projection fails.

The minimiser is the fixed point of step 1. Its derivative is the fixed point of a step of the same
form, so one loop serves both passes (`_FixedPoint`).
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

_MAX_CYCLES = int(Status.MAX_CYCLES)
"""A plain integer, because comparing a tensor with an enum is slow."""
_STEP_ROUNDING = 2
"""Rounding leaves a step of about this many epsilons, relative to the iterate."""
_PROJECTION_ROUNDING = 16
"""Epsilons: the finest tolerance that a projection can be relied on to meet."""
_WORST_ACCURACY = 1e-2
"""An answer that rounding makes less certain than this, relative to its size, is not converged."""
_STEPS_PER_SYNCHRONISATION = 8
"""Asking an accelerator whether every sample has stopped makes the host wait for it."""
_LATENESS = 16
_LONGEST_TEST_PERIOD = 8
"""The stopping rule costs as much as a cheap projection. So a run may go on for one step in
`_LATENESS` before the rule is applied again, up to this period."""
_LEAST_EXCESS = 1e-30
"""Of κ over 1. At κ = 1 a step is exact, and any length will do."""


class Minimised(NamedTuple):
    x: Tensor
    status: Tensor
    steps: Tensor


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


class _StoppingRule:
    """By contraction, the error at the end of a step is at most κ - 1 times its length."""

    def __init__(self, curvature: Curvature, tol: float, offset: Tensor) -> None:
        condition = curvature.condition().double()
        self.curvature = curvature
        self.step_tol = tol / (condition - 1).clamp(min=_LEAST_EXCESS)
        self.rounding = _STEP_ROUNDING * torch.finfo(offset.dtype).eps
        is_resolved = condition * self.rounding <= _WORST_ACCURACY
        self.offset_noise = torch.where(
            is_resolved, self.rounding * curvature.norm(offset), torch.nan
        )
        """NaN, which no step meets, where κ is too large for the dtype to give an answer."""

    def is_met(self, w: Tensor, stepped: Tensor) -> Tensor:
        norm = self.curvature.norm
        noise = self.offset_noise.add(norm(w), alpha=self.rounding)
        limit = noise.maximum(self.step_tol * self.curvature.peak(stepped))
        # Both a noise of NaN and an overflow make this false.
        return (norm(stepped - w) <= limit) & (limit < math.inf)


class FastGradient:
    """Nesterov's iteration, for a step that contracts by `1 - 1 / κ`."""

    def __init__(self, curvature: Curvature, tol: float, max_steps: int) -> None:
        self.curvature = curvature
        self.tol = tol
        self.max_steps = max_steps
        self.rate = curvature.spread(1 / curvature.largest)

    def projection_tol(self) -> float:
        """The answer's error is up to the condition number times that of a projection."""
        eps = torch.finfo(self.rate.dtype).eps
        return max(self.tol / self.curvature.worst_condition(), _PROJECTION_ROUNDING * eps)

    def descend(self, w: Tensor, offset: Tensor) -> Tensor:
        """A gradient step, whose constant term `offset` is `-q / L`."""
        if torch.is_grad_enabled():
            w = w.nan_to_num(0.0)  # Or one failed sample would spoil a shared Hessian's gradient.
        return torch.addcmul(w + offset, self.rate, self.curvature.multiply(w), value=-1)

    def run(self, project: Projection, u: Tensor, offset: Tensor) -> Minimised:
        """From `u`. A sample that stops takes the status of its last projection."""
        spread = self.curvature.spread
        root = self.curvature.condition().sqrt()
        one_plus_momentum = spread(2 * root / (root + 1))
        rule = _StoppingRule(self.curvature, self.tol, offset)
        status = torch.full_like(self.curvature.norm(u), _MAX_CYCLES, dtype=torch.int64)
        found = Minimised(u, status, torch.full_like(status, self.max_steps))
        running = torch.ones_like(status, dtype=torch.bool)
        w = u
        for count in range(1, self.max_steps + 1):
            stepped, status = project(self.descend(w, offset))
            stops = ~has_point(status)
            if self._is_test_due(count):
                stops = stops | (rule.is_met(w, stepped) & (status != _MAX_CYCLES))
            stops = stops & running
            # On a device the masks are applied unread, which costs less than a wait.
            if not u.is_cpu or count == 1 or any_on_host(stops):
                found = self._with_stopped(found, stops, u, stepped, status, count)
                running = running & ~stops
                may_read = u.is_cpu or count % _STEPS_PER_SYNCHRONISATION == 0
                if may_read and not any_on_host(running):
                    break
            w = torch.lerp(u, stepped, one_plus_momentum)
            u = stepped
        return found._replace(x=torch.where(spread(running), u, found.x))

    def _is_test_due(self, count: int) -> bool:
        period = min(1 + count // _LATENESS, _LONGEST_TEST_PERIOD)
        return count == self.max_steps or (self.tol > 0 and count % period == 0)

    def _with_stopped(
        self,
        found: Minimised,
        stops: Tensor,
        u: Tensor,
        stepped: Tensor,
        status: Tensor,
        count: int,
    ) -> Minimised:
        spread = self.curvature.spread
        # Infinity that was not there at first comes from wrong eigenvalues, not from data.
        diverged = (status == Status.NOT_FINITE) & (count > 1)
        return Minimised(
            torch.where(spread(stops), torch.where(spread(diverged), u, stepped), found.x),
            torch.where(stops & ~diverged, status, found.status),
            torch.where(stops, count, found.steps),
        )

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
        curvature = ctx.loop.curvature
        g = torch.where(usable, gradient, 0)

        def tangent(w: Tensor) -> tuple[Tensor, Tensor]:
            (v,) = torch.autograd.grad(projected, z, w, retain_graph=True)
            return v, curvature.norm(v).isnan() * int(Status.NOT_FINITE)

        # A good `start` shortens the forward pass only, so this one needs a budget of its own:
        # twice the steps in which the error, falling by 1 - 1 / √κ in each, reaches rounding.
        eps = torch.finfo(g.dtype).eps
        needed = math.ceil(2 * math.sqrt(curvature.worst_condition()) * -math.log(eps))
        loop = FastGradient(curvature, ctx.loop.tol or eps, needed)
        with without_autocast(g):
            v = loop.run(tangent, torch.zeros_like(g), g).x
            return loop.descend(v, g), None, None, None, None
