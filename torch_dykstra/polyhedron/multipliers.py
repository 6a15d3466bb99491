"""The method of multipliers: slower than the kernels, but indifferent to rank and degeneracy.

With `K` the unit rows and then the identity, each round minimises

    ½ ‖x - z‖² + dist²(K x + ε λ, [low, high]) / 2ε

by Newton steps with an exact line search, and then updates λ. All samples step together, and each
is in its own round.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import look_period
from ..status import Status
from .constraints import EPS, Constraints, Guess, largest
from .systems import factorise

_FIRST_EPSILON, _CLOSE_EPSILON, _LAST_EPSILON = 1e-1, 1e-8, 1e-14
_LONGEST_STEP = 1e3
_PATIENCE = 12
"""Rounds without progress, at the last ε, before a sample is given up."""


class Found(NamedTuple):
    x: Tensor
    y: Tensor
    status: Tensor
    cycles: Tensor


def solve(
    z: Tensor,
    constraints: Constraints,
    start: Guess,
    status: Tensor,
    tol: float,
    precision: float,
    max_cycles: int,
) -> Found:
    """Solve the samples whose `status` is MAX_CYCLES. `precision` is that of the caller's data."""
    rows, low, high = constraints
    height, equal = rows.height, low == high
    going = (status == Status.MAX_CYCLES)[:, None]
    status, cycles = status[:, None], start.cycles
    size = largest(z)
    x, before, anchor, last = start.x, start.x, start.y, torch.full_like(size, math.inf)
    epsilon = torch.full_like(size, _FIRST_EPSILON).masked_fill(start.is_close, _CLOSE_EPSILON)
    # The multipliers are kept, unclipped, beside x: computed from it, they would be noise / ε.
    values = constraints.apply(x)
    over, under = anchor + (values - high) / epsilon, anchor + (values - low) / epsilon
    settled, idle = torch.zeros_like(going), torch.zeros_like(cycles)
    for step in range(max_cycles + 1):
        y = over.clamp(min=0) + under.clamp(max=0)
        values, gradient = constraints.apply(x), x - z + constraints.transpose(y)
        miss = values - torch.where(y > 0, high, torch.where(y < 0, low, values.clamp(low, high)))
        residual, drift, scale = largest(miss), largest(gradient), largest(x)
        target = max(1e-5 * tol, 32 * EPS) * scale + EPS * size
        noise = 32 * EPS * (size + largest(y))
        balanced = drift <= 1e-3 * tol * scale + target + noise.minimum(1e-7 * (size + scale))
        settled = going & (settled | (drift <= noise) | (drift <= 1e-3 * residual))

        stalled = settled & (residual > 0.5 * last)
        empty = stalled & _proves_empty(constraints, y - anchor, values, scale)
        tolerable = residual <= max(tol, 8 * precision) * scale + target
        # Rows that rounding made inconsistent leave a residual. A narrow angle also makes x creep.
        rounded = (residual <= max(1e-2 * tol, 8 * precision) * scale + 16 * target) & (
            (epsilon <= 1.5 * max(0.1 * precision, _LAST_EPSILON))
            & (largest(x - before) <= tol * scale + noise)
        )
        done = balanced & ((residual <= target) | (stalled & rounded) | (empty & tolerable))
        status = status.masked_fill(going & done, Status.CONVERGED)
        status = status.masked_fill(empty & ~tolerable, Status.INFEASIBLE)
        idle = idle + (settled & (residual > 0.95 * last) & (epsilon <= 1.5 * _LAST_EPSILON))
        going = (status == Status.MAX_CYCLES) & (idle < _PATIENCE) & (cycles < max_cycles)
        if step == max_cycles or (step % look_period(z) == 0 and not going.any()):
            break

        renew = settled & going
        slow = renew & (residual > 0.05 * last)
        epsilon = torch.where(slow, (epsilon / 10).clamp(min=_LAST_EPSILON), epsilon)
        anchor, last = torch.where(renew, y, anchor), torch.where(renew, residual, last)
        before = torch.where(renew, x, before)
        over = torch.where(renew, anchor + (values - high) / epsilon, over)
        under = torch.where(renew, anchor + (values - low) / epsilon, under)

        gradient = x - z + constraints.transpose(over.clamp(min=0) + under.clamp(max=0))
        active = ((over > 0) | (under < 0) | equal) & going
        diagonal = torch.where(active[:, height:], epsilon / (1 + epsilon), 1)
        newton = factorise(rows, active[:, :height], diagonal, epsilon)
        move, mu = newton(-gradient, torch.zeros_like(over[:, :height]))
        on_rows = torch.where(active[:, :height], mu, rows.apply(move) / epsilon)
        change = torch.cat([on_rows, move / epsilon], -1)
        length, settled = _line_search(over, under, equal, change, move, epsilon)
        # A step that overflowed is not taken, so that the last iterate is finite.
        taken = going & (length * largest(change)).isfinite()
        x = torch.where(taken, x + length * move, x)
        change = torch.where(taken, length * change, 0)
        over, under, cycles = over + change, under + change, cycles + going
        settled = settled | ~taken
    return Found(x, y, status[:, 0], cycles[:, 0])


