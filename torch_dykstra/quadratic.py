"""Strongly convex quadratic programs, by the fast gradient method over the projection."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias, cast

import torch
from torch import Tensor

from .arguments import Values, as_tensor, fits
from .failures import ProjectionError, ProjectionWarning
from .layer import DykstraProjection
from .options import parse
from .problem import check_sets
from .result import Result
from .sets.base import ConvexSet
from .status import Status

Product: TypeAlias = Callable[[Tensor], Tensor]
Step: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a point to the next one, with the status of its projection."""

# Plain integers, because comparing a tensor with an enum is slow.
_CONVERGED, _INFEASIBLE = int(Status.CONVERGED), int(Status.INFEASIBLE)
# Rounding leaves a step of about this many epsilons, relative to the iterate.
_STEP_ROUNDING = 2
# An answer that rounding makes less certain than this, relative to its size, is not converged.
_WORST_ACCURACY = 1e-2
# Asking an accelerator whether every sample has stopped makes the host wait for it.
_STEPS_PER_SYNCHRONISATION = 8


@dataclass(frozen=True, eq=False)
class QuadraticResult:
    """What `fast_gradient` found. Every field but `x` has the batch shape."""

    x: Tensor
    """The minimiser, with its graph; the last iterate where the steps ran out."""
    status: Tensor
    """`CONVERGED`, `MAX_CYCLES` (out of steps), `INFEASIBLE` or `NOT_FINITE`."""
    steps: Tensor
    """The steps that each sample took, one projection each."""

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED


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
    steps instead, which also gives second derivatives.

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
    check_sets(sets)
    axes = max((member._span(q) for member in sets), default=1)
    if q.ndim < axes:
        raise ValueError(f"linear has shape {tuple(q.shape)}, but the sets act on {axes} axes")
    first = torch.zeros_like(q) if start is None else _first_iterate(start, q)

    with torch.autocast(q.device.type, enabled=False):
        curvature = _curvature(hessian, eigenvalues, q, axes)
        loop = _Loop(curvature, outer.tolerance(q.dtype), int(max_steps))
        layer = DykstraProjection(*sets, tol=loop.projection_tol(), **options)
        descent = _Descent(curvature, q, layer)
        unrolled = options.get("gradient") == "unrolled"
        with torch.set_grad_enabled(unrolled and torch.is_grad_enabled()):
            x, status, steps = loop.run(descent.step, first, descent.offset)
        if torch.is_grad_enabled() and not unrolled:
            x = descent.attach_derivative(x, status, loop)
        x = torch.where(curvature.spread(status == Status.NOT_FINITE), torch.nan, x)

    result = QuadraticResult(x.to(given.dtype), status, steps)
    if outer.on_failure in ("raise", "warn"):
        _report(result, outer.on_failure)
    return result


class _Curvature(NamedTuple):
    """The Hessian. Its per-sample fields broadcast to the batch shape."""

    multiply: Product
    smallest: Tensor
    largest: Tensor
    finite: Tensor
    axes: int

    def condition(self) -> Tensor:
        return self.largest / self.smallest

    def worst_condition(self) -> float:
        condition = self.condition()
        return condition.max().item() if condition.numel() else 1.0

    def spread(self, per_sample: Tensor) -> Tensor:
        return per_sample[(..., *[None] * self.axes)]

    def norm(self, u: Tensor) -> Tensor:
        """In float64, since squares soon leave the range of float32."""
        return torch.linalg.vector_norm(u.detach().flatten(-self.axes), dim=-1, dtype=torch.float64)

    def peak(self, u: Tensor) -> Tensor:
        return u.detach().flatten(-self.axes).abs().amax(-1) if u.numel() else self.norm(u)


