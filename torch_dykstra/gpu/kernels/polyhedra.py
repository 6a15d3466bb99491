"""What the kernels for bounds and dense rows share, and the adjoint of them all.

Tiles are (samples, rows, entries). Tensors may be float32, but the arithmetic is float64, since
float32 would leave too many samples short of their tolerance.

A working set is held as its pseudo-inverse, which Greville's formulas (1960) update one row at a
time: `inverse[i]` has a product of 1 with row `i`, and of 0 with the set's other rows.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .tiles import (
    EPS,
    INF,
    MAX_CYCLES,
    NOT_FINITE,
    Tile,
    View,
    anywhere,
    bound_codes,
    finite_status,
    interval_status,
    is_finite_in,
    largest,
    launch,
    own_lanes,
    padded,
    read_padded,
    smallest,
    some,
    total,
    view,
)

NOISE = tl.constexpr(16 * EPS.value)
"""What rounding leaves of a short sum's terms."""


class Polyhedron(NamedTuple):
    """Each tensor has a first axis of samples, or of 1. Bounds may broadcast along the other."""

    lower: Tensor
    upper: Tensor
    rows: Tensor
    row_lower: Tensor
    row_upper: Tensor

    def views(self, z: Tensor) -> tuple[View, ...]:
        """What `read_polyhedron` takes."""
        (count, n), m = z.shape, self.rows.shape[1]
        on_entries = [view(each, count, n) for each in (z, self.lower, self.upper)]
        on_rows = [view(each, count, m) for each in (self.row_lower, self.row_upper)]
        return *on_entries, view(self.rows, count, m, n), *on_rows


class Answer(NamedTuple):
    x: Tensor
    multipliers: Tensor
    active_rows: Tensor
    active_limits: Tensor
    status: Tensor
    cycles: Tensor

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


def adjoint(
    g: Tensor,
    h: Tensor | None,
    rows: Tensor,
    active_rows: Tensor,
    active_limits: Tensor,
    precision: float,
) -> tuple[Tensor, Tensor]:
    """`v` and `μ` with v + Aᵀμ = g on free entries, v = 0 on the rest, and Av = h on held rows."""
    (count, n), m = g.shape, rows.shape[1]
    v, mu = g.new_empty(g.shape), g.new_empty((count, m))
    given = (
        view(g, count, n),
        view(active_rows if h is None else h, count, m),
        view(rows, count, m, n),
        view(active_rows, count, m),
        view(active_limits, count, n),
    )
    M, N = triton.next_power_of_2(m), padded(n)
    launch(
        _adjoint,
        count,
        M * N / 256,
        (v, mu),
        given,
        precision,
        m,
        n,
        SHIFTED=h is not None,
        M=M,
        N=N,
    )
    return v, mu


@triton.jit
def own_samples(count: Tile, M: tl.constexpr, N: tl.constexpr, LANES: tl.constexpr) -> Tile:
    """Indices along the three axes, and which samples exist."""
    sample, real = own_lanes(count, LANES)
    i, j = tl.arange(0, M)[None, :, None], tl.arange(0, N)[None, None, :]
    return sample[:, None, None], i, j, real[:, None, None]


@triton.jit
def read_interval(lower: View, upper: View, sample: Tile, i: Tile, mask: Tile) -> Tile:
    low = read_padded(lower, sample, i, 0, mask, -INF)
    return low, read_padded(upper, sample, i, 0, mask, INF)


@triton.jit
def read_polyhedron(given: Tile, sample: Tile, i: Tile, j: Tile, m: Tile, n: Tile) -> Tile:
    """z, the bounds, the rows with their intervals, and what those say alone of the status."""
    is_row = (i >= 0) & (i < m)
    z = read_padded(given[0], sample, j, 0, j < n, 0)
    lower, upper = read_interval(given[1], given[2], sample, j, j < n)
    rows = read_padded(given[3], sample, i, j, is_row & (j < n), 0)
    low, high = read_interval(given[4], given[5], sample, i, is_row)
    of_entries = tl.maximum(finite_status(z), interval_status(lower, upper))
    of_rows = tl.maximum(largest(finite_status(rows), 2), interval_status(low, high))
    return z, lower, upper, rows, low, high, tl.maximum(largest(of_entries, 2), largest(of_rows, 1))


