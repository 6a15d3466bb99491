"""The dynamic programme in torch operations. It never reads a value, so it can be exported."""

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
from .tiles import FAR, POSITION_ROUNDING, SLOPE_ROUNDING

_VANISHING = 1e-17
"""Of what stands for infinity, the most that vanishes beside it."""
HUGE = 1e30
"""An entry beyond this is a stand-in for infinity, which an empty set left behind."""


class Limits(NamedTuple):
    lower: Tensor | None = None
    upper: Tensor | None = None
    rise: Tensor | None = None
    fall: Tensor | None = None
    previous: Tensor | None = None

    @staticmethod
    def of(problem: Problem) -> "Limits":
        return Limits(*problem.box(), *(problem.rates or ()))


class _Plan(NamedTuple):
    """Each has the shape of `z`, or of one step of it."""

    z: Tensor
    lower: Tensor
    upper: Tensor
    rise: Tensor
    fall: Tensor


class _Reach(NamedTuple):
    """The interval that the steps before leave open to a step."""

    low: Tensor
    high: Tensor


class _Minimiser(NamedTuple):
    """Of a step's cost-to-come: its best value, if time ended there."""

    x: Tensor
    slope: Tensor
    is_stopped: Tensor
    """Whether a limit stops it, at this step or an earlier one."""


class _Graph(NamedTuple):
    """Unordered points on the derivative of the cost-to-come, along a new first axis."""

    positions: Tensor
    slopes: Tensor
    is_left: Tensor
    """Of the minimiser."""


def applies(problem: Problem) -> bool:
    return problem.plain and not problem.rows and not problem.curved


def solve(problem: Problem, settings: Settings) -> Solution:
    z = problem.z
    limits = Limits.of(problem)
    plans = z.double()
    if problem.rates is None:  # A box is a plan of one step.
        plans = plans.unsqueeze(-2)
        limits = Limits(_as_one_step(limits.lower), _as_one_step(limits.upper))
    far = plans.new_full((), FAR)
    x, active_limits, status = project_with(plans, limits, settings.slack, far, settings.precision)
    if problem.rates is None:
        x, active_limits = x.squeeze(-2).detach(), active_limits.squeeze(-2).detach()
    return solution(z, x.to(z.dtype), active_limits, status, failures=True)


def _as_one_step(bound: Tensor | None) -> Tensor | None:
    return None if bound is None else torch.atleast_1d(bound)[..., None, :]


def solution(
    z: Tensor, x: Tensor, active_limits: Tensor, status: Tensor, failures: bool
) -> Solution:
    """From what was found for each plan. A sample may hold several, and the worst status stands.

    `failures` says whether the samples that failed have yet to be tidied.
    """
    status = status.flatten(1).amax(-1) if status.ndim > 1 else status
    if failures:
        x = choose(status == int(Status.INFEASIBLE), torch.where(x.abs() < HUGE, x, z), x)
        is_finite = status != int(Status.NOT_FINITE)
        x = choose(is_finite, x, math.nan)
        active_limits = choose(is_finite, active_limits, 0)
    no_rows = (z.shape[0], 0)
    multipliers, active_rows = z.new_empty(no_rows), active_limits.new_empty(no_rows)
    return Solution(x, multipliers, active_rows, active_limits, status, torch.ones_like(status))


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    if problem.rates is None:
        v = g.masked_fill(active.active_limits & BOXED != 0, 0)
    else:
        v = average(g, active.active_limits)
    return Adjoint(v, g.new_empty(g.shape[0], 0))


