"""The solve and its adjoint as two operators, which every transform accepts. Nothing numerical."""

import math
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import onnx
from ..certificates import breakdowns
from ..linalg.calculus import differentiate
from ..linalg.samples import any_on_host, choose
from ..model.convexity import check_convex
from ..model.problem import QUADRATIC, Problem
from ..model.solution import ActiveSet, History, Settings, Solution
from ..options import Options
from ..runtime.private_torch import autograd_available, is_onnx_export, is_traced
from ..runtime.storage import resizable
from ..solvers import proximal, table
from ..solvers.dykstra import Request
from ..status import ProjectionWarning, Status, is_sound
from . import derivative
from .routine import Gradients, Routine, Spec, Tensors


class Outcome(NamedTuple):
    """With the batch axes of the problem."""

    solution: Solution
    increments: Sequence[Tensor] | None
    """The increment of each limit, if cycles ran."""
    history: History | None


def solve(
    problem: Problem, options: Options, start: Tensors = (), history: bool = False
) -> Outcome:
    """`start` is empty, or the multipliers, and after them the increments if cycles are to run."""
    layout, inputs = problem.flatten()
    if is_onnx_export():
        x, status, cycles = onnx.solve(problem, options, precision(inputs))
        # An exported solver keeps no multipliers and no active set.
        nothing = x.new_zeros(0)
        return Outcome(Solution(x, nothing, nothing, nothing, status, cycles), None, None)
    spec = (layout, options.values(), len(start), history)
    inputs += [each.detach() for each in start]
    if options.gradient != "unrolled" and options.method != "map":
        outputs = _SOLVE(spec, inputs)
    elif is_traced(problem.z) or not torch.is_grad_enabled():
        outputs = _REPLAYED(spec, inputs)
    else:
        outputs = _unroll(spec, inputs)
    x = outputs[0]
    if x.requires_grad and derivative.keeps_x(problem):
        x = x.clone()  # The caller may change it in place.
    solution = Solution(x, *outputs[1:6])
    if not options.wants_cycles(history):
        return Outcome(solution, None, None)
    increments = outputs[6 : len(outputs) - 4 * history]
    rank = x.ndim - problem.axes
    records = History(*[t.detach().movedim(rank, 0) for t in outputs[-4:]]) if history else None
    return Outcome(solution, [increment.detach() for increment in increments], records)


def pull_back(problem: Problem, active: ActiveSet, g: Tensor) -> Tensor:
    """The adjoint's `v`. It is differentiable."""
    layout, tensors = problem.flatten()
    known = [each for each in active if each is not None]
    return _ADJOINT((layout, active.x is not None, False), [g, *known, *tensors])[0]


def _exactly(problem: Problem, settings: Settings) -> Solution:
    """What a cycle calls for a set that has no closed form. It can be differentiated."""
    start = () if settings.start is None else (settings.start,)
    return solve(problem, Options(tol=settings.tol, max_cycles=settings.max_cycles), start).solution


@lru_cache(maxsize=64)
def _options(values: tuple[Any, ...]) -> Options:
    return Options(*values)


def _compute(spec: Spec, inputs: Tensors) -> Sequence[Tensor]:
    """Outputs: a `Solution`; then, if cycles ran, the increments and any history."""
    layout, values, starts, history = spec
    options = _options(values)
    given = Problem.unflatten(layout, inputs)
    z = given.z
    if not z.numel():
        return _empty(given, options, history)
    problem = given.with_one_batch_axis()
    batch = z.shape[: -given.axes]
    is_rounded = None if problem.plain else check_convex(problem.objective)
    start = [_flat(each, batch) for each in inputs[len(inputs) - starts :]]
    settings = Settings(
        tol=options.tolerance(z.dtype),
        precision=precision(inputs[: len(inputs) - starts]),
        max_cycles=options.max_cycles,
        start=start[0] if start else None,
        unwatched=options.on_failure == "ignore",
    )
    found: Tensors
    if options.wants_cycles(history):
        request = Request(options, _exactly, start[1:], history)
        found = [*table.cycle(problem, settings, request).tensors()]
        found[4] = breakdowns.reviewed(problem, found[0], found[4])
    else:
        found = proximal.solve(table.solve, problem.without_empty_rows(), settings, is_rounded)
    return [_unflat(t, batch) for t in found]


