"""Dykstra's cycle over a box and single rows, with Birgin and Raydan's rule on the increments.

It has the iterates and the stopping rule of `solvers/dykstra`. A lane is a sample. In each cycle:

1. Visit the rows and the box, in the caller's order (`_cycle`).
2. If the increments have come to rest (`_is_at_rest`), clean `x` and test it (`_cleaned`).
3. Now and then, ease the rule to what rounding allows (`_reviewed`).

Emptiness does not depend on the method, so the proof comes from an exact kernel.
"""

import math
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...model.solution import Settings
from ...solvers.dykstra import thresholds
from .certificates import (
    CONVERGED,
    ENTRIES,
    INFEASIBLE,
    MAX_CYCLES,
    NOT_FINITE,
    ROWS,
    RowTile,
    dual_noise,
    is_optimal,
    rows_hold,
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
    write_answer,
)
from .tiles import (
    INF,
    Bounds,
    Tile,
    View,
    activity_of,
    anywhere,
    clip,
    clip_to,
    largest,
    onto_active,
    padded,
    read_padded,
    some,
    total,
    view,
)

REVIEW_PERIOD = tl.constexpr(thresholds.REVIEW_PERIOD)
FIRST_REVIEW = tl.constexpr(thresholds.FIRST_REVIEW)
STAGNATION = tl.constexpr(thresholds.STAGNATION)
CYCLE_ROUNDING = tl.constexpr(thresholds.CYCLE_ROUNDING)
MOST_CANCELLATION = tl.constexpr(thresholds.CYCLE_ROUNDING**thresholds.CANCELLATION_POWER)
MASKED = tl.constexpr(1e7)
"""An entry that is this many times the others' size beyond the box would drown them in a row."""


class Schedule(NamedTuple):
    box_at: Tile
    """The box is visited before this row."""
    budget: Tile
    proof_at: Tile
    """The cycle at which a sample stops, if it has been proved empty."""


class _Outputs(NamedTuple):
    answer: Answer
    increment: Tile


class _Iterate(NamedTuple):
    x: Tile
    y: Tile
    """The rows have unit length, so each one's increment is `y` times the row."""
    increment: Tile
    """The box's."""


class _Rule(NamedTuple):
    tol: Tile
    rounding: Tile
    """Of a cycle, relative to the length of `z`."""
    change: Tile
    """At the last review."""


def project(
    z: Tensor,
    polyhedron: Polyhedron,
    schedule: Schedule,
    exact_status: Tensor | None,
    settings: Settings,
) -> tuple[Answer, Tensor]:
    """The answer, and the box's increment. With no `exact_status`, no sample is found empty."""
    m, n = polyhedron.A.shape[1:]
    outputs = _Outputs(Answer.empty(z, m), z.new_empty(z.shape))
    proof = view(outputs.answer.status if exact_status is None else exact_status, len(z))
    least_tol = CYCLE_ROUNDING.value * math.sqrt(n)
    tolerances = settings.tol, settings.slack, least_tol
    arguments = outputs, polyhedron.inputs(z), proof, *tolerances, schedule, Shape(m, n)
    M, N = padded(m), padded(n)
    has_proof = exact_status is not None
    launch(_project, z, len(z), M * N / TILE_PER_WARP, *arguments, HAS_PROOF=has_proof, M=M, N=N)
    return outputs


@triton.jit
def _length(vector: Tile) -> Tile:
    peak = largest(tl.abs(vector), ENTRIES)
    scaled = vector / tl.where(peak > 0, peak, 1)
    return peak * tl.sqrt(total(scaled * scaled, ENTRIES))


@triton.jit
def _start(z: Tile, box: Bounds, rows: RowTile) -> _Iterate:
    """At `z`, but a masked entry starts on its bound, with the rest of it in the increment."""
    inside = clip_to(z, box)
    size = largest(tl.where(inside == z, tl.abs(z), 0), ENTRIES)
    is_masked = (tl.abs(z - inside) > tl.maximum(size, tl.abs(inside)) * MASKED) & (size > 0)
    x = tl.where(is_masked, inside, z)
    return _Iterate(x, tl.zeros_like(rows.lower), z - x)


@triton.jit
def _visit_rows(
    x: Tile, y: Tile, change: Tile, rows: RowTile, first: Tile, end: Tile
) -> tuple[Tile, Tile, Tile]:
    """Hildreth's step for each row in turn."""
    row = tl.arange(0, y.shape[ROWS])[None, :, None]
    for k in range(first, end):
        a = total(tl.where(row == k, rows.A, 0), ROWS)
        value = total(a * x, ENTRIES)
        nearest = clip(value + y, rows.lower, rows.upper)
        shift = total(tl.where(row == k, value - nearest, 0), ROWS)
        x -= shift * a
        y = tl.where(row == k, value + y - nearest, y)
        change += shift * shift
    return x, y, change


@triton.jit
def _cycle(
    iterate: _Iterate, box: Bounds, rows: RowTile, box_at: Tile, m: Tile, is_running: Tile
) -> tuple[_Iterate, Tile]:
    """The next iterate, and the squared change of the increments."""
    change = tl.zeros(is_running.shape, tl.float64)
    x, y, change = _visit_rows(iterate.x, iterate.y, change, rows, 0, box_at)
    inside = clip_to(x + iterate.increment, box)
    increment = tl.where(is_running, x + iterate.increment - inside, iterate.increment)
    change += total((x - inside) * (x - inside), ENTRIES)
    x, y, change = _visit_rows(inside, y, change, rows, box_at, m)
    x = tl.where(is_running, x, iterate.x)
    return _Iterate(x, tl.where(is_running, y, iterate.y), increment), change


