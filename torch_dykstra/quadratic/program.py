"""The two entrances for `min ½ uᵀ J u + qᵀ u` over the sets."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from ..autodiff import operator
from ..calls import failures, running
from ..calls.call import Call, check_sets
from ..certificates import breakdowns
from ..model.problem import Problem
from ..options import Keywords, Options, checked_count, parse
from ..result import Result
from ..runtime.backends import without_autocast
from ..runtime.private_torch import is_transformed, outside_dynamo
from ..sets.arguments import Values, as_tensor, fits
from ..sets.base import ConvexSet
from ..sets.user_written import check_tensors_are_known
from ..solvers.fast_gradient import FastGradient
from ..status import Status
from .hessian import Hessian, Product, curvature_of
from .result import QuadraticResult


def solve_qp(
    hessian: Any,
    linear: Values,
    *sets: ConvexSet,
    warm_start: Result | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Minimise `½ uᵀ J u + qᵀ u` over the intersection of the sets, exactly, for each sample.

    The answer is differentiable in the Hessian, the linear term and the sets. The result's
    `distance` is the objective, and its `duals` together account for `-(J u + q)`.

    Args:
        hessian: `J`, positive semidefinite, over the flattened sample: `(..., n, n)` and dense, or
            `(n, n)` and sparse (torch or SciPy). Only its symmetric part counts.
        linear: `q`, which gives `u` its shape, dtype and device.
        sets: The constraints.
        warm_start: An earlier `Result` for the same shapes. It changes the time, not the answer.
        options: `tol`, `max_cycles` and `on_failure`, as in `solve`, but a failure raises by
            default. An objective with no lower bound is one, with the status `UNBOUNDED`.
    """
    q, dtype = _read(linear, sets, options)
    if callable(hessian):
        raise TypeError("solve_qp's hessian must be a matrix; fast_gradient takes a function")
    chosen = parse({**options, "on_failure": options.get("on_failure") or "raise"})
    unfit = {
        "method": chosen.method != "auto",
        "gradient": chosen.gradient != "exact",
        "tol": chosen.tol == 0,
    }
    for name, is_unfit in unfit.items():
        if is_unfit:
            raise ValueError(
                f"{name}={getattr(chosen, name)!r} does not apply to solve_qp, which is exact and "
                "runs none of Dykstra's cycles. Leave it out, or use fast_gradient"
            )
    call = Call(torch.zeros_like(q), sets, Hessian(hessian), q)
    try:
        return running.diagnosis(call, chosen, dtype, warm_start, False)
    except ValueError as error:
        _speak_of_linear(error)
        raise


def fast_gradient(
    hessian: Values | Product,
    linear: Values,
    *sets: ConvexSet,
    start: Values | None = None,
    max_steps: int = 10_000,
    tol: float | None = None,
    eigenvalues: Sequence[Values] | None = None,
    **options: Any,
) -> QuadraticResult:
    """Minimise `½ uᵀ J u + qᵀ u` over the intersection of the sets, for each sample.

    The answer is differentiable in the Hessian, the linear term and the sets. The derivative is
    implicit, so its memory does not depend on the step count. `gradient="unrolled"` records the
    steps instead, which also gives second derivatives and serves `torch.func`.

    Args:
        hessian: `J`, positive definite: a matrix `(..., n, n)` over the flattened sample, or a
            function that returns `J u` for a batch `u`, treating each sample alone.
        linear: `q`, which gives `u` its shape, dtype and device.
        sets: The constraints.
        start: The first iterate, which need not be feasible. Zero by default.
        max_steps: The budget. The steps needed grow with the root of `J`'s condition number.
        tol: The error to allow, relative to the sample's largest magnitude: 1e-9 in float64 and
            1e-5 in float32 by default, but never below the condition number times the rounding
            error. `0` runs every step.
        eigenvalues: Bounds `(smallest, largest)` on the eigenvalues of `J`, shared or per sample.
            A function needs them, and for a matrix they save an eigendecomposition.
        options: Options of the projection, such as `method` and `max_cycles`. Each projection
            starts from the last one's duals. `on_failure` applies to the program as a whole and,
            as in `solve`, is `"ignore"` by default.
    """
    q, dtype = _read(linear, sets, options)
    if "warm_start" in options:
        raise TypeError("fast_gradient has no warm_start; pass the last answer as start=result.x")
    chosen = parse({**options, "tol": tol})
    budget = checked_count("max_steps", max_steps)
    _check_steps(chosen, len(sets))
    # The loop reads its own progress, so a compiler could only break it into pieces.
    run = _iterate_eagerly if torch.compiler.is_dynamo_compiling() else _iterate
    try:
        with without_autocast(q):
            x, status, steps = run(hessian, eigenvalues, Call(q, sets, None), start, chosen, budget)
    except ValueError as error:
        _speak_of_linear(error)
        raise
    status = breakdowns.narrowed(x, status, dtype)
    result = QuadraticResult(x.to(dtype), status, steps)
    if chosen.on_failure in ("raise", "warn") and failures.needs_report(status):
        failures.announce(result, _OUT_OF_STEPS, chosen.on_failure, stacklevel=3)
    return result


