"""A small call that a layer has seen before, taken straight to its kernel.

Checking, lowering and choosing a solver cost far more than a small projection. A plan skips them
while the shape of `z` and the bytes of every set's tensor are as they were, so that no kind of
edit can leave it stale.
"""

from typing import Any

import torch
from torch import Tensor, nn

from . import operator
from .backends import uses_device_routes
from .call import Call
from .internals import is_traced, is_transformed
from .options import Options
from .solution import ActiveSet, Settings
from .solvers import choose

_LARGEST = 2**14
"""Entries in any one tensor. Beyond this the solve outweighs what a plan saves."""


class Plan:
    """It is made when a call repeats, so sets that change at every step pay only for a look."""

    def __init__(self) -> None:
        self.known: tuple[Any, Any] = (None, None)
        """A signature, and its `_Route`: None until it repeats, and False if there is none."""

    def point(self, z: Tensor, sets: Any, options: Options) -> Tensor | None:
        """The projection, or None if the general path must serve."""
        if type(z) is not Tensor or is_traced(z) or is_transformed() or uses_device_routes(z):
            return None
        tracking, (before, route) = torch.is_grad_enabled(), self.known
        signature = _signature(z, sets, options, tracking)
        if signature is None or signature != before:
            self.known = signature, None
            return None
        if route is None:
            route = _route(z, tuple(sets), options) or False
            self.known = signature, route
        if route is False:
            return None
        x, _, sides, codes, status, _ = route.kernel.solve(z.numpy(force=True).reshape(route.shape))
        if any(status.tobytes()):
            return None
        x = torch.from_numpy(x.reshape(z.shape).astype(route.dtype, copy=False))
        return _Planned.apply(z, (route, x, sides, codes)) if tracking and z.requires_grad else x


def _signature(z: Tensor, sets: Any, options: Options, tracking: bool) -> list[Any] | None:
    signature: list[Any] = [z.shape, z.dtype, options]
    if z.numel() > _LARGEST:
        return None
    for each in sets:
        state = each.__dict__
        if state["_modules"] or each._built_in is not type(each):
            return None
        signature += (each, *map(id, state.values()))
        for tensor in (*state["_buffers"].values(), *state["_parameters"].values()):
            if tensor is None or (tracking and tensor.requires_grad) or tensor.numel() > _LARGEST:
                return None
            try:
                array = tensor.numpy()
            except (TypeError, RuntimeError):  # sparse, bfloat16, or on another device
                return None
            signature += (array.shape, array.dtype, array.tobytes())
    return signature


class _Route:
    def __init__(self, problem: Any, kernel: Any) -> None:
        self.problem, self.kernel = problem, kernel
        self.shape, self.dtype = tuple(problem.z.shape), problem.z.numpy().dtype


def _route(z: Tensor, sets: tuple[nn.Module, ...], options: Options) -> _Route | None:
    if options.wants_cycles(False) or options.gradient != "exact" or not z.numel():
        return None
    call = Call.checked(z, sets, None)  # type: ignore[arg-type]
    if call.z.dtype != z.dtype:
        return None
    with torch.inference_mode(False):
        problem = call.snapshot().problem().with_one_batch_axis().without_empty_rows()
    solver = choose.first_solver(problem)
    if not hasattr(solver, "bind"):
        return None
    precision = operator.precision(problem.flatten()[1])
    settings = Settings(options.tolerance(z.dtype), precision, options.max_cycles)
    return _Route(problem, solver.bind(problem, settings))


class _Planned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, found: tuple[Any, ...]) -> Tensor:
        ctx.route, x, ctx.sides, ctx.codes = found
        return x

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        route = ctx.route
        if not (torch.is_grad_enabled() or is_transformed() or is_traced(g)):
            v, _, unsolved = route.kernel.adjoint(
                g.numpy(force=True).reshape(route.shape), ctx.sides, ctx.codes
            )
            if unsolved is None or not any(unsolved.tobytes()):
                return torch.from_numpy(v.reshape(g.shape).astype(route.dtype, copy=False)), None
        active = ActiveSet(torch.from_numpy(ctx.sides), torch.from_numpy(ctx.codes))
        return operator.pull_back(route.problem, active, g.reshape(route.shape)).reshape(
            g.shape
        ), None
