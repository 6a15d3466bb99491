"""Any stacked polyhedron, in torch operations: the route on a GPU, and the kernels' last resort."""

import math

import torch
from torch import Tensor

from ..status import Status
from . import interior, multipliers
from .constraints import Constraints, Guess
from .face import AT_LOWER, AT_UPPER, BOXED, FALLING, LINKED, RISING, Answer
from .form import Polyhedron, without_rates
from .rows import Rows
from .stack import stack, stack_matrices
from .systems import factorise


def solve(
    z: Tensor, stacked: Polyhedron, start: Tensor | None, tol: float, precision: float, budget: int
) -> Answer:
    (count, *sample), height = z.shape, stacked.blocks[0].height
    plain = stacked if stacked.rise is None else stack(without_rates(stacked, z), [count], sample)
    flat = z.flatten(1)
    rows, norms = _unit_rows(plain.blocks[0])
    assert rows.lower is not None and rows.upper is not None
    lower, upper = (
        torch.full_like(flat, infinity) if bound is None else bound.flatten(1).expand_as(flat)
        for bound, infinity in ((plain.lower, -math.inf), (plain.upper, math.inf))
    )
    low = torch.cat([(rows.lower / norms).expand(count, -1), lower], 1)
    high = torch.cat([(rows.upper / norms).expand(count, -1), upper], 1)

    spoilt = ~(flat.isfinite().all(1) & norms.isfinite().all(1))
    spoilt = spoilt | (low.isnan() | high.isnan()).any(1) | _holds_nan(stacked.rise, stacked.fall)
    # Limits that cross by a rounding error are an equality. The caller's own box must hold.
    gap = low - high
    crossed = (gap > max(tol, 8 * precision) * low.abs()) | (low == math.inf) | (high == -math.inf)
    crossed = crossed.any(1)
    if stacked.lower is not None and stacked.upper is not None:
        crossed = crossed | (stacked.lower > stacked.upper).flatten(1).any(1)
    status = torch.where(crossed, Status.INFEASIBLE.value, Status.MAX_CYCLES.value)
    status = status.masked_fill(spoilt, Status.NOT_FINITE)
    idle = (crossed | spoilt)[:, None]
    low, high = low.minimum(high).masked_fill(idle, -math.inf), high.masked_fill(idle, math.inf)

    rows = rows._replace(matrix=rows.matrix.nan_to_num(0.0, 0.0, 0.0))
    constraints, point = Constraints(rows, low, high), flat.masked_fill(spoilt[:, None], 0)
    if start is None:
        guess = interior.approach(point, constraints, ~idle, precision, min(budget // 2, 100))
    else:
        y = torch.zeros_like(low)
        y[:, :height] = (start * norms[:, :height]).masked_fill(idle, 0)
        x, spent = point - constraints.transpose(y), torch.zeros_like(status[:, None])
        guess = Guess(x, y, torch.zeros_like(idle), spent)
    found = multipliers.solve(point, constraints, guess, status, tol, precision, budget)

    solved = (found.status <= Status.MAX_CYCLES)[:, None]
    sides = torch.where(found.y == 0, low == high, found.y.sign()).mul(solved).to(torch.int8)
    on_box = sides[:, rows.height :]
    x = torch.where(on_box > 0, upper, torch.where(on_box < 0, lower, found.x))
    x = torch.where((found.status == Status.CONVERGED)[:, None], x, found.x).view(z.shape)
    if stacked.lower is not None:
        inside = x.clamp(stacked.lower, stacked.upper)
        x = torch.where(inside.isfinite(), inside, x)
    codes = _codes(on_box.view(z.shape), sides[:, height : rows.height], stacked, plain)
    x = x.masked_fill(spoilt.view(-1, *[1] * len(sample)), math.nan)
    held = torch.where(solved, found.y[:, :height] / norms[:, :height], 0)
    return Answer(x, held, sides[:, :height], codes, found.status, found.cycles)


def _holds_nan(rise: Tensor | None, fall: Tensor | None) -> Tensor | bool:
    if rise is None or fall is None:
        return False
    return (rise.isnan() | fall.isnan()).flatten(1).any(1)


def _unit_rows(rows: Rows) -> tuple[Rows, Tensor]:
    """The matrix over a flat sample, with rows of length 1 or 0, and what each was divided by."""
    norms = rows.norms()
    norms = norms.masked_fill(norms == 0, 1)
    divisors = norms[..., None] if rows.indices is None else norms[:, rows.indices[0]]
    return rows._replace(matrix=rows.matrix / divisors, axis=-1, span=1), norms


def _codes(on_box: Tensor, on_links: Tensor, stacked: Polyhedron, plain: Polyhedron) -> Tensor:
    codes = (on_box > 0) * AT_UPPER + (on_box < 0) * AT_LOWER
    if stacked.rise is None:
        return codes.to(torch.int8)
    # A first-step bound that differs from the caller's came from the previous command.
    first = on_box
    if stacked.lower is not None:
        own = torch.where(on_box > 0, plain.upper == stacked.upper, plain.lower == stacked.lower)
        first = on_box * ~own
    later = on_links.reshape(on_box[..., 1:, :].shape)
    links = torch.cat([first[..., :1, :], later], -2)
    return (codes * (first == 0) + (links > 0) * RISING + (links < 0) * FALLING).to(torch.int8)


def tangent(
    gradient: Tensor,
    targets: Tensor | None,
    sides: Tensor,
    codes: Tensor,
    rows: Rows,
    rated: bool,
    precision: float,
) -> tuple[Tensor, Tensor]:
    """Split the gradient into a move along the face and a force from the active rows."""
    (count, *sample), height = gradient.shape, rows.height
    active, held = sides != 0, codes & BOXED != 0
    if rated:
        zero = gradient.new_zeros(())
        (links,) = without_rates(Polyhedron(rise=zero, fall=zero), gradient).blocks
        rows = stack_matrices([rows, links], [count], sample, sparse=True)
        linked = codes & LINKED != 0
        active = torch.cat([active, linked[..., 1:, :].flatten(1)], 1)
        held[..., 0, :] |= linked[..., 0, :]
    rows, norms = _unit_rows(rows._replace(matrix=rows.matrix.nan_to_num(0.0, 0.0, 0.0)))
    if targets is None:
        targets = gradient.new_zeros(1, height)
    h = active * torch.nn.functional.pad(targets, (0, rows.height - height)) / norms
    g, free = gradient.flatten(1), (~held).flatten(1).double()
    size = torch.cat([g, h], 1).abs().amax(1, keepdim=True)
    sound = size.isfinite()
    g, h = torch.where(sound, g, 0), torch.where(sound, h, 0)

    v, mu, miss = free * g, torch.zeros_like(h), torch.full_like(size, math.inf)
    # ε only regularises: refinement removes its effect, except along rows at an angle below √ε.
    for epsilon in (1e-9, 1e-13, 1e-17):
        solver = factorise(rows, active, free, torch.full_like(size, epsilon))
        v_new, mu_new = v, mu
        for _ in range(4):
            rest = g - v_new - rows.transpose(mu_new, g.shape)
            dv, dmu = solver(rest, h - rows.apply(v_new))
            v_new, mu_new = v_new + dv, mu_new + dmu
        errors = [
            active * (rows.apply(v_new) - h),
            free * (g - v_new - rows.transpose(mu_new, g.shape)),
        ]
        miss_new = torch.cat(errors, 1).abs().amax(1, keepdim=True)
        better = (miss > 256 * precision * size) & (miss_new < 0.1 * miss)
        v, mu = torch.where(better, v_new, v), torch.where(better, mu_new, mu)
        miss = torch.where(better, miss_new, miss)
        if not (miss > 256 * precision * size).any():
            break
    v, mu = torch.where(sound, v, math.nan), torch.where(sound | ~active, mu / norms, math.nan)
    return v.view(gradient.shape), mu[:, :height].contiguous()
