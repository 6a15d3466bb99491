"""Conjugate gradients on the adjoint equation."""

import warnings

import torch
from torch import Tensor

from ..failures import ProjectionWarning
from .conditions import Conditions
from .loop import REVIEW_PERIOD
from .samples import look


def solve_adjoint(conditions: Conditions, right: Tensor) -> Tensor:
    """`μ = M a` where `(Q M + J) a = right`, each sample by itself.

    Dependent constraints make the system singular, but never inconsistent.
    """
    if not right.numel():
        return right.clone()
    samples, eps = conditions.system.samples, torch.finfo(right.dtype).eps
    unit = right.abs().amax(-1, keepdim=True)
    right = right / unit.masked_fill(unit == 0, 1)
    size, diagonal = _dot(right, right), conditions.diagonal()

    residual = conditions.normal(right)
    mu = best = torch.zeros_like(right)
    least = _dot(residual, residual)
    goal = (2 * conditions.system.noise * eps) ** 2 * size
    direction = residual / diagonal
    energy, running = _dot(residual, direction), least > goal
    patience, waited = 50 + 2 * min(right.shape[-1], 500), torch.zeros_like(least)
    for step in range(1, 20 * patience):
        if not (look(running) if step % REVIEW_PERIOD == 0 else samples.maybe(running)):
            break
        normal = conditions.normal(direction)
        image = conditions.normal(conditions.gram(normal) + direction - normal)
        curvature = _dot(direction, image)
        # A direction with no curvature is rounding error in the null space.
        running = running & (curvature > eps * _dot(direction, direction * diagonal))
        length = torch.where(running, energy / curvature, 0)
        mu, residual = mu.addcmul(length, normal), residual.addcmul(length, image, value=-1)
        error = _dot(residual, residual)
        better = running & (error < least)
        best, least = mu.where(better, best), error.where(better, least)
        waited = (waited + 1) * ~better
        running = running & (error > goal) & (waited < patience)
        scaled = residual / diagonal
        before, energy = energy, _dot(residual, scaled)
        direction = torch.where(running, scaled + energy / before * direction, 0)

    _check(least / size, eps)
    return best * unit


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _check(squared_residual: Tensor, eps: float) -> None:
    missed = squared_residual > 100 * eps
    if look(missed):
        worst = squared_residual[missed].max().sqrt()
        warnings.warn(
            f"the gradient of {int(missed.sum())} of {missed.numel()} samples is inexact: its "
            f"linear system kept a relative residual of {worst:.1e}. "
            "The constraints meet at a very narrow angle there; float64 may help",
            ProjectionWarning,
            stacklevel=2,
        )
