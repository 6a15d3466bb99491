"""The table that picks a solver, and hands what one leaves unsolved to the next.

A solver is a module with `applies(problem)`, `solve(problem, settings)` and, if it can,
`adjoint(problem, active, g, h)`. Its problems have one batch axis, and no size of 0. The same
`applies` serves the backward pass, where the problem may have lost its bounds (see `ActiveSet`).
A solver that has `final = True` leaves nothing to another, so its status need not be read. Nor
is that of one with `fused = True`, if the caller ignores failures.
One that has `is_opener = True` is of no use on what another has failed at.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from ..backends import any_set, uses_device_routes
from ..options import Options
from ..problem import Problem
from ..solution import ActiveSet, Adjoint, Settings, Solution, picked, redone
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
from .cpu import (
    active_set,
    dual_newton,
    inequalities,
    isotonic,
    kl_newton,
    knapsack,
    l1_ball,
    small_active_set,
)
from .cpu import newton as compiled_newton
from .cpu import rate_limits as compiled_rate_limits
from .first_order import FirstOrder
from .gpu.guard import Guard
from .last_resort import LastResort
from .links import AsRows


def solve(problem: Problem, settings: Settings, rows: Sequence[Any] = ()) -> Solution:
    """By the first of the `rows` that applies. By default they are the whole table."""
    solver, rest = _first(problem, rows, "solve")
    found, is_fused = solver.solve(problem, settings), hasattr(solver, "fused")
    is_final = not rest or getattr(solver, "final", False)
    if is_final or (is_fused and settings.unwatched) or not any_set(found.status):
        return found
    # From a cold start, since the failure may be the warm start's fault.
    cold, rest = settings._replace(start=None), [s for s in rest if not hasattr(s, "is_opener")]
    left = found.status == Status.MAX_CYCLES
    if is_fused:  # A device's word that the sets are empty is checked on the host.
        left |= found.status == Status.INFEASIBLE
        rest = rest[rest.index(_HOST) :] if _HOST in rest else rest
    if not (any_set(left) and any(s.applies(problem) for s in reversed(rest))):
        return found
    return redone(found, left, problem, lambda some, _: solve(some, cold, rest))


def adjoint(
    problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None, rows: Sequence[Any] = ()
) -> Adjoint:
    solver, rest = _first(problem, rows, "adjoint")
    found = solver.adjoint(problem, active, g, h)
    if not rest:
        return found
    if found.unsolved is None or not any_set(found.unsolved):
        return Adjoint(found.v, found.mu)

    def again(some: Problem, samples: Any) -> Adjoint:
        force, aims = picked((g, h), samples)
        return adjoint(some, ActiveSet(*picked(active, samples)), force, aims, rest)

    return redone(found, found.unsolved, problem, again)


def cycle(problem: Problem, settings: Settings, options: Options, *more: Any) -> list[Tensor]:
    """`dykstra.run`, on a device if a kernel takes the problem, and otherwise on the host."""
    if _FUSED_CYCLE.applies(problem, settings, options, *more):
        found = _FUSED_CYCLE.solve(problem, settings, options, *more)
        # A device's word that the sets are empty is checked on the host.
        if settings.unwatched or not any_set(found[4] == Status.INFEASIBLE):
            return found
    if host.is_needed(problem):
        return host.run(dykstra.run, problem, options, settings, *more)
    return dykstra.run(problem, options, settings, *more)


_LAST_RESORT = LastResort(solve)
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
    AsRows(inequalities),
    # The Euclidean projection onto any sets, if it is easy.
    FirstOrder(solve),
    # Any built-in sets and divergence: Clarabel and a short run in torch, the quicker one first.
    AsRows(_LAST_RESORT, _LAST_RESORT.leads),
    AsRows(newton.Brief(), _LAST_RESORT.applies),
    AsRows(_LAST_RESORT, _LAST_RESORT.follows),
    # Everything else, such as users' own sets.
    AsRows(newton, lambda problem: not _LAST_RESORT.applies(problem)),
)


_HOST = host.Host(partial(solve, rows=SOLVERS), partial(adjoint, rows=SOLVERS))
# On a device these come first.
DEVICE_SOLVERS: Sequence[Any] = (
    Guard("rate_limits", solve, adjoint),
    Guard("polyhedra", solve, adjoint),
    shared_rows,
    _HOST,
)
_FUSED_CYCLE = Guard("dykstra", cycle, adjoint)


def first_solver(problem: Problem) -> Any:
    return _first(problem, (), "solve")[0]


def _first(problem: Problem, rows: Sequence[Any], method: str) -> tuple[Any, Sequence[Any]]:
    """The solver, and the rows after it. The last row takes whatever no other does."""
    rows = rows or ((*DEVICE_SOLVERS, *SOLVERS) if uses_device_routes(problem.z) else SOLVERS)
    for row, solver in enumerate(rows[:-1]):
        if hasattr(solver, method) and solver.applies(problem):
            return solver, rows[row + 1 :]
    return rows[-1], ()
