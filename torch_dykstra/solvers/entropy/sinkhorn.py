"""Large transport plans under KL, by Sinkhorn and Knopp's scaling (1967) in matrix products.

A plan that it scales too slowly, or that breaks a bound, is left to Newton's method.
"""

import math

import torch
from torch import Tensor

from ...linalg.dense import cholesky_ex
from ...linalg.maps import SUM
from ...linalg.samples import any_on_host, peak
from ...model.activity import AT_LOWER
from ...model.problem import ENTROPY, LOGITS, Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...model.standard_form import spread, stack_intervals
from ...runtime.rounding import EPS
from ...status import Status
from ..protocol import Functions, Solver

_LARGE = 64 * 64
"""The entries from which a product outweighs the cost of calling it."""
_REVIEW = 4
_SWEEPS_PER_ROW = 16
_FARTHEST = 1e3
"""A column that lies further below the rows' peaks has lost digits to them."""


def applies(problem: Problem) -> bool:
    if problem.objective.kind not in (ENTROPY, LOGITS) or problem.curved or problem.rates:
        return False
    sums = sorted((each.map.axis, each.map.pattern) for each in problem.rows)
    two_marginals = problem.axes == 2 and sums == [(-2, SUM), (-1, SUM)]
    return two_marginals and problem.z.shape[1:].numel() >= _LARGE


def solve(problem: Problem, settings: Settings) -> Solution:
    z, box, (low, high, _) = problem.z.double(), problem.box(), stack_intervals(problem)
    logits = z if problem.objective.kind == LOGITS else z.log()
    by_row = logits.amax(2).nan_to_num(math.nan, math.inf, 0.0)
    kernel = logits - by_row[..., None]
    by_column = kernel.amax(1).nan_to_num(math.nan, math.inf, 0.0)
    kernel = kernel.sub_(by_column[:, None]).exp_()
    budget = min(settings.max_cycles, _SWEEPS_PER_ROW * min(z.shape[1:]))
    u, v, settled, cycles = _scale(kernel, *_split(problem, high), budget, 2 * settings.precision)
    x = kernel.mul_(u[..., None]).mul_(v[:, None])
    # Beyond that product, an entry that underflowed in the kernel might matter.
    accepted = settled & (peak(u) * peak(v) < 1e100) & (peak(by_column) < _FARTHEST)
    accepted &= ((low == high) & (high >= 0)).all(1)
    lower, upper = spread(box.lower, z, 0.0), spread(box.upper, z, math.inf)
    accepted &= ((x.flatten(1) >= lower) & (x.flatten(1) <= upper)).all(1)
    y = _join(problem, by_row - u.log(), by_column - v.log()).nan_to_num(0.0, 0.0, 0.0)
    active_rows, active_limits = (
        torch.ones_like(y, dtype=torch.int8),
        (x == 0).to(torch.int8) * AT_LOWER,
    )
    status = torch.where(accepted, int(Status.CONVERGED), int(Status.MAX_CYCLES))
    return Solution(
        x.to(problem.z.dtype), y.to(problem.z.dtype), active_rows, active_limits, status, cycles
    )


def _scale(
    kernel: Tensor, rows: Tensor, columns: Tensor, budget: int, precision: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The factors of the rows and columns, the samples that settled, and their sweeps."""
    # Totals that disagree by their rounding would make the factors drift for ever.
    balance = rows.sum(1, keepdim=True) / columns.sum(1, keepdim=True)
    columns = torch.where((balance - 1).abs() <= precision, columns * balance, columns)
    sums, goal = kernel.sum(2), 4 * EPS * math.sqrt(max(kernel.shape[1:]))
    error = torch.full_like(sums[:, 0], math.inf)
    running, cycles = error > 0, torch.zeros_like(error, dtype=torch.int64)
    for sweep in range(1, budget + 1):
        u = torch.where(rows == 0, 0, rows / sums)
        v = torch.where(columns == 0, 0, columns / (u[:, None] @ kernel)[:, 0])
        sums = (v[:, None] @ kernel.mT)[:, 0]
        if sweep % _REVIEW == 0 or sweep == budget:
            error, before = peak(torch.where(rows == 0, 0, u * sums / rows - 1)), error
            cycles = cycles.masked_fill(running, sweep)
            # The first sweeps say little about the rate.
            forecast = error * (error / before) ** ((budget - sweep) / _REVIEW)
            running = running & (error > goal) & ((forecast <= goal) | (sweep < budget / 8))
            if not any_on_host(running):
                break
    return u, v, (error <= 4 * goal) & ((rows > 0).any(1) | (columns == 0).all(1)), cycles


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    """`v = x (g - a - b)`, with `a` for each row and `b` for each column."""
    assert active.x is not None
    weights, force = active.x.double().masked_fill(active.active_limits != 0, 0), g.double()
    wanted = _split(problem, torch.zeros_like(active.active_rows) if h is None else h)
    if tall := g.shape[1] >= g.shape[2]:
        v, a, b, unsolved = _eliminate_rows(weights, force, *wanted)
    else:
        v, b, a, unsolved = _eliminate_rows(weights.mT, force.mT, *wanted[::-1])
    unsolved |= (active.active_rows == 0).any(1)
    return Adjoint((v if tall else v.mT).to(g.dtype), _join(problem, a, b).to(g.dtype), unsolved)


def _eliminate_rows(w: Tensor, g: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, ...]:
    """By a Cholesky factor of the columns' Schur complement, and refinement."""
    inverse, mass = w.sum(2).reciprocal().nan_to_num(0.0, 0.0), w.sum(1)
    schur = -(w.mT @ (w * inverse[..., None]))
    schur.diagonal(0, 1, 2).add_(mass * (1 + w.shape[1] * EPS) + (mass == 0))
    factor = cholesky_ex(schur).L
    v, a, b = w * g, torch.zeros_like(inverse), torch.zeros_like(mass)
    for _ in range(2):
        da = inverse * (v.sum(2) - rows)
        right = v.sum(1) - columns - (da[:, None] @ w)[:, 0]
        db = torch.cholesky_solve(right[..., None], factor)[..., 0]
        da = da - inverse * (db[:, None] @ w.mT)[:, 0]
        v, a, b = v.addcmul_(w, da[..., None] + db[:, None], value=-1), a + da, b + db
    size = mass * peak(g)[:, None] + columns.abs() + v.abs().sum(1)
    return v, a, b, ~((v.sum(1) - columns).abs() <= 1e-12 * size).all(1)


def _split(problem: Problem, joined: Tensor) -> tuple[Tensor, Tensor]:
    """Into the part of the plan's rows, and that of its columns."""
    first, second = joined.split(problem.sizes(), 1)
    return (first, second) if problem.rows[0].map.axis == -1 else (second, first)


def _join(problem: Problem, rows: Tensor, columns: Tensor) -> Tensor:
    return torch.cat((rows, columns) if problem.rows[0].map.axis == -1 else (columns, rows), 1)


SINKHORN = Solver("Sinkhorn", applies, Functions(solve, adjoint).bind)
