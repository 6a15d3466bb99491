"""From a solver's point and multipliers to a `Solution`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.samples import choose
from ..model.limits import encode
from ..model.solution import Solution
from ..model.standard_form import StandardForm
from ..status import Status, has_point
from .acceptance import Certificate


class Candidate(NamedTuple):
    """What a solver proposes for a `StandardForm`: flat samples, in float64."""

    x: Tensor
    y: Tensor
    """The multipliers of the rows, and then of the curved sets."""
    bound_signs: Tensor
    """Per entry: positive at its upper bound, negative at its lower, or 0. A multiplier will do."""
    row_signs: Tensor
    """The same for each row."""

    def unless(self, is_replaced: Tensor, other: "Candidate") -> "Candidate":
        """With `other`'s samples where `is_replaced`."""
        pairs = zip(other, self, strict=True)
        return Candidate._make(torch.where(is_replaced[:, None], new, old) for new, old in pairs)


def certified_solution(
    certificate: Certificate, candidate: Candidate, tol: float, cycles: Tensor, z: Tensor
) -> Solution:
    """CONVERGED where the candidate passes the acceptance test, and MAX_CYCLES elsewhere."""
    candidate, is_optimal = certify(certificate, candidate, tol)
    status = ~is_optimal * Status.MAX_CYCLES.value
    return _assembled(certificate.form, candidate, status, cycles, z)


def certify(certificate: Certificate, candidate: Candidate, tol: float) -> tuple[Candidate, Tensor]:
    """The candidate, cleaned and exactly on its active bounds, and where it is then optimal."""
    x = on_active_bounds(certificate.form, candidate.x, candidate.bound_signs)
    clean, is_optimal = certificate.check(x, candidate.y, tol)
    return candidate._replace(x=clean.where(clean.abs() < math.inf, x)), is_optimal


def on_active_bounds(form: StandardForm, x: Tensor, signs: Tensor) -> Tensor:
    return torch.where(signs > 0, form.upper, torch.where(signs < 0, form.lower, x))


def as_solution(
    form: StandardForm, candidate: Candidate, status: Tensor, cycles: Tensor, z: Tensor
) -> Solution:
    """A sample that has no point gets no multipliers and no active set."""
    found = _assembled(form, candidate, status, cycles, z)
    is_kept = has_point(status)
    x, *rest = found[:4]
    return Solution._make([x, *[choose(is_kept, each, 0) for each in rest], status, cycles])


def _assembled(
    form: StandardForm, candidate: Candidate, status: Tensor, cycles: Tensor, z: Tensor
) -> Solution:
    """In the shape and dtype of `z`. An equality is active even if its multiplier is 0."""
    x, y, bound_signs, row_signs = candidate
    row_signs = torch.where(row_signs == 0, form.row_lower >= form.row_upper, row_signs.sign())
    bound_signs = torch.where(bound_signs == 0, form.lower == form.upper, bound_signs)
    if curved_size := y.shape[1] - form.rows.height:
        row_signs = torch.nn.functional.pad(row_signs, (0, curved_size))
    return Solution(
        x=x.to(z).view(z.shape),
        multipliers=y.to(z).contiguous(),
        active_rows=row_signs.to(torch.int8),
        active_limits=encode(bound_signs).view(z.shape),
        status=status,
        cycles=cycles,
    )
