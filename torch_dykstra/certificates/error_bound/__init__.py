"""A proved upper bound on the distance from any point to the exact answer.

The point itself may be poor evidence: it may be cut short, or have no multipliers at all. So the
problem is solved again in float64, and that answer `w` serves as a witness. The witness is not
trusted. Its own error is bounded by a duality gap on the caller's data, and then
`‖x - x*‖ ≤ ‖x - w‖ + ‖w - x*‖`.

Within this package a point is a flat row, and a per-sample number is a column `(batch, 1)`.
"""

import math

import torch
from torch import Tensor

from ...model.problem import BREGMAN, Problem
from ...status import Status, has_point
from .duality_gap import witness_error
from .feasibility import TOLERANCE, Solver
from .objectives import objective_of
from .region import Region
from .rounding import INFLATION, SMALLEST, norm

_ROUGH = 1e-6
"""The tolerance of a second witness, for a problem that is too degenerate for the first."""


def error_bound(problem: Problem, x: Tensor, multipliers: Tensor, solve: Solver) -> Tensor:
    """An upper bound on `‖x - x*‖₂` for each sample, or infinity without a proof."""
    batch = x.shape[: -problem.axes]
    if not x.numel() or problem.objective.kind == BREGMAN:
        return x.new_full(batch, math.inf if x.numel() else 0.0)
    problem = problem.with_one_batch_axis().without_empty_rows()
    widened = problem.objective._replace(z=problem.z.double())
    problem, count = Problem(widened, problem.constraints, problem.axes), len(problem.z)
    objective = objective_of(problem)
    region = Region(problem, *objective.domain())
    point = x.reshape(count, -1).double()

    def through(witness: Tensor, y: Tensor, wanted: Tensor) -> Tensor:
        w = region.settle(objective.enter(witness.flatten(1)))
        bound = norm(point - w) + witness_error(objective, region, w, y, wanted, solve)
        return bound.nan_to_num(math.inf, math.inf).where(wanted, math.inf)

    # In a coarser dtype, the sets' own rounding would excuse the solver a small violation.
    sharp = solve(problem.double(), TOLERANCE)
    status = sharp.status[:, None]
    bound = through(sharp.x, sharp.multipliers, has_point(status))
    doubtful = (status == Status.MAX_CYCLES) | (status == Status.INFEASIBLE)
    doubtful = doubtful | (status == Status.INACCURATE)
    if doubtful.any():
        rough = solve(problem, _ROUGH)
        doubtful = doubtful & has_point(rough.status[:, None])
        bound = bound.minimum(through(rough.x, rough.multipliers, doubtful))
        # The caller may have spent more cycles than the witnesses did.
        given = multipliers.reshape(rough.multipliers.shape).double()
        bound = bound.minimum(through(point, given, doubtful))
    return _rounded_up(bound * INFLATION + SMALLEST, x.dtype).reshape(batch)


def _rounded_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = bound.to(dtype)
    return rounded.where(rounded >= bound, rounded.nextafter(rounded.new_tensor(math.inf)))