_OUT_OF_STEPS = (
    "fast_gradient stopped before it could vouch for the answer. Raise max_steps, loosen tol, "
    "or check that eigenvalues bounds the spectrum"
)


def _iterate(
    hessian: Values | Product,
    eigenvalues: Sequence[Values] | None,
    call: Call,
    start: Values | None,
    options: Options,
    max_steps: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """`call` holds the sets, and has the linear term for its point."""
    problem = call.problem()
    unrolled = options.gradient == "unrolled"
    if problem.user_written():
        check_tensors_are_known(problem)
    curvature, q = curvature_of(hessian, eigenvalues, call.z, problem.axes)
    loop = FastGradient(curvature, options.tolerance(q.dtype), max_steps)
    # Each projection keeps its implicit derivative: warm-started cycles are too few to unroll.
    inner = replace(options, tol=loop.projection_tol(), gradient="exact", on_failure=None)
    project = _WarmProjection(problem, inner, curvature.axes)
    offset = -loop.rate * q
    first = torch.zeros_like(q) if start is None else _first_iterate(start, q)
    with torch.set_grad_enabled(unrolled and torch.is_grad_enabled()):
        x, status, steps = loop.run(project, first, offset)
    if torch.is_grad_enabled() and not unrolled:
        learned = any(tensor.requires_grad for tensor in problem.flatten()[1])
        x = loop.with_derivative(project, x, status, offset, learned)
    return torch.where(curvature.spread(status == Status.NOT_FINITE), torch.nan, x), status, steps


_iterate_eagerly = outside_dynamo(_iterate)


class _WarmProjection:
    """The projection onto a problem's constraints, each time from the last one's multipliers."""

    def __init__(self, problem: Problem, options: Options, axes: int) -> None:
        self.problem = problem
        self.options = options
        self.joined = axes - problem.axes
        self.start: Sequence[Tensor] = ()

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        found, increments, _ = operator.solve(self.problem.projecting(z), self.options, self.start)
        if increments or found.multipliers.numel():
            self.start = [
                t.nan_to_num(0.0, 0.0, 0.0) for t in (found.multipliers, *(increments or ()))
            ]
        # The Hessian may join what the sets see as separate samples.
        return found.x, _worst(found.status.flatten(-self.joined)) if self.joined else found.status


def _worst(status: Tensor) -> Tensor:
    """INACCURATE has the highest number, but any failure outweighs it."""
    failure = status.masked_fill(status == Status.INACCURATE, 0).amax(-1)
    return failure.where(failure != 0, status.amax(-1))


def _read(linear: Values, sets: Sequence[ConvexSet], options: Any) -> tuple[Tensor, torch.dtype]:
    """The linear term in a working dtype, and the dtype that it came in."""
    q = as_tensor(linear, "linear")
    if not q.is_floating_point():
        raise TypeError(f"linear must have a floating-point dtype, but has {q.dtype}")
    if q.ndim == 0:
        raise ValueError("linear must have at least one axis, but is a single number")
    check_sets(sets)
    if options.pop("divergence", None) is not None:
        raise ValueError("divergence does not apply to a quadratic program, which has a hessian")
    return q if q.dtype == torch.float64 else q.float(), q.dtype


def _speak_of_linear(error: ValueError) -> None:
    """The sets call the point `z`, but here it has the shape of `linear`."""
    if error.args and isinstance(error.args[0], str):
        error.args = (re.sub(r"\bz\b", "linear", error.args[0]), *error.args[1:])


def _check_steps(options: Options, sets: int) -> None:
    options.check_order(sets)
    if options.method == "map":
        raise ValueError("method='map' does not find the nearest point, which fast_gradient needs")
    if options.gradient == "surrogate":
        raise ValueError("fast_gradient takes gradient='exact' or 'unrolled', not 'surrogate'")
    if options.gradient == "exact" and is_transformed():
        raise NotImplementedError(
            "fast_gradient's implicit derivative serves one ordinary backward pass; "
            "under torch.func or forward mode, pass gradient='unrolled'"
        )


def _first_iterate(start: Values, q: Tensor) -> Tensor:
    first = as_tensor(start, "start").to(q)
    if not fits(first.shape, q.shape):
        raise ValueError(
            f"start has shape {tuple(first.shape)}, but must broadcast to the shape of linear, "
            f"{tuple(q.shape)}"
        )
    # A start is only a hint, so the NaN of an earlier failure is no reason to fail again.
    return first.nan_to_num(0.0, 0.0, 0.0).expand_as(q)
