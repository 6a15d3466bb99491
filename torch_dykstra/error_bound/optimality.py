"""The error of a witness `w`, from the optimality conditions.

Let `F` be the divergence, `D` its Bregman remainder, and `y_i` any outward normals of the sets, at
points `p_i`. If a feasible `f` lies within `r` of `w`, then `F(x*) ≤ F(f)` expands to

    D(x*, w) ≤ ‖∇F(w) + Σ y_i‖ ‖x* - w‖ + Σ ⟨y_i, p_i - w⟩ + ‖∇F(w)‖ r + D(f, w).

The left side grows as the square of the error and the right side linearly, which bounds it.
Every quantity is rounded in the safe direction. `feasibility.py` supplies `r`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .costs import Entropy, Squares
from .curved import projection_error
from .region import Region
from .rounding import EPS, INFLATION


def witness_error(
    w: Tensor, duals: Sequence[Tensor], radius: Tensor, cost: Squares | Entropy, region: Region
) -> Tensor:
    """The largest `‖x* - w‖` that the inequality above allows."""
    gradient, rounding = cost.gradient(w)
    softness, growth = cost.softness(w, region)
    residual, gap = _optimality(w, gradient, duals, region.spread(softness), region)
    residual = residual + region.norm(rounding)
    gap = gap + region.norm(gradient.abs() + rounding) * radius + cost.remainder(w, radius, region)
    # The larger root of e² = 2 (softness + growth e) (residual e + gap).
    square = (1 - 2 * growth * residual * INFLATION).clamp(min=0)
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
