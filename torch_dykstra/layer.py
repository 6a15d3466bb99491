"""The layer and its functional forms: check, choose a route, solve, report."""

from dataclasses import asdict
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from . import failures, methods, polyhedron
from .autograd import is_opaque
from .backends import is_autocast, without_autocast
from .divergences import Divergence
from .options import DEFAULTS, Keywords, Options, parse
from .problem import Problem, check_divergence, check_sets
from .result import Result
from .sets.base import ConvexSet
from .solution import Solution
from .status import Status
from .warm_start import checked_duals, start_multipliers


class DykstraProjection(nn.Module):
    """Moves each sample to the nearest point that lies in every set.

    >>> layer = DykstraProjection(Box(-1.0, 1.0), Halfspaces(A, b))
    >>> x = layer(z)
    >>> x = layer(z, RateLimit(0.2, previous=u))  # more sets, for this call only

    `x` has the shape, dtype and device of `z`. It is differentiable in `z` and in every tensor
    of every set. The options are those of `solve`, but a failure raises by default.
    """

    divergence: Divergence | None

    def __init__(self, *sets: ConvexSet, **options: Unpack[Keywords]) -> None:
        super().__init__()
        check_sets(sets)
        self.sets = nn.ModuleList(sets)
        self.divergence, self.options = _read(options)

    def forward(self, z: Tensor, *more: ConvexSet) -> Tensor:
        return _project(Problem.checked(z, self._with(more), self.divergence), self.options, z)

    def solve(
        self,
        z: Tensor,
        *more: ConvexSet,
        warm_start: Result | None = None,
        history: bool = False,
        **options: Unpack[Keywords],
    ) -> Result:
        """The projection with its diagnosis. `options` replace the layer's, for this call."""
        divergence, chosen = self.divergence, self.options
        if options:
            divergence, chosen = _read({**asdict(chosen), "divergence": divergence, **options})
        problem = Problem.checked(z, self._with(more), divergence)
        return _solve(problem, chosen, z, warm_start, history)

    def _with(self, more: tuple[ConvexSet, ...]) -> tuple[Any, ...]:
        check_sets(more)
        return (*self.sets._modules.values(), *more)

    def extra_repr(self) -> str:
        chosen = asdict(self.options).items()
        return ", ".join(f"{name}={value!r}" for name, value in chosen if value != DEFAULTS[name])


def project(z: Tensor, *sets: ConvexSet, **options: Unpack[Keywords]) -> Tensor:
    """The nearest point to each sample of `z` that lies in every set.

    The options are those of `solve`, but a failure raises `ProjectionError` by default.
    """
    check_sets(sets)
    divergence, chosen = _read(options)
    return _project(Problem.checked(z, sets, divergence), chosen, z)


def solve(
    z: Tensor,
    *sets: ConvexSet,
    warm_start: Result | None = None,
    history: bool = False,
    **options: Unpack[Keywords],
) -> Result:
    """Project, and return the point with its status, duals and error bound.

    Args:
        warm_start: An earlier `Result` for the same shapes. It changes the time, not the answer.
        history: Whether to record every cycle.
        method: "auto", "dykstra", "fast_forward", "hybrid", "accelerated", "parallel" or "map".
        stop: "increments" or "distance", the two rules of Birgin and Raydan.
        tol: Relative to the sample's largest magnitude. 1e-9 in float64, else 1e-5.
        max_cycles: The budget, 10,000 by default.
        beta: The step size on the increments, for "dykstra".
        order: The order in which a cycle visits the sets, as their indices.
        divergence: What "nearest" means: `Euclidean`, `KL` or your own `Divergence`.
        gradient: "exact", "unrolled" or "surrogate".
        on_failure: "ignore" (the default here), "warn" or "raise".
    """
    check_sets(sets)
    divergence, chosen = _read(options)
    return _solve(Problem.checked(z, sets, divergence), chosen, z, warm_start, history)