def _line_search(
    over: Tensor, under: Tensor, equal: Tensor, change: Tensor, move: Tensor, epsilon: Tensor
) -> tuple[Tensor, Tensor]:
    """The minimiser along a Newton step, and whether no constraint changed state before it."""
    levels, speeds = torch.cat([over, -under], -1), torch.cat([change, -change], -1)
    weights, on = epsilon * speeds.square(), levels > 0
    switches = torch.where(on, speeds < 0, speeds > 0) & ~equal.repeat(1, 2)
    times = torch.where(switches, -levels / speeds, math.inf).clamp(max=_LONGEST_STEP)
    times, order = torch.nn.functional.pad(times, (0, 1), value=_LONGEST_STEP).sort(-1)
    bends = torch.nn.functional.pad(torch.where(on, -weights, weights), (1, 1))
    bends = bends.gather(1, torch.nn.functional.pad(order[:, :-1] + 1, (1, 0)))

    least = move.square().sum(-1, keepdim=True)
    active = (over > 0) | (under < 0) | equal
    first = least + (epsilon * change.square() * active).sum(-1, keepdim=True)
    curvatures = (first + bends.cumsum(-1)).maximum(least)
    widths = times.diff(prepend=torch.zeros_like(first))
    slopes = (curvatures * widths).cumsum(-1) - first
    piece = (slopes < 0).sum(-1, keepdim=True).clamp(max=times.shape[-1] - 1)
    end, slope, curvature = (t.gather(1, piece) for t in (times, slopes, curvatures))
    length = torch.where(piece == 0, 1, end - slope.clamp(min=0) / curvature)
    return length, piece == 0


def _proves_empty(constraints: Constraints, ray: Tensor, values: Tensor, scale: Tensor) -> Tensor:
    """Farkas's lemma: `Kᵀ ray = 0` to rounding, yet no point within bounds has `ray·K x = 0`."""
    _, low, high = constraints
    bounds = torch.where(ray > 0, high, low)
    ray = torch.where(bounds.isfinite(), ray, 0)
    gap = (ray * torch.where(ray != 0, values - bounds, 0)).sum(-1, keepdim=True)
    weight = ray.abs().sum(-1, keepdim=True)
    # What is left of Kᵀ ray is taken up by the box, wherever that is finite.
    left, height = constraints.transpose(ray), constraints.rows.height
    room = torch.where(left > 0, low[:, height:], high[:, height:]) - values[:, height:]
    negligible = left.abs() <= 64 * EPS * weight
    gap = gap + torch.where(negligible, 0, left * room).sum(-1, keepdim=True)
    return gap > 64 * EPS * weight * scale
