"""Dense rows that the batch shares, in matrix products: few operators, and large ones.

Accelerated steps on the dual guess each sample's active set, and primal-dual active-set steps
(Hintermüller, Ito and Kunisch 2002) make it exact. A bound is a row of the identity.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...certificates.acceptance import ROUNDING
from ...model.limits import encode
from ...model.problem import Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...model.standard_form import stack, stack_matrices
from ...runtime.backends import has_float64, uses_device_routes
from ...runtime.rounding import EPS
from ...status import Status
from ..protocol import Functions, Solver
from .gram import Reduction, accelerate, eliminate, factorise, largest_eigenvalue, tighten

MOST_ROWS, MOST_BOUNDS = 1024, 256
STEPS = 24
"""Accelerated steps before the first guess. Each later round of them is twice as long."""
ROUNDS, GUESSES = 3, 4
_PIECE = 2**26
"""The most entries in a batch of factors."""


def applies(problem: Problem) -> bool:
    z = problem.z
    if not (problem.is_dense_polyhedron() and uses_device_routes(z) and has_float64(z.device)):
        return False
    if any(each.map.matrix.shape[:-2].numel() > 1 for each in problem.rows):
        return False
    return sum(problem.sizes()) <= MOST_ROWS and _bounds(problem) <= MOST_BOUNDS


def solve(problem: Problem, settings: Settings) -> Solution:
    form, shape = stack(problem), problem.z.shape
    z, rows, height = form.objective.z, _rows(problem, form.rows.matrix), form.rows.height
    low, high = form.row_lower, form.row_upper
    if problem.bounds:
        low, high = _beside(low, form.lower, len(z)), _beside(high, form.upper, len(z))
    equal, inequality = low == high, (low < high).any(0)
    reduction = eliminate(rows, ~inequality, inequality.nonzero()[:, 0])

    def piece(z: Tensor, low: Tensor, high: Tensor, equal: Tensor) -> tuple[Tensor, ...]:
        signs, cycles = _guess(reduction, z, low, high, settings.max_cycles)
        active_rows = signs.masked_fill(equal, 1)
        return (
            *tighten(reduction, z, active_rows != 0, torch.where(active_rows > 0, high, low)),
            active_rows,
            cycles,
        )

    x, y, active_rows, cycles = _in_pieces(piece, reduction, z, low, high, equal)
    y = torch.where(equal, y, active_rows * (active_rows * y).relu())
    sizes = rows.abs()
    terms = torch.addmm(z.abs(), y.abs(), sizes)
    x = x.masked_fill(x.abs() <= 4 * EPS * terms, 0)
    active_rows, active_limits = (
        active_rows.masked_fill(y < 0, -1).to(torch.int8),
        z.new_zeros(shape, dtype=torch.int8),
    )
    if problem.bounds:
        x, pinned = x.clamp(form.lower, form.upper), active_rows[:, height:]
        x = torch.where(pinned > 0, form.upper, form.lower.where(pinned < 0, x))
        active_limits = encode(pinned).view(shape)

    # The acceptance test of `certificates.optimality`, in a quarter of its operators.
    values, size = x @ rows.mT, x.abs()
    bound = torch.where(
        active_rows > 0, high, torch.where(active_rows < 0, low, values.clamp(low, high))
    )
    misses = (values - bound).abs() - settings.tol * torch.addmm(bound.abs(), size, sizes.mT)
    drifts = torch.addmm(x - z, y, rows).abs() - (ROUNDING * terms).add(size, alpha=settings.tol)
    optimal = (torch.cat([misses, drifts], 1) <= 0).all(1) & (low <= high).all(1)
    status = ~optimal * Status.MAX_CYCLES.value
    x, y = x.to(problem.z).view(shape), y[:, :height].to(problem.z)
    return Solution(x, y, active_rows[:, :height], active_limits, status, cycles)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    rows, force = _rows(problem, stack_matrices(problem).matrix), g.flatten(1).double()
    held, height = active.active_rows != 0, active.active_rows.shape[1]
    goal = force.new_zeros(1, 1) if h is None else h.double()
    if problem.bounds:
        pinned = active.active_limits.flatten(1) != 0
        held, force = torch.cat([held, pinned], 1), force.masked_fill(pinned, 0)
        goal = goal if h is None else torch.cat([goal, torch.zeros_like(force)], 1)
    always = held.all(0)
    reduction = eliminate(rows, always, (held.any(0) ^ always).nonzero()[:, 0])
    v, mu = _in_pieces(partial(tighten, reduction), reduction, force, held, goal)
    v = v.masked_fill(pinned, 0) if problem.bounds else v
    allowed = 1e-11 * torch.addmm(goal.abs(), force.abs() + v.abs(), rows.abs().mT)
    unsolved = (held & ~(torch.addmm(goal, v, rows.mT, beta=-1).abs() <= allowed)).any(1)
    return Adjoint(v.to(g).view(g.shape), mu[:, :height].to(g), unsolved)


def _guess(
    reduction: Reduction, z: Tensor, low: Tensor, high: Tensor, budget: int
) -> tuple[Tensor, Tensor]:
    """The signs of the multipliers, and the guesses that they took. Solved samples leave."""
    rows, inverse, _, kept, scales, gram, blocks = reduction
    across = rows.mT
    values = z @ across
    values = torch.addmm(values, (high - values).nan_to_num(0, 0, 0), inverse @ rows @ across)
    low, high = ((bound - values)[:, kept] * scales for bound in (low, high))
    # In these units of the multipliers, a step of 1 is safe.
    damped = gram / largest_eigenvalue(gram)
    pending = torch.arange(len(z), device=z.device)
    y, found, cycles = torch.zeros_like(low), torch.zeros_like(low), torch.ones_like(pending)
    for cycle in range(min(ROUNDS * GUESSES, budget) if len(kept) else 0):
        if cycle % GUESSES == 0:
            guess = y = accelerate(y, damped, low, high, STEPS << cycle // GUESSES)
            bound = torch.where(guess > 0, high, low).nan_to_num(0, 0, 0)
        pulled = factorise(blocks, guess != 0)(bound)
        wish = torch.addmm(pulled, pulled, gram, beta=-1)
        bound = wish.clamp(low, high)
        guess = found[pending] = wish - bound
        moved = (guess + pulled).norm(dim=1) > 1e-10 * bound.norm(dim=1)
        (left,) = moved.nonzero(as_tuple=True)
        if not len(left):
            break
        y, guess, bound, low, high = (each[left] for each in (y, guess, bound, low, high))
        pending = pending[left]
        cycles.index_fill_(0, pending, min(cycle + 2, budget))
    return torch.zeros_like(values).index_copy_(1, kept, found.sign()), cycles


def _bounds(problem: Problem) -> int:
    return problem.z.shape[1:].numel() if problem.bounds else 0


def _rows(problem: Problem, matrix: Tensor) -> Tensor:
    if not problem.bounds:
        return matrix[0]
    return torch.cat([matrix[0], torch.diag(matrix.new_ones(_bounds(problem)))])


def _beside(left: Tensor, right: Tensor, count: int) -> Tensor:
    return torch.cat([left.expand(count, -1), right.expand(count, -1)], 1)


def _in_pieces(run: Callable[..., Any], reduction: Reduction, *tensors: Tensor) -> Any:
    count, size = len(tensors[0]), _PIECE // max(len(reduction.kept), 1) ** 2
    if count <= size:
        return run(*tensors)
    pieces = zip(*(each.expand(count, -1).split(size) for each in tensors), strict=True)
    return map(torch.cat, zip(*[run(*piece) for piece in pieces], strict=True))


SOLVER = Solver("shared rows", applies, Functions(solve, adjoint).bind)
