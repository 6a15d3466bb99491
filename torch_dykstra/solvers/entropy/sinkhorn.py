"""Large transport plans under KL, by Sinkhorn and Knopp's scaling (1967) in matrix products.

The plan is diag(u) K diag(v), where K is exp(logits). Any such plan is stationary, so the
acceptance test has only its marginals and bounds to judge. A plan that is scaled too slowly, or
that breaks a bound, is left to Newton's method.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...certificates.tolerances import ROUNDING
from ...linalg.dense import cholesky_ex
from ...linalg.maps import SUM, LinearMap
from ...linalg.samples import any_on_host, peak
from ...model.activity import AT_LOWER
from ...model.problem import ENTROPY, LOGITS, Objective, Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...model.standard_form import StandardForm, stack_intervals
from ...runtime.rounding import EPS
from ...status import Status
from ..protocol import Functions, Solver
from . import solver as newton

_LARGE = 64 * 64
"""The entries from which a matrix product outweighs the cost of calling it."""
_LARGE_BESIDE_NEWTON = 96 * 96
"""From here it is twice as quick as the Newton kernel on one plan, and as quick on many."""
_SWEEPS_PER_ROW = 16
"""By then Newton's method, whose factor grows with the rows, would have been done."""
_TEST_PERIOD = 4
"""Sweeps between tests of the residual, each of which costs about a sweep."""
_WARM_UP = 1 / 8
"""The share of the sweeps that says little about their rate."""
_LEEWAY = 4
"""Times the goal. A residual wavers by so much, while the rest of its batch catches up."""
_FARTHEST = 1e3
"""A column that lies further below the rows' peaks has lost digits to them."""
_LARGEST_SCALING = 1e100
"""Beyond this product of u and v, an entry that underflowed in K might matter."""
_SOLVES = 2
"""In the adjoint: the first, and one of iterative refinement."""


class _Marginals(NamedTuple):
    """A number for each row of a plan, and one for each column."""

    rows: Tensor
    columns: Tensor


class _Scaling(NamedTuple):
    u: Tensor
    v: Tensor
    has_settled: Tensor
    sweeps: Tensor


def applies(problem: Problem) -> bool:
    if problem.objective.kind not in (ENTROPY, LOGITS) or problem.curved or problem.rates:
        return False
    sums = sorted((each.map.axis, each.map.pattern) for each in problem.rows)
    entries = problem.z.shape[1:].numel()
    if problem.axes != 2 or sums != [(-2, SUM), (-1, SUM)] or entries < _LARGE:
        return False
    return entries >= _LARGE_BESIDE_NEWTON or not newton.applies(problem)


def solve(problem: Problem, settings: Settings) -> Solution:
    z = problem.z.double()
    low, high, _ = stack_intervals(problem)
    kernel, shifts = _gibbs_kernel(z if problem.objective.kind == LOGITS else z.log())
    totals = _balanced(_split(problem, high), 2 * settings.precision)
    most_sweeps = min(settings.max_cycles, _SWEEPS_PER_ROW * min(z.shape[1:]))
    u, v, has_settled, sweeps = _scale(kernel, totals, most_sweeps)
    x = kernel.mul_(u[..., None]).mul_(v[:, None])
    y = _join(problem, _Marginals(shifts.rows - u.log(), shifts.columns - v.log()))

    # The plan is stationary by its form, unless the shifts or the scalings have cost it digits.
    has_digits = (peak(u) * peak(v) < _LARGEST_SCALING) & (peak(shifts.columns) < _FARTHEST)
    is_feasible = _marginals_hold(problem, x, low, high, settings.slack) & _is_in_box(problem, x)
    is_answer = has_settled & has_digits & is_feasible
    return Solution(
        x=x.to(problem.z.dtype),
        multipliers=y.nan_to_num(0.0, 0.0, 0.0).to(problem.z.dtype),
        active_rows=torch.ones_like(y, dtype=torch.int8),
        active_limits=(x == 0).to(torch.int8) * AT_LOWER,
        status=torch.where(is_answer, int(Status.CONVERGED), int(Status.MAX_CYCLES)),
        cycles=sweeps,
    )


def _gibbs_kernel(logits: Tensor) -> tuple[Tensor, _Marginals]:
    """K, and what was taken from the logits so that each row's and column's largest entry is 1."""
    # A row or a column that is all -∞ is not shifted. NaN and +∞ are kept.
    by_row = logits.amax(2).nan_to_num(math.nan, math.inf, 0.0)
    shifted = logits - by_row[..., None]
    by_column = shifted.amax(1).nan_to_num(math.nan, math.inf, 0.0)
    return shifted.sub_(by_column[:, None]).exp_(), _Marginals(by_row, by_column)


def _balanced(totals: _Marginals, precision: float) -> _Marginals:
    """Totals that disagree by their rounding would make u and v drift for ever."""
    rows, columns = totals
    ratio = rows.sum(1, keepdim=True) / columns.sum(1, keepdim=True)
    return _Marginals(rows, torch.where((ratio - 1).abs() <= precision, columns * ratio, columns))


