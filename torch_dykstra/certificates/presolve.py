"""What can be settled before the first step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.samples import any_on_host
from ..model.curved import Product
from ..model.mirror import Geometry, geometry_of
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

    def multiplier_scales(self) -> Tensor:
        """A multiplier of `form` is this times the caller's."""
        curved_size = sum(each.size for each in self.form.curved)
        return torch.nn.functional.pad(self.norms, (0, curved_size), value=1)


def presolve(form: StandardForm, slack: float) -> Presolved:
    """Limits that cross by no more than `slack` of their terms become an equality."""
    geometry, z = geometry_of(form.objective), form.objective.z
    form, norms = _with_unit_rows(form)
    is_not_finite = _is_not_finite(form, geometry, norms)

    floor, ceiling = (edge.expand_as(z) for edge in geometry.domain())
    lower, upper = form.lower.fmax(floor), form.upper.fmin(ceiling)
    # One zero can force the next, as it does along a monotone sequence.
    while not geometry.linear and any_on_host(is_zero := _forced_to_zero(form, floor, upper)):
        upper = upper.masked_fill(is_zero, 0)
    # The caller's own box must hold exactly. The bounds that curved sets imply are rounded.
    is_empty = _anywhere(z, lower > upper, lower == math.inf, upper == -math.inf)
    if form.curved:
        lower, upper = Product(form.curved).enclosure(*_with_single_rows(form, lower, upper))
    rows_cross = _cross(form.row_lower, form.row_upper, form.row_offset, slack)
    is_empty = is_empty | _anywhere(z, _cross(lower, upper, 0, slack), rows_cross)
    status = torch.where(is_empty, Status.INFEASIBLE.value, Status.MAX_CYCLES.value)
    status = status.masked_fill(is_not_finite, Status.NOT_FINITE)

    # The domain needs no bound to keep it. A sample that is settled keeps no limit at all.
    is_fixed = lower == upper
    is_settled = (status != Status.MAX_CYCLES)[:, None]
    box_lower = lower.where(is_fixed, form.lower.masked_fill(form.lower <= floor, -math.inf))
    box_upper = upper.where(is_fixed, form.upper.masked_fill(form.upper >= ceiling, math.inf))
    ready = form._replace(
        lower=box_lower.masked_fill(is_settled, -math.inf),
        upper=box_upper.masked_fill(is_settled, math.inf),
        row_lower=form.row_lower.minimum(form.row_upper).masked_fill(is_settled, -math.inf),
        row_upper=form.row_upper.masked_fill(is_settled, math.inf),
    )
    return Presolved(ready, norms, lower, upper, status)


def without_residues(form: StandardForm) -> tuple[StandardForm, Tensor]:
    """The form with 0 for each row bound that a cancellation left, and the samples that had one.

    Real data holds rows such as `Σ x = -3e-13` over `x ≥ 0`, which are empty only by rounding.
    """
    bounds = torch.stack(torch.broadcast_tensors(form.row_lower, form.row_upper))
    residue = is_residue(bounds, form.rows.norms())
    lower, upper = torch.where(residue, 0, bounds)
    return form._replace(row_lower=lower, row_upper=upper), residue.any(0).any(-1)


def _with_unit_rows(form: StandardForm) -> tuple[StandardForm, Tensor]:
    """Also returns the rows' lengths, which alone keep a trace of an entry that is not finite."""
    rows, norms = form.rows.unit_rows()
    scaled = form._replace(
        rows=rows.with_entries(rows.matrix.nan_to_num(0.0, 0.0, 0.0)),
        row_lower=form.row_lower / norms,
        row_upper=form.row_upper / norms,
        row_offset=form.row_offset / norms,
    )
    return scaled, norms


def _is_not_finite(form: StandardForm, geometry: Geometry, norms: Tensor) -> Tensor:
    """A NaN in a curved set shows in its projection of any point."""
    z, curved = form.objective.z, Product(form.curved)
    numbers = geometry.start, norms, curved.project(curved.values(torch.zeros_like(z)))
    limits = form.lower, form.upper, form.row_lower, form.row_upper
    return _anywhere(z, *[~each.isfinite() for each in numbers], *[each.isnan() for each in limits])


def _anywhere(z: Tensor, *masks: Tensor) -> Tensor:
    return torch.cat([mask.expand(len(z), -1) for mask in masks], -1).any(-1)


def _cross(lower: Tensor, upper: Tensor, offset: Tensor | float, slack: float) -> Tensor:
    terms = lower.abs() + upper.abs() + offset
    return (lower - upper > slack * terms) | (lower == math.inf) | (upper == -math.inf)


def _forced_to_zero(form: StandardForm, floor: Tensor, upper: Tensor) -> Tensor:
    """More entries that must be 0, in sums of positive terms that may not exceed 0.

    Such a row's multiplier would be infinite.
    """
    rows = form.rows

    def touches(entries: Tensor, among: Tensor) -> Tensor:
        return rows.with_entries(entries).apply(among.double()) > 0

    may_move = (floor != 0) | (upper != 0)
    may_rise = touches(rows.matrix.relu(), may_move)
    may_fall = touches((-rows.matrix).relu(), may_move)
    is_forcing = ((form.row_upper == 0) & ~may_fall) | ((form.row_lower == 0) & ~may_rise)
    is_forcing = is_forcing & ~touches(rows.matrix.abs(), floor != 0)
    return (rows.abs().transpose(is_forcing.double(), floor.shape) > 0) & (upper != 0)


def _with_single_rows(form: StandardForm, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds, with the zeros that rows of one entry add, as a zero variance may be given."""
    rows = form.rows
    lengths = rows.with_entries((rows.matrix != 0).double()).apply(torch.ones_like(lower))
    sets_zero = (lengths == 1) & (form.row_lower == 0) & (form.row_upper == 0)
    is_zero = rows.abs().transpose(sets_zero.double(), lower.shape) > 0
    return lower.where(~is_zero, lower.clamp(min=0)), upper.where(~is_zero, upper.clamp(max=0))
