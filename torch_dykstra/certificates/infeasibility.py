"""Farkas's lemma: a proof that the constraints are empty, or that the objective has no minimum."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..runtime.rounding import EPS
from .acceptance import Certificate
from .tolerances import EXACT, LEAST_DESCENT

_NORMAL_ERROR = 1e-11
"""Of a curved set's normal, which is a difference of two points, divided by the lever."""
_LEVER = 1e3
"""How far along a normal a point is moved before it is projected, in units of the set's terms."""
_ASCENT_STEPS = 6
"""Towards the point that supports a normal. Each gains about a factor of the lever."""
_SUPPORT_ERROR = 64
"""How many times its own size a supporting point counts for, since it took several projections."""
_RAY_NOISE = 1e-9
"""Of a ray's largest entry: a smaller one is taken for 0."""
_SLOPE_ROUNDINGS = 4
"""A slope must be this many roundings of the costs, which were themselves computed."""
_FLAT = 16 * EPS
"""Of the terms of `rayᵀ H ray`: the rounding of that product."""
_PARALLEL = 1e-11
"""A ray of length 1 that nears a unit row or a bound no faster than this runs along it."""
_FAR = 1e12
"""A ray recedes in a curved set if it is still inside, this many times the set's values away."""
_FAR_ROUNDING = 1e-14
"""Of that distance: how far outside the rounding of a projection may show it to be."""


class _Support(NamedTuple):
    normals: Tensor
    points: Tensor
    """Of the sets, at which those are normals."""
    terms: Tensor
    """The size on which the points are in error."""


def proves_empty(
    certificate: Certificate, x: Tensor, ray: Tensor, lower: Tensor, upper: Tensor, precision: float
) -> Tensor:
    """Whether `ray · (L x' + b)` exceeds its support at every `x'` between these bounds.

    `ray` holds multipliers, and its *support* is the most that it makes of any value in the sets.
    `x` need not be feasible: it is the point at which the sums, and so their terms, are taken.

    The rows must have unit length. The margin must outlast a rounding of the data to `precision`.
    """
    form, curved = certificate.form, certificate.curved
    on_rows, normals = ray[:, : form.rows.height], ray[:, form.rows.height :]
    bound = torch.where(on_rows > 0, form.row_upper, form.row_lower)
    on_rows = on_rows.where(bound.isfinite(), 0)
    bound = bound.nan_to_num(0.0, 0.0, 0.0)
    gap = _dot(on_rows, form.rows.apply(x) - bound)
    terms = _dot(on_rows.abs(), certificate.abs_rows.apply(x.abs()) + bound.abs() + form.row_offset)
    rounding = EXACT * on_rows.abs().sum(-1, keepdim=True)
    if curved.size:
        support = _support(certificate, x, normals)
        normals = support.normals
        gap = gap + _dot(normals, curved.values(x) - support.points)
        terms = terms + _dot(normals.abs(), support.terms)
        normal_terms = curved.transpose(normals.abs(), LinearMap.abs).sum(-1, keepdim=True)
        rounding = rounding + _NORMAL_ERROR * normal_terms

    # What is left of Lᵀ ray must be taken up by the bounds, at the corner where it is least.
    residual = certificate.transpose(torch.cat([on_rows, normals], -1))
    residual = residual.masked_fill(residual.abs() <= rounding, 0)
    corner = torch.where(residual == 0, x, torch.where(residual > 0, lower, upper))
    # A bound counts twice, as a row does by its value and its own bound.
    terms = terms + 2 * _dot(residual.abs(), corner.abs())
    return gap + _dot(residual, corner - x) > max(precision, EXACT) * terms


def _support(certificate: Certificate, x: Tensor, ray: Tensor) -> _Support:
    """True normals of the curved sets that are close to `ray`."""
    curved = certificate.curved
    point = curved.project(curved.values(x))
    size = curved.terms(x) + curved.largest(point)
    length = curved.largest(ray)
    lever = torch.where((length > 0) & (size > 0), _LEVER * size / length, 1)
    point = curved.apexes(point)
    # Moving along the ray and projecting back climbs to the point that supports it.
    for _ in range(_ASCENT_STEPS):
        outside = point + lever * ray
        point = curved.project(outside)
    normals = (outside - point) / lever * (length > 0)
    return _Support(normals, point, size + _SUPPORT_ERROR * curved.largest(point))


def proves_unbounded(
    certificate: Certificate, x: Tensor, ray: Tensor, precision: float = EPS
) -> Tensor:
    """Whether the objective falls for ever along `ray`, and no constraint ever objects.

    A curvature or a slope within a rounding to `precision` counts as none.
    """
    form, geometry = certificate.form, certificate.geometry
    linear = form.objective.linear
    assert linear is not None
    ray = ray / ray.abs().amax(-1, keepdim=True)
    ray = ray.masked_fill(~(ray.abs() > _RAY_NOISE), 0)

    least_descent = max(LEAST_DESCENT, _SLOPE_ROUNDINGS * precision) * _dot(linear.abs(), ray.abs())
    descends = _dot(linear, ray) < -least_descent
    curvature_terms = _dot(ray.abs(), geometry.terms(ray) - geometry.terms(0 * ray))
    is_flat = _dot(ray, geometry.lift(ray)) <= max(_FLAT, precision) * curvature_terms
    recedes = _recedes(ray, form.lower, form.upper)
    recedes = recedes & _recedes(form.rows.apply(ray), form.row_lower, form.row_upper)
    if certificate.curved.size:
        recedes = recedes & _recedes_in_curved_sets(certificate, x, ray)
    return descends & is_flat & recedes


def _recedes(move: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    stays_below = (move <= _PARALLEL) | upper.isinf()
    stays_above = (move >= -_PARALLEL) | lower.isinf()
    return (stays_below & stays_above).all(-1)


def _recedes_in_curved_sets(certificate: Certificate, x: Tensor, ray: Tensor) -> Tensor:
    curved = certificate.curved
    near = curved.project(curved.values(x))
    distance = _FAR * (1 + near.abs().amax(-1, keepdim=True))
    far = near + distance * curved.apply(ray)
    return ((far - curved.project(far)).abs() <= _FAR_ROUNDING * distance).all(-1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)
