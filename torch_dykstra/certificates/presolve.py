"""What can be settled before the first step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..linalg.samples import any_on_host
from ..model.curved import Product
from ..model.mirror import geometry_of
from ..model.standard_form import StandardForm, is_residue
from ..status import Status


class Presolved(NamedTuple):
    form: StandardForm
    """With unit rows, and with equal bounds on each entry that has only one possible value."""
    norms: Tensor
    """What each row was divided by."""
    lower: Tensor
    upper: Tensor
    """With `lower`: the tightest bounds that the sets and the objective's domain imply."""
    status: Tensor
    """MAX_CYCLES where there is still a problem to solve."""


def presolve(form: StandardForm, slack: float) -> Presolved:
    geometry, curved, z = geometry_of(form.objective), Product(form.curved), form.objective.z
    rows, norms = form.rows.unit_rows()
    low, high, offset = (each / norms for each in form[4:7])
    origin = torch.zeros_like(z)
    finite = [geometry.start, norms, curved.project(curved.values(origin))]
    spoilt = _anywhere(
        z, *[~t.isfinite() for t in finite], *[t.isnan() for t in (*form[1:3], low, high)]
    )
    rows = rows.with_entries(rows.matrix.nan_to_num(0.0, 0.0, 0.0))

    floor, ceiling = (edge.expand_as(z) for edge in geometry.domain())
    lower, upper = form.lower.fmax(floor), form.upper.fmin(ceiling)
    # One zero can force the next, as it does along a monotone sequence.
    while not geometry.linear and any_on_host(
        forced := _forced_to_zero(rows, low, high, floor, upper) & (upper != 0)
    ):
        upper = upper.masked_fill(forced, 0)
    crossed = _anywhere(z, lower > upper, lower == math.inf, upper == -math.inf)
    if form.curved:
        lower, upper = curved.enclosure(*_with_single_rows(rows, low, high, lower, upper))
    # Limits that cross by a rounding error are an equality. Only the caller's own box must hold.
    apart = [_apart(lower, upper, 0, slack), _apart(low, high, offset, slack)]
    status = torch.where(
        crossed | _anywhere(z, *apart), Status.INFEASIBLE.value, Status.MAX_CYCLES.value
    )
    status = status.masked_fill(spoilt, Status.NOT_FINITE)

    idle, fixed = (status != Status.MAX_CYCLES)[:, None], lower == upper
    box = (
        torch.where(fixed, lower, form.lower.masked_fill(form.lower <= floor, -math.inf)),
        torch.where(fixed, upper, form.upper.masked_fill(form.upper >= ceiling, math.inf)),
    )
    (box_lower, low), (box_upper, high) = (
        [each.masked_fill(idle, far) for each in pair]
        for pair, far in (((box[0], low.minimum(high)), -math.inf), ((box[1], high), math.inf))
    )
    ready = StandardForm(form.objective, box_lower, box_upper, rows, low, high, offset, form.curved)
    return Presolved(ready, norms, lower, upper, status)


def without_residues(form: StandardForm) -> tuple[StandardForm, Tensor]:
    """The form with 0 for each row bound that a cancellation left, and the samples that had one.

    Real data holds rows such as `Σ x = -3e-13` over `x ≥ 0`, which are empty only by rounding.
    """
    bounds = torch.stack(torch.broadcast_tensors(form.row_lower, form.row_upper))
    residue = is_residue(bounds, form.rows.norms())
    lower, upper = torch.where(residue, 0, bounds)
    return form._replace(row_lower=lower, row_upper=upper), residue.any(0).any(-1)


def _anywhere(z: Tensor, *masks: Tensor) -> Tensor:
    return torch.cat([mask.expand(len(z), -1) for mask in masks], -1).any(-1)


def _apart(lower: Tensor, upper: Tensor, offset: Tensor | float, slack: float) -> Tensor:
    gap, terms = lower - upper, lower.abs() + upper.abs() + offset
    return (gap > slack * terms) | (lower == math.inf) | (upper == -math.inf)


def _forced_to_zero(
    rows: LinearMap, low: Tensor, high: Tensor, floor: Tensor, upper: Tensor
) -> Tensor:
    """Where a sum of positive terms may not exceed 0, its multiplier would be infinite."""
    live = ((floor != 0) | (upper != 0)).double()
    rising, falling, signed = (
        rows.with_entries(each).apply(among) > 0
        for each, among in (
            (rows.matrix.relu(), live),
            ((-rows.matrix).relu(), live),
            (rows.matrix.abs(), (floor != 0).double()),
        )
    )
    forcing = ~signed & (((high == 0) & ~falling) | ((low == 0) & ~rising))
    return rows.abs().transpose(forcing.double(), floor.shape) > 0


def _with_single_rows(
    rows: LinearMap, low: Tensor, high: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """The bounds, with the zeros that rows of one entry add, as a zero variance may be given."""
    single = rows.with_entries((rows.matrix != 0).double()).apply(torch.ones_like(lower)) == 1
    zero = rows.abs().transpose((single & (low == 0) & (high == 0)).double(), lower.shape) > 0
    return lower.where(~zero, lower.clamp(min=0)), upper.where(~zero, upper.clamp(max=0))
