"""A proof that a feasible point lies within a known distance of a nearly feasible one.

Floating point can seldom write such a point down, since it cannot meet an equality exactly. But
three arguments show that it exists, provided that the sets have any point in common:

- Equalities: the residual, divided by their smallest nonzero singular value.
- Inequalities: if `x` breaks one by `v` and `s` meets it with `ρ` to spare, then the point
  `v / (v + ρ)` of the way from `x` to `s` meets it. `s` is the projection onto tightened sets.
- Amplitude and rate limits, which need no interior: they are a shortest-path problem, in which a
  violation of `v` on each of a path's `T` edges moves no entry by more than `T v`.

Everything here is in float64.
"""

import math
from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from .curved import depth_in, projection_error
from .equalities import Equalities
from .region import Region, solve
from .rounding import EPS
from .tightening import tightened

_INTERIOR_CYCLES = 2000


def distance_to(region: Region, x: Tensor, wanted: Tensor) -> Tensor:
    """An upper bound on the distance from a settled `x` to the region; NaN or ∞ if none.

    Only the `wanted` samples prolong the search for an interior point.
    """
    if not region.curved and not any(form.blocks for form in region.forms.values()):
        return _distance_along_chains(region, x)
    if len(region.sets) == len(region.curved) == 1 and region.lower.isinf().all():
        member = region.sets[0]
        return region.norm(x - member.project(x)) + projection_error(member, x, region)

    equalities = Equalities(region)
    drift = equalities.distance(x)
    violations = [(region.spread_over(drift, d) - d).clamp(min=0) for d in _depths(region, x)]
    inside = reduce(torch.maximum, map(region.largest, violations)) == 0
    distance = drift.where(inside, math.inf)
    for margin, size in _margins(region, x):
        wanted = wanted & drift.isfinite() & ~distance.isfinite()
        if not wanted.any():
            break
        found = drift + _detour(equalities, x, violations, drift, margin, size)
        distance = found.where(wanted, distance)
    return distance


def _distance_along_chains(region: Region, x: Tensor) -> Tensor:
    excess = [region.lower - x, x - region.upper]
    excess += [block.rounding(x) - room for block in region.blocks for room in block.room(x)]
    violation = reduce(torch.maximum, map(region.largest, excess)) + EPS * region.largest(x.abs())
    edges = x.shape[-2] if region.blocks else 1
    return edges * violation * math.sqrt(region.size)


def _depths(region: Region, x: Tensor, probe: Tensor | None = None) -> list[Tensor]:
    """For each inequality, a lower bound on a concave function of slope 1 that is 0 on it."""
    bounds = (region.upper - x, x - region.lower)
    depths = [room.masked_fill(region.fixed, math.inf) for room in bounds]
    for block in region.blocks:
        depths += [depth.masked_fill(block.equal, math.inf) for depth in block.depths(x)]
    for member in region.curved.values():
        depth = depth_in(member, x, probe, region)
        depths.append(depth - region.spread_over(projection_error(member, x, region), depth))
    return depths


def _margins(region: Region, x: Tensor) -> Iterator[tuple[float, Tensor]]:
    """Ever smaller margins, each relative to a size. At a cone's apex `x` has no size."""
    near, far = (
        region.largest(x.abs()),
        region.largest((x - region.z).nan_to_num(0.0, 0.0, 0.0).abs()),
    )
    far = far.masked_fill(far == 0, 1)
    near = near.where(near > 1e-9 * far, far)
    yield from ((margin, near) for margin in (1e-3, 1e-6, 1e-9))
    yield from ((margin, far) for margin in (1e-3, 1e-12))


def _detour(
    equalities: Equalities,
    x: Tensor,
    violations: list[Tensor],
    drift: Tensor,
    margin: float,
    size: Tensor,
) -> Tensor:
    """How far `x`, once on the equalities, must move towards an interior point."""
    region = equalities.region
    sets = tightened(region, x, margin, size)
    tol = max(margin * 1e-3, 1e-13)
    inner = region.settle(solve(x, sets, tol=tol, max_cycles=_INTERIOR_CYCLES).x)
    inner_drift = equalities.distance(inner)
    share = torch.zeros_like(drift)
    for violation, depth in zip(violations, _depths(region, inner, margin * size), strict=True):
        spare = depth - region.spread_over(inner_drift, depth)
        needed = (violation / (violation + spare)).where(violation != 0, 0)
        share = share.maximum(region.largest(needed.where(spare >= 0, math.inf)))
    return share * (region.norm(inner - x) + drift + inner_drift)
