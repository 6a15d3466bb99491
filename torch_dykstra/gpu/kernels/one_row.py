"""One row and a box: the root in `y` of aᵀ clip(z - y a) = b. A lane is a sample.

Newton's method among the breakpoints (Cominetti, Mascarenhas and Silva 2014), guarded by bisection.
"""

import triton
import triton.language as tl
from torch import Tensor

from .polyhedra import (
    NOISE,
    Answer,
    Polyhedron,
    own_samples,
    read_polyhedron,
    row_scales,
    write_answer,
)
from .tiles import (
    CONVERGED,
    INF,
    INFEASIBLE,
    MAX_CYCLES,
    Tile,
    anywhere,
    clip,
    largest,
    launch,
    padded,
    row_holds,
    side_of,
    smallest,
    total,
)

MOST_ENTRIES = 8192
NEWTON_STEPS = tl.constexpr(12)
"""After these, every other step bisects."""
ROUNDS = tl.constexpr(24)
"""Each round finds 15 more digits of a distant `z`."""


def project(z: Tensor, polyhedron: Polyhedron, slack: float) -> Answer:
    """The row may be missed by `slack` of its terms. If every point misses by more, it is empty."""
    answer, given, N = Answer.empty(z, 1), polyhedron.views(z), padded(z.shape[1])
    arguments = (answer, given, max(slack, 16 * NOISE.value), z.shape[1])
    launch(_project, len(z), N / 128, *arguments, N=N)
    return answer


@triton.jit
def _root(z: Tile, lower: Tile, upper: Tile, a: Tile, b: Tile) -> Tile:
    """The root `y` ≥ 0, for a row that is above `b` at `y` = 0."""
    before, after = tl.where(a > 0, upper, lower), tl.where(a > 0, lower, upper)
    enters = tl.where(a != 0, (z - before) / a, -INF)
    leaves = tl.where(a != 0, (z - after) / a, INF)
    low, y = tl.zeros_like(b), tl.zeros_like(b)
    high, step, searching = low + INF, 0, b == b
    while anywhere(searching):
        x = tl.where(y <= enters, before, tl.where(y >= leaves, after, z - y * a))
        excess = total(a * x, 2) - b
        low = tl.where(searching & (excess >= 0), y, low)
        high = tl.where(searching & ~(excess > 0), y, high)
        first = smallest(tl.where(enters > low, enters, tl.where(leaves > low, leaves, INF)), 2)
        last = largest(tl.where(leaves < high, leaves, tl.where(enters < high, enters, -INF)), 2)
        newton = y + excess / total(tl.where((enters <= y) & (y <= leaves), a * a, 0), 2)
        trusted = (low <= newton) & (newton <= high) & ((step < NEWTON_STEPS) | (step % 2 == 0))
        y = clip(tl.where(trusted, newton, 0.5 * first + 0.5 * last), first, last)
        # Each step passes a breakpoint, and an entry has two. The count rules out a hang.
        searching, step = (first < high) & (step < 2 * z.shape[2]), step + 1
    # No breakpoint is left between the ends, so the row is linear there, or jumps at an end.
    x = tl.where(high <= enters, before, tl.where(low >= leaves, after, z))
    slope = total(tl.where((high > enters) & (low < leaves), a * a, 0), 2)
    y = clip((total(a * x, 2) - b) / slope, low, high)
    return tl.where(y < INF, y, low)


@triton.jit
def _project(
    answer: Tile,
    given: Tile,
    slack: tl.float64,
    n: Tile,
    count: Tile,
    N: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    sample, i, j, real = own_samples(count, 1, N, LANES)
    point, lower, upper, a, low, high, status = read_polyhedron(given, sample, i, j, 1, n)
    scale = row_scales(a)
    a, low, high, equal = a * scale, low * scale, high * scale, low == high
    z, x = point, clip(point, lower, upper)
    value = total(a * x, 2)
    side = tl.where(value > high, 1, tl.where(value < low, -1, 0))
    b = tl.where(side > 0, high, low)

    corner = tl.where(a == 0, 0, a * tl.where(side * a > 0, lower, upper))
    gap = tl.where(side != 0, side * (total(corner, 2) - b), 0)
    empty = gap > (total(tl.abs(corner), 2) + tl.abs(b)) * slack
    status = tl.maximum(status, tl.where(empty, INFEASIBLE, CONVERGED))
    b = tl.where(gap > 0, total(corner, 2), b)

    y, rounds = tl.zeros_like(b), tl.zeros_like(status)
    running = (side != 0) & (status == CONVERGED)
    while anywhere(running):
        way = tl.where(value > b, 1, -1)
        step = way * _root(z, lower, upper, way * a, tl.where(running, way * b, float("nan")))
        step = tl.where(running, step, 0)
        moved = z - step * a
        z, y = tl.where(tl.abs(moved) <= tl.abs(z) * NOISE, 0, moved), y + step
        x, rounds = clip(z, lower, upper), rounds + running
        value = total(a * x, 2)
        running &= ~row_holds(value, b, b, y, total(tl.abs(a * x), 2), 4 * NOISE) & (
            rounds < ROUNDS
        )

    y = tl.where(equal, y, side * tl.maximum(side * y, 0))
    holds = row_holds(value, low, high, y, total(tl.abs(a * x), 2), slack)
    status = tl.maximum(status, tl.where(holds & (tl.abs(y * scale) < INF), CONVERGED, MAX_CYCLES))
    pinned = side_of(z - x, lower, upper)
    found = (x, y * scale, side_of(y, low, high), pinned, status, tl.maximum(rounds, 1))
    write_answer(answer, found, point, (sample, i, j, real), 1, n)
