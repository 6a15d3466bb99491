"""The distance to the equalities: their residual, over their least nonzero singular value."""

import math

import torch
from torch import Tensor

from ...linalg.dense import svdvals
from ...linalg.maps import LinearMap
from ...runtime.rounding import EPS
from .region import Region
from .rounding import norm

DENSE_ENTRIES = 2**23
"""The most entries in a matrix that is decomposed."""


class Equalities:
    """As unit rows, on the directions that the fixed entries, and symmetry, leave free."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.present = region.rows.equal & (region.row_gain != 0)
        self.singular_value, self.rank = self._spectra().split(1, -1)

    def distance(self, x: Tensor) -> Tensor:
        """At least the distance from `x` to the points that meet them all."""
        above, _, error = self.region.rows.room(x)
        residual = norm(((above.abs() + error) / self.region.row_gain).where(self.present, 0))
        return (residual / self.singular_value).where(residual != 0, 0)

    def _spectra(self) -> Tensor:
        region = self.region
        chosen = self.present.any(0)
        count, width = region.free.shape
        height = int(chosen.sum())
        if not 0 < height * width <= DENSE_ENTRIES:
            return region.lower.new_full((count, 2), math.nan if height else 0.0)
        rows = _chosen_rows(region.rows.matrix, chosen)
        owners = torch.arange(len(rows.matrix), device=chosen.device).expand(count)
        # Samples mostly share their equalities, and then one decomposition serves them all.
        keys = torch.cat([owners[:, None], self.present[:, chosen], region.free], -1)
        keys, inverse = keys.unique(dim=0, return_inverse=True)
        spectra = []
        for some in keys.split(DENSE_ENTRIES // (height * width)):
            owner, present, free = some.split([1, height, width], -1)
            matrix = rows.with_entries(rows.matrix[owner[:, 0]]).dense(width) * free[:, None]
            unit = (matrix / norm(matrix)).where(present[..., None] != 0, 0)
            spectra.append(_spectrum(region.symmetrized(unit)))
        return torch.cat(spectra)[inverse]


def _chosen_rows(rows: LinearMap, chosen: Tensor) -> LinearMap:
    if rows.indices is None:
        return LinearMap(rows.matrix[:, chosen])
    kept = chosen[rows.indices[0]]
    row, column = rows.indices[:, kept]
    indices = torch.stack([chosen.cumsum(0)[row] - 1, column])
    return LinearMap(rows.matrix[:, kept], indices, int(chosen.sum()))


def _spectrum(matrix: Tensor) -> Tensor:
    """A lower bound on the least singular value above rounding, and how many there are."""
    broken = ~matrix.isfinite().flatten(1).all(-1, keepdim=True)
    values = svdvals(matrix.nan_to_num(0.0, 0.0, 0.0))
    values = values - (max(matrix.shape[1:]) + 8) * EPS * values[:, :1].clamp(min=1)
    least = values.where(values > 0, math.inf).amin(-1)
    rank = (values > 0).sum(-1)
    return torch.stack([least, rank], -1).masked_fill(broken, math.nan)