def project_with(
    z: Tensor, limits: Limits, slack: Tensor | float, far: Tensor, precision: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """The projection, active limits and status of each `(time, actuators)` plan, in z's dtype.

    `far` stands for infinity. `slack` and `precision` are as in `Settings`.
    """
    given = _filled(z, limits, far)
    # Rate limits that cross by rounding are an equality.
    plan = given._replace(fall=given.fall.maximum(-given.rise))
    steps = [_Plan(*each) for each in zip(*[field.unbind(-2) for field in plan], strict=True)]
    previous = torch.zeros_like(steps[0].z)
    if limits.previous is not None:
        previous = limits.previous.to(z).expand_as(previous)

    reaches = reach(steps, previous)
    minimisers = _find_minimisers(steps, reaches, far)
    x, active_limits = _retrace(steps, reaches, minimisers, limits.previous is not None)

    befores = [_Reach(previous, previous), *reaches[:-1]]
    before = _Reach(*[torch.stack(ends, -2) for ends in zip(*befores, strict=True)])
    is_violated, is_empty = _judge_reach(given, before, slack, precision)
    is_too_far = ~(x.abs().maximum(z.abs()) < _VANISHING * far)
    is_nan = ~z.isfinite() | previous.isnan().unsqueeze(-2)
    is_nan = is_nan | given.lower.isnan() | given.upper.isnan()
    is_nan = is_nan | given.rise.isnan() | given.fall.isnan()
    status = torch.where(
        _in_plan(is_violated | is_too_far), int(Status.MAX_CYCLES), int(Status.CONVERGED)
    )
    status = status.masked_fill(_in_plan(is_empty), int(Status.INFEASIBLE))
    return x, active_limits, status.masked_fill(_in_plan(is_nan), int(Status.NOT_FINITE))


def _in_plan(mask: Tensor) -> Tensor:
    return mask.any(-2).any(-1)


def _filled(z: Tensor, limits: Limits, far: Tensor) -> _Plan:
    """With a value for every limit at every step, and no rate above `far`."""

    def spread(limit: Tensor | None, default: float) -> Tensor:
        return (z.new_full((), default) if limit is None else limit.to(z)).expand_as(z)

    def rate(limit: Tensor | None) -> Tensor:
        rates = spread(limit, math.inf).minimum(far)
        if limits.previous is not None:
            return rates
        return torch.cat([rates[..., :1, :].maximum(far), rates[..., 1:, :]], -2)

    lower, upper = spread(limits.lower, -math.inf), spread(limits.upper, math.inf)
    return _Plan(z, lower, upper, rate(limits.rise), rate(limits.fall))


def reach(steps: list[_Plan], previous: Tensor) -> list[_Reach]:
    """Where a bound is out of reach, this keeps to the bound."""
    low = high = previous
    reaches = []
    for step in steps:
        low = (low - step.fall).clamp(step.lower, step.upper)
        high = (high + step.rise).clamp(step.lower, step.upper)
        reaches.append(_Reach(low, high))
    return reaches


def _judge_reach(
    plan: _Plan, before: _Reach, slack: Tensor | float, precision: float
) -> tuple[Tensor, Tensor]:
    """Where a rate limit must be violated by more than the slack, and where no plan exists.

    These are the certificates' rules for a row and for emptiness, entry by entry. A `Certificate`
    would need the limits as a matrix, and reads values.
    """
    z, lower, upper, rise, fall = plan
    is_empty = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    is_empty = is_empty | (before.low == math.inf) | (before.high == -math.inf)
    is_empty = is_empty | _exceeds(-rise - fall, rise.abs() + fall.abs(), slack)
    is_violated = is_empty
    # Negated, a plan that cannot rise to a bound is one that cannot fall to it.
    mirrored = _Plan(z, -upper, -lower, fall, rise)
    for side, lowest in ((plan, before.low), (mirrored, -before.high)):
        gap = lowest - side.fall - side.upper
        terms = lowest.abs() + side.fall.abs()
        cannot_fall = _exceeds(gap, terms + side.upper.abs(), slack)
        is_violated = is_violated | cannot_fall
        # An exported graph has no precision. On the CPU, a read costs less than the sums.
        if precision and (not z.is_cpu or cannot_fall.any()):
            # A proof adds up the rate limits since the last bound, and so their terms too.
            sums = _running_sums(terms, lowest - side.fall > side.lower)
            cannot_fall = cannot_fall & _exceeds(gap, sums + side.upper.abs(), 2 * precision)
        is_empty = is_empty | cannot_fall
    return is_violated, is_empty


def _exceeds(gap: Tensor, terms: Tensor, tol: Tensor | float) -> Tensor:
    return (gap > tol * terms) | (gap == math.inf)


def _running_sums(values: Tensor, goes_on: Tensor) -> Tensor:
    """Along time. A sum starts afresh after each step at which it does not go on."""
    sums = []
    carried = torch.zeros_like(values[..., 0, :])
    for value, ends in zip(values.unbind(-2), (~goes_on).unbind(-2), strict=True):
        sums.append(carried + value)
        carried = sums[-1].masked_fill(ends, 0)
    return torch.stack(sums, -2)


def _find_minimisers(steps: list[_Plan], reaches: list[_Reach], far: Tensor) -> list[_Minimiser]:
    z = steps[0].z
    low, high = reaches[0]
    best = z.clamp(low, high)
    minimisers = [_Minimiser(best, best - z, (best != z) | (low >= high))]
    # The first graph is the line x - z, between its points at each infinity.
    ends = torch.stack([-far.expand_as(z), far.expand_as(z)])
    graph = _Graph(ends, ends, ends < 0)
    for step, within in zip(steps[1:], reaches[1:], strict=True):
        graph = _advance_graph(graph, minimisers[-1], step, within)
        minimisers.append(_minimise(graph, minimisers[-1], step, within))
    return minimisers


def _advance_graph(graph: _Graph, last: _Minimiser, step: _Plan, within: _Reach) -> _Graph:
    """Turn the last step's derivative into this one's."""
    # The graph parts at the minimiser. A side that a limit cut off becomes flat.
    positions = graph.positions + torch.where(graph.is_left, -step.fall, step.rise)
    slopes = graph.slopes.masked_fill(torch.where(graph.is_left, last.slope, -last.slope) > 0, 0)

    # Two new points: the ends of the gap, or both ends of a jump where a limit cut the graph.
    start, end = last.x - step.fall, last.x + step.rise
    corners = [torch.where(last.slope > 0, end, start), torch.where(last.slope < 0, start, end)]
    positions = torch.cat([positions, torch.stack(corners)])
    slopes = torch.cat([slopes, torch.stack([last.slope.clamp(max=0), last.slope.clamp(min=0)])])

    slopes = slopes + (positions - step.z)
    is_left = (positions < within.low) | ((positions <= within.high) & (slopes <= 0))
    return _Graph(positions, slopes, is_left)


def _minimise(graph: _Graph, last: _Minimiser, step: _Plan, within: _Reach) -> _Minimiser:
    """Between the nearest points the derivative is a line. Clip its root to what is in reach."""
    z = step.z
    low, high = within
    is_right = ~graph.is_left
    left = graph.positions.masked_fill(is_right, -math.inf).amax(0)
    left_slope = graph.slopes.masked_fill(is_right, -math.inf).amax(0)
    right = graph.positions.masked_fill(graph.is_left, math.inf).amin(0)
    right_slope = graph.slopes.masked_fill(graph.is_left, math.inf).amin(0)
    height = right_slope - left_slope
    steepness = height / (right - left)

    # Always measure from the nearer end, since the other may stand for infinity.
    from_left = left_slope.abs() <= right_slope.abs()
    past_root = torch.where(from_left, left_slope, right_slope) / steepness
    root = (torch.where(from_left, left, right) - past_root).clamp(left, right)
    # Inside the gap the earlier steps cost nothing more, so z itself is best, with no rounding.
    nearest = z.clamp(low, high)
    is_in_gap = (nearest >= last.x - step.fall) & (nearest <= last.x + step.rise)
    best = torch.where(is_in_gap, nearest, root.clamp(low, high))

    from_left = best - left <= right - best
    from_end = best - torch.where(from_left, left, right)
    slope = torch.where(from_left, left_slope, right_slope) + from_end * steepness
    is_cut = ((best >= high) & (slope < 0)) | ((best <= low) & (slope > 0))
    slope = torch.where(is_in_gap, best - z, torch.where(is_cut & (right > left), slope, 0))

    # Two points of one corner can round to either side of zero, and are no jump.
    noise = SLOPE_ROUNDING * torch.finfo(z.dtype).eps * (z.abs() + left.abs() + last.x.abs())
    is_at_jump = (left >= right) & ~is_in_gap & (height > noise)
    return _Minimiser(best, slope, (slope != 0) | (low >= high) | is_at_jump)


class _Run(NamedTuple):
    """Over the later steps of a run."""

    size: Tensor
    """The largest |x|."""
    residual: Tensor
    """Σ (z - x). A run that a limit stops may have any residual, so it is then NaN."""
    residual_terms: Tensor
    is_seeking: Tensor
    """Whether a limit stops the run, and has yet to be found."""


def _retrace(
    steps: list[_Plan], reaches: list[_Reach], minimisers: list[_Minimiser], has_previous: bool
) -> tuple[Tensor, Tensor]:
    """If a limit stops a minimiser, its run is followed back in time until that limit is found."""
    x = minimisers[-1].x
    zero = torch.zeros_like(x)
    run = _Run(zero, zero, zero, minimisers[-1].is_stopped)
    rounding = POSITION_ROUNDING * len(steps) * torch.finfo(x.dtype).eps
    points, activity = [], []
    for k in reversed(range(len(steps))):
        step = steps[k]
        points.append(x)
        run, bound = _extend_run(run, x, step, rounding)
        if k:
            best = minimisers[k - 1].x
            is_linked, run = _link_back(run, x, step, minimisers[k - 1], rounding)
            is_rising = x - best > (step.rise - step.fall) / 2
            x = best.clamp(x - step.rise, x + step.fall).clamp(*reaches[k - 1])
        else:
            # A limit that has not been found by now is the rate limit from the previous command.
            is_linked = run.is_seeking if has_previous else torch.zeros_like(run.is_seeking)
            is_rising = _is_nearer_top(x, step.z, *reaches[0])
        link = is_linked * torch.where(is_rising, RISING, FALLING)
        activity.append((link + bound).to(torch.int8))
    return torch.stack(points[::-1], -2), torch.stack(activity[::-1], -2)


def _extend_run(run: _Run, x: Tensor, step: _Plan, rounding: float) -> tuple[_Run, Tensor]:
    """The run with this step in it, and the bit of the bound that stops it, if that is here."""
    magnitude = x.abs()
    size = run.size.maximum(magnitude)
    residual = run.residual.masked_fill(run.is_seeking, math.nan) + (step.z - x)
    residual_terms = run.residual_terms + step.z.abs() + magnitude
    gap = torch.minimum(step.upper - x, x - step.lower)
    is_found = run.is_seeking & (gap <= rounding * size)
    is_upper = _is_nearer_top(x, step.z, step.lower, step.upper)
    bound = is_found * torch.where(is_upper, AT_UPPER, AT_LOWER)
    return _Run(size, residual, residual_terms, run.is_seeking & ~is_found), bound


def _link_back(
    run: _Run, x: Tensor, step: _Plan, before: _Minimiser, rounding: float
) -> tuple[Tensor, _Run]:
    """Whether the run goes on into the step before, and the run that that step joins."""
    room = torch.minimum(before.x - (x - step.rise), (x + step.fall) - before.x)
    is_rigid = step.rise + step.fall <= 0
    # At a tie, rounding cannot tell whether the rate limit is active, but the run's residual can.
    is_tie = room.abs() <= rounding * (run.size + before.x.abs())
    excess = run.residual.abs() - rounding * run.residual_terms
    is_idle = is_tie & (excess <= 0) & before.is_stopped
    is_linked = run.is_seeking | (is_tie & (excess > 0)) | ((room < 0) & ~is_idle) | is_rigid

    is_new = ~is_linked
    is_seeking = run.is_seeking | (before.is_stopped & (is_new | (is_tie & is_rigid)))
    size, residual, residual_terms = (each.masked_fill(is_new, 0) for each in run[:3])
    return is_linked, _Run(size, residual, residual_terms, is_seeking)


def _is_nearer_top(x: Tensor, z: Tensor, bottom: Tensor, top: Tensor) -> Tensor:
    """Of an interval that is one point, the side that z is on."""
    return (top - x <= x - bottom) & ((top > bottom) | (z > x))


REFERENCE = Solver("rate limits in torch", applies, Functions(solve, adjoint).bind, is_final=True)
