"""Mehrotra's interior-point method, as a start for the method of multipliers.

It never lands on a constraint, so it gives neither an exact answer nor a derivative. But it takes
a few dozen steps however many constraints there are, and in whatever order they must enter.
"""

import torch
from torch import Tensor

from ..backends import look_period
from .constraints import Constraints, Guess, largest
from .systems import factorise


def approach(
    z: Tensor, constraints: Constraints, going: Tensor, precision: float, steps: int
) -> Guess:
    """A guess for the samples that are `going`. `precision` is that of the caller's data."""
    # This keeps the multipliers finite where rows are dependent or the set has no interior.
    proximal = max(1e-12, 0.1 * precision)
    rows, low, high = constraints
    height, equal = rows.height, low == high
    # The first axis of these is the side: K x + slack = high, then -K x + slack = -low.
    sign = 1 - 2 * torch.arange(2, dtype=z.dtype, device=z.device)[:, None, None]
    present = torch.stack([high, low]).isfinite() & ~equal
    bounds, pairs = torch.where(present, torch.stack([high, -low]), 0), _total(present).clamp(min=1)
    x, values = z, constraints.apply(z)
    violation = largest(values - values.clamp(low, high))
    going, size = going & (violation > 0), largest(z).maximum(violation).clamp(min=1e-100)
    slack = torch.where(present, bounds - sign * values, 0).maximum(size)
    force, on_equal = size.square() / slack, torch.zeros_like(values)
    taken, is_close = torch.zeros_like(going, dtype=torch.int64), torch.zeros_like(going)
    for step in range(steps + 1):
        y, values = on_equal + (sign * force * present).sum(0), constraints.apply(x)
        gradient, gap = x - z + constraints.transpose(y), _total(slack * force * present) / pairs
        miss = present * (sign * values + slack - bounds)
        off_equal = torch.where(equal, values - high, 0)
        scale = largest(z).maximum(largest(x))
        residual = largest((miss.abs() - 1e-9 * slack).clamp(min=0).amax(0) + off_equal.abs())
        is_close = (taken > 0) & (residual <= 1e-6 * scale) & (gap <= 1e-8 * scale.square())
        going = going & (gap > 1e-16 * scale.square()) & (largest(y) < 1e11 * scale)
        if step == steps or (step % look_period(z) == 0 and not going.any()):
            break

        stiffness = present / (slack / force + proximal)
        joint = stiffness.sum(0) + equal.double() / proximal
        active, ridge = joint[:, :height] > 1e-30, 1 / joint[:, :height].clamp(min=1e-30)
        newton = factorise(rows, active & going, 1 / (1 + joint[:, height:]), ridge)
        centring = slack * force
        for predicting in (True, False):
            offset = stiffness * (miss - centring / force)
            shift = (sign * offset).sum(0) + off_equal / proximal
            dx, mu = newton(-gradient - shift[:, height:], -shift[:, :height] * ridge)
            change = torch.cat([(mu - shift[:, :height]) * ridge, dx], 1)
            dforce = stiffness * sign * change + offset
            dslack = present * -(centring + slack * dforce) / force
            reach = 1 / torch.maximum(-dslack / slack, -dforce / force).amax((0, 2))[:, None]
            length = torch.where(reach > 0, 0.995 * reach, 1).clamp(max=1)
            if predicting:
                ahead = present * (slack + length * dslack) * (force + length * dforce)
                aim = gap * (_total(ahead) / pairs / gap).nan_to_num(0.0).clamp(max=1) ** 3
                centring = centring + dslack * dforce - aim
        going = going & (largest(dx) + _total(dforce.abs() + dslack.abs())).isfinite()
        x, slack, force, on_equal = (
            torch.where(going, value + length * move, value)
            for value, move in (
                (x, dx),
                (slack, dslack),
                (force, dforce),
                (on_equal, equal * (change + off_equal) / proximal),
            )
        )
        taken = taken + going
    return Guess(torch.where(is_close, x, z), torch.where(is_close, y, 0), is_close, taken)


def _total(terms: Tensor) -> Tensor:
    return terms.sum((0, 2))[:, None]
