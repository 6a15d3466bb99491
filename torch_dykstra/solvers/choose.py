"""The table that picks a solver, and hands what one leaves unsolved to the next.

A solver is a module with `applies(problem)`, `solve(problem, settings)` and, if it can,
`adjoint(problem, active, g, h)`. Its problems have one batch axis, and no size of 0. The same
`applies` serves the backward pass, where the problem may have lost its bounds (see `ActiveSet`).
A solver that has `final = True` leaves nothing to another, so its status need not be read. Nor
is that of one with `fused = True`, if the caller ignores failures.
One that has `is_opener = True` is of no use on what another has failed at.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backends import any_set, uses_device_routes
from ..options import Options
from ..problem import Problem
from ..solution import ActiveSet, Adjoint, Settings, Solution
from ..standard_form import memory_limit
from ..status import Status
from . import (
    closed_form,
    dykstra,
    host,
    newton,
    rate_limits,
    semidefinite,
    shared_rows,
    sinkhorn,
    whitening,
)
from .cpu import active_set, dual_newton, isotonic, kl_newton, knapsack, l1_ball, small_active_set
from .cpu import newton as compiled_newton
from .cpu import rate_limits as compiled_rate_limits
from .first_order import FirstOrder
from .gpu.guard import Guard
from .links import AsRows


def solve(problem: Problem, settings: Settings, rows: Sequence[Any] = ()) -> Solution:
    """By the first of the `rows` that applies. By default they are the whole table."""
    solver, rest = _first(problem, rows, "solve")
    if not rest:
        return _solve_in_pieces(solver, problem, settings)
    found = solver.solve(problem, settings)
    is_unread = settings.unwatched and hasattr(solver, "fused")
    if is_unread or getattr(solver, "final", False) or not any_set(found.status):
        return found
    # From a cold start, since the failure may be the warm start's fault.
    cold, rest = settings._replace(start=None), [s for s in rest if not hasattr(s, "is_opener")]
    left = found.status == Status.MAX_CYCLES
    return _redone(found, left, problem, lambda some, _: solve(some, cold, rest))


def adjoint(
    problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None, rows: Sequence[Any] = ()
) -> Adjoint:
    solver, rest = _first(problem, rows, "adjoint")

    def chosen(method: Any, some: Problem, samples: Any, *more: Any) -> Adjoint:
        return method(some, ActiveSet(*_picked(active, samples)), *_picked((g, h), samples), *more)

    if not rest:
        return _in_pieces(problem, lambda *some: chosen(solver.adjoint, *some))
    found = solver.adjoint(problem, active, g, h)
    if found.unsolved is None or not any_set(found.unsolved):
        return Adjoint(found.v, found.mu)
    return _redone(found, found.unsolved, problem, lambda *some: chosen(adjoint, *some, rest))


def cycle(problem: Problem, settings: Settings, options: Options, *more: Any) -> list[Tensor]:
    """`dykstra.run`, on a device if a kernel takes the problem, and otherwise on the host."""
    if _FUSED_CYCLE.applies(problem, settings, options, *more):
        return _FUSED_CYCLE.solve(problem, settings, options, *more)
    if host.is_needed(problem):
        return host.run(dykstra.run, problem, options, settings, *more)
    return dykstra.run(problem, options, settings, *more)


SOLVERS: Sequence[Any] = (
    # Bounds and rate limits alone: dynamic programming.
    compiled_rate_limits,
    rate_limits,
    # Structure that has a method of its own.
    knapsack,
    isotonic,
    l1_ball,
    closed_form,
    sinkhorn,
    AsRows(kl_newton),
    semidefinite,
    AsRows(compiled_newton, compiled_newton.leads),
    # Euclidean polyhedra.
    small_active_set,
    active_set,
    dual_newton,
    # Polyhedra under a positive definite metric, which become those above.
    whitening.Weighted(solve, adjoint),
    AsRows(whitening.Cholesky(solve, adjoint)),
    # Any quadratic over rows, balls and cones.
    AsRows(compiled_newton),
    # The Euclidean projection onto any sets, if it is easy.
    FirstOrder(solve),
    # Everything.
    AsRows(newton),
)


# On a device these come first.
DEVICE_SOLVERS: Sequence[Any] = (
    Guard("rate_limits", solve, adjoint),
    Guard("polyhedra", solve, adjoint),
    shared_rows,
    host.Host(partial(solve, rows=SOLVERS), partial(adjoint, rows=SOLVERS)),
)
_FUSED_CYCLE = Guard("dykstra", cycle, adjoint)


def first_solver(problem: Problem) -> Any:
    return _first(problem, (), "solve")[0]


def _first(problem: Problem, rows: Sequence[Any], method: str) -> tuple[Any, Sequence[Any]]:
    """The solver, and the rows after it. The last row takes everything."""
    rows = rows or ((*DEVICE_SOLVERS, *SOLVERS) if uses_device_routes(problem.z) else SOLVERS)
    for row, solver in enumerate(rows[:-1]):
        if hasattr(solver, method) and solver.applies(problem):
            return solver, rows[row + 1 :]
    return rows[-1], ()


def _picked(tensors: Sequence[Tensor | None], samples: Any) -> list[Any]:
    return [t if t is None else t[samples] for t in tensors]


def _redone(
    found: Any, left: Tensor, problem: Problem, again: Callable[[Problem, Any], Any]
) -> Any:
    """`found`, with other answers for the samples that are `left`."""
    samples = left.nonzero()[:, 0]
    if not len(samples):
        return found
    if len(samples) == len(left):
        return again(problem, slice(None))
    if problem.user_written():  # Its tensors cannot be told apart by sample.
        parts = _picked(again(problem, slice(None)), samples)
    else:
        parts = again(problem.select(samples), samples)
    for whole, part in zip(found, parts, strict=True):
        whole[samples] = 0 if part is None else part
    return found


def _solve_in_pieces(solver: Any, problem: Problem, settings: Settings) -> Solution:
    def piece(some: Problem, samples: Any) -> Solution:
        return solver.solve(some, settings._replace(start=_picked([settings.start], samples)[0]))

    return _in_pieces(problem, piece)


def _in_pieces(problem: Problem, run: Callable[[Problem, Any], Any]) -> Any:
    """The Newton method holds a few matrices for each sample, even where the batch shares `A`."""
    size, height = problem.z.shape[1:].numel(), sum(problem.sizes())
    is_dense = size <= 256 or all(each.map.indices is None for each in problem.rows)
    entries = min(height + size * bool(problem.curved), 4096) * size * is_dense + 64 * (
        size + height
    )
    count = max(1, int(min(_PIECE, memory_limit() / 8) // (32 * entries)))
    if count >= len(problem.z) or problem.user_written():
        return run(problem, slice(None))
    groups = torch.arange(len(problem.z), device=problem.z.device).split(count)
    parts = [run(problem.select(samples), samples) for samples in groups]
    return type(parts[0])._make(map(torch.cat, zip(*parts, strict=True)))


_PIECE = math.pow(2, 29)
"""In bytes."""
