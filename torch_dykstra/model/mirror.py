"""An objective in mirror coordinates `u = f'(x)`, where its gradient is `u - start`."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.calculus import linearize
from ..linalg.dense import cholesky_ex
from ..linalg.samples import any_on_host, map_finite, total
from .problem import BREGMAN, LOGITS, QUADRATIC, Constraint, Interval, Objective, Problem

STAND_IN = 0.5
"""Replaces entries that must stay out of the arithmetic. It lies in every common domain."""
_ROUGH_INVERSE = 1e-2
"""The relative error that a user's `unmirror` is forgiven. The check is after a wrong formula."""
_LARGEST = 1e300
"""In place of a norm that overflowed."""


class Geometry:
    """A quadratic objective. Its tensors, like those of the others, have one batch axis."""

    linear = True

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.weights = objective.weights
        self.hessian = objective.hessian
        self.plain = self.weights is None and self.hessian is None
        self.pinned = objective.z.new_zeros((), dtype=torch.bool)
        """The entries of `z` on the edge of the domain, which stay there."""

    @cached_property
    def start(self) -> Tensor:
        start = self.lift(self.objective.z)
        linear = self.objective.linear
        return start if linear is None else start - linear

    def lift(self, x: Tensor) -> Tensor:
        if self.hessian is not None:
            return self.hessian.apply(x).reshape(x.shape)
        return x if self.weights is None else x * self.weights

    def point(self, u: Tensor) -> Tensor:
        if self.hessian is not None:
            return torch.cholesky_solve(u.flatten(1)[..., None], self._factor).reshape(u.shape)
        return u if self.weights is None else u / self.weights

    @cached_property
    def _factor(self) -> Tensor:
        assert self.hessian is not None
        return cholesky_ex(self.hessian.dense(self.hessian.height)).L

    def gradient(self, x: Tensor) -> Tensor:
        gradient = self.lift(x - self.objective.z)
        linear = self.objective.linear
        return gradient if linear is None else gradient + linear

    def terms(self, x: Tensor) -> Tensor:
        """The size of the terms that make up the gradient."""
        z, _, _, _, linear, _ = self.objective
        size = x.abs() + z.abs()
        if self.hessian is not None:
            size = self.hessian.abs().apply(size).reshape(x.shape)
        elif self.weights is not None:
            size = size * self.weights
        return size if linear is None else size + linear.abs()

    def slope(self, u: Tensor) -> Tensor:
        """The inverse of the Hessian's diagonal. Where that is 0, a typical entry stands in."""
        if self.plain:
            return torch.ones_like(u)
        diagonal = self.diagonal(u)
        count = (diagonal > 0).sum(-1, keepdim=True)
        logs = diagonal.masked_fill(diagonal <= 0, 1).log()
        typical = (logs.sum(-1, keepdim=True) / count.clamp(min=1)).exp()
        return torch.where(diagonal <= 0, typical, diagonal).reciprocal().reshape(u.shape)

    def diagonal(self, like: Tensor) -> Tensor:
        """The Hessian's diagonal, over the flat sample."""
        if self.hessian is None:
            return self.lift(torch.ones_like(like)).flatten(1)
        return self.hessian.diagonal().expand(len(like), -1)

    def limits(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds on `u`, from bounds on `x`."""
        if self.plain:
            return lower, upper
        return map_finite(lower, self.lift), map_finite(upper, self.lift)

    def outside(self, u: Tensor) -> Tensor | None:
        """The entries that mirror no point, or None if there can be none."""
        return None

    def domain(self) -> tuple[Tensor, Tensor]:
        """A box that holds every point at a finite distance."""
        far = self.objective.z.new_full((), math.inf)
        return -far, far

    def exposure(self, u: Tensor) -> Tensor:
        """The error in `x` that rounding causes, in units of the dtype's epsilon."""
        return self._size

    @cached_property
    def _size(self) -> Tensor:
        return _norm(self.objective.z.detach())

    def value(self, u: Tensor) -> Tensor:
        """The divergence of `point(u)` from `z`."""
        return total((u - self.start) * self.point(u - self.start)) / 2


class Mirror(Geometry):
    """The geometry of any divergence. An entry of `z` on the edge of the domain is pinned there."""

    linear = plain = False
    weights = hessian = None

    def __init__(self, objective: Objective) -> None:
        assert objective.divergence is not None
        z, (_, _, _, view, batch) = objective.z, objective.divergence
        self.objective = objective
        self.divergence = objective.divergence.module()
        self.shape = z.shape if batch is None else (*batch, *(view or z.shape[1:]))
        self.pinned = self.lift(z.detach()).isinf() & z.isfinite()
        self.edge = z.detach()
        self.foreign = self._call("potential", z.detach()).isnan() & ~self.pinned
        """The entries of `z` outside the domain."""
        self.start = self.lift(z.masked_fill(self.pinned, STAND_IN)).masked_fill(
            self.foreign, math.nan
        )
        self.interior = self.edge.masked_fill(self.pinned, STAND_IN)

    def _call(self, method: str, values: Tensor) -> Tensor:
        return getattr(self.divergence, method)(values.reshape(self.shape)).reshape(values.shape)

    def gradient(self, x: Tensor) -> Tensor:
        """Zero where `x` is on the edge of the domain, since nothing moves it from there."""
        edge = self.pinned | ~self.lift(x.detach()).isfinite()
        return self.lift(torch.where(edge, self.interior, x)) - self.start

    def terms(self, x: Tensor) -> Tensor:
        return self.start.abs() + self.lift(x).abs().nan_to_num(0.0, 0.0, 0.0)

    @torch.no_grad()
    def check(self) -> None:
        z, u = self.edge, self.start
        terms = z.abs() + (self.slope(u) * u).abs()
        allowance = _ROUGH_INVERSE * terms + torch.finfo(z.dtype).eps ** 0.5
        if any_on_host((self.point(u) - z).abs() > allowance):
            raise ValueError(
                f"{type(self.divergence).__name__}.unmirror must undo mirror, "
                "but unmirror(mirror(z)) is not z"
            )

    def lift(self, x: Tensor) -> Tensor:
        return self._call("mirror", x)

    def point(self, u: Tensor) -> Tensor:
        inner = self._call("unmirror", torch.where(self.pinned, self.start, u))
        return torch.where(self.pinned, self.edge, inner)

    def slope(self, u: Tensor) -> Tensor:
        return linearize(self.point, u)(torch.ones_like(u))[0]

    def limits(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        return self._lift_bound(lower, -math.inf), self._lift_bound(upper, math.inf)

    def _lift_bound(self, bound: Tensor, slack: float) -> Tensor:
        """A bound outside the domain becomes `slack`. One that pins `x` to an edge is eased."""
        bound = bound.expand_as(self.start)
        fixed = bound.detach()
        eased = torch.nextafter(fixed, torch.full_like(fixed, slack))
        pins = self.lift(fixed) == -slack
        fixed = torch.where(pins, eased, fixed)
        lifted = self.lift(fixed).detach()
        void = ~lifted.isfinite() | self._call("potential", fixed).isnan() | self.pinned
        live = self.lift(torch.where(void | pins, self.interior, bound))
        lifted = torch.where(pins, lifted, live).masked_fill(void, slack)
        return lifted.masked_fill(fixed.isnan(), math.nan)

    def outside(self, u: Tensor) -> Tensor | None:
        x = self.point(u)
        return ~x.isfinite() | (self._call("potential", x).isnan() & ~self.lift(x).isinf())

    def domain(self) -> tuple[Tensor, Tensor]:
        ends = []
        for far in (-math.inf, math.inf):
            end = self._call("unmirror", torch.full_like(self.start, far))
            real = (self.lift(end) == far) & ((end - self.interior) * far > 0)
            ends.append(torch.where(self.pinned, self.edge, end.masked_fill(~real, far)))
        return ends[0], ends[1]

    def exposure(self, u: Tensor) -> Tensor:
        return _norm(self.slope(u) * (self.start.abs() + u.abs()))

    def value(self, u: Tensor) -> Tensor:
        x = torch.where(self.pinned, self.interior, self.point(u))
        return total(
            self.divergence._terms(*(t.reshape(self.shape) for t in (x, self.interior))).reshape(
                u.shape
            )
        )


class Entropy(Mirror):
    """The geometry of `KL`, where `u = log x`. It never needs `exp(z)`, which may overflow."""

    def __init__(self, objective: Objective) -> None:
        z = objective.z
        logits = objective.kind == LOGITS
        self.objective = objective
        self.pinned = z == (-math.inf if logits else 0)
        self.edge = z.new_zeros(())
        self.interior = z.new_full((), STAND_IN)
        free = z.masked_fill(self.pinned, STAND_IN)
        self.start = free if logits else free.log()

    def _call(self, method: str, values: Tensor) -> Tensor:
        return values.exp() if method == "unmirror" else values.log()

    def gradient(self, x: Tensor) -> Tensor:
        # The second derivative divides by x², which must not underflow.
        return x.masked_fill(x <= torch.finfo(x.dtype).tiny ** 0.5, STAND_IN).log() - self.start

    def check(self) -> None:
        pass

    def logits(self, u: Tensor) -> Tensor:
        return u.masked_fill(self.pinned, -math.inf)

    def point(self, u: Tensor) -> Tensor:
        return self.logits(u).exp()

    slope = point

    def outside(self, u: Tensor) -> Tensor | None:
        return None

    def value(self, u: Tensor) -> Tensor:
        return total(self.point(u) * (u - self.start - 1) + self.point(self.start))


def geometry_of(objective: Objective) -> Geometry:
    if objective.kind == QUADRATIC:
        return Geometry(objective)
    return Mirror(objective) if objective.kind == BREGMAN else Entropy(objective)


def feasibility_of(problem: Problem) -> Problem:
    """The projection of the origin, which is empty just when the problem is, and easier."""
    geometry = geometry_of(problem.double().objective)
    domain = [] if geometry.linear else [Constraint(Interval(*geometry.domain()))]
    origin = Objective(torch.zeros_like(problem.z))
    return Problem(origin, [*problem.constraints, *domain], problem.axes)


def _norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values.flatten(1), dim=-1).clamp(max=_LARGEST)
