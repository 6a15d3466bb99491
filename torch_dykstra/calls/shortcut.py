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
from ..runtime.private_torch import bare_apply, has_saving_hooks, is_traced, is_transformed
from ..runtime.storage import Views
from ..sets.description import LARGEST, Description, describe
from ..solvers import kept, table
from ..solvers.compiled import Active, Compiled, Found
from .call import Call, check_sets, snapshot

_REST = 64
"""Calls that go the long way after one that was turned back, since that one is paid for twice."""


class _Loaded(NamedTuple):
    """A bound solver, with one call's values."""

    problem: Problem
    solver: Compiled[Any]
    data: Any


class _Last(NamedTuple):
    """The values of the last call, and what was made from copies of them."""

    matrices: list[object] | None = None
    vectors: list[object] | None = None
    bound: _Loaded | None = None
    """It is right for these matrices."""
    is_current: bool = False
    """Whether it is right for these vectors too."""


class _Plan:
    """What holds for every call of one structure."""

    def __init__(self, call: Call, options: Options) -> None:
        given = call.problem()
        problem = given.with_one_batch_axis()
        precision = operator.precision(given.flatten()[1])
        self.options = options
        self.settings = Settings(options.tolerance(call.z.dtype), precision, options.max_cycles)
        self.flat_shape = problem.z.shape
        self.has_flat_batch = call.z.ndim <= problem.z.ndim
        """Whether `z` has at most one batch axis, so that the sets' tensors need no reshaping."""
        self.views = Views(call.z.detach(), problem.z.shape)
        self.all_converged = bytes(8 * len(problem.z))
        """The bytes of the int64 statuses, if every one is `CONVERGED`, which is 0."""
        self.is_polyhedral = problem.plain and not problem.curved
        self.has_adjoint = problem.plain or problem.objective.kind == LOGITS
        """Only for these is the adjoint's `v` the gradient of `z`."""
        self.rest = 0
        """How many calls are still to go the long way."""
        self.last = _Last()
        """It is read and replaced whole, so that no thread sees a mixture of two calls."""

    def load(self, call: Call, now: Description, outlives_call: bool) -> _Loaded | None:
        """The solver with this call's values, or None if no compiled solver takes them.

        Values that have come twice, or that a backward pass will need, are copied and kept. Others
        are read where they lie. Only what was made from copies may go into `self.last`.
        """
        _, matrices, vectors = now
        last_matrices, last_vectors, bound, _ = self.last
        if matrices != last_matrices:
            is_copied = outlives_call
            loaded = self._bind(call, is_copied)
            bound = None
        elif bound is None:  # The matrices have now come twice.
            is_copied = True
            loaded = self._bind(call, is_copied)
        else:
            is_copied = outlives_call or vectors == last_vectors
            loaded = self._reload(call, bound, is_copied)
        self.last = _Last(matrices, vectors, loaded if is_copied else bound, is_copied)
        return loaded

    def _bind(self, call: Call, is_copied: bool) -> _Loaded | None:
        problem = _for_solver(call.problem(), is_copied)
        # A Hessian that is convex only to its rounding may need the proximal steps.
        if problem.plain or check_convex(problem.objective) is None:
            row, _ = table.first(problem)
            solver = kept.bound(row, problem)
            if isinstance(solver, Compiled):
                self.has_adjoint &= row.has_adjoint
                return _Loaded(problem, solver, solver.load(problem, self.settings))
        self.rest = _REST
        return None

    def _reload(self, call: Call, bound: _Loaded, is_copied: bool) -> _Loaded:
        before, solver, _ = bound
        if self.has_flat_batch:
            problem = Problem(before.objective, call.constraints(is_known_to_fit=True), before.axes)
        else:
            problem = call.problem()
        problem = _for_solver(problem, is_copied)
        return _Loaded(problem, solver, solver.load(problem, self.settings))


