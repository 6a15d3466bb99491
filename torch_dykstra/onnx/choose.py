"""Which solver an exported problem gets, and the refusal of what has none."""

import math

import torch
from torch import Tensor

from ..linalg.samples import choose
from ..options import Options
from ..problem import QUADRATIC, Problem
from ..solution import Settings
from ..solvers import rate_limits
from ..status import Status
from . import conjugate_gradients, one_row
from .outcome import Outcome, status_of
from .rows import filled, is_crossed

CLOSED_FORMS = ("Ball", "L1Ball", "SecondOrderCone")


def solve(problem: Problem, options: Options, precision: float) -> Outcome:
    """A warm start is not used, since it never changes the answer."""
    if cause := _obstacle(problem, options):
        raise NotImplementedError(
            f"{cause} cannot be exported to ONNX. What can: polyhedral sets under Euclidean(), "
            f"with or without weights, or else a lone {', '.join(CLOSED_FORMS)} without weights"
        )
    settings = Settings(options.tolerance(problem.z.dtype), precision, options.max_cycles)
    wide = problem.without_empty_rows().map_tensors(_widened)
    x, status, cycles = _solve_with_any_weights(wide, settings)
    x = choose(status != int(Status.NOT_FINITE), x, math.nan)
    return Outcome(x.to(problem.z.dtype), status, cycles)


def _obstacle(problem: Problem, options: Options) -> str | None:
    objective, kinds = problem.objective, [each.set.kind for each in problem.curved]
    if options.method == "map" or options.tol == 0:
        return "method='map'" if options.method == "map" else "tol=0"
    if objective.kind != QUADRATIC:
        return "divergence=KL()"
    if objective.hessian is not None or objective.linear is not None:
        return "a Mahalanobis divergence or a quadratic program"
    if not kinds:
        return None
    if kinds[0] not in CLOSED_FORMS:
        return kinds[0]
    if problem.curved[0].map is not None:
        return f"{kinds[0]} inside a Preimage or a Part"
    if len(problem.constraints) > 1:
        return f"{kinds[0]} beside other sets"
    return None if problem.plain else f"{kinds[0]} with weights"


def _widened(tensor: Tensor) -> Tensor:
    return tensor.detach().double() if tensor.is_floating_point() else tensor


def _solve_with_any_weights(problem: Problem, settings: Settings) -> Outcome:
    """Weights are values, which an exporter cannot see. A sample with one of 0 is unfinished."""
    weights = problem.objective.weights
    if weights is None:
        return _solve(problem, settings)
    usable = (weights > 0) & weights.isfinite()
    objective = problem.objective._replace(weights=torch.where(usable, weights.double(), 1))
    x, status, cycles = _solve(Problem(objective, problem.constraints, problem.axes), settings)
    unusable, spoilt = (_per_sample(flags, problem) for flags in (~usable, weights.isnan()))
    return Outcome(x, status.maximum(status_of(unusable, spoilt, spoilt)), cycles)


def _solve(problem: Problem, settings: Settings) -> Outcome:
    if problem.curved:
        return _closed_form(problem)
    # The old exporter takes arithmetic among tensors with no axes to be in float32.
    problem = problem.map_tensors(lambda tensor: tensor if tensor.ndim else tensor[None])
    if not problem.rows and (problem.plain or problem.rates is None):
        return _limits(problem, settings)
    solver = one_row if one_row.applies(problem) else conjugate_gradients
    return solver.solve(problem, settings)


def _closed_form(problem: Problem) -> Outcome:
    z, convex = problem.z, problem.curved[0].set.module()
    x = convex.project(z)
    radius = getattr(convex, "radius", z.new_zeros(()))
    spoilt = _per_sample(~(z.isfinite() & x.isfinite()), problem)
    status = status_of(spoilt, _per_sample(radius.unsqueeze(-1) < 0, problem), spoilt)
    return Outcome(x, status, torch.ones_like(status))


def _limits(problem: Problem, settings: Settings) -> Outcome:
    z, limits = problem.z, rate_limits.Limits.of(problem)
    if problem.rates is None:
        lower, upper = filled(problem.box(), z)
        x, spoilt = z.clamp(lower, upper), ~z.isfinite() | lower.isnan() | upper.isnan()
        spoilt, empty = (_per_sample(each, problem) for each in (spoilt, is_crossed(lower, upper)))
        status = status_of(empty, empty, spoilt)
    else:
        x, _, status = rate_limits.project(z, limits, settings.slack)
        status = status.flatten(z.ndim - problem.axes).amax(-1) if problem.axes > 2 else status
    return Outcome(x, status, torch.ones_like(status))


def _per_sample(flags: Tensor, problem: Problem) -> Tensor:
    return (flags | torch.zeros_like(problem.z, dtype=torch.bool)).flatten(-problem.axes).any(-1)
