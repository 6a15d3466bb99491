"""A proof that a feasible point lies within a known distance of a nearly feasible one.

Floating point can seldom write such a point down, since it cannot meet an equality exactly. But
three arguments show that it exists, provided that the sets have any point in common:

- Equalities: the residual, divided by their smallest nonzero singular value.
- Inequalities (Robinson 1975): if `x` breaks one by `v` and `s` meets it with `ρ` to spare, then
  the point `v / (v + ρ)` of the way from `x` to `s` meets it. `s` lies in tightened sets.
- Limits on entries and their differences, which need no interior: they are a shortest-path problem,
  in which a violation of `v` on each of a path's `T` edges moves no entry by more than `T v`.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from ...linalg.maps import LinearMap
from ...model.problem import Constraint, Interval, Objective, Problem
from ...model.solution import Solution
from .equalities import Equalities
from .region import Region
from .rounding import INFLATION, Rows, largest, norm

Solver: TypeAlias = Callable[[Problem, float], Solution]
"""It takes a tolerance. No proof relies on its answer."""
TOLERANCE = 1e-10
"""The solvers go on to rounding level where they can, and a finer one only makes them fail."""
_AT_APEX = 1e-9
"""Of the move: a point that is smaller has no size of its own."""
_OF_THE_POINT, _OF_THE_MOVE = (1e-3, 1e-6, 1e-9), (1e-3, 1e-12)
"""The insets that are tried. A deep one gives the better bound, but a thin set has no room."""
_MET = 1e-6
"""Of its terms: an equality that holds to this does so to the rounding of float32."""


def distance_to(region: Region, x: Tensor, scale: Tensor, wanted: Tensor, solve: Solver) -> Tensor:
    """An upper bound on the distance from a settled `x` to the region; NaN or ∞ if none.

    `scale` is a typical length. Only the `wanted` samples prolong the search for an interior.
    """
    rows, curved = region.rows, region.curved
    if not curved and (edges := _longest_path(rows, x)):
        above, below, error = rows.room(x)
        return edges * largest(error - above.minimum(below)) * math.sqrt(rows.width)
    is_alone = len(curved) == 1 and not rows.size and curved[0].constraint.map is None
    if is_alone and region.lower.isinf().all() and region.upper.isinf().all():
        (only,) = curved
        w = curved[0].values(x)
        return norm(w - only.project(w)) + only.values_error(x) + only.projection_error(w)
    return _through_interior(Equalities(region), x, scale, wanted, solve)


def distance_holding(
    region: Region, is_pinned: Tensor, x: Tensor, scale: Tensor, wanted: Tensor, solve: Solver
) -> Tensor:
    """The same, to a point that has the `held` entries of `x`. None is assumed to exist."""
    equalities = Equalities(region.holding(is_pinned, x))
    # If the other entries span the equalities, they alone can meet them.
    solvable = equalities.rank == Equalities(region).rank
    distance = _through_interior(equalities, x, scale, wanted & solvable, solve)
    return distance.where(solvable, math.inf)


def _longest_path(rows: Rows, x: Tensor) -> int:
    """The most edges on a path if each row is one entry or a difference of two, and else 0."""
    entries = rows.matrix.matrix
    ones = torch.ones_like(x[:1])
    terms, sums = rows.apply(ones, LinearMap.abs), rows.apply(ones)
    if not (((entries == 0) | (entries.abs() == 1)).all() and (terms + sums.abs() <= 2).all()):
        return 0
    # A path keeps to entries that are a multiple of every lag apart.
    lags = rows.apply(ones.cumsum(-1))[terms == 2].long().unique().tolist()
    return math.ceil(rows.width / math.gcd(*lags)) if lags else 1


def _through_interior(
    equalities: Equalities, x: Tensor, scale: Tensor, wanted: Tensor, solve: Solver
) -> Tensor:
    region = equalities.region
    drift = equalities.distance(x)
    violation = (-_margins(region, x, drift)).clamp(min=0)
    distance = drift.where(largest(violation) == 0, math.inf)
    for fraction, size in _insets(x, scale):
        wanted = wanted & drift.isfinite() & ~distance.isfinite()
        if not wanted.any():
            break
        tightened = _tightened(region, x, fraction, size)
        inner = region.settle(solve(tightened, TOLERANCE).x.flatten(1))
        inner_drift = equalities.distance(inner)
        spare = _margins(region, inner, inner_drift, fraction * size)
        shares = (violation / (violation + spare)).where(violation != 0, 0)
        share = largest(shares.where(spare >= 0, math.inf))
        distance = (drift + share * (norm(inner - x) + drift + inner_drift)).where(wanted, distance)
    return distance * INFLATION


def _margins(region: Region, x: Tensor, drift: Tensor, reach: Tensor | None = None) -> Tensor:
    """Each inequality as a concave function that is 0 on it: its least within `drift` of `x`."""
    bounds = (region.upper - x, x - region.lower)
    margins = [(room - drift).where(region.free, math.inf) for room in bounds]
    *rooms, error = region.rows.room(x)
    error = error + region.row_gain * drift
    margins += [(room - error).masked_fill(region.rows.equal, math.inf) for room in rooms]
    for each in region.curved:
        gain = each.gain(region.free)
        margins.append(each.margin(x, None if reach is None else gain * reach) - gain * drift)
    return torch.cat(margins, -1)


def _insets(x: Tensor, scale: Tensor) -> Iterator[tuple[float, Tensor]]:
    """Ever smaller fractions of a size. At a cone's apex `x` has no size."""
    near = largest(x.abs())
    far = scale.masked_fill(scale == 0, 1)
    near = near.where(near > _AT_APEX * far, far)
    yield from ((fraction, near) for fraction in _OF_THE_POINT)
    yield from ((fraction, far) for fraction in _OF_THE_MOVE)


def _tightened(region: Region, x: Tensor, fraction: float, size: Tensor) -> Problem:
    """The projection of `x` onto the region, with each inequality near `x` moved inward."""
    shape = region.problem.z.shape
    axes = region.problem.axes
    rows = region.rows
    box = _narrowed(region.lower, region.upper, fraction * size)
    constraints = [Constraint(Interval(*[bound.view(shape) for bound in box]))]
    if rows.size:
        bounds = _narrowed(rows.lower, rows.upper, fraction * size * region.row_gain)
        # Equalities given in float32 may agree only to that precision. Their values at x do.
        values, terms = rows.apply(x), rows.apply(x.abs(), LinearMap.abs)
        met = rows.equal & ((values - rows.upper).abs() <= _MET * terms)
        interval = Interval(*[values.where(met, bound) for bound in bounds])
        constraints.append(Constraint(interval, rows.matrix._replace(axis=-axes, span=axes)))
    for each in region.curved:
        offset = each.offset(x) - fraction * each.inward(x, size * each.gain(region.free))
        constraints.append(each.constraint._replace(offset=offset.unflatten(-1, each.rows)))
    return Problem(Objective(x.view(shape)), constraints, axes)


def _narrowed(lower: Tensor, upper: Tensor, inset: Tensor) -> tuple[Tensor, Tensor]:
    inset = inset.minimum((upper - lower).clamp(min=0) / 4)
    return lower + inset, upper - inset
