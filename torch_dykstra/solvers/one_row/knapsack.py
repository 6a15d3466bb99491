"""The root finder, for one line. The folder's `__init__.py` lists its steps."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import row_holds, stays_finite
from ...jit.compiler import builder, inline, intrinsic, own, step
from ...jit.vectors import any_of, lanes_of, largest, load, maximum, splat, store, store_some, total
from ...model.activity import AT_LOWER, AT_UPPER
from ...runtime.rounding import EPS

_LARGEST = float(np.finfo(np.float64).max)
_HEADROOM = 2.0**-32
"""Scales a sum that masks of the least float64 would overflow."""
_MET = 2 * EPS
"""A residual below this part of the row's terms is the rounding of their sum."""


class Line(NamedTuple):
    """min Σ w (x - z)² with low ≤ aᵀx ≤ high. The weights, row and bounds may have one entry."""

    z: ndarray
    weights: ndarray
    row: ndarray
    lower: ndarray
    upper: ndarray
    low: float
    high: float
    x: ndarray
    active_limits: ndarray
    is_contiguous: bool
    """Whether `z`, `x` and `active_limits` are."""


class Work(NamedTuple):
    undecided: ndarray
    """Indices into the line."""
    point: ndarray
    """z, less the part of y that has been taken out of it."""
    slope: ndarray
    """a / w."""


class Root(NamedTuple):
    multiplier: float
    activity: int
    """1 if the row is at its upper bound, -1 at its lower, and 0 if it is inactive."""
    is_accepted: bool


class _Sum(NamedTuple):
    """aᵀx and |a|ᵀ|x| over some entries."""

    value: float
    terms: float


@builder
def new_work(length: int) -> Work:
    return Work(np.empty(length, np.uint32), np.empty(length), np.empty(length))


@step
def find_root(line: Line, work: Work, tol: float) -> Root:
    """Also fills the line's `x` and `active_limits`."""
    count, fixed = _admit(line, work, _list_candidates(line, work.undecided))
    found = fixed
    activity = 1
    if line.low != line.high:
        found = _evaluate(line, work, count, 0.0, fixed)
        if not (found.value > line.high or found.value < line.low):
            return _judged(line, 0.0, 0, found, tol)
        activity = 1 if found.value > line.high else -1

    target = line.high if activity > 0 else line.low
    y = taken = 0.0  # The multiplier is their sum: see `_shift_points`.
    last_taken = np.inf
    while count:
        y = _unbounded_root(line, work, count, target - fixed.value)
        found = _evaluate(line, work, count, y, fixed)
        residual = found.value - target
        if not abs(residual) > _MET * found.terms and stays_finite(found.terms):
            break
        before = count
        count, fixed = _fix(line, work, count, residual > 0, fixed)
        if count == before:  # Only rounding is left. Refine, for as long as that converges.
            if not abs(y) < last_taken / 2:
                break
            last_taken = abs(y)
            taken += _shift_points(work, count, y)
            y = 0.0
    return _judged(line, y + taken, activity, found, tol)


@inline
def _judged(line: Line, y: float, activity: int, found: _Sum, tol: float) -> Root:
    """x is stationary and in its box by construction, so only the row is left to test."""
    if y * activity < 0 and line.low == line.high:
        activity = -activity
    elif y * activity < 0:
        y = 0.0
    holds = row_holds(found.value, line.low, line.high, activity, found.terms, tol)
    return Root(y, activity, holds and line.low <= line.high and stays_finite(found.terms + y))


@inline
def _list_candidates(line: Line, undecided: ndarray) -> int:
    """List the entries that may be off their lower bound. Of a simplex's, few are.

    `room` is the most that the row lets any entry rise above that bound. If the upper bound does
    not stop the largest entry sooner, one that is more than `room` below it cannot rise at all.
    """
    length = len(line.z)
    is_uniform = len(line.weights) == len(line.row) == len(line.lower) == len(line.upper) == 1
    fills_a_vector = line.is_contiguous and length >= lanes_of(line.z)
    if is_uniform and fills_a_vector and 0 < line.row[0] < np.inf:
        room = line.high / line.row[0] - length * line.lower[0]
        span = line.upper[0] - line.lower[0]
        if 0 <= room < span or (0 < room == span < np.inf and line.low == line.high):
            return _screen(line, room, undecided)
    for j in range(length):
        undecided[j] = j
    return length


