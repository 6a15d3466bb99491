"""A proved upper bound on the distance from any point to the projection.

The point itself may be poor evidence: it may be cut short, or have no multipliers at all. So the
problem is solved again in float64, and that answer `w` serves as a witness. The witness is not
trusted. Its own error is bounded from the optimality conditions, on the caller's data, and then
`‖x - x*‖ ≤ ‖x - w‖ + ‖w - x*‖`.

Let `F` be the divergence, `D` its Bregman remainder, and `y_i` any outward normals of the sets, at
points `p_i`. If a feasible `f` lies within `r` of `w`, then `F(x*) ≤ F(f)` expands to

    D(x*, w) ≤ ‖∇F(w) + Σ y_i‖ ‖x* - w‖ + Σ ⟨y_i, p_i - w⟩ + ‖∇F(w)‖ r + D(f, w).

The left side grows as the square of the error and the right side linearly, which bounds it.
Every quantity is rounded in the safe direction. `feasibility.py` supplies `r`.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .divergences import KL, Divergence, Euclidean
from .feasibility import EPS, Region, projection_error, solve
from .sets.base import ConvexSet
from .status import Status

# Covers the rounding of sums of non-negative terms, and of the last few operations.
_INFLATION = 1 + 1e-6
# The square of anything smaller would underflow.
_SMALLEST = 1e-150


def error_bound(
    z: Tensor,
    x: Tensor,
    sets: Sequence[ConvexSet],
    duals: Sequence[Tensor],
    divergence: Divergence | None,
    axes: int,
) -> Tensor:
    """An upper bound on `‖x - x*‖₂` over the last `axes` axes, or infinity without a proof."""
    batch = x.shape[: x.ndim - axes]
    if x.numel() == 0:
        return x.new_zeros(batch)
    if divergence is not None and type(divergence) not in (Euclidean, KL):
        return x.new_full(batch, math.inf)

    exact = z.double()
    kind = _Entropy if isinstance(divergence, KL) else _Squares
    cost = kind(exact, divergence)
    region = Region(exact, sets, axes, *cost.domain())

    def through(witness: Tensor, its_duals: Sequence[Tensor], wanted: Tensor) -> Tensor:
        if not wanted.any():
            return exact.new_full(batch, math.inf)
        w = cost.enter(region.settle(witness.double()))
        its_error = _witness_error(w, its_duals, region.distance(w, wanted), cost, region)
        bound = region.norm(x.double() - w) + its_error
        return bound.nan_to_num(math.inf, math.inf).where(wanted, math.inf)

    sharp = solve(exact, sets, divergence=divergence, tol=1e-12)
    bound = through(sharp.x, sharp.duals, sharp.status < Status.INFEASIBLE)
    ratio = region.norm(sharp.x) / region.norm(exact - sharp.x)
    distant = (ratio < 1e-2) & (sharp.status == Status.CONVERGED)
    if kind is _Squares and distant.any():
        # A distant z leaves its rounding in the witness. Nearer on the same ray, there is less.
        nearer = sharp.x.lerp(exact, region.spread(ratio.where(distant, 1)))
        polished = solve(nearer, sets, divergence=divergence, tol=1e-12)
        bound = bound.minimum(through(polished.x, sharp.duals, distant))
    doubtful = (sharp.status == Status.MAX_CYCLES) | (sharp.status == Status.INFEASIBLE)
    if doubtful.any():
        # Equalities given in float32 may agree with each other only to that precision.
        rough = solve(exact, sets, divergence=divergence, tol=1e-6)
        doubtful = doubtful & (rough.status < Status.INFEASIBLE)
        bound = bound.minimum(through(rough.x, rough.duals, doubtful))
        # The caller may have spent more cycles than the witness did.
        bound = bound.minimum(through(x, duals, doubtful))
    bound = bound * _INFLATION + _SMALLEST
    rounded = bound.to(x.dtype)
    return rounded.where(rounded >= bound, rounded.nextafter(rounded.new_tensor(math.inf)))


class _Squares:
    """`F = ½ Σ weights (x - z)²`."""

    def __init__(self, z: Tensor, divergence: Any) -> None:
        weights = None if divergence is None else divergence.weights
        self.z = z
        self.weights = (
            z.new_ones(()).expand_as(z) if weights is None else weights.to(z).expand_as(z)
        )

    def domain(self) -> tuple[Tensor, Tensor]:
        return self.z.new_tensor(-math.inf), self.z.new_tensor(math.inf)

    def enter(self, x: Tensor) -> Tensor:
        return x

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`∇F(x)`, and a bound on its rounding error."""
        gradient = self.weights * (x - self.z)
        return gradient, 2 * EPS * gradient.abs()

    def softness(self, x: Tensor, region: Region) -> tuple[Tensor, float]:
        """`(a, b)` such that `D(x + d, x) ≥ ‖d‖² / 2 (a + b ‖d‖)`."""
        return region.largest(1 / self.weights), 0

    def remainder(self, x: Tensor, radius: Tensor, region: Region) -> Tensor:
        """The most that `D(f, x)` can be within `radius` of `x`."""
        return region.largest(self.weights) * radius.square() / 2


