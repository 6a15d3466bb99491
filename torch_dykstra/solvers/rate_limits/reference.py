"""The exact projection onto amplitude and rate limits, in torch operations.

Dynamic programming along time. The derivative of the cost-to-come is monotone and piecewise
linear, and is held as unordered points (position, slope) on its graph, so that no step sorts or
branches. `kernels/cpu/rate_limits.py` is the same mathematics, compiled.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.samples import choose
from ...model.activity import AT_LOWER, AT_UPPER, BOXED, FALLING, RISING
from ...model.limits import average
from ...model.problem import Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...status import Status
from ..protocol import Functions, Solver

FAR = 1e290
"""Stands for infinity where a position must stay finite."""


class _Step(NamedTuple):
    z: Tensor
    lower: Tensor
    upper: Tensor
    rise: Tensor
    fall: Tensor
    low: Tensor
    """With `high`: the interval that the steps before leave within reach."""
    high: Tensor


class Limits(NamedTuple):
    lower: Tensor | None = None
    upper: Tensor | None = None
    rise: Tensor | None = None
    fall: Tensor | None = None
    previous: Tensor | None = None

    @staticmethod
    def of(problem: Problem) -> "Limits":
        return Limits(*problem.box(), *(problem.rates or ()))


def applies(problem: Problem) -> bool:
    return problem.plain and not problem.rows and not problem.curved


def solve(problem: Problem, settings: Settings) -> Solution:
    z, limits = problem.z, Limits.of(problem)
    if problem.rates is not None:
        return solution(z, *project(z, limits, settings.slack), failures=True)
    # A box is a plan of one step.
    lower, upper = (t if t is None else torch.atleast_1d(t)[..., None, :] for t in limits[:2])
    x, active_limits, status = project(z.unsqueeze(-2), Limits(lower, upper), settings.slack)
    return solution(
        z, x.squeeze(-2).detach(), active_limits.squeeze(-2).detach(), status, failures=True
    )


def solution(
    z: Tensor, x: Tensor, active_limits: Tensor, status: Tensor, failures: bool
) -> Solution:
    """From what was found for each plan. A sample may hold several, and the worst status stands."""
    status = status.flatten(1).amax(-1) if status.ndim > 1 else status
    if failures:
        sound = status != int(Status.NOT_FINITE)
        x = choose(status == int(Status.INFEASIBLE), torch.where(x.abs() < 1e30, x, z), x)
        x, active_limits = choose(sound, x, math.nan), choose(sound, active_limits, 0)
    rows = (z.shape[0], 0)
    return Solution(
        x,
        z.new_empty(rows),
        active_limits.new_empty(rows),
        active_limits,
        status,
        torch.ones_like(status),
    )


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    active_limits = active.active_limits
    v = (
        g.masked_fill(active_limits & BOXED != 0, 0)
        if problem.rates is None
        else average(g, active_limits)
    )
    return Adjoint(v, g.new_empty(g.shape[0], 0))


def project(z: Tensor, limits: Limits, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """The projection, codes and status of each `(time, actuators)` plan."""
    slack = max(tol, 4 * torch.finfo(z.dtype).eps)
    far = torch.tensor(FAR, dtype=torch.float64, device=z.device)
    x, active_limits, status = project_with(z.double(), limits, slack, far)
    return x.to(z.dtype), active_limits, status


def project_with(
    z: Tensor, limits: Limits, slack: Tensor | float, far: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The same in the dtype of `z`, with `far` for infinity."""
    steps, gap, spoilt = _reach(z, limits, slack, far)
    x, active_limits = _retrace(steps, _minimisers(steps, far), limits.previous is not None)
    scale = x.abs().amax((-2, -1))
    near = scale.maximum(z.abs().amax((-2, -1))) < 1e-17 * far
    status = torch.where(near, int(Status.CONVERGED), int(Status.MAX_CYCLES))
    status = status.masked_fill(~(gap.amax(-1) <= 0), int(Status.INFEASIBLE))
    return x, active_limits, status.masked_fill(spoilt, int(Status.NOT_FINITE))


def _reach(
    z: Tensor, limits: Limits, tol: Tensor | float, far: Tensor
) -> tuple[list[_Step], Tensor, Tensor]:
    """Each step's data, how far out of reach a limit is beyond rounding, and where NaN is."""
    lower, upper, rise, fall = (
        (z.new_full((), default) if limit is None else limit.to(z)).expand_as(z)
        for limit, default in zip(
            limits[:4], (-math.inf, math.inf, math.inf, math.inf), strict=True
        )
    )
    first = z[..., 0, :]
    low = high = torch.zeros_like(first) if limits.previous is None else limits.previous.to(z)
    spoilt = ~z.isfinite() | lower.isnan() | upper.isnan() | rise.isnan() | fall.isnan()
    spoilt = (spoilt.any(-2) | low.isnan()).any(-1)
    crossed = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    gap = torch.zeros_like(first).masked_fill(crossed.any(-2) | low.isinf(), math.inf)
    steps: list[_Step] = []
    columns = (t.unbind(-2) for t in (z, lower, upper, rise.minimum(far), fall.minimum(far)))
    for point, floor, ceiling, up, down in zip(*columns, strict=True):
        if not steps and limits.previous is None:
            up = down = far.expand_as(first)
        gap = gap.maximum(-up - down - tol * (up.abs() + down.abs()))
        down = down.maximum(-up)
        # Each end of the interval is judged on the terms that it was summed from, and the bound.
        below = tol * (low.abs() + down.abs() + ceiling.abs())
        above = tol * (high.abs() + up.abs() + floor.abs())
        low, high = low - down, high + up
        gap = gap.maximum(low - ceiling - below).maximum(floor - high - above)
        low, high = low.clamp(floor, ceiling), high.clamp(floor, ceiling)
        steps.append(_Step(point, floor, ceiling, up, down, low, high))
    return steps, gap, spoilt


