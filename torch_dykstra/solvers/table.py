"""The table that picks a solver, and hands what one leaves unsolved to the next."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..certificates.breakdowns import reviewed
from ..gpu.guard import CycleGuard, Guard
from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution, picked, redone
from ..runtime.backends import any_set, uses_device_routes
from ..status import Status
from . import (
    active_set,
    admm,
    augmented_lagrangian,
    closed_form,
    conic,
    dual_newton,
    dykstra,
    entropy,
    host,
    isotonic,
    kept,
    last_resort,
    matrix_inequalities,
    one_row,
    rate_limits,
    semidefinite,
    shared_rows,
    whitening,
)
from .compiled import Compiled
from .links import as_rows
from .protocol import Solver


def solve(problem: Problem, settings: Settings, rows: Sequence[Solver] = ()) -> Solution:
    """By the first of the `rows` that applies. By default they are the whole table."""
    solver, rest = first(problem, rows)
    bound = kept.bound(solver, problem)
    found = bound.solve(problem, settings)
    # To read the statuses costs time, and on a device a wait.
    is_read = not (solver.is_final or (solver.is_fused and settings.unwatched))
    may_have_failed = not is_read or any_set(found.status)
    if is_read and may_have_failed and rest:
        found = _hand_on(found, solver, rest, problem, settings)
    # These have looked for an overflow themselves.
    if solver.is_fused or solver is HOST or (isinstance(bound, Compiled) and not may_have_failed):
        return found
    return found._replace(status=reviewed(problem, found.x, found.status, may_have_failed))


def _hand_on(
    found: Solution, solver: Solver, rest: Sequence[Solver], problem: Problem, settings: Settings
) -> Solution:
    """What `solver` left unfinished goes to the `rest` of the rows."""
    left = found.status == Status.MAX_CYCLES
    rest = [each for each in rest if not each.is_opener]
    if solver.is_fused:  # A device's word that the sets are empty is checked on the host.
        left |= found.status == Status.INFEASIBLE
        rest = rest[rest.index(HOST) :] if HOST in rest else rest
    if not (any_set(left) and any(each.applies(problem) for each in reversed(rest))):
        return found
    cold = settings._replace(start=None)  # The failure may be the warm start's fault.
    return redone(found, left, problem, lambda some, _: solve(some, cold, rest))


def adjoint(
    problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None, rows: Sequence[Solver] = ()
) -> Adjoint:
    """Like `solve`, but by the rows that have an adjoint, whichever found the answer."""
    solver, rest = first(problem, rows, needs_adjoint=True)
    found = kept.bound(solver, problem).adjoint(problem, active, g, h)
    if not rest:
        return found
    if found.unsolved is None or not any_set(found.unsolved):
        return Adjoint(found.v, found.mu)

    def again(some: Problem, samples: Any) -> Adjoint:
        own_g, own_h = picked((g, h), samples)
        return adjoint(some, ActiveSet(*picked(active, samples)), own_g, own_h, rest)

    return redone(found, found.unsolved, problem, again)


def cycle(problem: Problem, settings: Settings, request: dykstra.Request) -> dykstra.Cycled:
    """`dykstra.run`, on a device if a kernel takes the problem, and otherwise on the host."""
    if FUSED_CYCLE.applies(problem, settings, request):
        found = FUSED_CYCLE.solve(problem, settings, request)
        # A device's word that the sets are empty is checked on the host.
        if settings.unwatched or not any_set(found.solution.status == Status.INFEASIBLE):
            return found
    if host.is_needed(problem):
        return host.run(dykstra.run, problem, settings, request)
    return dykstra.run(problem, settings, request)


def first(
    problem: Problem, rows: Sequence[Solver] = (), needs_adjoint: bool = False
) -> tuple[Solver, Sequence[Solver]]:
    """The solver, and the rows after it. The last row takes whatever no other does."""
    rows = rows or ((*DEVICE_SOLVERS, *SOLVERS) if uses_device_routes(problem.z) else SOLVERS)
    for place in range(len(rows) - 1):
        solver = rows[place]
        if (solver.has_adjoint or not needs_adjoint) and solver.applies(problem):
            return solver, rows[place + 1 :]
    return rows[-1], ()


LAST_RESORT = as_rows(last_resort.row(solve))
SOLVERS: Sequence[Solver] = (
    # Bounds and rate limits alone.
    rate_limits.SOLVER,
    rate_limits.REFERENCE,
    # Structure that has a method of its own.
    one_row.SOLVER,
    isotonic.SOLVER,
    one_row.L1_BALL,
    closed_form.BALL_OR_CONE,
    closed_form.SOLVER,
    entropy.SINKHORN,
    as_rows(entropy.SOLVER),
    semidefinite.SOLVER,
    as_rows(conic.RUNNING_SUMS),
    # Euclidean polyhedra.
    active_set.SMALL,
    active_set.SOLVER,
    dual_newton.SOLVER,
    # Polyhedra under a positive definite metric, which become those above.
    whitening.diagonal(solve, adjoint),
    whitening.dense(solve, adjoint),
    # Any quadratic over rows, balls and cones.
    as_rows(conic.SOLVER),
    as_rows(matrix_inequalities.SOLVER),
    # The Euclidean projection onto any sets, if it is easy.
    admm.row(solve),
    # Any built-in sets and divergence: Clarabel and a short run in torch, the quicker one first.
    replace(LAST_RESORT, applies=last_resort.leads),
    as_rows(replace(augmented_lagrangian.BRIEF, applies=LAST_RESORT.applies)),
    replace(LAST_RESORT, applies=last_resort.follows),
    # Everything else, such as users' own sets.
    as_rows(replace(augmented_lagrangian.SOLVER, applies=lambda p: not LAST_RESORT.applies(p))),
)

HOST = host.row(partial(solve, rows=SOLVERS), partial(adjoint, rows=SOLVERS))
GUARDS = Guard("rate_limits", solve, adjoint), Guard("polyhedra", solve, adjoint)
DEVICE_SOLVERS: Sequence[Solver] = (*[each.solver for each in GUARDS], shared_rows.SOLVER, HOST)
"""On a device these come first."""
FUSED_CYCLE = CycleGuard(cycle)
