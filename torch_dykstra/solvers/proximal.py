"""A second opinion on a quadratic program whose flat directions are spoilt by rounding.

In float32 a singular Hessian gets eigenvalues just below 0, and the objective a slope along them,
so that as given it has no minimum. Proximal steps (Rockafellar 1976), with weights the size of that
rounding, tell such a slope from a true one: it moves them little, and a true one without end.

Two steps are taken. If they come to rest, the point faces the acceptance test; if not, the last
step faces the proof that there is no minimum. Both allow for the rounding of float32.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ..certificates.acceptance import Certificate
from ..certificates.infeasibility import proves_unbounded
from ..certificates.presolve import presolve
from ..linalg.maps import LinearMap
from ..linalg.samples import any_on_host, choose, peak, precise, total
from ..model.convexity import SINGLE, least_shift
from ..model.problem import Problem
from ..model.solution import Settings, Solution, picked, redone
from ..model.standard_form import StandardForm, stack
from ..runtime.backends import any_set
from ..status import Status
from . import host
from .links import as_rows
from .protocol import Functions, Solve, Solver

_AT_REST = 0.25
"""The most that the second step may be of the first. Along a true slope they are equal."""
_STIFFNESS = 8
"""The weights over the rounding, so that a slope which is only rounding stays within that."""
_COST_ROUNDING = 4 * SINGLE
"""Of a linear cost, or of each term of a product with the Hessian, which were computed."""
_ARTEFACT = 1e-4
"""The share of the objective beyond which an answer is the work of the Hessian's rounding."""


def solve(
    table_solve: Solve, problem: Problem, settings: Settings, is_rounded: Tensor | None
) -> Solution:
    """By the table, and by proximal steps where that is in doubt.

    `is_rounded` marks the samples whose Hessian `check_convex` passed only for its rounding.
    """
    found = table_solve(problem, settings)
    if problem.objective.hessian is None:
        return found
    is_single = settings.precision >= SINGLE
    if is_rounded is None and not (is_single and any_set(found.status)):
        return found
    status = found.status
    has_failed = (status == Status.MAX_CYCLES) | (status == Status.UNBOUNDED)
    has_failed |= status == Status.INACCURATE
    is_indefinite = torch.zeros_like(has_failed) | (False if is_rounded is None else is_rounded)
    is_artefact = is_indefinite & (status == Status.CONVERGED)
    is_artefact &= _rests_on_rounding(problem, found.x)
    is_doubted = (has_failed & (is_indefinite | is_single)) | is_artefact

    def again(some: Problem, samples: Tensor | slice) -> Solution:
        given = some, table_solve, settings._replace(start=None)
        second = host.run(_by_steps, *given) if host.is_needed(some) else _by_steps(*given)
        return _preferred(Solution._make(picked(found, samples)), second, is_indefinite[samples])

    return redone(found, is_doubted, problem, again)


def _rests_on_rounding(problem: Problem, x: Tensor) -> Tensor:
    """Whether the Hessian's rounding is a visible share of the objective at `x`.

    Negative curvature, however slight, drives a solver to distant bounds, or to a saddle.
    """
    z, _, _, hessian, linear, _ = problem.objective
    assert hessian is not None
    move = precise(x - z)
    linear_part = total(move * (0 if linear is None else linear))
    quadratic_part = total(move * hessian.apply(move).view(x.shape))
    rounding = SINGLE * total(hessian.diagonal() * move.flatten(1).square())
    return (rounding > _ARTEFACT * (linear_part.abs() + quadratic_part.abs())) & (linear_part != 0)


def _preferred(first: Solution, second: Solution, is_indefinite: Tensor) -> Solution:
    """Only the steps' ray counts for an indefinite Hessian, and only the table's for any other.

    A Hessian that is definite as given has a minimum, however distant.
    """
    is_unproved = (first.status == Status.UNBOUNDED) & is_indefinite
    first = first._replace(status=first.status.masked_fill(is_unproved, Status.MAX_CYCLES))
    is_proved = (second.status == Status.UNBOUNDED) & is_indefinite
    return first.unless((second.status == Status.CONVERGED) | is_proved, second)


def _by_steps(problem: Problem, table_solve: Solve, settings: Settings) -> Solution:
    """The certificates know a rate limit only as rows."""
    steps = Functions(partial(_two_steps, table_solve))
    solver = as_rows(Solver("proximal steps", lambda _: True, steps.bind, has_adjoint=False))
    return solver.bind(problem).solve(problem, settings)