def _scale(kernel: Tensor, totals: _Marginals, most_sweeps: int) -> _Scaling:
    """Until each sample has reached the rounding of its sums, or shows that it will not in time."""
    rows, columns = totals
    goal = 4 * EPS * math.sqrt(max(kernel.shape[1:]))
    sums = kernel.sum(2)
    residual = torch.full_like(sums[:, 0], math.inf)
    is_running = torch.ones_like(residual, dtype=torch.bool)
    sweeps = torch.zeros_like(residual, dtype=torch.int64)
    for sweep in range(1, most_sweeps + 1):
        u = torch.where(rows == 0, 0, rows / sums)
        v = torch.where(columns == 0, 0, columns / (u[:, None] @ kernel)[:, 0])
        sums = (v[:, None] @ kernel.mT)[:, 0]
        if sweep % _TEST_PERIOD and sweep < most_sweeps:
            continue
        before = residual
        residual = peak(torch.where(rows == 0, 0, u * sums / rows - 1))
        sweeps = sweeps.masked_fill(is_running, sweep)
        # The residual at the end of the budget, if it goes on falling at its latest rate.
        forecast = residual * (residual / before) ** ((most_sweeps - sweep) / _TEST_PERIOD)
        has_hope = (forecast <= goal) | (sweep < _WARM_UP * most_sweeps)
        is_running = is_running & (residual > goal) & has_hope
        if not any_on_host(is_running):
            break
    return _Scaling(u, v, residual <= _LEEWAY * goal, sweeps)


def _marginals_hold(problem: Problem, x: Tensor, low: Tensor, high: Tensor, tol: float) -> Tensor:
    """By the shared certificate, for equalities, whose multipliers may have either sign.

    With x ≥ 0, a sum is its own terms. So the identity on the marginals gets the same test as the
    sums of x would, at a small part of the cost.
    """
    marginals = _join(problem, _Marginals(x.sum(2), x.sum(1)))
    count = marginals.shape[1]
    zeros = marginals.new_zeros(1, count)
    places = torch.arange(count, device=x.device).expand(2, -1)
    form = StandardForm(
        objective=Objective(marginals),
        lower=zeros,
        upper=zeros + math.inf,
        rows=LinearMap(zeros + 1, places, count),
        row_lower=low,
        row_upper=high,
        row_offset=zeros,
        curved=[],
    )
    _, are_feasible = Certificate(form).check(marginals, None, tol)
    return are_feasible & (low == high).all(1)


def _is_in_box(problem: Problem, x: Tensor) -> Tensor:
    lower, upper = problem.box()
    is_inside = x >= (0.0 if lower is None else lower.clamp(min=0))
    if upper is not None:
        is_inside &= x <= upper
    return is_inside.flatten(1).all(1)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    """`v = x (g - a - b)`, with `a` for each row and `b` for each column."""
    assert active.x is not None
    weights = active.x.double().masked_fill(active.active_limits != 0, 0)
    targets = _split(problem, torch.zeros_like(active.active_rows) if h is None else h)
    if g.shape[1] >= g.shape[2]:
        v, mu, unsolved = _eliminate_rows(weights, g.double(), targets)
    else:  # The factor is of the shorter side.
        v, mu, unsolved = _eliminate_rows(weights.mT, g.double().mT, _transposed(targets))
        v, mu = v.mT, _transposed(mu)
    unsolved |= (active.active_rows == 0).any(1)
    return Adjoint(v.to(g.dtype), _join(problem, mu).to(g.dtype), unsolved)


def _eliminate_rows(w: Tensor, g: Tensor, targets: _Marginals) -> tuple[Tensor, _Marginals, Tensor]:
    """By a Cholesky factor of the columns' Schur complement. Returns v, μ and what is unsolved."""
    inverse_row_masses = w.sum(2).reciprocal().nan_to_num(0.0, 0.0)
    column_masses = w.sum(1)
    schur = -(w.mT @ (w * inverse_row_masses[..., None]))
    # The marginals are dependent, so the diagonal is raised by the rounding of its sums.
    schur.diagonal(0, 1, 2).add_(column_masses * (1 + w.shape[1] * EPS) + (column_masses == 0))
    factor = cholesky_ex(schur).L

    v = w * g
    a, b = torch.zeros_like(inverse_row_masses), torch.zeros_like(column_masses)
    for _ in range(_SOLVES):
        da = inverse_row_masses * (v.sum(2) - targets.rows)
        right_side = v.sum(1) - targets.columns - (da[:, None] @ w)[:, 0]
        db = torch.cholesky_solve(right_side[..., None], factor)[..., 0]
        da = da - inverse_row_masses * (db[:, None] @ w.mT)[:, 0]
        v.addcmul_(w, da[..., None] + db[:, None], value=-1)
        a, b = a + da, b + db

    terms = column_masses * peak(g)[:, None] + targets.columns.abs() + v.abs().sum(1)
    is_solved = ((v.sum(1) - targets.columns).abs() <= ROUNDING * terms).all(1)
    return v, _Marginals(a, b), ~is_solved


def _transposed(marginals: _Marginals) -> _Marginals:
    return _Marginals(marginals.columns, marginals.rows)


def _split(problem: Problem, joined: Tensor) -> _Marginals:
    """From the order of the problem's constraints."""
    given = _Marginals(*joined.split(problem.sizes(), 1))
    return given if problem.rows[0].map.axis == -1 else _transposed(given)


def _join(problem: Problem, marginals: _Marginals) -> Tensor:
    return torch.cat(marginals if problem.rows[0].map.axis == -1 else _transposed(marginals), 1)


SINKHORN = Solver("Sinkhorn", applies, Functions(solve, adjoint).bind)
