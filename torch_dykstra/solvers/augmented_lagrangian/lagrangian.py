"""One round's augmented Lagrangian, and Newton's step on it.

With `K` the unit rows and then the identity, `λ` and `ν` the multipliers so far, and `ε` the
inverse of each constraint's penalty, a round minimises

    f(x) + Σ dist²(K x + ε λ, [low, high]) / 2ε + Σ dist²(L x + b + ε ν, C) / 2ε.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...linalg.kkt import Coupling, factorise
from ...linalg.maps import LinearMap
from ...runtime.rounding import EPS


class Point(NamedTuple):
    u: Tensor
    """`x` in mirror coordinates. A quadratic objective has no use for them."""
    x: Tensor
    over: Tensor
    under: Tensor
    """With `over`: `λ + (K x - bound) / ε`, kept beside `x`, from which it would be noise / ε."""
    w: Tensor
    """`L x + b + ε ν`."""
    y: Tensor
    """The next multipliers: of the rows, the bounds, and the curved sets."""
    gradient: Tensor

    def unless(self, mask: Tensor, other: "Point") -> "Point":
        return Point._make(torch.where(mask, *pair) for pair in zip(other, self, strict=True))


class Step(NamedTuple):
    du: Tensor
    dx: Tensor
    change: Tensor
    """Of `over` and `under`."""


class Lagrangian:
    epsilon: Tensor
    anchor: Tensor
    """`λ` and `ν`."""

    def __init__(self, certificate: Certificate, damping: float) -> None:
        form, count = certificate.form, len(certificate.floor)
        self.certificate, self.geometry, self.curved = (
            certificate,
            certificate.geometry,
            certificate.curved,
        )
        self.rows, self.damping = form.rows, damping
        self.low = torch.cat([form.row_lower.expand(count, -1), form.lower.expand(count, -1)], -1)
        self.high = torch.cat([form.row_upper.expand(count, -1), form.upper.expand(count, -1)], -1)
        self.height, self.intervals = form.rows.height, self.low.shape[1]

    def apply(self, x: Tensor) -> Tensor:
        return torch.cat([self.rows.apply(x), x], -1)

    def transpose(self, y: Tensor) -> Tensor:
        on_bounds = y[:, self.height : self.intervals]
        return self.rows.transpose(y[:, : self.height], on_bounds.shape) + on_bounds

    def stored(self, y: Tensor) -> Tensor:
        """All but the bounds' multipliers."""
        return torch.cat([y[:, : self.height], y[:, self.intervals :]], -1)

    def at(self, u: Tensor, x: Tensor, over: Tensor, under: Tensor) -> Point:
        y, w = over.clamp(min=0) + under.clamp(max=0), self.curved.values(x)
        gradient = self.geometry.gradient(x) if self.geometry.linear else u - self.geometry.start
        gradient = gradient + self.transpose(y)
        if self.curved.size:
            epsilon = self.epsilon[:, self.intervals :]
            w = w + epsilon * self.anchor[:, self.intervals :]
            normals = (w - self.curved.project(w)) / epsilon
            gradient, y = gradient + self.curved.transpose(normals), torch.cat([y, normals], -1)
        return Point(u, x, over, under, w, y, gradient)

    def restarted(self, u: Tensor, x: Tensor, rounding: Tensor | float = 0.0) -> Point:
        """The point under new multipliers. A gap below `rounding` is no reason to move them."""
        values, epsilon, anchor = (
            self.apply(x),
            *(t[:, : self.intervals] for t in (self.epsilon, self.anchor)),
        )
        over, under = (
            anchor + gap.masked_fill(gap.abs() <= rounding, 0) / epsilon
            for gap in (values - self.high, values - self.low)
        )
        return self.at(u, x, over, under)

    def moved(self, point: Point, step: Step, length: Tensor) -> Point:
        u, x, change = point.u, point.x + length * step.dx, length * step.change
        if not self.geometry.linear:
            # A step that is straight in mirror coordinates cannot leave the domain.
            u, straight = u + length * step.du, x
            x = torch.where(step.du == 0, point.x, self.geometry.point(u))
            outside = self.geometry.outside(u)
            x = x if outside is None else x.masked_fill(outside & (step.du != 0), torch.nan)
            bend = x - straight
            bend = bend.masked_fill(bend.abs() <= 8 * EPS * (1 + u.abs()) * point.x.abs(), 0)
            change = change + self.apply(bend) / self.epsilon[:, : self.intervals]
        return self.at(u, x, point.over + change, point.under + change)

    def active(self, point: Point) -> Tensor:
        return (point.over > 0) | (point.under < 0) | (self.low == self.high)

    def slope(self, point: Point) -> Tensor:
        return self.geometry.slope(point.u).nan_to_num(0.0)

    def noise(self, point: Point) -> Tensor:
        """The rounding error in each entry of the gradient."""
        noise = self.certificate.gradient_noise(point.x, self.stored(point.y), 8 * EPS)
        if not self.curved.size:
            return noise
        blur = (self.curved.largest(point.w) + self.curved.terms(point.x)) / self.epsilon[
            :, self.intervals :
        ]
        blur = blur * (self.curved.largest(point.y[:, self.intervals :]) > 0)
        return noise + self.curved.transpose(4 * EPS * blur, LinearMap.abs)

    def newton_step(self, point: Point, gradient: Tensor, free: Tensor) -> Step:
        """Only the `free` entries move."""
        height, epsilon = self.height, self.epsilon[:, : self.intervals]
        active, slope = self.active(point) & free.any(-1, keepdim=True), self.slope(point)
        softness = inverse_curvature(self.certificate, slope, self.damping)
        diagonal = free * softness / (1 + softness * active[:, height:] / epsilon[:, height:])
        stiffness = self.curved_stiffness(point.w)
        coupling = coupling_of(self.certificate, stiffness, self.epsilon[:, self.intervals :])
        newton = factorise(
            self.rows, active[:, :height], diagonal.nan_to_num(0.0), epsilon[:, :height], coupling
        )
        dx, mu = newton(-gradient, torch.zeros_like(epsilon[:, :height]))
        on_rows = torch.where(active[:, :height], mu, self.rows.apply(dx) / epsilon[:, :height])
        change = torch.cat([on_rows, dx / epsilon[:, height:]], -1)
        if self.geometry.linear:
            return Step(dx, dx, change)
        # An entry that has underflowed goes where the new multipliers put it.
        unseen = (
            -gradient - self.transpose(change * active) - (coupling.product(dx) if coupling else 0)
        )
        return Step(free * torch.where(slope > 1e-100, dx / slope, unseen), dx, change)

    def curved_stiffness(self, w: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with `(I - J) / ε`."""
        jacobian, epsilon = self.curved.jacobian(w, rough=True), self.epsilon[:, self.intervals :]
        return lambda vectors: (vectors - jacobian(vectors)) / epsilon


def inverse_curvature(certificate: Certificate, slope: Tensor, damping: float) -> Tensor:
    """The `D` of the KKT system. Where the Hessian may be singular, it is a proximal term's."""
    geometry = certificate.geometry
    if geometry.hessian is not None:
        return slope / damping
    return slope if geometry.weights is None else slope.where(geometry.weights > 0, slope / damping)


def coupling_of(
    certificate: Certificate, stiffness: Callable[[Tensor], Tensor], epsilon: Tensor
) -> Coupling | None:
    """The `C` of the KKT system: a full Hessian, and `Lᵀ (I - J) L / ε` for the curved sets."""
    curved, geometry, z = certificate.curved, certificate.geometry, certificate.form.objective.z
    if geometry.hessian is None and not curved.size:
        return None

    def product(v: Tensor) -> Tensor:
        total = curved.transpose(stiffness(curved.apply(v)))
        return total if geometry.hessian is None else total + geometry.lift(v)

    # One probe shows whether a set is stiff in most directions, or only along its normal.
    probe = (
        torch.arange(curved.size, device=z.device, dtype=z.dtype)
        .square()
        .cos()
        .sign()
        .expand_as(epsilon)
    )
    typical = (stiffness(probe) * probe).clamp(min=0).minimum(1 / epsilon)
    typical = typical.median(-1, keepdim=True).values.expand_as(probe) if curved.size else probe
    diagonal = curved.transpose(typical, LinearMap.square) + torch.zeros_like(z)
    if geometry.hessian is not None:
        return Coupling(product, diagonal + geometry.diagonal(z), False)
    is_bare = geometry.plain and all(each.constraint.map is None for each in curved.sets)
    return Coupling(product, diagonal, is_bare and len(curved.sets) <= 2)
