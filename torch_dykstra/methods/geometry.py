"""Mirror coordinates `u = f'(x)`, in which the cycle is the same for every divergence."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..divergences import KL, Divergence, Euclidean
from ..polyhedron import Polyhedron, map_finite
from ..sets.ball import length
from .calculus import linearize
from .samples import Samples, look

STAND_IN = 0.5
"""Replaces entries that must stay out of the arithmetic. It lies in every common domain."""


class Geometry:
    """The Euclidean geometry, with or without weights."""

    linear = True

    def __init__(self, z: Tensor, samples: Samples, weights: Tensor | None = None) -> None:
        self.samples, self.weights = samples, weights
        self.plain = weights is None
        self.start = self.lift(z)

    def check(self) -> None:
        """Raise `ValueError` if the divergence's values show that it is not one."""
        if self.weights is not None and look((self.weights <= 0) | self.weights.isinf()):
            raise ValueError("Euclidean's weights must all be finite and above 0")

    def lift(self, x: Tensor) -> Tensor:
        return x if self.weights is None else x * self.weights

    def point(self, u: Tensor) -> Tensor:
        return u if self.weights is None else u / self.weights

    def slope(self, u: Tensor) -> Tensor:
        """The derivative of `point`."""
        return self.point(torch.ones_like(u))

    def limits(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds on `u`, from bounds on `x`."""
        if self.plain:
            return lower, upper
        return map_finite(lower, self.lift), map_finite(upper, self.lift)

    def outside(self, u: Tensor) -> Tensor | None:
        """The entries that mirror no point, or None if there can be none."""
        return None

    def domain(self) -> Polyhedron:
        """A box that holds every point at a finite distance."""
        return Polyhedron()

    def exposure(self, u: Tensor) -> Tensor:
        """The error in `x` that rounding causes, in units of the dtype's epsilon."""
        return self._size

    @cached_property
    def _size(self) -> Tensor:
        return length(self.point(self.start).detach().flatten(self.samples.rank)).squeeze(-1)

    def objective(self, u: Tensor) -> Tensor:
        """The divergence of `point(u)` from `z`."""
        return self.samples.sum((u - self.start) * self.point(u - self.start)) / 2


class Mirror(Geometry):
    """The geometry of any divergence. An entry of `z` on the edge of the domain is pinned there."""

    linear = plain = False
    weights = None

    def __init__(self, z: Tensor, samples: Samples, divergence: Divergence) -> None:
        self.samples, self.divergence = samples, divergence
        self.pinned = divergence.mirror(z.detach()).isinf() & z.isfinite()
        self.edge = z.detach()
        foreign = divergence.potential(z.detach()).isnan() & ~self.pinned
        self.start = self.lift(z.masked_fill(self.pinned, STAND_IN)).masked_fill(foreign, math.nan)
        self.interior = self.edge.masked_fill(self.pinned, STAND_IN)

    @torch.no_grad()
    def check(self) -> None:
        z, u = self.edge, self.start
        # This is after a wrong formula, so it forgives an inverse that is only rough.
        allowance = 1e-2 * (z.abs() + (self.slope(u) * u).abs()) + torch.finfo(z.dtype).eps ** 0.5
        if look((self.point(u) - z).abs() > allowance):
            raise ValueError(
                f"{type(self.divergence).__name__}.unmirror must undo mirror, "
                "but unmirror(mirror(z)) is not z"
            )

    def lift(self, x: Tensor) -> Tensor:
        return self.divergence.mirror(x)

    def point(self, u: Tensor) -> Tensor:
        inner = self.divergence.unmirror(torch.where(self.pinned, self.start, u))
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
        void = ~lifted.isfinite() | self.divergence.potential(fixed).isnan() | self.pinned
        live = self.lift(torch.where(void | pins, self.interior, bound))
        lifted = torch.where(pins, lifted, live).masked_fill(void, slack)
        return lifted.masked_fill(fixed.isnan(), math.nan)

    def outside(self, u: Tensor) -> Tensor | None:
        x = self.point(u)
        return ~x.isfinite() | (self.divergence.potential(x).isnan() & ~self.lift(x).isinf())

    def domain(self) -> Polyhedron:
        ends = []
        for far in (-math.inf, math.inf):
            end = self.divergence.unmirror(torch.full_like(self.start, far))
            real = (self.lift(end) == far) & ((end - self.interior) * far > 0)
            ends.append(torch.where(self.pinned, self.edge, end.masked_fill(~real, far)))
        return Polyhedron(ends[0], ends[1])

    def exposure(self, u: Tensor) -> Tensor:
        error = self.slope(u) * (self.start.abs() + u.abs())
        return length(error.flatten(self.samples.rank)).squeeze(-1)

    def objective(self, u: Tensor) -> Tensor:
        x = torch.where(self.pinned, self.interior, self.point(u))
        return self.divergence._distance(x, self.interior, self.samples.axes)


class Entropy(Mirror):
    """The geometry of `KL`, where `u = log x`. It never needs `exp(z)`, which may overflow."""

    def __init__(self, z: Tensor, samples: Samples, divergence: KL) -> None:
        self.samples, self.divergence = samples, divergence
        self.pinned = z == (-math.inf if divergence.log_input else 0)
        self.edge, self.interior = z.new_zeros(()), z.new_full((), STAND_IN)
        free = z.masked_fill(self.pinned, STAND_IN)
        self.start = free if divergence.log_input else free.log()

    def check(self) -> None:
        pass

    def logits(self, u: Tensor) -> Tensor:
        return u.masked_fill(self.pinned, -math.inf)

    def point(self, u: Tensor) -> Tensor:
        return self.logits(u).exp()

    slope = point

    def outside(self, u: Tensor) -> Tensor | None:
        return None

    def objective(self, u: Tensor) -> Tensor:
        return self.samples.sum(self.point(u) * (u - self.start - 1) + self.point(self.start))


def geometry_of(z: Tensor, samples: Samples, divergence: Divergence) -> Geometry:
    if type(divergence) is Euclidean:
        return Geometry(z, samples, divergence.weights)
    if isinstance(divergence, KL) and type(divergence).mirror is KL.mirror:
        return Entropy(z, samples, divergence)
    return Mirror(z, samples, divergence)