def _for_solver(problem: Problem, is_copied: bool) -> Problem:
    problem = problem.with_one_batch_axis().without_empty_rows()
    if not is_copied:
        return problem
    with torch.inference_mode(False):  # A later call may save the copies for its backward pass.
        return problem.map_tensors(snapshot)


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
        if is_tracking and has_saving_hooks():
            return None  # A checkpoint runs the call twice, and both runs must go the same way.
        now: Description = [z.shape, z.dtype, z.layout, options, len(sets)], [], []
        modules = sets if divergence is None else (*sets, divergence)
        if z.numel() > LARGEST or not describe(modules, is_tracking, now):
            return None
        structure, matrices, vectors = now
        known, plan = self.known
        if structure != known:
            self.known = structure, None
            return None
        if plan is None:
            if not _can_be_planned(z, options):
                return None
            check_sets(sets)
            plan = _Plan(Call.checked(z, sets, divergence), options)
            self.known = structure, plan
        if plan.rest > 0:
            plan.rest -= 1
            return None

        needs_gradient = is_tracking and z.requires_grad
        if needs_gradient and not plan.has_adjoint:
            return None
        last_matrices, last_vectors, loaded, is_current = plan.last
        if not (loaded and is_current and vectors == last_vectors and matrices == last_matrices):
            loaded = plan.load(Call(z, sets, divergence), now, needs_gradient)
            if loaded is None or (needs_gradient and not plan.has_adjoint):
                return None
        x, answer = plan.views.new()
        found = loaded.solver.run(plan.views.of(z), loaded.data, answer)
        if found.status.tobytes() != plan.all_converged:
            plan.rest = _REST
            return None
        return _attach(z, (x, found, plan, loaded)) if needs_gradient else x


def _can_be_planned(z: Tensor, options: Options) -> bool:
    is_exact = not options.wants_cycles(False) and options.gradient == "exact"
    return is_exact and z.dtype in (torch.float32, torch.float64) and z.numel() > 0


class _Attach(torch.autograd.Function):
    """Gives an answer its gradient in `z`."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, solved: tuple[Tensor, Found, _Plan, _Loaded]) -> Tensor:
        x, found, ctx.plan, ctx.loaded = solved
        if ctx.plan.is_polyhedral:
            ctx.active = Active(found.active_rows, found.active_limits)
        else:
            point = ctx.plan.views.of(x).copy()  # The caller may change `x` in place.
            ctx.active = Active(found.active_rows, found.active_limits, point, found.multipliers)
            ctx.save_for_backward(z)
        return x

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        plan, (problem, solver, _) = ctx.plan, ctx.loaded
        if not (torch.is_grad_enabled() or is_transformed() or is_traced(g)):
            v, answer = plan.views.new()
            _, unsolved = solver.run_adjoint(problem, ctx.active, plan.views.of(g), None, answer)
            if unsolved is None or not any(unsolved.tobytes()):
                return v, None
        return _through_the_operator(ctx, g.reshape(plan.flat_shape)).reshape(g.shape), None


def _through_the_operator(ctx: Any, g: Tensor) -> Tensor:
    """The same gradient, which can be differentiated again, and has the whole table behind it."""
    plan, problem = ctx.plan, ctx.loaded.problem
    rows, limits, x, y = (each if each is None else torch.from_numpy(each) for each in ctx.active)
    assert rows is not None and limits is not None
    if x is None or y is None:  # A polyhedron's adjoint reads only the shape of `z`.
        return operator.pull_back(problem.at(g), ActiveSet(rows, limits), g)
    problem = problem.at(ctx.saved_tensors[0].reshape(plan.flat_shape))
    if torch.is_grad_enabled():  # The answer and its multipliers now need their graphs.
        x, y, rows, limits, _, _ = operator.solve(problem, plan.options).solution
    return operator.pull_back(problem, ActiveSet(rows, limits, x, y.to(x.dtype)), g)


_attach = bare_apply(_Attach)
