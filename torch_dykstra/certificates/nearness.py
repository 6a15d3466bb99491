"""The looser test that grants INACCURATE, to a point of a problem too degenerate to polish.

Each constraint must hold on its own terms. Stationarity and the duality gap need only hold in norm.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.samples import peak
from .acceptance import SMALLEST, Certificate
from .graded_matrices import typical_size

_TOLERANCE = 1e-6
"""What an interior-point method still reaches on a degenerate problem."""
_TINY = 1e-2
"""Of a typical entry: the least that one counts for. All of it would excuse a small variable."""
_CANCELLED = 1e-4
"""Of its terms: the least that a sum counts for."""
_STEEPEST = 100
"""Of the largest linear cost: the most that the gradient's terms count for."""
_LEVER = 1e8
"""A point this far out along a normal projects to the normal's foot, with half the digits left."""


class _Judged(NamedTuple):
    """The rows, or the curved sets."""

    hold: Tensor
    multipliers: Tensor
    """Near the given ones, and dual feasible."""
    gap: Tensor
    """Their part of the duality gap."""


def is_near(certificate: Certificate, x: Tensor, y: Tensor, tol: float) -> Tensor:
    """`x` is first clipped to its bounds."""
    form = certificate.form
    tol = max(tol, _TOLERANCE)
    x = x.clamp(form.lower, form.upper)
    sizes = x.abs().maximum(_TINY * typical_size(x))

    holds, multipliers, gap = _judge_rows(certificate, x, sizes, y[:, : form.rows.height], tol)
    if form.curved:
        curved = _judge_curved_sets(certificate, x, sizes, y[:, form.rows.height :], tol)
        holds = holds & curved.hold & certificate.matrices_hold(x, sizes, torch.zeros_like(y), tol)
        multipliers = torch.cat([multipliers, curved.multipliers], -1)
        gap = gap + curved.gap
    is_optimal = _under_quadratic if certificate.geometry.linear else _under_entropy
    return holds & x.isfinite().all(-1) & is_optimal(certificate, x, multipliers, gap, tol)


def _judge_rows(
    certificate: Certificate, x: Tensor, sizes: Tensor, y: Tensor, tol: float
) -> _Judged:
    form = certificate.form
    values = form.rows.apply(x)
    nearest = values.clamp(form.row_lower, form.row_upper)
    terms = certificate.abs_rows.apply(sizes) + nearest.abs() + form.row_offset
    hold = ((values - nearest).abs() <= tol * terms).all(-1)
    bound = torch.where(y > 0, form.row_upper, form.row_lower)
    y = y.where(bound.isfinite(), 0)
    return _Judged(hold, y, (y * (bound.nan_to_num(0.0, 0.0, 0.0) - values)).abs().sum(-1))


def _judge_curved_sets(
    certificate: Certificate, x: Tensor, sizes: Tensor, y: Tensor, tol: float
) -> _Judged:
    curved = certificate.curved
    values, terms = curved.values(x), curved.terms(sizes)
    hold = (curved.largest(values - curved.project(values)) <= tol * terms).all(-1)
    lever = (_LEVER * terms / curved.largest(y)).nan_to_num(1.0, 1.0).clamp(min=SMALLEST)
    outside = values + lever * y
    support = curved.project(outside)
    normals = (outside - support) / lever
    return _Judged(hold, normals, (normals * (support - values)).sum(-1).abs())


def _under_quadratic(
    certificate: Certificate, x: Tensor, y: Tensor, gap: Tensor, tol: float
) -> Tensor:
    """`gap` is the part of the duality gap that is not the bounds'."""
    form, geometry = certificate.form, certificate.geometry
    terms = geometry.terms(x)
    from_constraints = certificate.transpose(y)
    residual = geometry.gradient(x) + from_constraints
    to_bound = torch.where(residual < 0, form.upper - x, x - form.lower)
    # An entry that its bound stops, as it does a masked one, excuses nothing else.
    counts = (to_bound > 0) | (residual.abs() <= terms / 2)
    scale = peak(terms * counts).maximum(peak(from_constraints))
    if (linear := form.objective.linear) is not None:
        # Far along a flat direction, the size of `x` must not excuse a slope that never ends.
        most = (_STEEPEST * peak(linear)).maximum(peak(from_constraints))
        scale = scale.where(most == 0, scale.minimum(most))

    # A residual that is too large to leave becomes a bound's multiplier, and adds to the gap.
    is_multiplier = residual.abs() > tol * scale[:, None]
    gap = gap + (residual.abs() * to_bound).where(is_multiplier, 0).sum(-1)
    # The residual that is left shifts the objective too. Beside a cone that is forgiven, since the
    # minimum may be reached only as x grows without end.
    if not form.curved:
        is_left = ~is_multiplier & (to_bound > tol * x.abs())
        gap = gap + (residual * x).where(is_left, 0).sum(-1).abs()
    # The gap is judged by the objective's quadratic and linear parts.
    parts = [x * geometry.lift(x), x * geometry.start, _CANCELLED * x.abs() * terms]
    return gap <= tol * sum((part * counts).sum(-1).abs() for part in parts)


def _under_entropy(
    certificate: Certificate, x: Tensor, y: Tensor, gap: Tensor, tol: float
) -> Tensor:
    """An entry near 0 has no digits of its logarithm, so stationarity is judged in `x`."""
    form, geometry = certificate.form, certificate.geometry
    minimiser = geometry.point(geometry.start - certificate.transpose(y))
    minimiser = minimiser.clamp(form.lower, form.upper)
    objective_terms = (x * (1 + (x.log() - geometry.start).abs())).nansum(-1)
    return (peak(x - minimiser) <= tol * peak(x)) & (gap <= tol * objective_terms)
