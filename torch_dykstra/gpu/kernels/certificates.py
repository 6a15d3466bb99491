"""The acceptance test and the proof of infeasibility, as `certificates/compiled.py` has them.

Each row and each entry is judged by the size of its own terms, so that nothing large elsewhere can
excuse it. Every test is false for a NaN. A polyhedron's tiles are (samples, rows, entries).
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ...certificates import tolerances
from ...status import Status
from .tiles import INF, Bounds, Tile, some, total

ROUNDING = tl.constexpr(tolerances.ROUNDING)
ROWS = tl.constexpr(1)
ENTRIES = tl.constexpr(2)
# A sample takes the largest status of its parts. That order holds for these four, and no others.
CONVERGED = tl.constexpr(Status.CONVERGED.value)
MAX_CYCLES = tl.constexpr(Status.MAX_CYCLES.value)
INFEASIBLE = tl.constexpr(Status.INFEASIBLE.value)
NOT_FINITE = tl.constexpr(Status.NOT_FINITE.value)


class RowTile(NamedTuple):
    """lower ≤ A x ≤ upper."""

    A: Tile
    lower: Tile
    upper: Tile


@triton.jit
def finite_status(value: Tile) -> Tile:
    return tl.where(tl.abs(value) < INF, CONVERGED, NOT_FINITE)


@triton.jit
def interval_status(lower: Tile, upper: Tile) -> Tile:
    """What one interval says of its sample."""
    is_crossed = (lower > upper) | (lower == INF) | (upper == -INF)
    is_number = (lower == lower) & (upper == upper)
    return tl.where(is_number, tl.where(is_crossed, INFEASIBLE, CONVERGED), NOT_FINITE)


@triton.jit
def _is_within(residual: Tile, room: Tile) -> Tile:
    """Terms that overflowed excuse nothing: 0 times infinity is NaN."""
    return tl.abs(residual) + room * 0 <= room


@triton.jit
def meets(value: Tile, bound: Tile, terms: Tile, tol: Tile) -> Tile:
    """Whether a row is on a finite bound. `value` is aᵀx, and `terms` is |a|ᵀ|x|."""
    return _is_within(value - bound, (terms + tl.abs(bound)) * tol)


@triton.jit
def is_at_most(value: Tile, bound: Tile, terms: Tile, tol: Tile) -> Tile:
    return (value <= bound) | meets(value, bound, terms, tol)


@triton.jit
def rows_hold(rows: RowTile, x: Tile, y: Tile, tol: Tile) -> Tile:
    """Whether each row is in its interval, and on the bound that its multiplier's sign names."""
    value = total(rows.A * x, ENTRIES)
    terms = total(tl.abs(rows.A * x), ENTRIES)
    below = ((y <= 0) & (value <= rows.upper)) | meets(value, rows.upper, terms, tol)
    above = ((y >= 0) & (value >= rows.lower)) | meets(value, rows.lower, terms, tol)
    return below & above


@triton.jit
def dual_residual(z: Tile, x: Tile, y: Tile, A: Tile) -> Tile:
    return z - x - total(A * y, ROWS)


@triton.jit
def dual_noise(z: Tile, y: Tile, A: Tile) -> Tile:
    """The rounding in each entry of z - Aᵀy."""
    return (tl.abs(z) + total(tl.abs(A * y), ROWS)) * ROUNDING


@triton.jit
def is_stationary(residual: Tile, x: Tile, noise: Tile, tol: Tile) -> Tile:
    return _is_within(residual, tl.abs(x) * tol + noise)


@triton.jit
def is_optimal(
    z: Tile, x: Tile, y: Tile, rows: RowTile, box: Bounds, slack: Tile, tol: Tile
) -> Tile:
    """The KKT conditions, for an `x` in the box. A row may be off by `slack`, an entry by `tol`."""
    residual = dual_residual(z, x, y, rows.A)
    is_carried = ((residual > 0) & (x == box.upper)) | ((residual < 0) & (x == box.lower))
    entries_pass = is_carried | is_stationary(residual, x, dual_noise(z, y, rows.A), tol)
    rows_pass = rows_hold(rows, x, y, slack) & (tl.abs(y) < INF)
    return ~some(~rows_pass, ROWS) & ~some(~entries_pass, ENTRIES)


@triton.jit
def farkas_gap(ray: Tile, rows: RowTile, box: Bounds, x: Tile) -> tuple[Tile, Tile]:
    """The least that rayᵀ A x exceeds what the rows' bounds allow, over the box; and its terms.

    Where the rows cancel, `x` gives the size of their terms.
    """
    normal = total(rows.A * ray, ROWS)
    normal_terms = total(tl.abs(rows.A * ray), ROWS)
    cancels = _is_within(normal, normal_terms * ROUNDING)
    corner = tl.where(cancels, x, tl.where(normal > 0, box.lower, box.upper))
    least = total(tl.where(cancels, 0, normal * corner), ENTRIES)
    allowed = tl.where(ray == 0, 0, ray * tl.where(ray > 0, rows.upper, rows.lower))
    gap = least - total(allowed, ROWS)
    return gap, total(normal_terms * tl.abs(corner), ENTRIES) + total(tl.abs(allowed), ROWS)


@triton.jit
def proves_empty(gap: Tile, terms: Tile, precision: Tile) -> Tile:
    """Whether constraints contradict each other even if each number is off by `precision`."""
    return gap > terms * precision
