"""The KKT system at the answer, solved with Newton's matrix and iterative refinement."""

import math

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...linalg.kkt import factorise
from ...linalg.samples import any_on_host
from ...model.activity import BOXED
from ...model.problem import Problem
from ...model.solution import ActiveSet, Adjoint
from ...model.standard_form import stack
from .lagrangian import coupling_of, inverse_curvature
from .rounds import damping_for

_EPSILONS = ((1e-9, 1e-3), (1e-13, 1e-6), (1e-17, 1e-10))
"""For rows and for curved sets. Refinement removes their effect, but for angles below √ε."""
_FEW, _FOR_FEW = 64, 1e-4
"""So few unknowns need no conjugate gradients, and with this ε need only one factorisation."""


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    system = System(problem, active)
    aims = torch.zeros_like(system.scales) if h is None else h * system.held / system.scales
    force = g.flatten(1).double()
    sound = torch.cat([force, aims], -1).isfinite().all(-1, keepdim=True)
    force, aims = force.where(sound, 0), aims.where(sound, 0)
    size = _peak(torch.cat([force * system.slope, aims], -1))
    # Rows whose angle is only the rounding of the caller's dtype count as dependent.
    eps = torch.finfo(g.dtype).eps
    goal, least = (
        (1e-12 if problem.curved else 256 * eps) * size,
        1e5 * eps**2 * bool(problem.curved),
    )

    v, mu, miss = torch.zeros_like(force), torch.zeros_like(aims), torch.full_like(size, math.inf)
    for for_rows, for_curved in _EPSILONS:
        if force.shape[-1] <= _FEW:
            for_curved = min(for_curved, _FOR_FEW)
        v_new, mu_new, miss_new = system.refined(
            force, aims, v, mu, goal.clamp(max=1e-12 * size), max(for_rows, least), for_curved
        )
        better = (miss > goal) & (miss_new < 0.1 * miss)
        v, mu, miss = v_new.where(better, v), mu_new.where(better, mu), miss_new.where(better, miss)
        if not any_on_host(miss > goal):
            break
    v, mu = v.where(sound, math.nan), (mu / system.scales).where(sound | ~system.held, math.nan)
    unsolved = miss > max(1e-6, 4096 * eps) * size
    return Adjoint(v.to(g.dtype).view(g.shape), mu.to(g.dtype), unsolved[:, 0])


class System:
    def __init__(self, problem: Problem, active: ActiveSet) -> None:
        form, self.damping = stack(problem), damping_for(problem)
        clean = form.rows.with_entries(form.rows.matrix.nan_to_num(0.0, 0.0, 0.0))
        self.rows, norms = clean.unit_rows()
        self.certificate = certificate = Certificate(form._replace(rows=self.rows))
        self.curved, height = certificate.curved, self.rows.height
        x = form.objective.z if active.x is None else active.x.flatten(1).double()
        self.slope = certificate.slope(x) * (active.active_limits.flatten(1) & BOXED == 0)
        self.held = torch.cat(
            [active.active_rows[:, :height] != 0, active.active_rows[:, height:] == 0], -1
        )
        self.scales = torch.nn.functional.pad(
            norms.expand(len(x), -1), (0, self.curved.size), value=1
        )
        gains = self.rows.square().apply(self.slope)
        self.gains = torch.cat(
            [gains.where(gains > 1e-200, 1), self.curved.gain(certificate.slope(x))], -1
        )
        self.point = self.normal = x[:, :0]
        if self.curved.size and active.multipliers is not None:
            # One projection makes the point and its normal agree to rounding.
            w, kappa = certificate.shifted(x, active.multipliers[:, height:].double())
            self.point = self.curved.project(w)
            self.normal = (w - self.point) / kappa

    def refined(
        self,
        g: Tensor,
        h: Tensor,
        v: Tensor,
        mu: Tensor,
        goal: Tensor,
        for_rows: float,
        for_curved: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A better `v` and `μ`, and by how much they still miss."""
        certificate, curved, height = self.certificate, self.curved, self.rows.height
        epsilon = for_curved * self.gains[:, height:]
        jacobian = curved.jacobian(self.point + epsilon * self.normal)

        def stiffness(vectors: Tensor) -> Tensor:
            return (vectors - jacobian(vectors)) / epsilon

        diagonal = inverse_curvature(certificate, self.slope, self.damping)
        coupling, held = coupling_of(certificate, stiffness, epsilon), self.held[:, :height]
        solver = factorise(self.rows, held, diagonal, for_rows * self.gains[:, :height], coupling)
        for refinements in range(6):
            nu = mu[:, height:]
            defect = stiffness(curved.apply(v) - h[:, height:] + epsilon * nu) - nu
            force = (g - self._curvature(v) - certificate.transpose(mu)).where(self.slope > 0, 0)
            miss = held * (h[:, :height] - self.rows.apply(v))
            errors = _peak(torch.cat([force * self.slope, miss, defect * epsilon], -1))
            if refinements == 5 or (refinements and not any_on_host(~(errors <= 1e-2 * goal))):
                break
            dv, dmu = solver(force - curved.transpose(defect), miss)
            v, mu = v + dv, mu + torch.cat([dmu, defect + stiffness(curved.apply(dv))], -1)
        return v, mu, errors.nan_to_num(math.inf, math.inf)

    def _curvature(self, v: Tensor) -> Tensor:
        geometry = self.certificate.geometry
        return geometry.lift(v) if geometry.linear else v / self.slope


def _peak(values: Tensor) -> Tensor:
    return values.abs().amax(-1, keepdim=True)