@triton.jit
def write_answer(answer: Tile, found: Tile, z: Tile, index: Tile, m: Tile, n: Tile) -> None:
    """`found` has the fields of `Answer`, but the entries' sides in place of their codes."""
    sample, i, j, real = index
    is_row, is_entry = real & (i >= 0) & (i < m), real & (j < n)
    x, y, active_rows, pinned, status, cycles = found
    sound = status != NOT_FINITE
    finite = is_finite_in(x, answer[0])
    status = tl.where(some(is_entry & ~finite, 2), tl.maximum(status, MAX_CYCLES), status)
    x = tl.where(sound, tl.where(finite, x, z), float("nan"))
    tl.store(answer[0] + sample * n + j, x, is_entry)
    tl.store(answer[1] + sample * m + i, tl.where(sound & (tl.abs(y) < INF), y, 0), is_row)
    tl.store(answer[2] + sample * m + i, active_rows * sound, is_row)
    tl.store(answer[3] + sample * n + j, bound_codes(pinned) * sound, is_entry)
    tl.store(answer[4] + sample, status, real)
    tl.store(answer[5] + sample, cycles, real)


@triton.jit
def row_scales(rows: Tile) -> Tile:
    """Powers of two, which round nothing, that bring each row's largest entry into [1, 2)."""
    exponent = largest(tl.abs(rows), 2).to(tl.int64, bitcast=True) >> 52
    exponent = tl.where(exponent == 0, 1023, tl.minimum(exponent, 2045))
    return ((2046 - exponent) << 52).to(tl.float64, bitcast=True)


@triton.jit
def split(a: Tile, rows: Tile, inverse: Tile) -> Tile:
    """`r` and `d` with a = Aᵀr + d, and `d` orthogonal to the working set. Twice is enough."""
    r = total(inverse * a, 2)
    d = a - total(rows * r, 1)
    again = total(inverse * d, 2)
    return r + again, d - total(rows * again, 1)


@triton.jit
def is_independent(r: Tile, d: Tile, precision: Tile) -> Tile:
    return largest(tl.abs(d), 2) > (1 + total(tl.abs(r), 1)) * (16 * NOISE + 2 * precision)


@triton.jit
def with_row(inverse: Tile, added: Tile, r: Tile, d: Tile) -> Tile:
    """`added` is ±1 at a row whose normal, times that sign, was split into `r` and `d`."""
    return tl.where(
        largest(tl.abs(added), 1) > 0, inverse + (added - r) * (d / total(d * d, 2)), inverse
    )


@triton.jit
def without_row(inverse: Tile, dropped: Tile) -> Tile:
    w = total(tl.where(dropped, inverse, 0), 1)
    length = total(w * w, 2)
    return tl.where(
        dropped, 0, inverse - total(inverse * w, 2) / tl.where(length > 0, length, 1) * w
    )


@triton.jit
def _adjoint(
    answer: Tile,
    given: Tile,
    precision: tl.float64,
    m: Tile,
    n: Tile,
    count: Tile,
    SHIFTED: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    sample, i, j, real = own_samples(count, M, N, LANES)
    waiting = read_padded(given[3], sample, i, 0, i < m, 0) != 0
    free = read_padded(given[4], sample, j, 0, j < n, 1) == 0
    g = read_padded(given[0], sample, j, 0, free, 0)
    rows = read_padded(given[2], sample, i, j, waiting & free, 0)
    scales = row_scales(rows)
    rows *= scales
    inverse = tl.zeros_like(rows)
    h = read_padded(given[1], sample, i, 0, waiting & SHIFTED, 0) * scales
    while anywhere(waiting):
        next_row = i == smallest(tl.where(waiting, i, M), 1)
        r, d = split(total(tl.where(next_row, rows, 0), 1), rows, inverse)
        added = next_row & is_independent(r, d, precision)
        inverse = with_row(inverse, added.to(tl.float64), r, d)
        waiting &= ~next_row
    shift = total(inverse * h, 1)
    mu, v = split(g - shift, rows, inverse)
    tl.store(answer[0] + sample * n + j, v + shift, real & (j < n))
    tl.store(answer[1] + sample * m + i, mu * scales, real & (i < m))
