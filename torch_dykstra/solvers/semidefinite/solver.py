"""The method as a row of the table: from its last iterate to a `Solution`, and the adjoint."""

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...certificates.candidate import Candidate, as_solution
from ...certificates.tolerances import ROUNDING
from ...linalg.dense import symmetric
from ...linalg.samples import any_on_host, choose, peak
from ...model.limits import decode
from ...model.problem import Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...model.standard_form import StandardForm, stack, stack_matrices
from ...status import Status
from ..protocol import Bound, Solver
from .newton import Iterate, maximise
from .rows import Rows
from .spectrum import Spectrum

_LOOSEST = 1e-9
"""Where the sets only touch, x is off by the root of the residual, so a looser tol is ignored."""
_UNSOLVED = 1e-8
"""A relative residual of the adjoint beyond this means that its system is singular."""


def applies(problem: Problem) -> bool:
    if not problem.plain or problem.axes != 2 or problem.rates or len(problem.curved) != 1:
        return False
    cone = problem.curved[0]
    return cone.map is None and cone.set.kind == "PositiveSemidefinite"


class Semidefinite(Bound):
    def __init__(self, problem: Problem) -> None:
        self.matrix = stack_matrices(problem)

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        rows = Rows(problem, self.matrix)
        z = problem.z.double()
        tol = settings._replace(tol=min(settings.tol, _LOOSEST)).slack
        last, steps = maximise(rows, z, tol, settings.max_cycles)
        candidate = _candidate(rows, z, last)
        form = stack(problem, self.matrix)
        is_optimal = _passes(rows, form, candidate, tol) & (last.error() <= tol)
        status = torch.where(is_optimal, Status.CONVERGED.value, Status.MAX_CYCLES.value)
        return as_solution(form, candidate, status, steps, problem.z)

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        """`v = J (g - Aᵀμ) + (I - J) h`, with the μ that puts the active rows where `h` says."""
        assert active.x is not None and active.multipliers is not None
        rows = Rows(problem, self.matrix)
        count = len(g)
        height = self.matrix.height
        normal = active.multipliers[:, height:].reshape(g.shape)
        spectrum = Spectrum.of(symmetric(active.x.double() + rows.offset + normal) * rows.live)
        jacobian = spectrum.jacobian()
        hessian = rows.hessian(spectrum)
        activity = rows.join(decode(active.active_limits), active.active_rows[:, :height], count)

        gradient = g.double()
        h = gradient.new_zeros(count, height + rows.order**2) if h is None else h.double()
        on_cone = h[:, height:].reshape(g.shape)
        wanted = rows.join(torch.zeros_like(gradient), h[:, :height] / rows.lengths, count)

        def respond(to: Tensor) -> Tensor:
            return on_cone + jacobian(symmetric(to - on_cone) * rows.live) * rows.live

        scale = (peak(gradient) + peak(h))[:, None] * hessian.diagonal.sqrt() + wanted.abs()
        goal = rows.apply(respond(gradient)) - wanted
        y = hessian.solve(activity != 0, 0.0, goal, ROUNDING * scale)
        rest = gradient - rows.transpose(y)
        v = respond(rest)
        is_met = (rows.apply(v) - wanted).abs() <= _UNSOLVED * scale
        v = v.masked_fill(active.active_limits != 0, 0)
        mu = torch.cat([rows.split(y)[1] / rows.lengths, (rest - v).flatten(1)], 1)
        return Adjoint(v.to(g), mu.to(g), ((activity != 0) & ~is_met).any(1))


def _candidate(rows: Rows, z: Tensor, last: Iterate) -> Candidate:
    """It is symmetric, and on its active bounds bit for bit."""
    on_entries, on_rows = rows.split(last.activity)
    lower, upper = (bound.view(-1, rows.order, rows.order) for bound in rows.box)
    is_inside = (last.spectrum.values[:, 0] >= 0) & (peak(last.y) == 0) & (peak(rows.live - 1) == 0)
    x = choose(is_inside, symmetric(z), symmetric(last.point) - rows.offset)
    pins = torch.where(on_entries > 0, upper, lower)
    x = torch.where(on_entries != 0, pins, torch.where(on_entries.mT != 0, pins.mT, x))
    x = x.clamp(lower.mT, upper.mT).clamp(lower, upper)
    normal = z - x - rows.transpose(last.y)
    y = torch.cat([rows.split(last.y)[1] / rows.lengths, normal.flatten(1)], 1)
    return Candidate(x.flatten(1), y, on_entries.flatten(1), on_rows)


def _passes(rows: Rows, form: StandardForm, candidate: Candidate, tol: float) -> Tensor:
    """An entry that a variance of 0 fixes has no multiplier, so it is tested as a bound."""
    y = candidate.y
    is_fixed = (rows.live == 0).flatten(1)
    if any_on_host(is_fixed):
        fixed = -rows.offset.flatten(1)
        lower = torch.where(is_fixed, form.lower.maximum(fixed), form.lower)
        upper = torch.where(is_fixed, form.upper.minimum(fixed), form.upper)
        form = form._replace(lower=lower, upper=upper)
        y = y.masked_fill(torch.nn.functional.pad(is_fixed, (form.rows.height, 0)), 0)
    return Certificate(form).check(candidate.x, y, tol)[1]


SOLVER = Solver("semidefinite", applies, Semidefinite, is_kept=True)