class _Entropy:
    """`F = Σ x log(x / z) - x + z`, with the methods of `_Squares`."""

    def __init__(self, z: Tensor, divergence: Any) -> None:
        self.logits = z if divergence.log_input else z.log()
        self.masked = self.logits == -math.inf

    def domain(self) -> tuple[Tensor, Tensor]:
        zero = torch.zeros_like(self.logits)
        return zero, zero.masked_fill(~self.masked, math.inf)

    def enter(self, x: Tensor) -> Tensor:
        """`x`, with its underflows lifted to where `F` has a gradient."""
        return x.clamp(min=_SMALLEST**2).masked_fill(self.masked, 0)

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_x, log_z = (t.masked_fill(self.masked, 0) for t in (x.log(), self.logits))
        return log_x - log_z, 4 * EPS * (log_x.abs() + log_z.abs())

    def softness(self, x: Tensor, region: Region) -> tuple[Tensor, float]:
        # The second derivative is 1 / x, and no entry between x and x + d exceeds max x + ‖d‖.
        return region.largest(x), 1

    def remainder(self, x: Tensor, radius: Tensor, region: Region) -> Tensor:
        # Entry by entry, D(x + d, x) ≤ |d| (1 + log(1 + |d| / x)).
        slopes = 1 + (x + region.spread(radius)).log() - x.log()
        return radius * region.norm(slopes.masked_fill(self.masked, 0))


def _witness_error(
    w: Tensor, duals: Sequence[Tensor], radius: Tensor, cost: _Squares | _Entropy, region: Region
) -> Tensor:
    """The largest `‖x* - w‖` that the inequality at the top of this file allows."""
    gradient, rounding = cost.gradient(w)
    softness, growth = cost.softness(w, region)
    residual, gap = _optimality(w, gradient, duals, region.spread(softness), region)
    residual = residual + region.norm(rounding)
    gap = gap + region.norm(gradient.abs() + rounding) * radius + cost.remainder(w, radius, region)
    # The larger root of e² = 2 (softness + growth e) (residual e + gap).
    square = (1 - 2 * growth * residual * _INFLATION).clamp(min=0)
    linear = softness * residual + growth * gap
    return (linear + (linear.square() + 2 * square * softness * gap).sqrt()) / square


def _optimality(
    w: Tensor, gradient: Tensor, duals: Sequence[Tensor], softness: Tensor, region: Region
) -> tuple[Tensor, Tensor]:
    """Upper bounds on `‖∇F + Σ y_i‖` and `Σ ⟨y_i, p_i - w⟩`, for normals made from the duals."""
    duals = [dual.double().nan_to_num(0.0, 0.0, 0.0) for dual in duals]
    total, rounding = gradient, torch.zeros_like(w)
    residual = gap = w.new_zeros(region.batch)

    for block, guess in zip(region.blocks, region.multipliers(duals), strict=True):
        above, below = block.room(w)
        reach = region.spread_over(softness, guess) * block.norms.square()
        multipliers, products = _useful(guess, above, below, reach)
        blur = block.rounding(w)
        gap = gap + region.total(products + multipliers.abs() * blur)
        pushed, error = block.push(multipliers, w.shape)
        total = total + pushed
        rounding = rounding + error + EPS * total.abs()

    for index, member in region.curved.items():
        # One more projection turns any vector into a true normal, at a known point.
        outside = w + softness * duals[index]
        point = member.project(outside)
        normal = (outside - point) / softness
        error = projection_error(member, outside, region)
        error_of_normal = error / softness.reshape(region.batch)
        gap = gap + region.total(normal * (point - w)).clamp(min=0) + error * region.norm(normal)
        gap = gap + (error_of_normal + _dot_error(normal, region)) * (
            region.norm(point - w) + error
        )
        residual = residual + error_of_normal
        total = total + normal
        rounding = rounding + EPS * total.abs()

    # The best multipliers of the bounds are whatever is left over.
    multipliers, products = _useful(-total, region.upper - w, w - region.lower, softness)
    gap = gap + region.total(products + multipliers.abs() * EPS * w.abs())
    return residual + region.norm((total + multipliers).abs() + rounding), gap


def _dot_error(normal: Tensor, region: Region) -> Tensor:
    """The rounding of an inner product of `normal` with a unit vector."""
    return (region.size + 2) * EPS * region.norm(normal)


def _useful(guess: Tensor, above: Tensor, below: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """The multipliers worth keeping, and each one's product with its constraint's slack.

    Any choice is valid. A multiplier whose bound is far away, or infinite, costs more in slack
    than it saves in residual.
    """
    slack = torch.where(guess > 0, above, below).clamp(min=0)
    keep = slack <= guess.abs() * reach
    return guess.where(keep, 0), (guess.abs() * slack).where(keep, 0)
