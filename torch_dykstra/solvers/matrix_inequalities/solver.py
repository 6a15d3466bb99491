"""A Euclidean projection of a few unknowns onto small matrix inequalities, bounds and rows."""

import numpy as np
import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...jit import threads
from ...model.curved import Product
from ...model.limits import encode
from ...model.problem import Problem
from ...model.solution import Settings, Solution
from ...model.standard_form import StandardForm, stack
from ...runtime.backends import uses_kernels
from ...runtime.storage import array
from ...status import Status
from .. import pieces
from ..arrays import tensors
from ..protocol import Functions, Solver
from . import kernel as inequalities

_MOST_UNKNOWNS, _MOST_ROWS = 36, 400
"""Beyond these, a dense Newton matrix gains little on Clarabel's sparse one."""
_MOST_STEPS = 60
"""Twice what most samples take, and still less than the last resort's time."""


def applies(problem: Problem) -> bool:
    if not (problem.plain and problem.curved and uses_kernels(problem.z)):
        return False
    is_small = problem.z[0].numel() <= _MOST_UNKNOWNS and sum(problem.sizes()) <= _MOST_ROWS
    return is_small and all(each.set.kind == "PositiveSemidefinite" for each in problem.curved)


def solve(problem: Problem, settings: Settings) -> Solution:
    return pieces.solve(_solve, problem, settings)


def _solve(problem: Problem, settings: Settings) -> Solution:
    z, form = problem.z, stack(problem)
    given = _dense(form)
    count, width, rows = given.columns.shape
    found = np.empty((count, width)), np.empty((count, rows)), np.empty(count, np.int64)
    limits = min(settings.max_cycles, _MOST_STEPS), settings.precision
    seconds = 3e-8 * rows * width * (width + given.orders.max())
    threads.run(inequalities.project, count, seconds, given, *limits, *found)

    x, forces, steps = tensors(torch.float64, *found)
    on_bounds, y, height = forces[:, :width], forces[:, width:], form.rows.height
    x = torch.where(on_bounds > 0, form.upper, torch.where(on_bounds < 0, form.lower, x))
    x, is_optimal = Certificate(form).check(x, y, settings.strict)
    status = ~(is_optimal & (steps > 0)) * int(Status.MAX_CYCLES)
    active_rows = _held(y[:, :height], form.row_lower, form.row_upper)
    active_rows = torch.nn.functional.pad(active_rows, (0, y.shape[1] - height)).to(torch.int8)
    active_limits = encode(_held(on_bounds, form.lower, form.upper)).view(z.shape)
    return Solution(
        x.to(z).view(z.shape), y.to(z).contiguous(), active_rows, active_limits, status, steps
    )


def _dense(form: StandardForm) -> inequalities.Problems:
    """The box's rows come first."""
    z, curved = form.objective.z, Product(form.curved)
    count, width = z.shape
    units = torch.eye(width, dtype=z.dtype, device=z.device)[:, None].expand(-1, count, -1)
    linear, matrices = torch.cat([units, form.rows.apply(units)], -1), curved.apply(units)
    lengths = [linear.square().sum(0), curved.largest(matrices.square().sum(0))]
    gains = torch.cat(lengths, -1).reciprocal().nan_to_num(1.0, 1.0)
    lower = [form.lower, form.row_lower, -curved.values(torch.zeros_like(z))]
    bounds = [_joined(each, count) for each in (lower, [form.upper, form.row_upper])]
    columns = torch.cat([linear, matrices], -1).transpose(0, 1)
    orders = [s.shape[-1] for s in form.curved for _ in range(s.size // s.shape[-1] ** 2)]
    arrays = [array(each.contiguous()) for each in (z, columns, *bounds, gains)]
    return inequalities.Problems._make([*arrays, np.array(orders, np.int64)])


def _joined(parts: list[Tensor], count: int) -> Tensor:
    return torch.cat([part.expand(count, -1) for part in parts], -1)


def _held(multipliers: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """An equality is held even with no force."""
    return torch.where(multipliers == 0, lower == upper, multipliers.sign())


SOLVER = Solver("matrix inequalities", applies, Functions(solve).bind, has_adjoint=False)
