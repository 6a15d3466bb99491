"""A layer's small call, taken straight to the compiled solver that it has bound.

The way through the operator costs far more than a small projection. So a layer remembers the
structure of its last call, and the bytes of its sets' tensors. While both repeat, it only runs the
kernel. While the structure alone repeats, it loads the new values first. Comparing bytes means that
no kind of edit can leave anything stale. Whatever is unusual, or fails, goes the long way.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autodiff import operator
from ..divergences import Divergence
from ..model.convexity import check_convex
from ..model.problem import LOGITS, Problem
from ..model.solution import ActiveSet, Settings
from ..options import Options
from ..runtime.backends import uses_device_routes
from ..runtime.private_torch import bare_apply, is_traced, is_transformed
from ..runtime.storage import LARGEST_COMPARED, viewer
from ..sets.base import ConvexSet
from ..solvers import kept, table
from ..solvers.compiled import Active, Compiled, Found
from .call import Call, snapshot

_REST = 16
"""Calls that go the long way after a failure, since a call that fails here is solved twice."""


class _Loaded(NamedTuple):
    """A bound solver, with one call's values."""

    problem: Problem
    solver: Compiled[Any]
    data: Any


class _Plan:
    """What holds for every call of one structure."""

    def __init__(self, call: Call, options: Options) -> None:
        given = call.problem()
        problem = given.with_one_batch_axis()
        self.options = options
        self.axes = problem.axes
        self.precision = operator.precision(given.flatten()[1])
        self.settings = Settings(
            options.tolerance(call.z.dtype), self.precision, options.max_cycles
        )
        self.flat_shape = problem.z.shape
        self.view = viewer(problem.z)
        self.all_converged = bytes(8 * len(problem.z))
        """The bytes of the statuses."""
        self.has_adjoint = problem.plain or problem.objective.kind == LOGITS
        """Only for these is the adjoint's `v` the gradient of `z`."""
        self.is_polyhedral = problem.plain and not problem.curved
        self.is_compiled = True
        self.rest = 0
        self.last: tuple[list[Any], _Loaded | None] = [], None
        """The values of the last call, and what was loaded from a copy of them."""

    def loaded(self, call: Call, values: list[Any], is_owned: bool) -> _Loaded | None:
        """What is loaded from the caller's own tensors must not outlive the call."""
        is_owned = is_owned or values == self.last[0]
        problem = call.problem(self.axes).with_one_batch_axis().without_empty_rows()
        if is_owned:
            with torch.inference_mode(False):
                problem = problem.map_tensors(snapshot)
        if not problem.plain and check_convex(problem.objective) is not None:
            return None
        row, _ = table.first(problem)
        solver = kept.bound(row, problem)
        self.has_adjoint &= row.has_adjoint
        self.is_compiled = isinstance(solver, Compiled)
        if not isinstance(solver, Compiled):
            return None
        loaded = _Loaded(problem, solver, solver.load(problem, self.settings))
        self.last = values, loaded if is_owned else None
        return loaded


class Shortcut:
    def __init__(self) -> None:
        self.known: tuple[list[Any], _Plan | None] = [], None
        """The last call's structure, and its plan once it has come twice."""

    def point(
        self, z: Tensor, sets: tuple[Any, ...], divergence: Divergence | None, options: Options
    ) -> Tensor | None:
        """The projection, or None if the call must go the long way."""
        if type(z) is not Tensor or is_traced(z) or is_transformed() or uses_device_routes(z):
            return None
        is_tracking = torch.is_grad_enabled()
        structure: list[Any] = [z.shape, z.dtype, z.layout, options]
        values: list[Any] = []
        for each in sets:
            if not (isinstance(each, ConvexSet) and each._describe(structure, values, is_tracking)):
                return None
        if divergence is not None and not divergence._describe(structure, values, is_tracking):
            return None

        known, plan = self.known
        if structure != known:
            self.known = structure, None
            return None
        if plan is None:
            if not _can_be_planned(z, options):
                return None
            plan = _Plan(Call.checked(z, sets, divergence), options)
            self.known = structure, plan
        needs_gradient = is_tracking and z.requires_grad
        if plan.rest:
            plan.rest -= 1
            return None
        if not plan.is_compiled:
            return None

        before, loaded = plan.last
        if loaded is None or values != before:
            loaded = plan.loaded(Call(z, sets, divergence), values, needs_gradient)
        if loaded is None or (needs_gradient and not plan.has_adjoint):
            return None
        x = torch.empty_like(z, memory_format=torch.contiguous_format)
        found = loaded.solver.run(plan.view(z), loaded.data, plan.view(x))
        if found.status.tobytes() != plan.all_converged:
            plan.rest = _REST
            return None
        return _attach(z, (x, found, plan, loaded)) if needs_gradient else x


def _can_be_planned(z: Tensor, options: Options) -> bool:
    is_exact = not options.wants_cycles(False) and options.gradient == "exact"
    return (
        is_exact and z.dtype in (torch.float32, torch.float64) and 0 < z.numel() <= LARGEST_COMPARED
    )


class _Attach(torch.autograd.Function):
    """Gives an answer its gradient in `z`."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, solved: tuple[Tensor, Found, _Plan, _Loaded]) -> Tensor:
        x, found, ctx.plan, ctx.loaded = solved
        if ctx.plan.is_polyhedral:
            ctx.active = Active(found.active_rows, found.active_limits)
        else:
            point = ctx.plan.view(x).copy()  # The caller may change `x` in place.
            ctx.active = Active(found.active_rows, found.active_limits, point, found.multipliers)
            ctx.save_for_backward(z)
        return x

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        plan, (problem, solver, _) = ctx.plan, ctx.loaded
        if not (torch.is_grad_enabled() or is_transformed() or is_traced(g)):
            v = torch.empty_like(g, memory_format=torch.contiguous_format)
            _, unsolved = solver.run_adjoint(problem, ctx.active, plan.view(g), None, plan.view(v))
            if unsolved is None or not any(unsolved.tobytes()):
                return v, None
        return _through_the_operator(ctx, g.reshape(plan.flat_shape)).reshape(g.shape), None


def _through_the_operator(ctx: Any, g: Tensor) -> Tensor:
    """The same gradient, which can be differentiated again, and has the whole table behind it."""
    plan, problem = ctx.plan, ctx.loaded.problem
    rows, limits, x, y = (each if each is None else torch.from_numpy(each) for each in ctx.active)
    assert rows is not None and limits is not None
    if x is None or y is None:
        return operator.pull_back(problem.at(g), ActiveSet(rows, limits), g)
    problem = problem.at(ctx.saved_tensors[0].reshape(plan.flat_shape))
    if torch.is_grad_enabled():  # The answer and its multipliers now need their graphs.
        x, y, rows, limits, _, _ = operator.solve(problem, plan.options).solution
    return operator.pull_back(problem, ActiveSet(rows, limits, x, y.to(x.dtype)), g)


_attach = bare_apply(_Attach)
