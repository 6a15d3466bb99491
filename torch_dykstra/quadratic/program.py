"""The entrance: check the program, run the loop, attach the derivative."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..arguments import Values, as_tensor, fits
from ..backends import without_autocast
from ..call import Call, check_sets
from ..layer import DykstraProjection
from ..options import parse
from ..sets.base import ConvexSet
from ..sets.user_written import check_tensors_are_known
from ..status import Status
from .curvature import Product, curvature_of
from .descent import Descent
from .nesterov import Nesterov
from .result import QuadraticResult, report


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
    given = as_tensor(linear, "linear")
    _check_arguments(given, max_steps, options)
    q = given if given.dtype == torch.float64 else given.float()
    outer = parse({"tol": tol, "on_failure": options.pop("on_failure", None)})
    # Each projection keeps its implicit derivative: warm-started cycles are too few to unroll.
    unrolled = parse({"gradient": options.pop("gradient", "exact")}).gradient == "unrolled"
    if not unrolled and _is_transformed():
        raise NotImplementedError(
            "fast_gradient's implicit derivative serves one ordinary backward pass; "
            "under torch.func or forward mode, pass gradient='unrolled'"
        )
    check_sets(sets)
    axes = max((member._span(q) for member in sets), default=1)
    if q.ndim < axes:
        raise ValueError(f"linear has shape {tuple(q.shape)}, but the sets act on {axes} axes")
    first = torch.zeros_like(q) if start is None else _first_iterate(start, q)

    with without_autocast(q):
        curvature = curvature_of(hessian, eigenvalues, q, axes)
        loop = Nesterov(curvature, outer.tolerance(q.dtype), int(max_steps))
        layer = DykstraProjection(*sets, tol=loop.projection_tol(), **options)
        descent = Descent(curvature, q, layer)
        with torch.set_grad_enabled(unrolled and torch.is_grad_enabled()):
            x, status, steps = loop.run(descent.step, first, descent.offset)
        if torch.is_grad_enabled() and not unrolled:
            check_tensors_are_known(Call(q, sets, None).problem())
            x = descent.attach_derivative(x, status, loop)
        x = torch.where(curvature.spread(status == Status.NOT_FINITE), torch.nan, x)

    result = QuadraticResult(x.to(given.dtype), status, steps)
    if outer.on_failure in ("raise", "warn"):
        report(result, outer.on_failure)
    return result


def _is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _first_iterate(start: Values, q: Tensor) -> Tensor:
    first = as_tensor(start, "start").to(q)
    if not fits(first.shape, q.shape):
        raise ValueError(
            f"start has shape {tuple(first.shape)}, but must broadcast to the shape of linear, "
            f"{tuple(q.shape)}"
        )
    # A start is only a hint, so the NaN of an earlier failure is no reason to fail again.
    return first.nan_to_num(0.0, 0.0, 0.0).expand_as(q)


def _check_arguments(linear: Tensor, max_steps: int, options: dict[str, Any]) -> None:
    if not linear.is_floating_point():
        raise TypeError(f"linear must have a floating dtype, but has {linear.dtype}")
    if linear.ndim == 0:
        raise ValueError("linear must have at least one axis, but is a single number")
    if isinstance(max_steps, bool) or not isinstance(max_steps, Integral):
        raise TypeError(f"max_steps must be an integer, but got {max_steps!r}")
    if max_steps < 1:
        raise ValueError(f"max_steps must be at least 1, but got {max_steps}")
    if "warm_start" in options:
        raise TypeError("fast_gradient has no warm_start; pass the last answer as start=result.x")
    if options.get("divergence") is not None:
        raise ValueError("divergence does not apply to fast_gradient: its steps are Euclidean")
    if options.get("method") == "map":
        raise ValueError("method='map' does not find the nearest point, which fast_gradient needs")
    if options.get("gradient") == "surrogate":
        raise ValueError("fast_gradient takes gradient='exact' or 'unrolled', not 'surrogate'")
