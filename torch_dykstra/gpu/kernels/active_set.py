"""Small dense problems, by the dual active-set method of Goldfarb and Idnani (1983).

A lane is a sample. Its bounds are the first rows of its tile, and start in the working set if they
clip `z`, so a distant entry that a bound pins never enters `x`.
"""

import triton
import triton.language as tl
from torch import Tensor

from .polyhedra import (
    NOISE,
    Answer,
    Polyhedron,
    is_independent,
    own_samples,
    read_interval,
    read_polyhedron,
    row_scales,
    split,
    with_row,
    without_row,
    write_answer,
)
from .tiles import (
    CONVERGED,
    INF,
    INFEASIBLE,
    MAX_CYCLES,
    ROUNDING,
    Tile,
    anywhere,
    clip,
    largest,
    launch,
    padded,
    row_holds,
    side_of,
    smallest,
    some,
    total,
)

LARGEST_TILE = 4096
REFINEMENTS = tl.constexpr(6)
"""The most in a row."""


def fits(m: int, n: int) -> bool:
    return padded(m + n) * padded(n) <= LARGEST_TILE


def project(
    z: Tensor, polyhedron: Polyhedron, tol: float, precision: float, max_cycles: int
) -> Answer:
    m, n = polyhedron.rows.shape[1:]
    answer, given = Answer.empty(z, m), polyhedron.views(z)
    M, N, budget = padded(m + n), padded(n), min(max_cycles, 10 * (m + n) + 50)
    arguments = (answer, given, max(tol, 1e-13), precision, budget, m, n)
    launch(_project, len(z), M * N / 128, *arguments, M=M, N=N)
    return answer


@triton.jit
def _without_noise(value: Tile, noise: Tile) -> Tile:
    """A row whose own terms all vanish is met only by exact zeros."""
    return tl.where(tl.abs(value) <= noise, 0, value)


@triton.jit
def _first_largest(values: Tile, i: Tile) -> Tile:
    return i == smallest(tl.where(values == largest(values, 1), i, i.shape[1]), 1)


@triton.jit
def _drift(z: Tile, x: Tile, y: Tile, rows: Tile, tol: Tile) -> Tile:
    """z - x - Aᵀy where an entry is not stationary, and 0 elsewhere."""
    residual = z - x - total(rows * y, 1)
    allowed = tol * tl.abs(x) + (tl.abs(z) + total(tl.abs(rows * y), 1)) * ROUNDING
    return _without_noise(residual, allowed)


@triton.jit
def _is_optimal(z: Tile, x: Tile, y: Tile, constraints: Tile, slack: Tile, tol: Tile) -> Tile:
    rows, low, high = constraints
    holds = row_holds(total(rows * x, 2), low, high, y, total(tl.abs(rows * x), 2), slack)
    return ~some(~holds | ~(tl.abs(y) < INF), 1) & ~some(_drift(z, x, y, rows, tol) != 0, 2)


@triton.jit
def _shortfall(weights: Tile, constraints: Tile, x: Tile) -> Tile:
    """Farkas's lemma: if the weighted rows sum to nothing, the part of their terms by which their
    bounds sum to less. It is not above 0 if they prove nothing."""
    rows, low, high = constraints
    parts = tl.where(weights == 0, 0, weights * tl.where(weights > 0, high, low))
    terms = total(tl.abs(parts) + tl.abs(weights) * total(tl.abs(rows * x), 2), 1)
    cancels = tl.abs(total(rows * weights, 1)) <= total(tl.abs(rows * weights), 1) * ROUNDING
    return tl.where(some(~cancels, 2), 0, -total(parts, 1) / terms - NOISE)