@triton.jit
def _is_at_rest(change: Tile, x: Tile, tol: Tile, noise: Tile) -> Tile:
    limit = tl.maximum(tol * largest(tl.abs(x), ENTRIES), noise)
    return change <= limit * limit


@triton.jit
def _cleaned(z: Tile, iterate: _Iterate, box: Bounds, rows: RowTile, tol: Tile) -> Tile:
    """`x` on its active bounds, and 0 where it is noise that breaks a row."""
    x = clip_to(onto_active(iterate.x, iterate.increment, box), box)
    is_in_broken_row = some(~rows_hold(rows, x, iterate.y, tol) & (rows.A != 0), ROWS)
    is_noise = tl.abs(x) <= dual_noise(z, iterate.y, rows.A)
    return clip_to(tl.where(is_in_broken_row & is_noise, 0, x), box)


@triton.jit
def _with_point(iterate: _Iterate, x: Tile, is_taken: Tile) -> _Iterate:
    """An active bound takes up the difference, so that the increments still account for `x`."""
    increment = iterate.increment
    increment = tl.where(is_taken & (increment != 0), increment + (iterate.x - x), increment)
    return _Iterate(tl.where(is_taken, x, iterate.x), iterate.y, increment)


@triton.jit
def _reviewed(rule: _Rule, z: Tile, iterate: _Iterate, change: Tile, tols: Bounds) -> _Rule:
    """Increments that cancel round more than `z` does. A stall may be the sets' own rounding."""
    peak = tl.maximum(largest(tl.abs(iterate.increment), ENTRIES), largest(tl.abs(iterate.y), ROWS))
    distance = largest(tl.abs(z - iterate.x), ENTRIES)
    growth = tl.where(peak > distance, peak / distance, 1)  # A clip may or may not drop 0 / 0.
    has_stalled = (change >= rule.change * STAGNATION) & (rule.tol > 0)
    tol = tl.where(has_stalled, tols.upper, tols.lower)
    return _Rule(tol, tl.minimum(growth, MOST_CANCELLATION) * CYCLE_ROUNDING, change)


@triton.jit
def _project(
    outputs: _Outputs,
    inputs: Inputs,
    proof: View,
    tol: tl.float64,
    slack: tl.float64,
    least_tol: tl.float64,
    schedule: Schedule,
    shape: Shape,
    count: Tile,
    HAS_PROOF: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    at = own_samples(count, M, N, LANES)
    z, box, given = read_polyhedron(inputs, at, shape)
    is_running = input_status(z, box, given) != NOT_FINITE
    exact_status = read_padded(proof, at.sample, 0, 0, at.is_real & HAS_PROOF, CONVERGED.value)
    is_empty = exact_status == INFEASIBLE
    lengths = _length(given.A)
    lengths = tl.where(lengths > 0, lengths, 1)
    rows = RowTile(given.A / lengths, given.lower / lengths, given.upper / lengths)
    z_length = _length(z)

    iterate = _start(z, box, rows)
    zero = tl.zeros_like(z_length)
    rule = _Rule(zero + tol, zero + CYCLE_ROUNDING, zero + INF)
    status = tl.where(is_running, MAX_CYCLES, NOT_FINITE)
    cycles = tl.zeros_like(status)
    cycle = 0
    while anywhere(is_running) & (cycle < schedule.budget):
        cycle += 1
        cycles += is_running
        iterate, change = _cycle(iterate, box, rows, schedule.box_at, shape.m, is_running)

        within = tl.maximum(rule.tol, least_tol)
        may_stop = is_running & ((rule.tol > 0) | (cycle == schedule.budget))
        is_due = may_stop & _is_at_rest(change, iterate.x, within, rule.rounding * z_length)
        if anywhere(is_due):
            x = _cleaned(z, iterate, box, rows, within)
            is_accepted = is_due & is_optimal(z, x, iterate.y, rows, box, within, within)
            iterate = _with_point(iterate, x, is_accepted)
            status = tl.where(is_accepted, CONVERGED, status)
        stops_empty = is_empty & ((cycle == schedule.proof_at) | ~(change < INF))
        status = tl.where(stops_empty & (status == MAX_CYCLES), INFEASIBLE, status)
        is_running &= (status == MAX_CYCLES) & (change < INF)

        if (cycle % REVIEW_PERIOD == 0) | (cycle == FIRST_REVIEW):
            rule = _reviewed(rule, z, iterate, change, Bounds(zero + tol, zero + slack))

    found = Answer(
        iterate.x,
        iterate.y / lengths,
        activity_of(iterate.y, given.lower, given.upper),
        activity_of(iterate.increment, box.lower, box.upper) * (status <= MAX_CYCLES),
        status,
        cycles,
    )
    write_answer(outputs.answer, found, z, at, shape)
    is_entry = at.is_real & (at.entry < shape.n)
    tl.store(outputs.increment + at.sample * shape.n + at.entry, iterate.increment, is_entry)
