"""How a box with dense rows is read into tiles, and how its answer is written.

Tiles are (samples, rows, entries). Tensors may be float32, but the arithmetic is float64, since
float32 would leave too many samples short of their tolerance.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .certificates import (
    ENTRIES,
    MAX_CYCLES,
    NOT_FINITE,
    ROWS,
    RowTile,
    finite_status,
    interval_status,
)
from .tiles import (
    INF,
    Bounds,
    Tile,
    View,
    bound_bits,
    is_finite_in,
    largest,
    own_lanes,
    read_padded,
    some,
    view,
)

TILE_PER_WARP = 128
"""Four numbers of a tile to each thread. A method keeps several tiles, which must not spill."""
# The layout of a float64.
_MANTISSA_BITS = tl.constexpr(52)
_EXPONENT_BIAS = tl.constexpr(1023)


class Inputs(NamedTuple):
    z: View
    lower: View
    upper: View
    A: View
    row_lower: View
    row_upper: View


class Polyhedron(NamedTuple):
    """Each tensor has a first axis of samples, or of 1. Bounds may broadcast along the other."""

    lower: Tensor
    upper: Tensor
    A: Tensor
    row_lower: Tensor
    row_upper: Tensor

    def inputs(self, z: Tensor) -> Inputs:
        count, n = z.shape
        m = self.A.shape[1]
        return Inputs(
            view(z, count, n),
            view(self.lower, count, n),
            view(self.upper, count, n),
            view(self.A, count, m, n),
            view(self.row_lower, count, m),
            view(self.row_upper, count, m),
        )


class Answer(NamedTuple):
    """The fields of a `Solution`, for flat samples."""

    x: Tile
    multipliers: Tile
    active_rows: Tile
    active_limits: Tile
    status: Tile
    cycles: Tile

    @classmethod
    def empty(cls, z: Tensor, m: int) -> "Answer":
        return cls(
            z.new_empty(z.shape),
            z.new_empty((len(z), m)),
            z.new_empty((len(z), m), dtype=torch.int8),
            z.new_empty(z.shape, dtype=torch.int8),
            z.new_empty(len(z), dtype=torch.int64),
            z.new_empty(len(z), dtype=torch.int64),
        )


class Shape(NamedTuple):
    """Of `A`, before it is padded."""

    m: Tile
    n: Tile


class Indices(NamedTuple):
    """Along the three axes. A row or an entry outside the `Shape` is padding."""

    sample: Tile
    row: Tile
    entry: Tile
    is_real: Tile
    """False in a spare lane."""


@triton.jit
def own_samples(count: Tile, M: tl.constexpr, N: tl.constexpr, LANES: tl.constexpr) -> Indices:
    sample, is_real = own_lanes(count, LANES)
    row = tl.arange(0, M)[None, :, None]
    entry = tl.arange(0, N)[None, None, :]
    return Indices(sample[:, None, None], row, entry, is_real[:, None, None])


@triton.jit
def read_bounds(lower: View, upper: View, sample: Tile, index: Tile, mask: Tile) -> Bounds:
    return Bounds(
        read_padded(lower, sample, index, 0, mask, -INF),
        read_padded(upper, sample, index, 0, mask, INF),
    )


@triton.jit
def read_polyhedron(inputs: Inputs, at: Indices, shape: Shape) -> tuple[Tile, Bounds, RowTile]:
    """z, the box and the rows. Padding constrains nothing."""
    is_row = (at.row >= 0) & (at.row < shape.m)
    is_entry = at.entry < shape.n
    z = read_padded(inputs.z, at.sample, at.entry, 0, is_entry, 0)
    box = read_bounds(inputs.lower, inputs.upper, at.sample, at.entry, is_entry)
    A = read_padded(inputs.A, at.sample, at.row, at.entry, is_row & is_entry, 0)
    bounds = read_bounds(inputs.row_lower, inputs.row_upper, at.sample, at.row, is_row)
    return z, box, RowTile(A, bounds.lower, bounds.upper)


@triton.jit
def input_status(z: Tile, box: Bounds, rows: RowTile) -> Tile:
    """`CONVERGED`, unless some number or interval rules that out by itself."""
    of_entries = tl.maximum(finite_status(z), interval_status(box.lower, box.upper))
    of_matrix = largest(finite_status(rows.A), ENTRIES)
    of_rows = tl.maximum(of_matrix, interval_status(rows.lower, rows.upper))
    return tl.maximum(largest(of_entries, ENTRIES), largest(of_rows, ROWS))


@triton.jit
def row_scales(A: Tile) -> Tile:
    """Powers of two, which round nothing, that bring each row's largest entry into [1, 2)."""
    exponent = largest(tl.abs(A), ENTRIES).to(tl.int64, bitcast=True) >> _MANTISSA_BITS
    # Neither a row of zeros nor the largest exponent has a normal reciprocal.
    exponent = tl.where(exponent == 0, _EXPONENT_BIAS, tl.minimum(exponent, 2 * _EXPONENT_BIAS - 1))
    return ((-exponent + 2 * _EXPONENT_BIAS) << _MANTISSA_BITS).to(tl.float64, bitcast=True)


@triton.jit
def write_answer(answer: Answer, found: Answer, z: Tile, at: Indices, shape: Shape) -> None:
    """`found.active_limits` is 1, -1 or 0, as for a row. A point that overflows is `MAX_CYCLES`."""
    is_row = at.is_real & (at.row >= 0) & (at.row < shape.m)
    is_entry = at.is_real & (at.entry < shape.n)
    is_sound = found.status != NOT_FINITE
    is_finite = is_finite_in(found.x, answer.x)
    overflows = some(is_entry & ~is_finite, ENTRIES)
    status = tl.where(overflows, tl.maximum(found.status, MAX_CYCLES), found.status)
    x = tl.where(is_sound, tl.where(is_finite, found.x, z), float("nan"))
    y = tl.where(is_sound & (tl.abs(found.multipliers) < INF), found.multipliers, 0)

    entries = at.sample * shape.n + at.entry
    rows = at.sample * shape.m + at.row
    tl.store(answer.x + entries, x, is_entry)
    tl.store(answer.multipliers + rows, y, is_row)
    tl.store(answer.active_rows + rows, found.active_rows * is_sound, is_row)
    tl.store(answer.active_limits + entries, bound_bits(found.active_limits) * is_sound, is_entry)
    tl.store(answer.status + at.sample, status, at.is_real)
    tl.store(answer.cycles + at.sample, found.cycles, at.is_real)
