"""A matrix inequality whose rows are in different units, judged entry by entry.

A curved set's residual is measured against its largest entry, which would excuse any error in a row
of small units. `M ⪰ 0` just when `D M D ⪰ 0`, so the test is made again on that matrix, with the
diagonal `D` that gives every row of `M = L x + b` the same unit.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..linalg.samples import any_on_host, peak
from ..model.curved import Curved
from .tolerances import ROUNDING

_GRADED = 64
"""Diagonal entries whose units are within this factor are judged well enough by the largest."""
_NOISE = 1e-9
"""Of the largest entry: what an interior-point method leaves of a zero."""


def hold_entry_by_entry(
    matrices: Curved,
    x: Tensor,
    sizes: Tensor,
    normals: Tensor,
    slope_at: Callable[[Tensor], Tensor],
    tol: float | Tensor,
) -> Tensor:
    """Per sample. The other arguments are those of `Certificate.matrices_hold`."""
    holds = x.new_ones(len(x), dtype=torch.bool)
    if matrices.constraint.map is None:  # Every entry has the unit of x.
        return holds
    units = _units(matrices, x)
    if not any_on_host(matrices.largest(units) > _GRADED * units):
        return holds
    values = matrices.values(x) / units
    normals = normals * units
    terms = matrices.largest(_terms(matrices, sizes) / units)
    gain = matrices.largest(matrices.apply(slope_at(x), LinearMap.square) / units.square())
    kappa = torch.where(terms > 0, gain.fmin(terms / matrices.largest(normals)), gain)
    w = values + kappa * normals
    residuals = (values - matrices.project(w)).abs()
    return (residuals <= tol * terms + ROUNDING * matrices.largest(w)).all(-1)


def typical_size(x: Tensor) -> Tensor:
    """Each sample's median magnitude, as a column, among the entries that are not noise."""
    sizes = x.abs().masked_fill(x.abs() <= _NOISE * peak(x)[:, None], math.nan)
    return sizes.nanmedian(-1, keepdim=True).values.nan_to_num(0.0)


def _units(matrices: Curved, x: Tensor) -> Tensor:
    """For each entry, the geometric mean of the terms of its two diagonal entries.

    These are taken at a typical `x`, so that an entry which happens to vanish keeps its unit.
    """
    order = matrices.shape[-1]
    terms = _terms(matrices, typical_size(x).expand_as(x))
    diagonal = terms.unflatten(-1, (-1, order, order)).diagonal(0, -2, -1)
    diagonal = diagonal.where(diagonal > 0, diagonal.amax(-1, keepdim=True))
    roots = diagonal.where(diagonal > 0, 1).sqrt()
    return (roots[..., :, None] * roots[..., None, :]).flatten(1)


def _terms(matrices: Curved, sizes: Tensor) -> Tensor:
    return matrices.apply(sizes, LinearMap.abs) + matrices.offset(sizes).abs()
