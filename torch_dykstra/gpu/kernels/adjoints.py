"""The backward pass: the gradient's projection onto the null space of the active constraints."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...model.solution import ActiveSet
from .certificates import ROWS
from .launching import launch
from .polyhedra import TILE_PER_WARP, Shape, own_samples, row_scales
from .tiles import (
    BOXED,
    LINKED,
    Tile,
    View,
    anywhere,
    offset,
    own_lanes,
    padded,
    read,
    read_padded,
    smallest,
    total,
    view,
)
from .working_set import is_independent, split, with_row

PLANS_PER_WARP = 32
"""One to a thread."""


class _Inputs(NamedTuple):
    g: View
    h: View
    A: View
    active_rows: View
    active_limits: View


def of_polyhedron(
    A: Tensor, active: ActiveSet, g: Tensor, h: Tensor | None, precision: float
) -> tuple[Tensor, Tensor]:
    """`v` and `μ`: v + Aᵀμ = g on free entries, v = 0 on the rest, and Av = h on active rows.

    Rows that differ by no more than `precision` count as dependent.
    """
    count, n = g.shape
    m = A.shape[1]
    outputs = g.new_empty(g.shape), g.new_empty((count, m))
    inputs = _Inputs(
        view(g, count, n),
        view(active.active_rows if h is None else h, count, m),
        view(A, count, m, n),
        view(active.active_rows, count, m),
        view(active.active_limits.flatten(1), count, n),
    )
    M, N = triton.next_power_of_2(m), padded(n)
    warps = M * N / (2 * TILE_PER_WARP)  # It keeps half as many tiles as a forward pass.
    arguments = outputs, inputs, precision, Shape(m, n)
    launch(_polyhedron, g, count, warps, *arguments, HAS_H=h is not None, M=M, N=N)
    return outputs


def of_plans(g: Tensor, active_limits: Tensor) -> Tensor:
    """The mean of `g` over each run of linked steps, or zero if a limit fixes the run."""
    plans, steps, width = g.shape
    v = g.new_empty(g.shape)
    inputs = view(g, *g.shape), view(active_limits, *g.shape)
    launch(_plans, g, plans * width, 1 / PLANS_PER_WARP, v, *inputs, steps, width)
    return v


@triton.jit
def _pseudo_inverse(A: Tile, is_waiting: Tile, row: Tile, precision: Tile) -> Tile:
    """Of the waiting rows, but for those that depend on earlier ones."""
    inverse = tl.zeros_like(A)
    while anywhere(is_waiting):
        is_next = row == smallest(tl.where(is_waiting, row, row.shape[ROWS]), ROWS)
        parts = split(total(tl.where(is_next, A, 0), ROWS), A, inverse)
        is_added = is_next & is_independent(parts, precision)
        inverse = with_row(inverse, is_added.to(tl.float64), parts)
        is_waiting &= ~is_next
    return inverse


@triton.jit
def _polyhedron(
    outputs: Tile,
    inputs: _Inputs,
    precision: tl.float64,
    shape: Shape,
    count: Tile,
    HAS_H: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    at = own_samples(count, M, N, LANES)
    is_row = at.row < shape.m
    is_entry = at.entry < shape.n
    is_active = read_padded(inputs.active_rows, at.sample, at.row, 0, is_row, 0) != 0
    is_free = read_padded(inputs.active_limits, at.sample, at.entry, 0, is_entry, 1) == 0
    g = read_padded(inputs.g, at.sample, at.entry, 0, is_free, 0)
    A = read_padded(inputs.A, at.sample, at.row, at.entry, is_active & is_free, 0)
    scales = row_scales(A)
    A *= scales
    h = read_padded(inputs.h, at.sample, at.row, 0, is_active & HAS_H, 0) * scales

    inverse = _pseudo_inverse(A, is_active, at.row, precision)
    particular = total(inverse * h, ROWS)
    parts = split(g - particular, A, inverse)

    v, mu = outputs
    tl.store(v + at.sample * shape.n + at.entry, parts.d + particular, at.is_real & is_entry)
    tl.store(mu + at.sample * shape.m + at.row, parts.r * scales, at.is_real & is_row)


@triton.jit
def _plans(
    output: Tile,
    g: View,
    active_limits: View,
    steps: Tile,
    width: Tile,
    count: Tile,
    LANES: tl.constexpr,
) -> None:
    lane, is_real = own_lanes(count, LANES)
    plan = lane // width
    actuator = lane % width
    v = output + plan * steps * width + actuator

    # Forward in time: the mean of each run so far, which is the whole run's at its last step.
    summed = tl.zeros((LANES,), v.dtype.element_ty)
    length = summed
    is_fixed = length == 0  # A link at the first step is to the previous command.
    for k in range(steps):
        bits = read(active_limits, plan, k, actuator)
        is_linked = (bits & LINKED) != 0
        summed = tl.where(is_linked, summed, 0) + read(g, plan, k, actuator)
        length = tl.where(is_linked, length, 0) + 1
        is_fixed = (is_linked & is_fixed) | ((bits & BOXED) != 0)
        tl.store(v + offset(k, width), tl.where(is_fixed, 0, summed / length), is_real)
    tl.debug_barrier()

    # Back in time: a run's last step is only read, and its others only written, so nothing races.
    mean = summed
    is_inner = length < 0
    for back in range(steps):
        k = steps - 1 - back
        mean = tl.where(is_inner, mean, tl.load(v + offset(k, width), is_real & ~is_inner))
        tl.store(v + offset(k, width), mean, is_real & is_inner)
        is_inner = (read(active_limits, plan, k, actuator) & LINKED) != 0