def _two_steps(table_solve: Solve, problem: Problem, settings: Settings) -> Solution:
    steps = _Steps(problem)
    form, z = steps.form, steps.form.objective.z
    first = table_solve(steps.problem_from(z), settings).x.flatten(1)
    found = table_solve(steps.problem_from(first), settings)
    x = found.x.flatten(1)
    is_solved = found.status == Status.CONVERGED
    is_at_rest = steps.are_at_rest(first - z, x - first)

    rounding = _COST_ROUNDING * max(z.shape[1], 2)
    clean, is_optimal = Certificate(form).check(x, found.multipliers, settings.slack, rounding)
    is_optimal &= is_solved & is_at_rest
    status = torch.where(is_optimal, Status.CONVERGED.value, Status.MAX_CYCLES.value)
    if problem.objective.linear is not None and any_on_host(is_moving := is_solved & ~is_at_rest):
        is_unbounded = is_moving & _proves_unbounded(form, x, x - first, settings)
        status = status.masked_fill(is_unbounded, Status.UNBOUNDED)
    return found._replace(x=choose(is_optimal, clean, x).view(found.x.shape), status=status)


class _Steps:
    """A step from `center` adds `Σ weights (x - center)² / 2` to the objective."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.form = stack(problem)
        z, _, _, hessian, linear, _ = self.form.objective
        assert hessian is not None
        self.hessian = hessian
        self.diagonal = hessian.diagonal()
        self.linear = torch.zeros_like(z) if linear is None else linear
        self.length = _typical_length(self.form)
        self.is_flat = (self.diagonal <= 0) & (self.linear != 0)
        """The entries that have a slope and no curvature."""
        self.weights = _STIFFNESS * least_shift(hessian) * (self.diagonal != 0)
        if any_on_host(self.is_flat):
            # With no curvature, a slope that is rounding moves an entry by less than that length.
            flat_weights = _COST_ROUNDING * self.linear.abs() / self.length
            self.weights = torch.where(self.is_flat, flat_weights, self.weights)

    def problem_from(self, center: Tensor) -> Problem:
        problem, z = self.problem, self.form.objective.z
        hessian = _plus_diagonal(self.hessian, self.weights)
        linear = self.linear - self.weights * (center - z)
        objective = problem.objective._replace(
            z=z.view(problem.z.shape),
            hessian=hessian._replace(axis=-problem.axes, span=problem.axes),
            linear=linear.reshape(problem.z.shape),
        )
        return Problem(objective, problem.constraints, problem.axes)

    def are_at_rest(self, first: Tensor, second: Tensor) -> Tensor:
        """Far along a true slope the gradient's terms excuse it, so the steps must tell."""
        diagonal, couplings = self.diagonal, self.hessian.abs()
        first, second = first.abs(), second.abs()
        # Each entry is compared with those that the Hessian ties it to, so no other can excuse it.
        has_shrunk = (diagonal * second <= _AT_REST * couplings.apply(first)).all(-1)
        roots = diagonal.clamp(min=0).sqrt()
        has_shrunk &= peak(roots * second) <= _AT_REST * peak(roots * first)
        # Where the objective is nearly at rest to begin with, the first step is rounding too.
        natural_sizes = (self.linear.abs() / diagonal).nan_to_num(0.0, 0.0, 0.0)
        is_rounding = (self.weights * second <= 2 * SINGLE * couplings.apply(natural_sizes)).all(-1)
        return (has_shrunk | is_rounding) & (~self.is_flat | (second <= self.length)).all(-1)


def _proves_unbounded(form: StandardForm, x: Tensor, step: Tensor, settings: Settings) -> Tensor:
    """The last step is the ray, but for the entries that are still settling towards a bound."""
    certificate = Certificate(presolve(form, settings.slack).form)
    ray = step.masked_fill(torch.where(step > 0, form.upper, form.lower).isfinite(), 0)
    assert form.objective.linear is not None
    # The step strays a little into the curved directions. At x those have no slope left to lend.
    slope = total(certificate.geometry.gradient(x) * ray)
    still_descends = slope < -_STIFFNESS * SINGLE * total((form.objective.linear * ray).abs())
    return still_descends & proves_unbounded(certificate, x, ray, SINGLE)


def _typical_length(form: StandardForm) -> Tensor:
    """The median distance from the origin to a bound, or 1 if none has any."""
    norms = form.rows.norms()
    bounds = (form.lower, form.upper, form.row_lower / norms, form.row_upper / norms)
    sizes = torch.cat([each.expand(len(form.objective.z), -1) for each in bounds], -1).abs()
    sizes = sizes.where((sizes > 0) & sizes.isfinite(), math.nan)
    return sizes.nanmedian(-1, keepdim=True).values.nan_to_num(1.0)


def _plus_diagonal(matrix: LinearMap, diagonal: Tensor) -> LinearMap:
    if matrix.indices is None:
        return matrix.with_entries(matrix.matrix + diagonal.diag_embed())
    places = torch.arange(matrix.height, device=diagonal.device).expand(2, -1)
    entries = torch.cat([matrix.matrix.expand(len(diagonal), -1), diagonal], -1)
    return matrix.with_entries(entries, torch.cat([matrix.indices, places], -1))