def precision(tensors: Tensors) -> float:
    """The epsilon of the coarsest dtype."""
    return max([_EPSILONS.get(tensor.dtype, 0.0) for tensor in tensors])


_EPSILONS = {
    dtype: torch.finfo(dtype).eps
    for dtype in (torch.float64, torch.float32, torch.float16, torch.bfloat16)
}


def _flat(tensor: Tensor, batch: Sequence[int]) -> Tensor:
    if len(batch) == 1:
        return tensor
    return tensor.reshape(math.prod(batch), *tensor.shape[len(batch) :])


def _unflat(tensor: Tensor, batch: Sequence[int]) -> Tensor:
    if len(batch) == 1 and tensor._base is None and tensor.is_contiguous():
        return tensor
    shaped = tensor.contiguous().view((*batch, *tensor.shape[1:]))
    # Detached, or autograd would take it for a view, and forbid changing it in place.
    return shaped if shaped.requires_grad else shaped.detach()


def _allocate(problem: Problem, cycling: bool) -> list[Tensor]:
    z = problem.z
    batch = z.shape[: -problem.axes]
    rows = (*batch, sum(problem.sizes()))
    limits = len(problem.limits()) if cycling else 0
    return [
        *(z.new_empty(shape) for shape in (z.shape, rows)),
        *(z.new_empty(shape, dtype=torch.int8) for shape in (rows, z.shape)),
        *(z.new_empty(batch, dtype=torch.int64) for _ in range(2)),
        *(z.new_empty(z.shape) for _ in range(limits)),
    ]


def _empty(problem: Problem, options: Options, history: bool) -> list[Tensor]:
    z = problem.z
    outputs = [t.zero_() for t in _allocate(problem, options.wants_cycles(history))]
    outputs[0] = z.clone(memory_format=torch.contiguous_format)
    outputs[4] += int(Status.FEASIBLE if options.method == "map" else Status.CONVERGED)
    batch, sample = z.shape[: -problem.axes], z.shape[-problem.axes :]
    records = [z.new_zeros((*batch, 0, *shape)) for shape in (sample, (), (), ())]
    return outputs + records * history


def _needs_autograd(layout: Spec) -> bool:
    numbered = derivative.plan_of(layout).numbered
    return bool(numbered.curved) or numbered.objective.kind != QUADRATIC


class _Solve(Routine):
    """Inputs: the problem's tensors, then any start."""

    name = "solve"

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        if not _needs_autograd(spec[0]):
            x, *rest = _compute(spec, inputs)
        else:
            with autograd_available(inputs) as usable:
                x, *rest = _compute(spec, usable)
        return resizable(x), *rest

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        return _allocate(Problem.unflatten(spec[0], inputs), _options(spec[1]).wants_cycles(False))

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        known = Problem.unflatten(spec[0], inputs).ranks()
        return known + [start.ndim for start in inputs[len(known) :]]

    def keep(self, spec: Spec, inputs: Tensors, outputs: Tensors, needs: Sequence[bool]) -> Tensors:
        return derivative.keep(spec[0], inputs, Solution(*outputs[:6]), needs)

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        return derivative.pull_back(_ADJOINT, spec[0], kept, gradients[0], gradients[1], needs)