def _minimisers(steps: list[_Step], far: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Per step: the best value if time ended there, and whether a limit holds it."""
    z, *_, low, high = steps[0]
    best = z.clamp(low, high)
    slope, far = best - z, far.expand_as(z)
    positions = slopes = torch.stack([-far, far])
    left = positions < 0
    found = [(best, (slope != 0) | (low >= high))]
    for z, _, _, rise, fall, low, high in steps[1:]:
        # The graph parts at the minimiser. A side that a limit cut off becomes flat.
        start, end = best - fall, best + rise
        slopes = slopes.masked_fill(torch.where(left, slope, -slope) > 0, 0)
        corners = [torch.where(slope > 0, end, start), torch.where(slope < 0, start, end)]
        positions = torch.cat([positions + torch.where(left, -fall, rise), torch.stack(corners)])
        slopes = torch.cat([slopes, torch.stack([slope.clamp(max=0), slope.clamp(min=0)])])
        slopes = slopes + (positions - z)

        left = (positions < low) | ((positions <= high) & (slopes <= 0))
        pa, da = (t.masked_fill(~left, -math.inf).amax(0) for t in (positions, slopes))
        pb, db = (t.masked_fill(left, math.inf).amin(0) for t in (positions, slopes))
        # From the nearer end, since the other may stand for infinity.
        near = da.abs() <= db.abs()
        steepness = (db - da) / (pb - pa)
        root = torch.where(near, pa, pb) - torch.where(near, da, db) / steepness
        root = root.clamp(pa, pb)
        inside = z.clamp(low, high)
        flat = (inside >= start) & (inside <= end)
        best = torch.where(flat, inside, root.clamp(low, high))
        from_a = best - pa <= pb - best
        slope = torch.where(from_a, da + (best - pa) * steepness, db - (pb - best) * steepness)
        pinned = (best >= high) & (slope < 0) | (best <= low) & (slope > 0)
        slope = torch.where(flat, best - z, torch.where(pinned & (pb > pa), slope, 0))
        # Two points of one corner can round to either side of zero, and are no jump.
        noise = 16 * torch.finfo(z.dtype).eps * (z.abs() + pa.abs() + found[-1][0].abs())
        jumps = (pa >= pb) & ~flat & (db - da > noise)
        found.append((best, (slope != 0) | (low >= high) | jumps))
    return found


def _retrace(
    steps: list[_Step], minimisers: list[tuple[Tensor, Tensor]], tied: bool
) -> tuple[Tensor, Tensor]:
    """Go back in time. A run that a limit holds is followed until that limit is found.

    Where a free run just touches the step before, rounding cannot tell whether they are linked, but
    the run's net force can. That force is NaN if a limit holds the run.
    """
    x, seeking = minimisers[-1]
    reach = force = mass = torch.zeros_like(x)
    rounding = 4 * len(steps) * torch.finfo(x.dtype).eps
    points, active_limits = [], []
    for k in reversed(range(len(steps))):
        z, lower, upper, rise, fall, low, high = steps[k]
        reach, mass = reach.maximum(x.abs()), mass + z.abs() + x.abs()
        force = force.masked_fill(seeking, math.nan) + (z - x)
        on_top = (upper - x <= x - lower) & ((upper > lower) | (z > x))
        boxed = seeking & (torch.minimum(upper - x, x - lower) <= rounding * reach)
        seeking = seeking & ~boxed
        points.append(x)
        if k:
            best, held = minimisers[k - 1]
            room = torch.minimum(best - (x - rise), (x + fall) - best)
            touches = room.abs() <= rounding * (reach + best.abs())
            loaded, idle = force.abs() > rounding * mass, force.abs() <= rounding * mass
            pulled = (touches & loaded) | ((room < 0) & ~(touches & idle & held))
            linked = seeking | pulled | (rise + fall <= 0)
            rising = x - best > (rise - fall) / 2
            x = best.clamp(x - rise, x + fall).clamp(steps[k - 1].low, steps[k - 1].high)
            seeking = seeking | (held & (~linked | (touches & (rise + fall <= 0))))
            reach, force, mass = (t.masked_fill(~linked, 0) for t in (reach, force, mass))
        else:
            linked = seeking if tied else torch.zeros_like(seeking)
            rising = (high - x <= x - low) & ((high > low) | (z > x))
        link = linked * torch.where(rising, RISING, FALLING)
        active_limits.append(
            (link + boxed * torch.where(on_top, AT_UPPER, AT_LOWER)).to(torch.int8)
        )
    return torch.stack(points[::-1], -2), torch.stack(active_limits[::-1], -2)


REFERENCE = Solver("rate limits in torch", applies, Functions(solve, adjoint).bind, is_final=True)
