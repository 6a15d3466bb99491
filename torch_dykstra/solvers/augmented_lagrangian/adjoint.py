"""The KKT system at the answer, solved with Newton's matrix and iterative refinement."""

import math
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...certificates.tolerances import ROUNDING
from ...linalg.kkt import factorise
from ...linalg.samples import any_on_host
from ...model.activity import BOXED
from ...model.problem import Problem
from ...model.solution import ActiveSet, Adjoint
from ...model.standard_form import stack
from .columns import everywhere, peak
from .curvature import coupling_of, damping_for, inverse_curvature, stiffness_of
from .penalties import LEAST_GAIN


class _Regularisation(NamedTuple):
    """Relative values of ε. Refinement removes their effect, but for angles below √ε."""

    rows: float
    curved: float


_STAGES = _Regularisation(1e-9, 1e-3), _Regularisation(1e-13, 1e-6), _Regularisation(1e-17, 1e-10)
"""A later one is tried only while a residual is left."""
_FEW, _CURVED_FOR_FEW = 64, 1e-4
"""So few unknowns need no conjugate gradients, and with this ε need only one factorisation."""
_DEPENDENT = 1e5
"""Times the square of the dtype's epsilon: the least ε of rows beside a curved set. Rows whose
angle is only the rounding of that dtype then count as dependent."""
_GOAL, _UNSOLVED, _LEAST_UNSOLVED = 256, 4096, 1e-6
"""Relative residuals in the dtype's epsilons, to aim for and to report; and the latter's floor."""
_GAIN = 0.1
"""A stage is kept only if it leaves this part of the residual. It costs digits of the answer."""
_MOST_REFINEMENTS, _REFINED = 5, 1e-2
"""Each gains a factor of about ε. They stop at this part of the goal, or of float64's."""


class _Iterate(NamedTuple):
    v: Tensor
    mu: Tensor
    residual: Tensor


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    system = _System(problem, active, g, h)
    eps = torch.finfo(g.dtype).eps
    goal = (ROUNDING if problem.curved else _GOAL * eps) * system.size
    v, mu = torch.zeros_like(system.g), torch.zeros_like(system.h)
    best = _Iterate(v, mu, torch.full_like(goal, math.inf))
    for stage in _STAGES:
        if problem.curved:
            stage = stage._replace(rows=max(stage.rows, _DEPENDENT * eps**2))
        if system.g.shape[-1] <= _FEW:
            stage = stage._replace(curved=min(stage.curved, _CURVED_FOR_FEW))
        found = system.refined(best, stage, _REFINED * goal.minimum(ROUNDING * system.size))
        is_better = (best.residual > goal) & (found.residual < _GAIN * best.residual)
        best = _Iterate._make(
            new.where(is_better, old) for new, old in zip(found, best, strict=True)
        )
        if not any_on_host(best.residual > goal):
            break
    v = best.v.where(system.is_finite, math.nan)
    mu = (best.mu / system.scales).where(system.is_finite | ~system.is_active, math.nan)
    is_unsolved = best.residual > max(_LEAST_UNSOLVED, _UNSOLVED * eps) * system.size
    return Adjoint(v.to(g.dtype).view(g.shape), mu.to(g.dtype), is_unsolved[:, 0])


class _System:
    """That of `Adjoint`, with unit rows. A sample whose `g` or `h` is not finite gets zeros."""

    def __init__(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> None:
        form = stack(problem)
        self.damping = damping_for(problem)
        finite_rows = form.rows.with_entries(form.rows.matrix.nan_to_num(0.0, 0.0, 0.0))
        self.rows, norms = finite_rows.unit_rows()
        self.certificate = Certificate(form._replace(rows=self.rows))
        self.curved = self.certificate.curved
        self.scales = torch.nn.functional.pad(
            norms.expand(len(g), -1), (0, self.curved.size), value=1
        )
        x = form.objective.z if active.x is None else active.x.flatten(1).double()
        self._linearise(x, active)

        g = g.flatten(1).double()
        h = torch.zeros_like(self.scales) if h is None else h * self.is_active / self.scales
        self.is_finite = everywhere(torch.cat([g, h], -1).isfinite())
        self.g = g.where(self.is_finite, 0)
        self.h = h.where(self.is_finite, 0)
        self.size = peak(torch.cat([self.g * self.slope, self.h], -1))

    def _linearise(self, x: Tensor, active: ActiveSet) -> None:
        height = self.rows.height
        slope = self.certificate.slope(x)
        self.slope = slope * (active.active_limits.flatten(1) & BOXED == 0)
        # A curved set's Jacobian knows whether it is active.
        marks = active.active_rows
        self.is_active = torch.cat([marks[:, :height] != 0, marks[:, height:] == 0], -1)
        row_gains = self.rows.square().apply(self.slope)
        self.row_gains = row_gains.where(row_gains > LEAST_GAIN, 1)
        self.curved_gains = self.curved.gain(slope)
        self.point = self.normal = x[:, :0]
        if self.curved.size and active.multipliers is not None:
            # One projection makes the point and its normal agree to rounding.
            w, kappa = self.certificate.shifted(x, active.multipliers[:, height:].double())
            self.point = self.curved.project(w)
            self.normal = (w - self.point) / kappa

    def refined(self, start: _Iterate, relative: _Regularisation, enough: Tensor) -> _Iterate:
        certificate, curved, height = self.certificate, self.curved, self.rows.height
        active_rows = self.is_active[:, :height]
        epsilon = relative.curved * self.curved_gains
        stiffness = stiffness_of(curved.jacobian(self.point + epsilon * self.normal), epsilon)
        diagonal = inverse_curvature(certificate, self.slope, self.damping)
        coupling = coupling_of(certificate, stiffness, epsilon)
        solve = factorise(
            self.rows, active_rows, diagonal, relative.rows * self.row_gains, coupling
        )

        v, mu, _ = start
        for refinements in count():
            nu = mu[:, height:]
            of_entries = self.g - self._hessian_times(v) - certificate.transpose(mu)
            of_entries = of_entries.where(self.slope > 0, 0)
            of_rows = active_rows * (self.h[:, :height] - self.rows.apply(v))
            of_curved = stiffness(curved.apply(v) - self.h[:, height:] + epsilon * nu) - nu
            residual = peak(torch.cat([of_entries * self.slope, of_rows, of_curved * epsilon], -1))
            is_refined = refinements > 0 and not any_on_host(~(residual <= enough))
            if is_refined or refinements == _MOST_REFINEMENTS:
                break
            dv, dmu = solve(of_entries - curved.transpose(of_curved), of_rows)
            v = v + dv
            mu = mu + torch.cat([dmu, of_curved + stiffness(curved.apply(dv))], -1)
        return _Iterate(v, mu, residual.nan_to_num(math.inf, math.inf))

    def _hessian_times(self, v: Tensor) -> Tensor:
        geometry = self.certificate.geometry
        return geometry.lift(v) if geometry.linear else v / self.slope