@triton.jit
def _project(
    answer: Tile,
    given: Tile,
    tol: tl.float64,
    precision: tl.float64,
    budget: Tile,
    m: Tile,
    n: Tile,
    count: Tile,
    M: tl.constexpr,
    N: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    sample, i, j, real = own_samples(count, M, N, LANES)
    z, lower, upper, rows, low, high, status = read_polyhedron(given, sample, i - n, j, m, n)
    scales, unit = row_scales(rows), (i == j) & (j < n)
    floor, ceiling = read_interval(given[1], given[2], sample, i, i < n)
    rows = tl.where(unit, 1, rows * scales)
    low, high = tl.where(i < n, floor, low * scales), tl.where(i < n, ceiling, high * scales)
    constraints = (rows, low, high)

    x = clip(z, lower, upper)
    y = total(tl.where(unit, z - x, 0), 2)
    active_rows = tl.where(i < n, side_of(y, low, high), 0)
    inverse = (unit & (active_rows != 0)).to(tl.float64)
    entering = tl.zeros_like(y)  # ±1 at the row that is on its way to a bound.
    excused = tl.zeros_like(y)  # A miss that the working set's own rounding explains.
    slack, failure = tl.maximum(tol, 2 * precision), tl.zeros_like(status) + MAX_CYCLES
    cycles, refined, running = tl.zeros_like(status), tl.zeros_like(status), status == CONVERGED
    while anywhere(running):
        value = total(rows * x, 2)
        way = tl.where(active_rows != 0, active_rows, tl.where(value - high > low - value, 1, -1))
        way = tl.where(entering != 0, entering, way)
        bound = tl.where(way > 0, high, low)
        excess, terms = way * (value - bound), total(tl.abs(rows * x), 2) + tl.abs(bound)
        miss = tl.where(active_rows != 0, way * _without_noise(excess, terms * NOISE), 0)
        drift = _drift(z, x, y, rows, ROUNDING)
        loose = (some(miss != 0, 1) | some(drift != 0, 2)) & running & (refined < REFINEMENTS)
        if anywhere(loose):
            move = total(inverse * miss, 1)
            r, d = split(drift + move, rows, inverse)
            noise = largest(tl.abs(move) + tl.abs(d), 2) * ROUNDING
            x = tl.where(loose, _without_noise(x + (d - move), noise), x)
            y = tl.where(loose, _without_noise(y + r, largest(tl.abs(r), 1) * ROUNDING), y)
            refined += loose
        else:
            violated = (active_rows == 0) & (excess > terms * 4 * NOISE + excused)
            worst = violated & _first_largest(tl.where(violated, excess, 0), i)
            entering = tl.where(some(entering != 0, 1), entering, tl.where(worst, way, 0))
            running &= some(entering != 0, 1) & (cycles < budget)
            entering = tl.where(running, entering, 0)
            gap = total(tl.where(entering != 0, excess, 0), 1)
            r, d = split(total(entering * rows, 1), rows, inverse)
            weights = entering - _without_noise(r, largest(tl.abs(r), 1) * NOISE)

            # The step ends where the row is met, or where a multiplier reaches zero.
            full = tl.where(is_independent(r, d, 0), tl.maximum(gap, 0) / total(d * d, 2), INF)
            falling = (active_rows * weights < 0) & (low < high)
            room = tl.where(falling, tl.maximum(active_rows * y, 0) / tl.abs(weights), INF)
            length = tl.minimum(full, smallest(room, 1))
            doubt = total(tl.where(weights != 0, tl.abs(weights) * terms, 0), 1)
            untouched = ~some((entering != 0) & (y != 0), 1)
            slight = ~is_independent(r, d, precision) & (gap <= doubt * (precision + 4 * NOISE))
            stuck = (length == INF) | (slight & untouched)
            if anywhere(stuck & running):
                # A set that is barely empty may still have a point that passes the test.
                shortfall = tl.where(stuck & running, _shortfall(weights, constraints, x), 0)
                failure = tl.where(shortfall > precision, INFEASIBLE, failure)
                running &= ~(shortfall > slack)
                excused = tl.where(stuck & (entering != 0), 2 * tl.abs(gap), excused)
            length, entering = tl.where(stuck, 0, length), tl.where(stuck, 0, entering)
            x = _without_noise(x - tl.where(full < INF, length * d, 0), tl.abs(x) * NOISE)
            y = _without_noise(y + length * weights, tl.abs(y) * NOISE)

            added = tl.where(length == full, entering, 0)
            inverse, entering = with_row(inverse, added, r, d), entering - added
            dropped = _first_largest(-room, i) & some(entering != 0, 1)
            if anywhere(dropped):
                inverse = without_row(inverse, dropped)
            active_rows, y = (
                tl.where(dropped, 0, active_rows + added.to(tl.int32)),
                tl.where(dropped, 0, y),
            )
            cycles, refined = cycles + running, tl.where(running, 0, refined)
        pinned = total(tl.where(unit, active_rows, 0), 1)
        x = tl.where(pinned > 0, upper, tl.where(pinned < 0, lower, x))

    # The box must hold, so a bound that was excused pushes the entry back.
    push = total(tl.where(unit & (excused > 0), x - clip(x, lower, upper), 0), 2)
    x = clip(x, lower, upper)
    y = tl.where((active_rows * y < 0) & (low < high), 0, y) + push
    slack = tl.where(some(excused > 0, 1), slack, tol)
    optimal = _is_optimal(z, x, y, constraints, slack, tol)
    if anywhere(~optimal):
        noise = largest(tl.abs(x) + tl.abs(clip(z, lower, upper)), 2) * 64 * NOISE
        noise = tl.where(optimal, 0, noise)
        x, y = clip(_without_noise(x, noise), lower, upper), _without_noise(y, noise)
        optimal = _is_optimal(z, x, y, constraints, slack, tol)
    status = tl.maximum(status, tl.where(optimal, CONVERGED, failure))
    active_rows = tl.where((low == high) | (active_rows == 0), side_of(y, low, high), active_rows)
    pinned = total(tl.where(unit, active_rows, 0), 1)
    found = (x, y * scales, active_rows, pinned, status, tl.maximum(cycles, 1))
    write_answer(answer, found, z, (sample, i - n, j, real), m, n)
