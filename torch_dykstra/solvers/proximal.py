"""A second opinion on a quadratic program whose flat directions are spoilt by rounding.

In float32 a singular Hessian gets eigenvalues just below 0, and the objective a slope along them,
so that as given it has no minimum. Proximal steps (Rockafellar 1976), with weights the size of that
rounding, tell such a slope from a true one: it moves them little, and a true one without end.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..certificates.acceptance import Certificate
from ..certificates.infeasibility import proves_unbounded
from ..certificates.presolve import presolve
from ..linalg.maps import LinearMap
from ..linalg.samples import any_on_host, peak, precise, total
from ..model.convexity import SINGLE, least_shift
from ..model.problem import Problem
from ..model.solution import Settings, Solution, picked, redone
from ..model.standard_form import StandardForm, stack
from ..runtime.backends import any_set
from ..status import Status
from . import host, table

_SETTLED = 0.25
"""The most that the second step may be of the first. Along a true slope they are equal."""
_STIFFNESS = 8
"""The weights over the rounding, so that a slope which is only rounding stays within that."""
_ARTEFACT = 1e-4
"""The share of the objective beyond which an answer is the work of the Hessian's rounding."""


def solve(problem: Problem, settings: Settings, is_rounded: Tensor | None) -> Solution:
    """By the table, and by proximal steps where that is in doubt.

    `is_rounded` marks the samples whose Hessian `check_convex` passed only for its rounding.
    """
    found, is_single = table.solve(problem, settings), settings.precision >= SINGLE
    if problem.objective.hessian is None:
        return found
    if is_rounded is None and not (is_single and any_set(found.status)):
        return found
    status = found.status
    is_in_doubt = (status == Status.MAX_CYCLES) | (status == Status.UNBOUNDED)
    is_in_doubt |= status == Status.INACCURATE
    is_rounded = torch.zeros_like(is_in_doubt) | (False if is_rounded is None else is_rounded)
    is_in_doubt &= is_rounded | is_single
    is_in_doubt |= is_rounded & (status == Status.CONVERGED) & _is_far(problem, found.x)

    def again(some: Problem, samples: Any) -> Solution:
        given = some, settings._replace(start=None)
        second = host.run(_steps, *given) if host.is_needed(some) else _steps(*given)
        # A Hessian that is definite as given has a minimum, however distant.
        is_endless = (second.status == Status.UNBOUNDED) & is_rounded[samples]
        is_decided = (second.status == Status.CONVERGED) | is_endless
        first = Solution._make(picked(found, samples))
        is_unproved = (first.status == Status.UNBOUNDED) & is_rounded[samples]
        first = first._replace(status=first.status.masked_fill(is_unproved, Status.MAX_CYCLES))
        return first.unless(is_decided, second)

    return redone(found, is_in_doubt, problem, again)


def _is_far(problem: Problem, x: Tensor) -> Tensor:
    """Negative curvature, however slight, drives a solver to distant bounds, or to a saddle."""
    z, _, _, hessian, linear, _ = problem.objective
    assert hessian is not None
    move = precise(x - z)
    slope = 0 if linear is None else linear
    gain = total(move * slope).abs() + total(move * hessian.apply(move).view(x.shape)).abs()
    rounding = SINGLE * total(hessian.diagonal() * move.flatten(1).square())
    return (rounding > _ARTEFACT * gain) & (total(move * slope) != 0)


def _steps(problem: Problem, settings: Settings) -> Solution:
    """Two steps from `z`. They have converged only where they came to rest."""
    form, shape = stack(problem), problem.z.shape
    z, _, _, hessian, linear, _ = form.objective
    assert hessian is not None
    linear, diagonal = 0 * z if linear is None else linear, hessian.diagonal()
    weights, length = _STIFFNESS * least_shift(hessian) * (diagonal != 0), _typical_length(form)
    # With no curvature, a slope that is rounding moves an entry by less than a typical length.
    is_flat = (diagonal <= 0) & (linear != 0)
    if any_on_host(is_flat):
        weights = torch.where(is_flat, 4 * SINGLE * linear.abs() / length, weights)
    stiffened = _plus_diagonal(hessian, weights)._replace(axis=-problem.axes, span=problem.axes)

    def step(move: Tensor) -> tuple[Solution, Tensor]:
        pull = (linear - weights * move).expand_as(z).reshape(shape)
        goal = problem.objective._replace(z=z.view(shape), hessian=stiffened, linear=pull)
        found = table.solve(Problem(goal, problem.constraints, problem.axes), settings)
        return found, found.x.flatten(1) - z

    _, first = step(torch.zeros_like(z))
    found, second = step(first)
    drift, scales = (second - first).abs(), diagonal.clamp(min=0).sqrt()
    # Each entry is compared with those that the Hessian ties it to, so no other can excuse it.
    is_settled = diagonal * drift <= _SETTLED * hessian.abs().apply(first.abs())
    is_settled = (is_settled & (~is_flat | (drift <= length))).all(-1)
    is_settled &= peak(scales * drift) <= _SETTLED * peak(scales * first)
    # Where the objective is nearly at rest to begin with, the first step is rounding too.
    rounding = SINGLE * hessian.abs().apply((linear.abs() / diagonal).nan_to_num(0.0, 0.0, 0.0))
    is_settled |= ((weights * drift <= 2 * rounding) & (~is_flat | (drift <= length))).all(-1)
    is_solved = found.status == Status.CONVERGED
    status = torch.where(is_solved & is_settled, Status.CONVERGED.value, Status.MAX_CYCLES.value)
    if problem.objective.linear is not None and any_on_host(is_solved & ~is_settled):
        is_endless = _falls_for_ever(form, z + second, second - first, settings)
        status = status.masked_fill(is_solved & ~is_settled & is_endless, Status.UNBOUNDED)
    return found._replace(status=status)


def _falls_for_ever(form: StandardForm, x: Tensor, ray: Tensor, settings: Settings) -> Tensor:
    """The last step is the ray, but for the entries that are still settling towards a bound."""
    is_stopped = torch.where(ray > 0, form.upper, form.lower).isfinite()
    certificate = Certificate(presolve(form, settings.slack).form)
    ray, linear = ray.masked_fill(is_stopped, 0), form.objective.linear
    assert linear is not None
    # The step strays a little into the curved directions. At x those have no slope left to lend.
    slope = total(certificate.geometry.gradient(x) * ray)
    falls = slope < -_STIFFNESS * SINGLE * total((linear * ray).abs())
    return falls & proves_unbounded(certificate, x, ray, SINGLE)


def _typical_length(form: StandardForm) -> Tensor:
    """The median distance from the origin to a bound, or 1 if none has any."""
    norms, count = form.rows.norms(), len(form.objective.z)
    bounds = (form.lower, form.upper, form.row_lower / norms, form.row_upper / norms)
    sizes = torch.cat([each.expand(count, -1) for each in bounds], -1).abs()
    sizes = sizes.where((sizes > 0) & sizes.isfinite(), math.nan)
    return sizes.nanmedian(-1, keepdim=True).values.nan_to_num(1.0)


def _plus_diagonal(matrix: LinearMap, diagonal: Tensor) -> LinearMap:
    if matrix.indices is None:
        return matrix.with_entries(matrix.matrix + diagonal.diag_embed())
    places = torch.arange(matrix.height, device=diagonal.device).expand(2, -1)
    entries = torch.cat([matrix.matrix.expand(len(diagonal), -1), diagonal], -1)
    return matrix.with_entries(entries, torch.cat([matrix.indices, places], -1))
