"""One row and a box: the root in `y` of aᵀ clip(z - y a) = b. A lane is a sample.

Newton's method among the breakpoints (Cominetti, Mascarenhas and Silva 2014), guarded by bisection.

1. Find the bound `b` that the clipped `z` violates, and whether the box can reach it.
2. Bracket the root between two neighbouring breakpoints, and solve the linear piece (`_root`).
3. Move `z` by that much, and repeat while its rounding leaves the row off `b` (`_onto_row`).
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .certificates import (
    CONVERGED,
    ENTRIES,
    INFEASIBLE,
    MAX_CYCLES,
    RowTile,
    farkas_gap,
    is_optimal,
    meets,
    proves_empty,
)
from .launching import launch
from .polyhedra import (
    TILE_PER_WARP,
    Answer,
    Inputs,
    Polyhedron,
    Shape,
    input_status,
    own_samples,
    read_polyhedron,
    row_scales,
    write_answer,
)
from .tiles import (
    INF,
    NOISE,
    Bounds,
    Tile,
    activity_of,
    anywhere,
    clip,
    clip_to,
    largest,
    padded,
    smallest,
    total,
    without_noise,
)

MOST_ENTRIES = 8192
"""A sample must fit in one block's registers, with little spilt."""
NEWTON_STEPS = tl.constexpr(12)
"""Newton's method can cycle, so after these every other step bisects."""
MOST_ROUNDS = tl.constexpr(24)
"""Each round finds 15 more digits of a distant `z`, and float64 reaches 1e308."""
AIM = tl.constexpr(4 * NOISE.value)
"""The row's residual, relative to its terms, at which another round would gain nothing."""
LEAST_SLACK = 4 * AIM.value
"""So that an answer at the aim passes the test."""


class _Path(NamedTuple):
    """As `y` grows, an entry is `first` until `enters`, z - y a until `leaves`, and then `last`."""

    first: Tile
    enters: Tile
    leaves: Tile
    last: Tile


def project(z: Tensor, polyhedron: Polyhedron, slack: float) -> Answer:
    """The row may be off by `slack` of its terms. If every point is off by more, it is empty."""
    count, n = z.shape
    answer = Answer.empty(z, 1)
    arguments = answer, polyhedron.inputs(z), max(slack, LEAST_SLACK), Shape(1, n)
    launch(_project, z, count, padded(n) / TILE_PER_WARP, *arguments, N=padded(n))
    return answer


@triton.jit
def _path(z: Tile, a: Tile, box: Bounds) -> _Path:
    first = tl.where(a > 0, box.upper, box.lower)
    last = tl.where(a > 0, box.lower, box.upper)
    enters = tl.where(a != 0, (z - first) / a, -INF)
    leaves = tl.where(a != 0, (z - last) / a, INF)
    return _Path(first, enters, leaves, last)


@triton.jit
def _breakpoints_inside(path: _Path, low: Tile, high: Tile) -> Bounds:
    """The first above `low`, and the last below `high`."""
    above = tl.where(path.enters > low, path.enters, tl.where(path.leaves > low, path.leaves, INF))
    below = tl.where(path.enters < high, path.enters, -INF)
    below = tl.where(path.leaves < high, path.leaves, below)
    return Bounds(smallest(above, ENTRIES), largest(below, ENTRIES))


@triton.jit
def _bracket(z: Tile, a: Tile, b: Tile, path: _Path) -> tuple[Tile, Tile]:
    """Two ends with the root between them, and no breakpoint."""
    y = tl.zeros_like(b)
    low = y
    high = y + INF
    step = 0
    is_searching = b == b
    while anywhere(is_searching):
        x = tl.where(y <= path.enters, path.first, tl.where(y >= path.leaves, path.last, z - y * a))
        excess = total(a * x, ENTRIES) - b
        low = tl.where(is_searching & (excess >= 0), y, low)
        high = tl.where(is_searching & ~(excess > 0), y, high)
        inside = _breakpoints_inside(path, low, high)

        is_free = (path.enters <= y) & (y <= path.leaves)
        newton = y + excess / total(tl.where(is_free, a * a, 0), ENTRIES)
        is_trusted = (low <= newton) & (newton <= high) & ((step < NEWTON_STEPS) | (step % 2 == 0))
        y = clip_to(tl.where(is_trusted, newton, 0.5 * inside.lower + 0.5 * inside.upper), inside)
        # Each step passes a breakpoint, and an entry has two. The count rules out a hang.
        is_searching = (inside.lower < high) & (step < 2 * z.shape[ENTRIES])
        step += 1
    return low, high


