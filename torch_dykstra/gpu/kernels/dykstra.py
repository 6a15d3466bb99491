"""Dykstra's cycle over a box and single rows, with Birgin and Raydan's rule on the increments.

It has the iterates and the stopping rule of `solvers/dykstra`. A lane is a sample.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from .polyhedra import Answer, Polyhedron, own_samples, read_polyhedron, write_answer
from .tiles import (
    CONVERGED,
    EPS,
    INF,
    INFEASIBLE,
    MAX_CYCLES,
    NOT_FINITE,
    ROUNDING,
    Tile,
    anywhere,
    clip,
    largest,
    launch,
    padded,
    read_padded,
    row_holds,
    side_of,
    some,
    total,
    view,
)


def project(
    z: Tensor,
    polyhedron: Polyhedron,
    box_at: int,
    verdict: Tensor | None,
    tolerances: tuple[float, float],
    cycles: tuple[int, int],
) -> tuple[Answer, Tensor]:
    """The answer, and the box's increment. The box is visited before row `box_at`.

    `tolerances` are `tol`, and what it is eased to once the cycles stall. `cycles` are the budget,
    and the cycle at which a sample stops if its `verdict`, an exact solver's status, is INFEASIBLE.
    """
    m, n = polyhedron.rows.shape[1:]
    answer, increment = Answer.empty(z, m), z.new_empty(z.shape)
    given = (*polyhedron.views(z), view(answer.status if verdict is None else verdict, len(z)))
    floor, M, N = 2 * EPS.value * math.sqrt(n), padded(m), padded(n)
    arguments = ((*answer, increment), given, *tolerances, floor, *cycles, box_at, m, n)
    launch(_project, len(z), M * N / 128, *arguments, JUDGED=verdict is not None, M=M, N=N)
    return answer, increment


@triton.jit
def _visit_rows(state: Tile, unit: Tile, first: Tile, last: Tile, i: Tile) -> Tile:
    """Hildreth's step for each row in turn."""
    x, y, change = state
    rows, low, high = unit
    for k in range(first, last):
        a = total(tl.where(i == k, rows, 0), 1)
        value = total(a * x, 2)
        point = clip(value + y, low, high)
        shift = total(tl.where(i == k, value - point, 0), 1)
        x, y = x - shift * a, tl.where(i == k, value + y - point, y)
        change += shift * shift
    return x, y, change


@triton.jit
def _certify(z: Tile, x: Tile, y: Tile, pinned: Tile, box: Tile, unit: Tile, tol: Tile) -> Tile:
    """The iterate on its face, and whether that passes the acceptance test."""
    lower, upper = box
    rows, low, high = unit
    x = clip(tl.where(pinned > 0, upper, tl.where(pinned < 0, lower, x)), lower, upper)
    noise = (tl.abs(z) + tl.abs(x) + total(tl.abs(rows * y), 1)) * ROUNDING
    broken = ~row_holds(total(rows * x, 2), low, high, y, total(tl.abs(rows * x), 2), tol)
    x = clip(tl.where(some(broken & (rows != 0), 1) & (tl.abs(x) <= noise), 0, x), lower, upper)
    broken = ~row_holds(total(rows * x, 2), low, high, y, total(tl.abs(rows * x), 2), tol)
    force, allowed = z - x - total(rows * y, 1), noise + tol * tl.abs(x)
    held = ((force <= allowed) | (x == upper)) & ((force >= -allowed) | (x == lower))
    return x, ~some(broken, 1) & ~some(~held, 2)


@triton.jit
def _length(vector: Tile) -> Tile:
    peak = largest(tl.abs(vector), 2)
    scaled = vector / tl.where(peak > 0, peak, 1)
    return peak * tl.sqrt(total(scaled * scaled, 2))


@triton.jit
def _project(
    answer: Tile,
    given: Tile,
    tol: tl.float64,
    slack: tl.float64,
    floor: tl.float64,
    budget: Tile,
    proof: Tile,
    box_at: Tile,
    m: Tile,
    n: Tile,
    count: Tile,
    JUDGED: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    sample, i, j, real = own_samples(count, M, N, LANES)
    z, lower, upper, rows, low, high, status = read_polyhedron(given, sample, i, j, m, n)
    empty = read_padded(given[6], sample, 0, 0, real & JUDGED, CONVERGED.value) == INFEASIBLE
    lengths = _length(rows)
    lengths = tl.where(lengths > 0, lengths, 1)
    unit, exposure = (rows / lengths, low / lengths, high / lengths), _length(z)

    # An entry that is masked far outside the box would drown the others in a row that saw it first.
    inside = clip(z, lower, upper)
    size = largest(tl.where(inside == z, tl.abs(z), 0), 2)
    x = tl.where(
        (tl.abs(z - inside) > 1e7 * tl.maximum(size, tl.abs(inside))) & (size > 0), inside, z
    )
    increment, y = z - x, tl.zeros_like(low)

    zero = tl.zeros_like(size)
    accuracy, rounding, earlier = zero + tol, zero + 2 * EPS, zero + INF
    running, cycle, cycles = status != NOT_FINITE, 0, tl.zeros_like(status)
    status = tl.where(running, MAX_CYCLES, status)
    while anywhere(running) & (cycle < budget):
        cycle, cycles = cycle + 1, cycles + running
        u, moved, change = _visit_rows((x, y, zero), unit, 0, box_at, i)
        landed = clip(u + increment, lower, upper)
        increment = tl.where(running, u + increment - landed, increment)
        change += total((u - landed) * (u - landed), 2)
        u, moved, change = _visit_rows((landed, moved, change), unit, box_at, m, i)
        x, y = tl.where(running, u, x), tl.where(running, moved, y)

        within = tl.maximum(accuracy, floor)
        limit = tl.maximum(within * largest(tl.abs(x), 2), rounding * exposure)
        still = running & (change <= limit * limit) & ((accuracy > 0) | (cycle == budget))
        if anywhere(still):
            point, met = _certify(z, x, y, increment, (lower, upper), unit, within)
            increment = tl.where(still & met & (increment != 0), increment + (x - point), increment)
            x, status = tl.where(still & met, point, x), tl.where(still & met, CONVERGED, status)
        lost = empty & ((cycle == proof) | ~(change < INF))
        status = tl.where(lost & (status == MAX_CYCLES), INFEASIBLE, status)
        running &= (status == MAX_CYCLES) & (change < INF)
        if (cycle % 8 == 0) | (cycle == 4):
            # Increments that cancel round more than z does. A stall may be the sets' own rounding.
            peak = tl.maximum(largest(tl.abs(increment), 2), largest(tl.abs(y), 1))
            reach = largest(tl.abs(z - x), 2)
            growth = tl.where(peak > reach, peak / reach, 1)  # A clip may or may not drop 0 / 0.
            rounding = tl.minimum(growth, (2 * EPS) ** -0.25) * 2 * EPS
            stalled = (change >= 0.99 * earlier) & (accuracy > 0)
            accuracy, earlier = tl.where(stalled, zero + slack, zero + tol), change

    active_rows, pinned = (
        side_of(y, low, high),
        side_of(increment, lower, upper) * (status <= MAX_CYCLES),
    )
    write_answer(
        answer, (x, y / lengths, active_rows, pinned, status, cycles), z, (sample, i, j, real), m, n
    )
    tl.store(answer[6] + sample * n + j, increment, real & (j < n))
