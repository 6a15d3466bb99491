"""What every public call does once its arguments are read: lower, solve, report."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..autodiff import operator
from ..autodiff.operator import Outcome
from ..certificates import breakdowns
from ..model.problem import Problem
from ..model.solution import Solution
from ..options import Options
from ..result import Result
from ..runtime.private_torch import break_graph, is_opaque, is_traced, outside_dynamo
from ..sets.ball import length
from ..sets.base import CompositeSet
from ..sets.user_written import check_tensors_are_known
from ..status import Status
from . import failures
from .call import Call

_SHORTEST = 1e-30
"""A move that is shorter has no direction. It is a normal number in float32 too."""


def point(call: Call, options: Options, dtype: torch.dtype) -> Tensor:
    """The answer alone. A failure raises by default."""
    outcome = _run(call, options, dtype, None, False)
    on_failure = options.on_failure or "raise"
    x, _, _, _, status, cycles = outcome.solution
    x = x if x.dtype == dtype else x.to(dtype)
    if on_failure != "ignore":
        if is_opaque(x):
            return failures.report_later(x, status, cycles, options, on_failure, _names(call))
        if failures.needs_report(status):
            failures.report(Result._of(call, outcome, dtype), options, on_failure, _names(call))
    return x


def diagnosis(
    call: Call, options: Options, dtype: torch.dtype, warm_start: Result | None, history: bool
) -> Result:
    """The answer as a `Result`. A failure is ignored by default."""
    if not isinstance(history, bool):
        raise TypeError(f"history must be True or False, but got {history!r}")
    result = Result._of(call, _run(call, options, dtype, warm_start, history), dtype)
    if options.on_failure in ("raise", "warn"):
        x, status, cycles = result.x, result.status, result.cycles
        if is_opaque(x):
            result.x = failures.report_later(
                x, status, cycles, options, options.on_failure, _names(call)
            )
        elif failures.needs_report(status):
            failures.report(result, options, options.on_failure, _names(call))
    return result


def _run(
    call: Call, options: Options, dtype: torch.dtype, warm_start: Result | None, history: bool
) -> Outcome:
    options.check_order(len(call.sets))
    z = call.z
    own = _user_written(call)
    if (own or history) and is_traced(z):
        cause = f"the user-written {type(own[0]).__name__}" if own else "history=True"
        message = (
            f"a projection with {cause} cannot be part of a graph: call it eagerly, or under "
            "torch.compile without fullgraph=True"
        )
        if not torch.compiler.is_dynamo_compiling():
            raise NotImplementedError(message)
        break_graph(message)
        return _run_eagerly(call, options, dtype, warm_start, history)
    surrogate = options.gradient == "surrogate"
    problem = (
        Call(z.detach(), call.sets, call.divergence, call.linear) if surrogate else call
    ).problem()
    if own and options.gradient != "unrolled" and options.method != "map":
        check_tensors_are_known(problem)
    start = () if warm_start is None else _start(warm_start, call, problem, options, history)
    outcome = operator.solve(problem, options, start, history)
    if dtype != z.dtype:
        found = outcome.solution
        status = breakdowns.narrowed(found.x, found.status, dtype)
        outcome = Outcome(Solution(*found[:4], status, found.cycles), *outcome[1:])
    if not surrogate:
        return outcome
    x, *rest = outcome.solution
    x = _with_surrogate(x, outcome.solution.status, z, problem.axes)
    return Outcome(Solution(x, *rest), outcome.increments, outcome.history)


def _nearest(problem: Problem) -> Tensor:
    return operator.solve(problem, Options()).solution.x


_run_eagerly = outside_dynamo(_run)
CompositeSet._solve = _nearest


def _user_written(call: Call) -> list[object]:
    own = [each for member in call.sets for each in member._user_written()]
    return own if call.divergence is None else own + call.divergence._user_written()


def _names(call: Call) -> str:
    """Of the user's own classes."""
    return " or ".join([type(each).__name__ for each in _user_written(call)])


def _start(
    earlier: Result, call: Call, problem: Problem, options: Options, history: bool
) -> Sequence[Tensor]:
    """The earlier multipliers, with zeros for whatever was not finite."""
    if not isinstance(earlier, Result) or earlier._evidence is None:
        raise TypeError(
            f"warm_start must be a Result from solve(), but got {type(earlier).__name__}"
        )
    if options.method == "map":
        raise ValueError(
            "warm_start does not apply to method='map', whose answer depends on where it starts"
        )
    before = earlier._evidence[0]
    multipliers = earlier._multipliers
    for old, new in zip(before.sets, call.sets, strict=False):
        if old._class() is not new._class() or old._span(before.z) != new._span(call.z):
            raise ValueError(
                f"warm_start must come from the same kinds of set, in the same order, "
                f"but has {old!r} where this call has {new!r}"
            )
    now = (tuple(call.z.shape), len(call.sets), sum(problem.sizes()))
    then = (
        tuple(before.z.shape),
        len(before.sets),
        now[2] if multipliers is None else multipliers.shape[-1],
    )
    if then != now:
        raise ValueError(
            f"warm_start must come from a problem of the same shape, but has "
            f"(z, sets, multipliers) = {then} where this call has {now}"
        )
    if multipliers is None:
        return ()
    start = [multipliers, *(earlier._increments() if options.wants_cycles(history) else ())]
    return [each.to(call.z).nan_to_num(0.0, 0.0, 0.0) for each in start]


def _with_surrogate(x: Tensor, status: Tensor, z: Tensor, axes: int) -> Tensor:
    """`x`, with `I - d dᵀ` as its Jacobian in `z`, where `d` is the unit vector along `z - x`."""
    dims = tuple(range(-axes, 0))
    sound = (status != int(Status.NOT_FINITE))[(..., *[None] * axes)] & (z - x).isfinite()
    away = torch.where(sound, z - x, 0).detach()
    direction = away / length(away.flatten(-axes)).clamp(min=_SHORTEST)[(..., *[None] * (axes - 1))]
    nudge = torch.where(sound, z - z.detach(), 0)
    return x + (nudge - direction * (direction * nudge).sum(dims, keepdim=True))