@inline
def _screen(line: Line, room: float, undecided: ndarray) -> int:
    """List the entries of a simplex that are within `room` of the largest, and fix the others.

    A line that is not finite is listed whole.
    """
    z = line.z
    lanes = lanes_of(z)
    peak = splat(z, -np.inf)
    probe = splat(z, 0)
    for first in range(0, len(z), lanes):
        point = load(z, min(first, len(z) - lanes))
        peak = maximum(point, peak)
        probe = probe + point * 0  # NaN unless the entry is finite.
    cut = largest(peak) - room if total(probe) == 0 else -np.inf
    lower = splat(z, line.lower[0])
    count = 0
    for first in range(0, len(z), lanes):
        at = min(first, len(z) - lanes)
        store(line.x, at, lower)
        store_some(line.active_limits, at, lanes, splat(z, AT_LOWER))
        if any_of(~(load(z, at) < cut)):
            for j in range(first, at + lanes):
                undecided[count] = j
                count += not z[j] < cut
    return count


@inline
def _admit(line: Line, work: Work, listed: int) -> tuple[int, _Sum]:
    """Keep the listed entries that y can move, and sum the rest. Bad data make the sum NaN."""
    fixed = _Sum(0.0, 0.0)
    if listed < len(line.z):
        fixed = _add(fixed, (len(line.z) - listed) * line.row[0] * line.lower[0])
    count = 0
    is_sound = True
    for k in range(listed):
        j = work.undecided[k]
        z = np.float64(line.z[j])
        w = own(line.weights, j)
        a = own(line.row, j)
        lower, upper = own(line.lower, j), own(line.upper, j)
        is_sound &= stays_finite(z) & stays_finite(w) & stays_finite(a) & (w > 0) & (lower <= upper)
        if a == 0 or lower == upper:
            fixed = _add(fixed, a * _clip(line, j, -np.inf if lower == upper else z))
        else:
            work.undecided[count] = j
            work.point[j] = z
            work.slope[j] = a / w
            count += 1
    return count, fixed if is_sound else _Sum(np.nan, np.nan)


@inline
def _unbounded_root(line: Line, work: Work, count: int, target: float) -> float:
    value = curvature = 0.0
    for k in range(count):
        j = work.undecided[k]
        value += own(line.row, j) * (work.point[j] * _HEADROOM)
        curvature += own(line.row, j) * work.slope[j]
    return _finite((value - target * _HEADROOM) / curvature / _HEADROOM)


@inline
def _evaluate(line: Line, work: Work, count: int, y: float, fixed: _Sum) -> _Sum:
    """Write the undecided entries at y, and sum the whole row."""
    found = fixed
    for k in range(count):
        j = work.undecided[k]
        x = _clip(line, j, _fused(-y, work.slope[j], work.point[j]))
        found = _add(found, own(line.row, j) * x)
    return found


@inline
def _fix(line: Line, work: Work, count: int, is_too_high: bool, fixed: _Sum) -> tuple[int, _Sum]:
    """Drop the entries that are clipped on the side towards which y will move them."""
    kept = 0
    for k in range(count):
        j = work.undecided[k]
        a = own(line.row, j)
        falls = (a > 0) == is_too_high
        stays = line.active_limits[j] == (AT_LOWER if falls else AT_UPPER)
        bound = own(line.lower, j) if falls else own(line.upper, j)
        fixed = _add(fixed, a * stays * _finite(bound))
        work.undecided[kept] = j
        kept += not stays
    return kept, fixed


@inline
def _shift_points(work: Work, count: int, y: float) -> float:
    """Take about y out of the points, which leaves numbers of x's size however distant z is.

    Returns how much was taken.
    """
    if count == 1:  # The row alone decides the entry, and can then make it exactly 0.
        j = work.undecided[0]
        taken = work.point[j] / work.slope[j]
        work.point[j] = 0.0
        return taken
    for k in range(count):
        j = work.undecided[k]
        work.point[j] = _fused(-y, work.slope[j], work.point[j])
    return y


@inline
def _clip(line: Line, j: int, unbounded: float) -> float:
    """Write the entry and its activity."""
    lower, upper = own(line.lower, j), own(line.upper, j)
    x = min(max(unbounded, lower), upper)
    line.x[j] = x
    line.active_limits[j] = AT_UPPER * (unbounded > upper) + AT_LOWER * (unbounded < lower)
    return x


@inline
def _add(to: _Sum, term: float) -> _Sum:
    return _Sum(to.value + term, to.terms + abs(term))


@inline
def _finite(value: float) -> float:
    return min(max(value, -_LARGEST), _LARGEST)


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once."""
    return a(a, b, c), lambda _, builder, __, arguments: builder.fma(*arguments)