class _Adjoint(Routine):
    """Inputs: g, the `ActiveSet`, the problem's tensors, and perhaps h. Outputs: v and μ."""

    name = "adjoint"

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        with (
            autograd_available(inputs) if _needs_autograd(spec[0]) else nullcontext(inputs) as given
        ):
            g, active, problem, h = derivative.adjoint_inputs(spec, given)
            if not g.numel():
                return [t.zero_() for t in self.allocate(spec, inputs)]
            batch = g.shape[: -problem.axes]
            if (
                active.active_rows.shape[:-1] != batch
                or problem.z.shape != g.shape
                or h is not None
            ):
                active, problem, h = _broadcast(g, active, problem, h)
            if len(batch) != 1:
                active = ActiveSet(*[t if t is None else _flat(t, batch) for t in active])  # type: ignore[arg-type]
                problem = problem.with_one_batch_axis()
                g = _flat(g, batch)
                h = h if h is None else _flat(h, batch)
            v, mu, unsolved = table.adjoint(problem.without_empty_rows(), active, g, h)
        if unsolved is not None and h is None and any_on_host(unsolved):
            _warn_inexact(unsolved)
        return _unflat(resizable(v), batch), _unflat(mu, batch)

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        g, active_rows = inputs[:2]
        return [g.new_empty(g.shape), g.new_empty((*g.shape[: -spec[0][0]], active_rows.shape[-1]))]

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        g, active, problem, h = derivative.adjoint_inputs(spec, inputs)
        active, problem, h = _broadcast(g, active, problem, h)
        own = [t.ndim for t in (g, *active) if t is not None]
        return [*own, *problem.ranks(), active.active_rows.ndim][: len(inputs)]

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        return derivative.pull_back_adjoint(self, spec, kept, gradients[0], gradients[1], needs)

    def keep(self, spec: Spec, inputs: Tensors, outputs: Tensors, needs: Sequence[bool]) -> Tensors:
        return (*inputs, *outputs)


def _broadcast(g: Tensor, active: ActiveSet, problem: Problem, h: Tensor | None) -> tuple[Any, ...]:
    """Under vmap, many gradients meet one answer."""
    rows = (*g.shape[: -problem.axes], active.active_rows.shape[-1])
    pairs = zip((*active, h), (rows, g.shape, g.shape, rows, rows), strict=True)
    *fields, h = (t if t is None else t.expand(shape) for t, shape in pairs)
    return ActiveSet._make(fields), problem.at(problem.z.expand(g.shape)), h


def _warn_inexact(unsolved: Tensor) -> None:
    warnings.warn(
        f"the gradient of {int(unsolved.sum())} of {unsolved.numel()} samples is inexact: its KKT "
        "system is singular. Either the constraints meet at a very narrow angle there, or the "
        "answer is not unique",
        ProjectionWarning,
        stacklevel=2,
    )


def _unroll(spec: Spec, inputs: Tensors) -> list[Tensor]:
    """The cycles, with autograd watching."""
    outputs = list(_compute(spec, inputs))
    sound = is_sound(outputs[0], outputs[4])
    if torch.is_grad_enabled() and any_on_host(~sound):
        # A NaN in the graph would reach the gradients of shared tensors, so the run is repeated.
        outputs[0] = choose(sound, _compute(spec, derivative.cleaned(inputs, sound))[0], math.nan)
    return outputs


class _Replayed(_Solve):
    """The unrolled cycles as an operator, for tracers. Its backward pass runs them again."""

    name = "solve_unrolled"

    def keep(self, spec: Spec, inputs: Tensors, outputs: Tensors, needs: Sequence[bool]) -> Tensors:
        return inputs

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        if gradients[0] is None:
            return [None] * len(needs)
        wanted = tuple(bool(n) and t.is_floating_point() for n, t in zip(needs, kept, strict=True))
        found = iter(_REPLAY((spec, wanted), [gradients[0], *kept]))
        return [next(found) if want else None for want in wanted]


class _Replay(Routine):
    """Inputs: the gradient of x, then those of the solve. Outputs: the gradients wanted."""

    name = "replay"

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        with autograd_available(inputs) as (seed, *usable):
            found = differentiate(lambda varied: _unroll(spec[0], varied)[0], usable, spec[1], seed)
        layout = torch.contiguous_format
        return [each.clone(memory_format=layout) for each in found if each is not None]

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        return [t.new_empty(t.shape) for t, want in zip(inputs[1:], spec[1], strict=True) if want]

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        return [None] * len(inputs)

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        raise NotImplementedError(
            "method='map' and gradient='unrolled' have forward-mode and second derivatives only "
            "in eager calls with grad mode on, not under compile, export or no_grad"
        )


_SOLVE, _ADJOINT, _REPLAYED, _REPLAY = _Solve(), _Adjoint(), _Replayed(), _Replay()
