"""Farkas's lemma: a proof that the constraints are empty, or that the objective has no minimum."""

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..runtime.rounding import EPS
from .acceptance import Certificate

_LEVER = 1e3


def proves_empty(
    certificate: Certificate, x: Tensor, ray: Tensor, lower: Tensor, upper: Tensor, precision: float
) -> Tensor:
    """Whether `ray · (L x' + b)` exceeds its support at every `x'` between these bounds.

    The rows must have unit length. The margin must outlast a rounding of the data to `precision`.
    """
    form, curved, height = certificate.form, certificate.curved, certificate.form.rows.height
    bound = torch.where(ray[:, :height] > 0, form.row_upper, form.row_lower)
    on_rows, bound = (
        torch.where(bound.isfinite(), ray[:, :height], 0),
        bound.nan_to_num(0.0, 0.0, 0.0),
    )
    gap = _dot(on_rows, form.rows.apply(x) - bound)
    terms = _dot(on_rows.abs(), certificate.sizes.apply(x.abs()) + bound.abs() + form.row_offset)
    rounding, normals = 64 * EPS * on_rows.abs().sum(-1, keepdim=True), ray[:, height:]
    if curved.size:
        normals, support, size = _supported(certificate, x, normals)
        gap = gap + _dot(normals, curved.values(x) - support)
        terms = terms + _dot(normals.abs(), size)
        rounding = rounding + 1e-11 * curved.transpose(normals.abs(), LinearMap.abs).sum(
            -1, keepdim=True
        )
    # What is left of Lᵀ ray must be taken up by the bounds.
    left = certificate.push(torch.cat([on_rows, normals], -1))
    left = left.masked_fill(left.abs() <= rounding, 0)
    corner = torch.where(left == 0, x, torch.where(left > 0, lower, upper))
    # A bound counts twice, as a row does by its value and its own bound.
    margin = max(precision, 64 * EPS) * (terms + 2 * _dot(left.abs(), corner.abs()))
    return gap + _dot(left, corner - x) > margin


def _supported(certificate: Certificate, x: Tensor, ray: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """True normals close to `ray`, the points at which they are, and the size of their error."""
    curved = certificate.curved
    point = curved.project(curved.values(x))
    size, length = curved.terms(x) + curved.largest(point), curved.largest(ray)
    lever = torch.where((length > 0) & (size > 0), _LEVER * size / length, 1)
    point = curved.apexes(point)
    # Pushing along the ray and projecting back climbs to the point that supports it.
    for _ in range(6):
        outside = point + lever * ray
        point = curved.project(outside)
    return (outside - point) / lever * (length > 0), point, size + 64 * curved.largest(point)


def proves_unbounded(
    certificate: Certificate, x: Tensor, ray: Tensor, precision: float = EPS
) -> Tensor:
    """Whether the objective falls for ever along `ray`, and no constraint ever objects.

    A curvature or a slope within a rounding to `precision` counts as none.
    """
    form, curved, geometry = certificate.form, certificate.curved, certificate.geometry
    ray = ray / ray.abs().amax(-1, keepdim=True)
    ray = ray.masked_fill(~(ray.abs() > 1e-9), 0)
    linear = form.objective.linear
    assert linear is not None
    falls = _dot(linear, ray) < -max(1e-9, 4 * precision) * _dot(linear.abs(), ray.abs())
    terms = _dot(ray.abs(), geometry.terms(ray) - geometry.terms(0 * ray))
    flat = _dot(ray, geometry.lift(ray)) <= max(16 * EPS, precision) * terms

    def recedes(move: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return (((move <= 1e-11) | upper.isinf()) & ((move >= -1e-11) | lower.isinf())).all(-1)

    free = recedes(ray, form.lower, form.upper)
    free = free & recedes(form.rows.apply(ray), form.row_lower, form.row_upper)
    if curved.size:
        near, move = curved.project(curved.values(x)), curved.apply(ray)
        distance = 1e12 * (1 + near.abs().amax(-1, keepdim=True))
        far = near + distance * move
        free = free & ((far - curved.project(far)).abs() <= 1e-14 * distance).all(-1)
    return falls & flat & free


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)
