"""Which solver an exported problem gets, and the refusal of what has none."""

import math

import torch
from torch import Tensor

from ..linalg.samples import choose
from ..model.problem import QUADRATIC, Interval, Problem
from ..model.solution import Settings
from ..options import Options
from ..solvers.rate_limits import reference as rate_limits
from ..status import Status
from . import continuation, one_row
from .arithmetic import Arithmetic
from .outcome import Outcome, any_of, status_of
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
    problem, dtype = problem.without_empty_rows(), problem.z.dtype
    working = problem.map_tensors(Tensor.detach if _is_box(problem) else _widened)
    x, status, cycles = _solve_with_any_weights(working, settings)
    if not _is_box(problem):
        x = x.to(dtype)
        overflows = _per_sample(~x.isfinite(), problem) & (status == int(Status.CONVERGED))
        status = torch.where(overflows, int(Status.MAX_CYCLES), status)
    return Outcome(choose(status != int(Status.NOT_FINITE), x, math.nan), status, cycles)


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
    weights = weights.to(problem.z.dtype)
    usable = (weights > 0) & weights.isfinite()
    objective = problem.objective._replace(weights=torch.where(usable, weights, 1))
    x, status, cycles = _solve(Problem(objective, problem.constraints, problem.axes), settings)
    unusable, spoilt = (_per_sample(flags, problem) for flags in (~usable, weights.isnan()))
    return Outcome(x, status.maximum(status_of(unusable, spoilt, spoilt)), cycles)


def _is_box(problem: Problem) -> bool:
    return len(problem.bounds) == len(problem.constraints)


def _solve(problem: Problem, settings: Settings) -> Outcome:
    if problem.curved:
        return _closed_form(problem)
    # The old exporter takes arithmetic among tensors with no axes to be in float32.
    problem = problem.map_tensors(lambda tensor: tensor if tensor.ndim else tensor[None])
    if _is_box(problem):
        return _box(problem)
    arithmetic = Arithmetic.of(problem.z, settings)
    if not problem.rows and problem.plain:
        return _rate_limits(problem, arithmetic)
    if one_row.applies(problem):
        return one_row.solve(problem, arithmetic)
    return continuation.solve(problem, arithmetic, settings.max_cycles)


def _closed_form(problem: Problem) -> Outcome:
    z, convex = problem.z, problem.curved[0].set.module()
    x = convex.project(z)
    radius = getattr(convex, "radius", z.new_zeros(()))
    spoilt = _per_sample(~(z.isfinite() & x.isfinite()), problem)
    status = status_of(spoilt, _per_sample(radius.unsqueeze(-1) < 0, problem), spoilt)
    return Outcome(x, status, torch.ones_like(status))


def _box(problem: Problem) -> Outcome:
    """A clamp rounds nothing, so it needs no wider dtype."""
    z = problem.z
    lower, upper = filled(Interval(None, None), z)
    for bounds in problem.bounds:
        low, high = filled(Interval(*[t if t is None else t.to(z.dtype) for t in bounds]), z)
        lower, upper = lower.maximum(low), upper.minimum(high)
    # The old exporter would write `isfinite` and `clamp` with casts.
    x, spoilt = (
        z.maximum(lower).minimum(upper),
        ~(z.abs() < math.inf) | lower.isnan() | upper.isnan(),
    )
    spoilt, empty = (_per_sample(each, problem) for each in (spoilt, is_crossed(lower, upper)))
    status = status_of(empty, empty, spoilt)
    return Outcome(x, status, torch.ones_like(status))


def _rate_limits(problem: Problem, arithmetic: Arithmetic) -> Outcome:
    z, limits = problem.z, rate_limits.Limits.of(problem)
    x, _, status = rate_limits.project_with(z, limits, arithmetic.slack, arithmetic.far)
    status = status.reshape_as(z[..., 0, 0])  # A lone plan got an axis from the tolerances.
    status = status.flatten(z.ndim - problem.axes).amax(-1) if problem.axes > 2 else status
    return Outcome(x, status, torch.ones_like(status))


def _per_sample(flags: Tensor, problem: Problem) -> Tensor:
    return any_of(flags | torch.zeros_like(problem.z, dtype=torch.bool), problem.axes)