class _Loop(NamedTuple):
    """Nesterov's iteration for a step that contracts by `1 - 1 / condition`."""

    curvature: _Curvature
    tol: float
    max_steps: int

    def projection_tol(self) -> float:
        """The answer's error is up to the condition number times that of a projection."""
        eps = torch.finfo(self.curvature.largest.dtype).eps
        return max(self.tol / self.curvature.worst_condition(), 16 * eps)

    def run(self, step: Step, u: Tensor, offset: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The fixed point, status and step count. `offset` is the step's constant term."""
        spread, root = self.curvature.spread, self.curvature.condition().sqrt()
        reach = spread(2 * root / (root + 1))  # One plus the momentum.
        is_short = self._rule(offset)
        x, w = u, u
        status = torch.full_like(self.curvature.norm(u), Status.MAX_CYCLES, dtype=torch.int64)
        steps = torch.full_like(status, self.max_steps)
        running = torch.ones_like(status, dtype=torch.bool)
        on_cpu = u.device.type == "cpu"
        for count in range(1, self.max_steps + 1):
            stepped, outcome = step(w)
            stops = outcome >= _INFEASIBLE
            # The rule costs as much as a cheap projection, so a long run applies it less often.
            due = self.tol > 0 and count % (1 + min(count // 16, 7)) == 0
            if due or count == self.max_steps:
                stops = stops | (is_short(w, stepped) & (outcome == _CONVERGED))
            stops = stops & running
            if not on_cpu or count == 1 or stops.any():
                # Infinity that was not there at first comes from wrong eigenvalues, not from data.
                diverged = (outcome == Status.NOT_FINITE) & (count > 1)
                x = torch.where(spread(stops), torch.where(spread(diverged), u, stepped), x)
                status = torch.where(stops & ~diverged, outcome, status)
                steps = torch.where(stops, count, steps)
                running = running & ~stops
                if (on_cpu or count % _STEPS_PER_SYNCHRONISATION == 0) and not running.any():
                    break
            u, w = stepped, torch.lerp(u, stepped, reach)
        return torch.where(spread(running), u, x), status, steps

    def _rule(self, offset: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The test of whether a step is short enough for its end to be the answer."""
        norm, condition = self.curvature.norm, self.curvature.condition().double()
        noise = _STEP_ROUNDING * torch.finfo(offset.dtype).eps
        # By contraction the error is at most (condition - 1) times the length of a step.
        allowance = self.tol / (condition - 1).clamp(min=1e-30)
        floor = torch.where(condition * noise <= _WORST_ACCURACY, noise * norm(offset), torch.nan)

        def is_short(w: Tensor, stepped: Tensor) -> Tensor:
            limit = floor.add(norm(w), alpha=noise).maximum(
                allowance * self.curvature.peak(stepped)
            )
            # Both a floor of NaN and an overflow make this false.
            return (norm(stepped - w) <= limit) & (limit < math.inf)

        return is_short


class _Descent:
    """The projected gradient step `P(w - (J w + q) / L)`, whose fixed point is the answer."""

    def __init__(self, curvature: _Curvature, q: Tensor, layer: DykstraProjection) -> None:
        self.curvature, self.layer = curvature, layer
        self.rate = curvature.spread(1 / curvature.largest)
        self.offset = torch.where(curvature.spread(curvature.finite), -self.rate * q, torch.nan)
        self.last: Result | None = None

    def contract(self, w: Tensor, offset: Tensor) -> Tensor:
        return torch.addcmul(w + offset, self.rate, self.curvature.multiply(w), value=-1)

    def step(self, w: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            w = w.nan_to_num(0.0)  # Or one failed sample would spoil a shared Hessian's gradient.
        self.last = self.layer.solve(self.contract(w, self.offset), warm_start=self.last)
        outcome = self.last.status
        extra = outcome.ndim - (w.ndim - self.curvature.axes)
        # The Hessian may join what the sets see as separate samples; the worst status stands.
        return self.last.x, outcome.flatten(-extra).amax(-1) if extra else outcome

    def attach_derivative(self, x: Tensor, status: Tensor, loop: _Loop) -> Tensor:
        """`x`, with the graph of one more step and the correction for all the steps before."""
        usable = self.curvature.spread(status < Status.INFEASIBLE)
        z = self.contract(torch.where(usable, x, 0), torch.where(usable, self.offset, 0))
        held = (z, *self.layer.parameters(), *self.layer.buffers())
        if not any(tensor.requires_grad for tensor in held):
            return x
        projected = self.layer.solve(z.requires_grad_(), warm_start=self.last).x
        self.last = None
        return _FixedPoint.apply(projected, x, z, usable, self, loop)


class _FixedPoint(torch.autograd.Function):
    """Returns `x`, and turns its gradient into the one that the last step must pull back.

    With `D` the projection's Jacobian and `M = I - J / L`, that is `g + M v`, where
    `v = D (g + M v)`. This has the form of the program itself, so the same loop solves it.
    """

    @staticmethod
    def forward(
        projected: Tensor, x: Tensor, z: Tensor, usable: Tensor, descent: _Descent, loop: _Loop
    ) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        projected, _, z, usable, ctx.descent, ctx.loop = inputs
        ctx.save_for_backward(projected, z, usable)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "fast_gradient's implicit derivative serves one ordinary backward pass; "
                "for create_graph=True or torch.func, pass gradient='unrolled'"
            )
        projected, z, usable = ctx.saved_tensors
        curvature = ctx.loop.curvature
        g = torch.where(usable, gradient, 0)

        def step(w: Tensor) -> tuple[Tensor, Tensor]:
            (v,) = torch.autograd.grad(projected, z, ctx.descent.contract(w, g), retain_graph=True)
            return v, torch.where(curvature.norm(v).isnan(), Status.NOT_FINITE.value, _CONVERGED)

        # A good `start` shortens the forward pass only, so this one needs a budget of its own.
        eps = torch.finfo(g.dtype).eps
        needed = math.ceil(2 * math.sqrt(curvature.worst_condition()) * -math.log(eps))
        loop = _Loop(curvature, ctx.loop.tol or eps, needed)
        with torch.autocast(g.device.type, enabled=False):
            v, _, _ = loop.run(step, torch.zeros_like(g), g)
            return ctx.descent.contract(v, g), None, None, None, None, None


def _curvature(
    hessian: Values | Product, eigenvalues: Sequence[Values] | None, q: Tensor, axes: int
) -> _Curvature:
    if callable(hessian):
        if eigenvalues is None:
            raise ValueError("a callable hessian needs eigenvalues=(smallest, largest)")
        smallest, largest = _given_eigenvalues(eigenvalues, q, axes)
        multiply = _checked_product(hessian)
        return _Curvature(multiply, smallest, largest, torch.ones_like(largest).bool(), axes)

    matrix = as_tensor(hessian, "hessian").to(q)
    axes = _matrix_axes(matrix, q, axes)
    finite = matrix.isfinite().flatten(-2).all(-1)
    identity = torch.eye(matrix.shape[-1], dtype=q.dtype, device=q.device)
    # The cost sees only the symmetric part.
    matrix = torch.where(finite[..., None, None], (matrix + matrix.mT) / 2, identity)
    if eigenvalues is None:
        smallest, largest = _extreme_eigenvalues(matrix.detach())
    else:
        smallest, largest = _given_eigenvalues(eigenvalues, q, axes)

    def multiply_matrix(u: Tensor) -> Tensor:
        return (u.flatten(-axes).unsqueeze(-2) @ matrix).reshape(u.shape)

    return _Curvature(multiply_matrix, smallest, largest, finite, axes)


def _checked_product(hessian: Product) -> Product:
    def multiply(u: Tensor) -> Tensor:
        product = hessian(u)
        if not isinstance(product, Tensor) or product.shape != u.shape:
            got = tuple(product.shape) if isinstance(product, Tensor) else type(product).__name__
            raise ValueError(
                f"hessian(u) must return a tensor shaped like u, {tuple(u.shape)}, but gave {got}"
            )
        return product.to(u.dtype)

    return multiply


def _matrix_axes(matrix: Tensor, q: Tensor, fewest: int) -> int:
    """How many trailing axes the matrix acts on: those of the sets, or more."""
    sizes = {axes: math.prod(q.shape[-axes:]) for axes in range(fewest, q.ndim + 1)}
    for axes, size in sizes.items():
        if matrix.shape[-2:] == (size, size) and fits(matrix.shape[:-2], q.shape[:-axes]):
            return axes
    size = sizes[fewest]
    raise ValueError(
        f"hessian has shape {tuple(matrix.shape)}, but with linear of shape {tuple(q.shape)} it "
        f"must end in {(size, size)}, after axes that broadcast to {tuple(q.shape[:-fewest])}"
    )


def _extreme_eigenvalues(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.shape[-1] == 0:
        return matrix.new_ones(()), matrix.new_ones(())
    spectrum = torch.linalg.eigvalsh(matrix)
    smallest, largest = spectrum[..., 0], spectrum[..., -1]
    singular = smallest <= torch.finfo(matrix.dtype).eps * largest
    if singular.any():
        raise ValueError(
            f"hessian must be positive definite in {matrix.dtype}, but its eigenvalues run from "
            f"{smallest[singular][0]:.3g} to {largest[singular][0]:.3g}; "
            "add a multiple of the identity"
        )
    return smallest, largest


def _given_eigenvalues(eigenvalues: Any, q: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    try:
        pair = [*eigenvalues]
    except TypeError:
        pair = []
    if len(pair) != 2:
        raise TypeError(f"eigenvalues must be a pair (smallest, largest), but got {eigenvalues!r}")
    smallest, largest = (as_tensor(value, "eigenvalues").detach().to(q) for value in pair)
    batch = q.shape[:-axes]
    if not (fits(smallest.shape, batch) and fits(largest.shape, batch)):
        raise ValueError(
            f"eigenvalues have shapes {tuple(smallest.shape)} and {tuple(largest.shape)}, "
            f"but must broadcast to the batch shape {tuple(batch)}"
        )
    if not ((smallest > 0) & (smallest <= largest) & largest.isfinite()).all():
        raise ValueError(
            f"eigenvalues must be finite with 0 < smallest <= largest, but got {eigenvalues!r}"
        )
    return smallest, largest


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


def _report(result: QuadraticResult, on_failure: str) -> None:
    causes = {
        Status.INFEASIBLE: "the sets have no point in common; loosen a constraint",
        Status.MAX_CYCLES: "it could not vouch for the answer; raise max_steps, max_cycles or tol, "
        "use float64, or check that eigenvalues bounds the spectrum",
    }
    lines = []
    for status, cause in causes.items():
        failed = (result.status == status).flatten().nonzero().flatten().tolist()
        if failed:
            more = f" and {len(failed) - 8} more" if len(failed) > 8 else ""
            lines.append(f"fast_gradient: {status.name} for samples {failed[:8]}{more}: {cause}")
    if lines and on_failure == "raise":
        raise ProjectionError("\n".join(lines), cast(Any, result))
    if lines:
        warnings.warn("\n".join(lines), ProjectionWarning, stacklevel=3)
