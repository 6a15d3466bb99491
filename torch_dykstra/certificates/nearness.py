"""The looser test that grants INACCURATE, to a point of a problem too degenerate to polish.

Each constraint must hold on its own terms. Stationarity and the duality gap need only hold in norm.
"""

import math

import torch
from torch import Tensor

from ..linalg.samples import peak
from .acceptance import Certificate

TOLERANCE = 1e-6
_NOISE = 1e-9
"""Of the largest entry: what an interior-point method leaves of a zero."""
_TINY = 1e-2
"""Of a typical entry: the least that one counts for. All of it would excuse a small variable."""
_CANCELLED = 1e-4
"""Of its terms: the least that a sum counts for."""
_STEEPEST = 100
"""Of the largest linear cost: the most that the gradient's terms count for."""
_LEVER = 1e8
"""A point this far out along a normal projects to the normal's foot, with half the digits left."""


def is_near(certificate: Certificate, x: Tensor, y: Tensor, tol: float) -> Tensor:
    """`x` is first clipped to its bounds."""
    form, curved, tol = certificate.form, certificate.curved, max(tol, TOLERANCE)
    x, height = x.clamp(form.lower, form.upper), form.rows.height
    sizes = x.abs().maximum(_TINY * _typical(x))

    values = form.rows.apply(x)
    nearest = values.clamp(form.row_lower, form.row_upper)
    terms = certificate.sizes.apply(sizes) + nearest.abs() + form.row_offset
    holds = ((values - nearest).abs() <= tol * terms).all(-1) & x.isfinite().all(-1)
    on_rows = y[:, :height]
    bound = torch.where(on_rows > 0, form.row_upper, form.row_lower)
    on_rows = on_rows.where(bound.isfinite(), 0)
    gap = (on_rows * (bound.nan_to_num(0.0, 0.0, 0.0) - values)).abs().sum(-1)

    normals = y[:, height:]
    if curved.size:
        values, terms = curved.values(x), curved.terms(sizes)
        holds = holds & (curved.largest(values - curved.project(values)) <= tol * terms).all(-1)
        lever = (_LEVER * terms / curved.largest(normals)).nan_to_num(1.0, 1.0).clamp(min=1e-300)
        outside = values + lever * normals
        support = curved.project(outside)
        normals = (outside - support) / lever
        gap = gap + (normals * (support - values)).sum(-1).abs()
    push = certificate.push(torch.cat([on_rows, normals], -1))
    is_optimal = _under_quadratic if certificate.geometry.linear else _under_entropy
    return holds & is_optimal(certificate, x, push, gap, tol)


def _under_quadratic(
    certificate: Certificate, x: Tensor, push: Tensor, gap: Tensor, tol: float
) -> Tensor:
    """`push` is `Lᵀ y`, and `gap` the part of the duality gap that is not the bounds'."""
    form, geometry, terms = certificate.form, certificate.geometry, certificate.geometry.terms(x)
    force = -geometry.gradient(x) - push
    room = torch.where(force > 0, form.upper - x, x - form.lower)
    # What its bound holds, as it does a masked entry, excuses nothing else.
    counts = (room > 0) | (force.abs() <= terms / 2)
    largest = peak(terms * counts).maximum(peak(push))
    if (linear := form.objective.linear) is not None:
        # Far along a flat direction, the size of `x` must not excuse a slope that never ends.
        most = (_STEEPEST * peak(linear)).maximum(peak(push))
        largest = largest.where(most == 0, largest.minimum(most))
    # A bound takes any force that is too large to leave, and the gap pays for it.
    is_carried = force.abs() > tol * largest[:, None]
    gap = gap + (force.abs() * room).where(is_carried, 0).sum(-1)
    # The force that is left shifts the objective too. Beside a cone that is forgiven, since the
    # minimum may be reached only as x grows without end.
    if not form.curved:
        gap = gap + (force * x).where(~is_carried & (room > tol * x.abs()), 0).sum(-1).abs()
    # The gap is judged by the objective's quadratic and linear parts.
    parts = [x * geometry.lift(x), x * geometry.start, _CANCELLED * x.abs() * terms]
    return gap <= tol * sum((part * counts).sum(-1).abs() for part in parts)


def _under_entropy(
    certificate: Certificate, x: Tensor, push: Tensor, gap: Tensor, tol: float
) -> Tensor:
    """An entry near 0 has no digits of its logarithm, so stationarity is judged in `x`."""
    form, geometry = certificate.form, certificate.geometry
    minimiser = geometry.point(geometry.start - push).clamp(form.lower, form.upper)
    value = (x * (1 + (x.log() - geometry.start).abs())).nansum(-1)
    return (peak(x - minimiser) <= tol * peak(x)) & (gap <= tol * value)


def _typical(x: Tensor) -> Tensor:
    sizes = x.abs().masked_fill(x.abs() <= _NOISE * peak(x)[:, None], math.nan)
    return sizes.nanmedian(-1, keepdim=True).values.nan_to_num(0.0)
