"""The error of a witness `w`, from the optimality conditions.

Let `F` be the objective, `D` its Bregman remainder, and `y_i` any outward normals of the sets, at
points `p_i`. If `f` is feasible, then `F(x*) ≤ F(f)` expands to

    D(x*, w) ≤ ‖∇F(w) + Σ L_iᵀ y_i‖ ‖x* - w‖ + Σ ⟨y_i, p_i - L_i w - b_i⟩ + F(f) - F(w).

The left side grows as the square of the error and the right side linearly, which bounds it.
Every quantity is rounded in the safe direction. `feasibility.py` shows how near `f` can be.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.limits import link_multipliers
from ...runtime.rounding import EPS
from .feasibility import Solver, distance_holding, distance_to
from .objectives import Entropy, Quadratic
from .region import Region
from .rounding import INFLATION, SMALLEST, RoundedCurved, dot, largest, norm, product_error

_DISTANT = 1e3
"""In sizes of the witness: how far off a `z` is before its bound is taken to be exact."""
_TIGHT = 1e-9
"""Of its terms: a rate limit this near may have a multiplier. Any choice gives a valid bound."""


def witness_error(
    objective: Quadratic | Entropy,
    region: Region,
    w: Tensor,
    multipliers: Tensor,
    wanted: Tensor,
    solve: Solver,
) -> Tensor:
    """The largest `‖x* - w‖` that the inequality above allows, for a settled `w`."""
    # A fixed entry is the same in w, f and x*.
    gradient, error = (each.where(region.free, 0) for each in objective.gradient(w))
    softness, growth = objective.softness(w)
    wanted = wanted & softness.isfinite()
    slopes = gradient.abs() + error

    def rise(radius: Tensor, moved: Tensor) -> Tensor:
        """The most that `F(f) - F(w)` can be."""
        return norm(slopes * moved) * radius + objective.remainder(w, radius, moved)

    # Where a bound holds back a distant z, even a rounding error in f would cost too much.
    at_bound = torch.where(gradient > 0, w - region.lower, region.upper - w) <= SMALLEST
    is_pinned = at_bound & (softness * slopes > _DISTANT * largest(w.abs()))
    scale, distant = (
        softness * largest(slopes * ~is_pinned),
        wanted & is_pinned.any(-1, keepdim=True),
    )
    excess = rise(distance_to(region, w, scale, wanted, solve), region.free)
    if distant.any():
        radius = distance_holding(region, is_pinned, w, scale, distant, solve)
        excess = excess.fmin(rise(radius, region.free & ~is_pinned).where(distant, math.inf))

    residual, gap = _optimality(region, w, gradient, error, multipliers, softness)
    gap = gap + excess
    # The larger root of e² = 2 (softness + growth e) (residual e + gap).
    square = (1 - 2 * growth * residual * INFLATION).clamp(min=0)
    linear = softness * residual + growth * gap
    return (linear + (linear.square() + 2 * square * softness * gap).sqrt()) / square


class Contribution(NamedTuple):
    """What one constraint adds to the inequality."""

    transposed: Tensor
    """`Lᵀ y`, to within `error` in each entry and a further `residual` in length."""
    error: Tensor
    residual: Tensor
    gap: Tensor


def _optimality(
    region: Region, w: Tensor, gradient: Tensor, error: Tensor, y: Tensor, softness: Tensor
) -> tuple[Tensor, Tensor]:
    """Upper bounds on the norm and the sum above, for normals made from the multipliers `y`."""
    sizes = [each.size for each in region.curved]
    on_rows, *normals = y.nan_to_num(0.0, 0.0, 0.0).split([y.shape[1] - sum(sizes), *sizes], -1)
    pairs = zip(region.curved, normals, strict=True)
    parts = [_of_curved(each, w, normal, softness, region.free) for each, normal in pairs]
    on_rows = _with_links(region, w, on_rows, sum([each.transposed for each in parts], gradient))
    parts.append(_of_rows(region, w, on_rows, softness))
    total = gradient
    for each in parts:
        total = total + each.transposed
        error = error + each.error + EPS * total.abs()

    # The best multipliers of the bounds are whatever is left over, so they absorb its error too.
    left = torch.stack([error - total, error + total]).clamp(min=0)
    room = torch.stack([region.upper - w, w - region.lower])
    kept = _is_useful(left, room, softness)
    residual = norm(left.masked_fill(kept, 0).amax(0)) + sum([each.residual for each in parts])
    return residual, dot(left, room.where(kept, 0)).sum(0) + sum([each.gap for each in parts])


def _is_useful(multiplier: Tensor, slack: Tensor, softness: Tensor) -> Tensor:
    """Any choice is valid. With a distant bound, it costs more in gap than it saves in residual."""
    return slack <= multiplier.abs() * softness


def _with_links(region: Region, w: Tensor, y: Tensor, rest: Tensor) -> Tensor:
    """Multipliers for all of the region's rows. A rate limit's come from what the others leave."""
    problem = region.problem
    given = y.shape[1]
    y = torch.nn.functional.pad(y, (0, region.rows.size - given))
    if problem.rates is not None:
        left, point = (t.reshape(problem.z.shape) for t in (-rest - region.rows.transpose(y), w))
        links = link_multipliers(left, point, problem.box(), problem.rates, _TIGHT)
        y[:, given : given + w.shape[1]] = links.flatten(1).nan_to_num(0.0, 0.0, 0.0)
    return y


def _of_rows(region: Region, w: Tensor, y: Tensor, softness: Tensor) -> Contribution:
    rows = region.rows
    above, below, error = rows.room(w)
    slack = torch.where(y > 0, above, below).clamp(min=0)
    kept = _is_useful(y, slack, softness * region.row_gain.square())
    y, slack = y.where(kept, 0), (slack + error).where(kept, 0)
    none = torch.zeros_like(softness)
    return Contribution(
        rows.transpose(y), product_error(rows.transpose, y), none, dot(y.abs(), slack)
    )


def _of_curved(
    each: RoundedCurved, w: Tensor, y: Tensor, softness: Tensor, free: Tensor
) -> Contribution:
    """One more projection turns any vector into a true normal, at a known point."""
    values = each.values(w)
    gain = each.gain(free)
    step = softness * gain.square().where(gain > SMALLEST, 1)
    outside = values + step * y
    point = each.project(outside)
    point_error = each.projection_error(outside)
    normal = (outside - point) / step
    # The second term is the rounding of the inner product with it.
    normal_error = point_error / step + (each.size + 2) * EPS * norm(normal)
    slack, slack_error = point - values, point_error + each.values_error(w)
    gap = dot(normal, slack).clamp(min=0) + norm(normal) * slack_error
    gap = gap + normal_error * (norm(slack) + slack_error)
    transposed = each.transpose(normal)
    error = product_error(each.transpose, normal)
    return Contribution(transposed, error, gain * normal_error, gap)