@triton.jit
def _root(z: Tile, a: Tile, b: Tile, box: Bounds) -> Tile:
    """The root `y` ≥ 0, for a row that is above `b` at `y` = 0. A `b` of NaN takes no steps."""
    path = _path(z, a, box)
    low, high = _bracket(z, a, b, path)
    # The row is linear between the ends, or jumps at one of them.
    x = tl.where(high <= path.enters, path.first, tl.where(low >= path.leaves, path.last, z))
    slope = total(tl.where((high > path.enters) & (low < path.leaves), a * a, 0), ENTRIES)
    y = clip((total(a * x, ENTRIES) - b) / slope, low, high)
    return tl.where(y < INF, y, low)


@triton.jit
def _onto_row(z: Tile, a: Tile, b: Tile, box: Bounds, is_running: Tile) -> tuple[Tile, Tile, Tile]:
    """z - y a, `y`, and the number of rounds."""
    y = tl.zeros_like(b)
    rounds = tl.zeros(b.shape, tl.int32)
    value = total(a * clip_to(z, box), ENTRIES)
    while anywhere(is_running):
        sign = tl.where(value > b, 1, -1)
        step = sign * _root(z, sign * a, tl.where(is_running, sign * b, float("nan")), box)
        step = tl.where(is_running, step, 0)
        z = without_noise(z - step * a, tl.abs(z) * NOISE)
        y += step
        rounds += is_running

        products = a * clip_to(z, box)
        value = total(products, ENTRIES)
        is_met = meets(value, b, total(tl.abs(products), ENTRIES), AIM)
        is_running &= ~is_met & (rounds < MOST_ROUNDS)
    return z, y, rounds


@triton.jit
def _project(
    answer: Answer,
    inputs: Inputs,
    slack: tl.float64,
    shape: Shape,
    count: Tile,
    N: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    at = own_samples(count, 1, N, LANES)
    z, box, given = read_polyhedron(inputs, at, shape)
    status = input_status(z, box, given)
    scale = row_scales(given.A)
    row = RowTile(given.A * scale, given.lower * scale, given.upper * scale)

    value = total(row.A * clip_to(z, box), ENTRIES)
    violated = tl.where(value > row.upper, 1, tl.where(value < row.lower, -1, 0))
    gap, terms = farkas_gap(violated, row, box, clip_to(z, box))
    status = tl.maximum(status, tl.where(proves_empty(gap, terms, slack), INFEASIBLE, CONVERGED))
    # A bound that is barely out of reach gives way to the nearest corner's value.
    b = tl.where(violated > 0, row.upper, row.lower) + violated * tl.maximum(gap, 0)

    moved, y, rounds = _onto_row(z, row.A, b, box, (violated != 0) & (status == CONVERGED))
    x = clip_to(moved, box)
    y = tl.where(given.lower == given.upper, y, violated * tl.maximum(violated * y, 0))

    is_accepted = is_optimal(z, x, y, row, box, slack, slack) & (tl.abs(y * scale) < INF)
    found = Answer(
        x,
        y * scale,
        activity_of(y, row.lower, row.upper),
        activity_of(moved - x, box.lower, box.upper),
        tl.maximum(status, tl.where(is_accepted, CONVERGED, MAX_CYCLES)),
        tl.maximum(rounds, 1),
    )
    write_answer(answer, found, z, at, shape)
