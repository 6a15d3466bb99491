"""Which solver an exported problem gets, and the refusal of what has none."""

import math

import torch
from torch import Tensor

from ..linalg.samples import choose
from ..model.problem import QUADRATIC, Problem
from ..model.solution import Settings
from ..options import Options
from ..status import Status
from . import continuation, direct, one_row
from .arithmetic import Arithmetic
from .direct import CLOSED_FORMS
from .operations import any_in_sample, is_finite
from .outcome import Outcome, status_of


def solve(problem: Problem, options: Options, precision: float) -> Outcome:
    """A warm start is not used, since it never changes the answer."""
    if cause := _obstacle(problem, options):
        raise NotImplementedError(
            f"{cause} cannot be exported to ONNX. What can: polyhedral sets under Euclidean(), "
            f"with or without weights, or else a lone {', '.join(CLOSED_FORMS)} without weights"
        )
    settings = Settings(options.tolerance(problem.z.dtype), precision, options.max_cycles)
    problem = problem.without_empty_rows()
    working = problem.map_tensors(Tensor.detach if _is_box(problem) else _widened)
    x, status, cycles = _solve_with_any_weights(working, settings)
    if not _is_box(problem):
        x = x.to(problem.z.dtype)
        overflows = any_in_sample(~is_finite(x), problem) & (status == int(Status.CONVERGED))
        status = torch.where(overflows, int(Status.MAX_CYCLES), status)
    return Outcome(choose(status != int(Status.NOT_FINITE), x, math.nan), status, cycles)


def _obstacle(problem: Problem, options: Options) -> str | None:
    objective = problem.objective
    kinds = [each.set.kind for each in problem.curved]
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
    is_usable = (weights > 0) & is_finite(weights)
    objective = problem.objective._replace(weights=torch.where(is_usable, weights, 1))
    x, status, cycles = _solve(Problem(objective, problem.constraints, problem.axes), settings)
    is_unfinished = any_in_sample(~is_usable, problem)
    is_spoilt = any_in_sample(weights.isnan(), problem)
    return Outcome(x, status.maximum(status_of(is_unfinished, is_spoilt, is_spoilt)), cycles)


def _is_box(problem: Problem) -> bool:
    return len(problem.bounds) == len(problem.constraints)


def _solve(problem: Problem, settings: Settings) -> Outcome:
    if problem.curved:
        return direct.closed_form(problem)
    # The old exporter takes arithmetic among tensors with no axes to be in float32.
    problem = problem.map_tensors(lambda tensor: tensor if tensor.ndim else tensor[None])
    if _is_box(problem):
        return direct.box(problem)
    arithmetic = Arithmetic.of(problem.z, settings)
    if not problem.rows and problem.plain:
        return direct.rate_limits(problem, arithmetic)
    if one_row.applies(problem):
        return one_row.solve(problem, arithmetic)
    return continuation.solve(problem, arithmetic, settings.max_cycles)
