"""How far the constraints are from feasibility and complementarity, each beside its own terms."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...certificates.candidate import on_active_bounds
from ...certificates.tolerances import EXACT
from ...linalg.samples import any_on_host
from .columns import peak
from .lagrangian import Lagrangian, Point

TARGET = EXACT / 2
"""Of a constraint's terms. The caller's tolerance only serves where this is out of reach."""


class Residuals(NamedTuple):
    values: Tensor
    terms: Tensor
    norm: Tensor
    """For each sample, the largest that is above the target."""

    def within(self, tol: float) -> Tensor:
        return self.values <= tol * self.terms


def residuals_at(lagrangian: Lagrangian, point: Point, is_noise: Tensor) -> Residuals:
    """`is_noise` marks entries of `x`. A constraint that has no other terms counts as met."""
    certificate, form, curved = lagrangian.certificate, lagrangian.form, lagrangian.curved
    x, y = point.x, point.y
    of_rows, row_terms = certificate.row_residuals(x, y[:, lagrangian.of_rows])
    bound = on_active_bounds(form, x.clamp(form.lower, form.upper), y[:, lagrangian.of_bounds])
    projected = point.w - lagrangian.epsilon[:, lagrangian.of_curved] * y[:, lagrangian.of_curved]
    of_curved = curved.largest(curved.values(x) - projected)
    values = torch.cat([of_rows, (x - bound).abs(), of_curved], -1)
    terms = true_terms = torch.cat([row_terms, x.abs() + bound.abs(), curved.terms(x)], -1)

    if any_on_host(is_noise & (x != 0)):
        x = x.masked_fill(is_noise, 0)
        _, row_terms = certificate.row_residuals(x, y[:, lagrangian.of_rows])
        true_terms = torch.cat([row_terms, x.abs() + bound.abs(), curved.terms(x)], -1)
    values = values * (true_terms > 0)
    return Residuals(values, terms, peak(values * (values > TARGET * terms)))