def _read(keywords: Any) -> tuple[Divergence | None, Options]:
    divergence = keywords.pop("divergence", None)
    check_divergence(divergence)
    return divergence, parse(keywords)


def _project(problem: Problem, options: Options, z: Tensor) -> Tensor:
    solution, multipliers = _run(problem, options, None, False)
    x, status, cycles = solution[:3]
    on_failure = options.on_failure or "raise"
    if on_failure != "ignore":
        if is_opaque(x):
            x = failures.report_later(x, status, cycles, on_failure)
        elif failures.any_failed(status):
            failures.report(_result(problem, solution, multipliers, z), on_failure)
    return x if x.dtype == z.dtype else x.to(z.dtype)


def _solve(
    problem: Problem, options: Options, z: Tensor, warm_start: Result | None, history: bool
) -> Result:
    if not isinstance(history, bool):
        raise TypeError(f"history must be True or False, but got {history!r}")
    result = _result(problem, *_run(problem, options, warm_start, history), z)
    if options.on_failure in ("raise", "warn"):
        x, status, cycles = result.x, result.status, result.cycles
        if is_opaque(x):
            result.x = failures.report_later(x, status, cycles, options.on_failure)
        elif failures.any_failed(status):
            failures.report(result, options.on_failure)
    return result


def _result(problem: Problem, solution: Solution, multipliers: Tensor | None, z: Tensor) -> Result:
    result = Result(solution.x.to(z.dtype), solution.status, solution.cycles, solution.history)
    result._evidence = (problem.snapshot(), solution.x.detach().clone())
    if multipliers is None:
        result._known["duals"] = solution.duals
    else:
        result._multipliers = multipliers.detach()
    return result


def _run(
    problem: Problem, options: Options, warm_start: Result | None, history: bool
) -> tuple[Solution, Tensor | None]:
    """The solution, and with it the row multipliers if its duals are left to be computed."""
    options.check_order(len(problem.sets))
    z = problem.z
    if is_autocast(z):
        with without_autocast(z):
            return _run(problem, options, warm_start, history)
    if options.gradient != "surrogate":
        return _route(problem, options, warm_start, history)
    solution, multipliers = _route(Problem(z.detach(), *problem[1:]), options, warm_start, history)
    x = _with_surrogate(solution.x, solution.status, z, problem.axes)
    return Solution(x, *solution[1:]), multipliers


def _route(
    problem: Problem, options: Options, warm_start: Result | None, history: bool
) -> tuple[Solution, Tensor | None]:
    z, sets, divergence, axes = problem
    # Only the cycle loop has cycles to record, to unroll or to run out.
    wants_cycles = history or options.tol == 0 or options.gradient == "unrolled"
    parts = problem.polyhedra() if options.method == "auto" and not wants_cycles else None
    if parts is None:
        duals = None if warm_start is None else checked_duals(warm_start, problem)
        return methods.run(z, sets, divergence, options, axes, duals, history), None
    merged = polyhedron.intersect(parts, z)
    start = None if warm_start is None else start_multipliers(warm_start, problem, merged)
    tol, budget = options.tolerance(z.dtype), options.max_cycles
    found = polyhedron.project(z, merged, axes, tol, budget, start, problem.weights())
    return Solution(found.x, found.status, found.cycles, (), None), found.multipliers


def _with_surrogate(x: Tensor, status: Tensor, z: Tensor, axes: int) -> Tensor:
    """`x`, with `I - d dᵀ` as its Jacobian in `z`, where `d` is the unit vector along `z - x`."""
    dims = tuple(range(-axes, 0))
    sound = (status != int(Status.NOT_FINITE))[(..., *[None] * axes)] & z.isfinite()
    away = torch.where(sound, z - x, 0).detach()
    length = torch.linalg.vector_norm(away, dim=dims, keepdim=True)
    direction = away / torch.where(length > 0, length, 1)
    nudge = torch.where(sound, z - z.detach(), 0)
    return x + (nudge - direction * (direction * nudge).sum(dims, keepdim=True))
