"""A set of independent rows of `A`, kept as its pseudo-inverse.

`inverse[i]` has a product of 1 with row `i`, and of 0 with the set's other rows. It is 0 for a row
outside the set. Greville's formulas (1960) update it one row at a time.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .certificates import ENTRIES, ROWS
from .tiles import NOISE, Tile, largest, total

SPLIT_NOISE = tl.constexpr(16 * NOISE.value)
"""The rounding in the `d` of a `Split`, relative to its terms, after many updates."""


class Split(NamedTuple):
    """a = Aᵀr + d, where `r` is 0 outside the set, and `d` is orthogonal to the set."""

    r: Tile
    d: Tile


@triton.jit
def split(a: Tile, A: Tile, inverse: Tile) -> Split:
    """As in Gram and Schmidt's method, a second pass removes the rounding of the first."""
    r = total(inverse * a, ENTRIES)
    d = a - total(A * r, ROWS)
    correction = total(inverse * d, ENTRIES)
    return Split(r + correction, d - total(A * correction, ROWS))


@triton.jit
def is_independent(row: Split, precision: Tile) -> Tile:
    """For rows whose largest entries are about 1, and are known to `precision`."""
    distance = largest(tl.abs(row.d), ENTRIES)
    terms = 1 + total(tl.abs(row.r), ROWS)
    return distance > terms * (2 * precision + SPLIT_NOISE)


@triton.jit
def with_row(inverse: Tile, added: Tile, row: Split) -> Tile:
    """`added` is ±1 at one row, or 0 throughout. `row` is that row, times that sign."""
    is_added = largest(tl.abs(added), ROWS) > 0
    updated = inverse + (added - row.r) * (row.d / total(row.d * row.d, ENTRIES))
    return tl.where(is_added, updated, inverse)


@triton.jit
def without_row(inverse: Tile, is_dropped: Tile) -> Tile:
    w = total(tl.where(is_dropped, inverse, 0), ROWS)
    square = total(w * w, ENTRIES)
    along = total(inverse * w, ENTRIES) / tl.where(square > 0, square, 1)
    return tl.where(is_dropped, 0, inverse - along * w)
