"""A small call that a layer has seen before, taken straight to its kernel.

Checking, lowering and choosing a solver cost far more than a small projection. A plan skips them
while the shape of `z` and the bytes of every set's tensor are as they were, so that no kind of
edit can leave it stale.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from . import operator
from .backends import uses_device_routes
from .call import Call
from .divergences import KL
from .internals import bare_apply, is_traced, is_transformed
from .kernels.cpu.overflow import fits_float32
from .options import Options
from .problem import LOGITS, Problem
from .solution import ActiveSet, Settings
from .solvers import choose
from .storage import array, viewer

_LARGEST = 2**16
"""Entries in any one tensor. Beyond this the solve outweighs what a plan saves."""


class Plan:
    """It is made when a call repeats, so sets that change at every step pay only for a look."""

    def __init__(self) -> None:
        self.known: tuple[Any, ...] = (None, [], None, None)
        """A signature, views of its tensors, their bytes, and the `_Route`.

        That is None until the call repeats, and False if there is none. A view is read only while
        the signature stands, which has the address and the size of its storage.
        """

    def point(self, z: Tensor, sets: Any, divergence: Any, options: Options) -> Tensor | None:
        """The projection, or None if the general path must serve."""
        if type(z) is not Tensor or is_traced(z) or is_transformed() or uses_device_routes(z):
            return None
        if divergence is not None and type(divergence) is not KL:
            return None
        tracking, (before, views, values, route) = torch.is_grad_enabled(), self.known
        holders = sets if divergence is None else (*sets, divergence)
        try:
            signature, tensors = _signature(z, holders, options, tracking)
            if signature != before:
                values, route = None, None
                is_small = all(tensor.numel() <= _LARGEST for tensor in (z, *tensors))
                views = [array(tensor) for tensor in tensors] if is_small else None
        except (TypeError, ValueError, RuntimeError):  # sparse, bfloat16, or on another device
            signature = None
        if signature is None or views is None:
            self.known = signature, None, None, None
            return None
        now = [*map(ndarray.tobytes, views)]
        if now != values:
            self.known = signature, views, now, None
            return None
        if route is None:
            route = _route(z, tuple(sets), divergence, options) or False
            self.known = signature, views, now, route
        if route is False:
            return None
        found = route.kernel.solve(route.array(z))
        if found[4].tobytes() != route.all_clear:
            return None
        if route.is_narrowed and not fits_float32(found[0].ravel()):
            return None
        if not (tracking and z.requires_grad):
            return route.tensor(found[0])
        x = _apply_planned(z, (route, found))
        return x if route.problem.plain else x.clone()  # The caller may change it in place.


def _signature(
    z: Tensor, holders: Any, options: Options, tracking: bool
) -> tuple[list[Any] | None, list[Tensor]]:
    """All that decides a call but the values of these tensors, or None if it needs no plan."""
    signature: list[Any] = [z.shape, z.dtype, z.layout, options]
    tensors: list[Tensor] = []
    for each in holders:
        state = each.__dict__
        if state["_modules"] or (type(each) is not KL and each._built_in is not type(each)):
            return None, []
        signature.append(each)
        signature += state.values()
        tensors += state["_buffers"].values()
        tensors += state["_parameters"].values()
    for tensor in tensors:
        if tensor is None or (tracking and tensor.requires_grad):
            return None, []
        layout = tensor.ndim and (tensor.shape, tensor.stride())
        signature += (tensor.data_ptr(), tensor.untyped_storage().nbytes(), layout, tensor.dtype)
    return signature, tensors


class _Route:
    def __init__(self, problem: Problem, kernel: Any, shape: torch.Size) -> None:
        self.problem, self.kernel, self.dtype = problem, kernel, array(problem.z).dtype
        # NumPy reads a tuple far sooner than a `torch.Size`.
        self.shape, self.flat = tuple(shape), tuple(problem.z.shape)
        self.is_flat = self.shape == self.flat
        self.all_clear = bytes(8 * self.flat[0])
        """The bytes of the statuses, if every sample converged."""
        self.is_narrowed = getattr(kernel, "dtype", np.float64) != self.dtype
        """Whether the kernel answers in float64, and the caller is owed float32."""
        self.array = viewer(problem.z)

    def tensor(self, values: ndarray) -> Tensor:
        """A copy, which torch owns, so that it can be resized."""
        shared = torch.from_numpy(values if self.is_flat else values.reshape(self.shape))
        return shared.clone() if values.dtype == self.dtype else shared.float()


def _route(z: Tensor, sets: tuple[Any, ...], divergence: Any, options: Options) -> _Route | None:
    if options.wants_cycles(False) or options.gradient != "exact" or not z.numel():
        return None
    call = Call.checked(z, sets, divergence)
    if call.z.dtype != z.dtype:
        return None
    with torch.inference_mode(False):
        problem = call.snapshot().problem().with_one_batch_axis().without_empty_rows()
    solver = choose.first_solver(problem)
    # Only for these two is the adjoint's answer the gradient of z.
    if not (hasattr(solver, "bind") and (problem.plain or problem.objective.kind == LOGITS)):
        return None
    precision = operator.precision(problem.flatten()[1])
    settings = Settings(options.tolerance(z.dtype), precision, options.max_cycles)
    kernel = solver.bind(problem, settings)
    return kernel and _Route(problem, kernel, z.shape)


class _Planned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, solved: tuple[_Route, Any]) -> Tensor:
        route, (point, ctx.y, ctx.sides, ctx.codes, _, _) = solved
        ctx.route, x = route, route.tensor(point)
        if not route.problem.plain:
            ctx.save_for_backward(z, x)
        return x

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        route = ctx.route
        kept = [] if route.problem.plain else [t.reshape(route.flat) for t in ctx.saved_tensors]
        if not (torch.is_grad_enabled() or is_transformed() or is_traced(g)):
            given, point = route.array(g), map(route.array, kept[1:])
            v, _, unsolved = route.kernel.adjoint(given, ctx.sides, ctx.codes, None, *point)
            if unsolved is None or not any(unsolved.tobytes()):
                return route.tensor(v), None
        active = ActiveSet(torch.from_numpy(ctx.sides), torch.from_numpy(ctx.codes))
        z = flat = g.reshape(route.flat)
        if kept:
            z, active = kept[0], ActiveSet(*active[:2], kept[1], torch.from_numpy(ctx.y).to(g))
        return operator.pull_back(route.problem, z, active, flat).reshape(route.shape), None


_apply_planned = bare_apply(_Planned)
