"""One round's augmented Lagrangian, and Newton's step on it.

With `K` the unit rows and then the identity, `λ` and `ν` the multipliers so far, and `ε` the
inverse of each constraint's penalty, a round minimises

    f(x) + Σ dist²(K x + ε λ, [low, high]) / 2ε + Σ dist²(L x + b + ε ν, C) / 2ε.

A vector with an entry for each constraint holds the rows, the bounds and the curved sets in turn.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...linalg.kkt import factorise
from ...linalg.maps import LinearMap
from ...runtime.rounding import EPS
from .curvature import coupling_of, inverse_curvature, stiffness_of

_SUM_ROUNDING, _PROJECTION_ROUNDING = 8 * EPS, 4 * EPS
"""Of their terms. The iteration goes on to these, far below what the acceptance test allows."""
_UNDERFLOWED = 1e-100
"""A slope below this is that of an entry whose step in `x` has no digits."""


class Point(NamedTuple):
    u: Tensor
    """`x` in mirror coordinates. A quadratic objective has no use for them."""
    x: Tensor
    over: Tensor
    """`λ + (K x - high) / ε`. It is kept beside `x`, from which it would be noise over ε."""
    under: Tensor
    """The same for `low`."""
    w: Tensor
    """`L x + b + ε ν`."""
    y: Tensor
    """The next multipliers."""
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
    multipliers: Tensor
    """`λ` and `ν`. Each round sets them, and `epsilon`."""

    def __init__(self, certificate: Certificate, damping: float) -> None:
        form = certificate.form
        self.certificate = certificate
        self.form = form
        self.geometry = certificate.geometry
        self.curved = certificate.curved
        self.damping = damping
        count = len(form.objective.z)
        self.low = torch.cat([form.row_lower.expand(count, -1), form.lower.expand(count, -1)], -1)
        self.high = torch.cat([form.row_upper.expand(count, -1), form.upper.expand(count, -1)], -1)
        self.of_rows = slice(0, form.rows.height)
        self.of_bounds = slice(form.rows.height, self.low.shape[1])
        self.of_intervals = slice(0, self.low.shape[1])
        self.of_curved = slice(self.low.shape[1], None)

    def apply(self, x: Tensor) -> Tensor:
        """`K x`."""
        return torch.cat([self.form.rows.apply(x), x], -1)

    def transpose(self, y: Tensor) -> Tensor:
        """`Kᵀ y`."""
        on_bounds = y[:, self.of_bounds]
        return self.form.rows.transpose(y[:, self.of_rows], on_bounds.shape) + on_bounds

    def without_bounds(self, y: Tensor) -> Tensor:
        """The multipliers as the certificates take them."""
        return torch.cat([y[:, self.of_rows], y[:, self.of_curved]], -1)

    def at(self, u: Tensor, x: Tensor) -> Point:
        values = self.apply(x)
        epsilon = self.epsilon[:, self.of_intervals]
        multipliers = self.multipliers[:, self.of_intervals]
        over = multipliers + (values - self.high) / epsilon
        under = multipliers + (values - self.low) / epsilon
        return self._completed(u, x, over, under)

    def moved(self, point: Point, step: Step, length: Tensor) -> Point:
        straight = point.x + length * step.dx
        change = length * step.change
        if self.geometry.linear:
            return self._completed(point.u, straight, point.over + change, point.under + change)
        # A step that is straight in mirror coordinates cannot cross the edge of the domain.
        u = point.u + length * step.du
        x = torch.where(step.du == 0, point.x, self.geometry.point(u))
        if (is_outside := self.geometry.outside(u)) is not None:
            x = x.masked_fill(is_outside & (step.du != 0), torch.nan)
        bend = x - straight
        bend = bend.masked_fill(bend.abs() <= _SUM_ROUNDING * (1 + u.abs()) * point.x.abs(), 0)
        change = change + self.apply(bend) / self.epsilon[:, self.of_intervals]
        return self._completed(u, x, point.over + change, point.under + change)

    def active(self, point: Point) -> Tensor:
        """Per interval."""
        return (point.over > 0) | (point.under < 0) | (self.low == self.high)

    def slope(self, u: Tensor) -> Tensor:
        """`dx / du`: the inverse of the objective's curvature."""
        return self.geometry.slope(u).nan_to_num(0.0)

    def gradient_noise(self, point: Point) -> Tensor:
        """The rounding error in each entry of the gradient."""
        curved = self.curved
        noise = self.certificate.gradient_noise(
            point.x, self.without_bounds(point.y), _SUM_ROUNDING
        )
        if not curved.size:
            return noise
        terms = (curved.largest(point.w) + curved.terms(point.x)) / self.epsilon[:, self.of_curved]
        is_active = curved.largest(point.y[:, self.of_curved]) > 0
        return noise + curved.transpose(_PROJECTION_ROUNDING * terms * is_active, LinearMap.abs)

    def newton_step(self, point: Point, gradient: Tensor, is_free: Tensor) -> Step:
        """Only the free entries move."""
        rows = self.form.rows
        row_epsilon = self.epsilon[:, self.of_rows]
        bound_epsilon = self.epsilon[:, self.of_bounds]
        curved_epsilon = self.epsilon[:, self.of_curved]
        is_active = self.active(point) & is_free.any(-1, keepdim=True)
        active_rows = is_active[:, self.of_rows]

        # An active bound's penalty adds to its entry's curvature.
        slope = self.slope(point.u)
        inverse = inverse_curvature(self.certificate, slope, self.damping)
        diagonal = is_free * inverse / (1 + inverse * is_active[:, self.of_bounds] / bound_epsilon)
        stiffness = stiffness_of(self.curved.jacobian(point.w, rough=True), curved_epsilon)
        coupling = coupling_of(self.certificate, stiffness, curved_epsilon)
        solve = factorise(rows, active_rows, diagonal.nan_to_num(0.0), row_epsilon, coupling)
        dx, mu = solve(-gradient, torch.zeros_like(row_epsilon))

        on_rows = torch.where(active_rows, mu, rows.apply(dx) / row_epsilon)
        change = torch.cat([on_rows, dx / bound_epsilon], -1)
        if self.geometry.linear:
            return Step(dx, dx, change)
        # An entry that has underflowed goes where the new multipliers put it.
        by_multipliers = -gradient - self.transpose(change * is_active)
        if coupling is not None:
            by_multipliers = by_multipliers - coupling.product(dx)
        du = is_free * torch.where(slope > _UNDERFLOWED, dx / slope, by_multipliers)
        return Step(du, dx, change)

    def _completed(self, u: Tensor, x: Tensor, over: Tensor, under: Tensor) -> Point:
        y = over.clamp(min=0) + under.clamp(max=0)
        w = self.curved.values(x)
        gradient = self.geometry.gradient(x) if self.geometry.linear else u - self.geometry.start
        gradient = gradient + self.transpose(y)
        if self.curved.size:
            epsilon = self.epsilon[:, self.of_curved]
            w = w + epsilon * self.multipliers[:, self.of_curved]
            normals = (w - self.curved.project(w)) / epsilon
            gradient = gradient + self.curved.transpose(normals)
            y = torch.cat([y, normals], -1)
        return Point(u, x, over, under, w, y, gradient)
