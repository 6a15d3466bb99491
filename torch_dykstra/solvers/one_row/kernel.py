"""One row and a box, the continuous quadratic knapsack, by variable fixing (Kiwiel 2008).

With the row's multiplier y, x = clip(z - y a / w). Each round finds y as if the undecided entries
had no bounds. The sign of the row's residual there says which way y has yet to go, and so which
clipped entries will stay clipped.

Arrays are `(samples, before, length, after)`, and each line along `length` is a problem of its own.
Any axis of the weights, the row and the bounds may have length 1.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import row_holds
from ...certificates.overflow import has_overflowed
from ...jit.compiler import inline, intrinsic, kernel, own, step
from ...jit.tasks import claim
from ...jit.vectors import (
    any_of,
    lanes_of,
    largest,
    load,
    load_some,
    maximum,
    splat,
    store,
    store_some,
    total,
)
from ...model.activity import AT_LOWER, AT_UPPER
from ...runtime.rounding import EPS
from ...status import Status

_LARGEST = float(np.finfo(np.float64).max)
_HEADROOM = 2.0**-32
"""Scales a sum that masks of the least float64 would overflow."""


Place = tuple[int, int, int]


class _Line(NamedTuple):
    z: ndarray
    weights: ndarray
    row: ndarray
    lower: ndarray
    upper: ndarray
    x: ndarray
    active_limits: ndarray


class _Work(NamedTuple):
    undecided: ndarray
    """Indices into the line."""
    point: ndarray
    """z, less the part of y that has been taken out of it."""
    slope: ndarray
    """a / w."""


class _Sum(NamedTuple):
    """aᵀx and |a|ᵀ|x| over some entries."""

    value: float
    terms: float


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once."""
    return a(a, b, c), lambda _, builder, __, arguments: builder.fma(*arguments)


@inline
def _line(array: ndarray, place: Place) -> tuple[int, int, slice, int]:
    """The index of a line, in an array that may be broadcast."""
    samples, outer, _, inner = array.shape
    s, i, k = place
    return min(s, samples - 1), min(i, outer - 1), slice(None), min(k, inner - 1)


@inline
def _add(to: _Sum, term: float) -> _Sum:
    return _Sum(to.value + term, to.terms + abs(term))


@inline
def _clip(line: _Line, j: int, wish: float) -> float:
    """Write the entry and its code."""
    lower, upper = own(line.lower, j), own(line.upper, j)
    x = min(max(wish, lower), upper)
    line.x[j], line.active_limits[j] = x, AT_UPPER * (wish > upper) + AT_LOWER * (wish < lower)
    return x


@inline
def _screen(line: _Line, room: float, undecided: ndarray) -> int:
    """List the entries of a simplex that are within `room` of the largest, and pin the others.

    A line that is not finite is listed whole.
    """
    z, lanes = line.z, lanes_of(line.z)
    peak, probe = splat(z, -np.inf), splat(z, 0)
    for first in range(0, len(z), lanes):
        point = load(z, min(first, len(z) - lanes))
        peak, probe = maximum(point, peak), probe + point * 0
    cut = largest(peak) - room if total(probe) == 0 else -np.inf
    count = 0
    for first in range(0, len(z), lanes):
        at = min(first, len(z) - lanes)
        if line.lower[0] != 0:
            store(line.x, at, line.lower[0])
        store_some(line.active_limits, at, lanes, splat(z, AT_LOWER))
        if any_of(~(load(z, at) < cut)):
            for j in range(first, at + lanes):
                undecided[count] = j
                count += not z[j] < cut
    return count


@inline
def _candidates(line: _Line, low: float, high: float, contiguous: bool, undecided: ndarray) -> int:
    """List the entries that may be off their lower bound. Of a simplex's, few are."""
    length = len(line.z)
    uniform = len(line.weights) == len(line.row) == len(line.lower) == len(line.upper) == 1
    if uniform and contiguous and length >= lanes_of(line.z) and 0 < line.row[0] < np.inf:
        room = high / line.row[0] - length * line.lower[0]
        span = line.upper[0] - line.lower[0]
        if 0 <= room < span or (0 < room == span < np.inf and low == high):
            return _screen(line, room, undecided)
    for j in range(length):
        undecided[j] = j
    return length


@inline
def _admit(line: _Line, work: _Work, listed: int) -> tuple[int, _Sum]:
    """Keep the listed entries that y can move, and sum the rest. Bad data makes the sum NaN."""
    count, fixed, sound = 0, _Sum(0.0, 0.0), True
    if listed < len(line.z):
        fixed = _add(fixed, (len(line.z) - listed) * line.row[0] * line.lower[0])
    for k in range(listed):
        j = work.undecided[k]
        z, w, a = np.float64(line.z[j]), own(line.weights, j), own(line.row, j)
        lower, upper = own(line.lower, j), own(line.upper, j)
        sound &= (z * 0 + w * 0 + a * 0 == 0) & (w > 0) & (lower <= upper)
        if a == 0 or lower == upper:
            fixed = _add(fixed, a * _clip(line, j, -np.inf if lower == upper else z))
        else:
            work.undecided[count], work.point[j], work.slope[j] = j, z, a / w
            count += 1
    return count, fixed if sound else _Sum(np.nan, np.nan)


@inline
def _evaluate(line: _Line, work: _Work, count: int, y: float, fixed: _Sum) -> _Sum:
    for k in range(count):
        j = work.undecided[k]
        x = _clip(line, j, _fused(-y, work.slope[j], work.point[j]))
        fixed = _add(fixed, own(line.row, j) * x)
    return fixed


@inline
def _fix(line: _Line, work: _Work, count: int, too_high: bool, fixed: _Sum) -> tuple[int, _Sum]:
    """Drop the entries that are clipped on the side towards which y will push them."""
    kept = 0
    for k in range(count):
        j = work.undecided[k]
        a = own(line.row, j)
        falls = (a > 0) == too_high
        stays = line.active_limits[j] == (AT_LOWER if falls else AT_UPPER)
        bound = own(line.lower, j) if falls else own(line.upper, j)
        fixed = _add(fixed, a * stays * min(max(bound, -_LARGEST), _LARGEST))
        work.undecided[kept] = j
        kept += not stays
    return kept, fixed


@inline
def _unbounded_root(line: _Line, work: _Work, count: int, target: float) -> float:
    value = curvature = 0.0
    for k in range(count):
        j = work.undecided[k]
        value += own(line.row, j) * (work.point[j] * _HEADROOM)
        curvature += own(line.row, j) * work.slope[j]
    return min(max((value - target * _HEADROOM) / curvature / _HEADROOM, -_LARGEST), _LARGEST)


@inline
def _move_pivot(work: _Work, count: int, y: float) -> float:
    """Take about y out of the points, which leaves numbers of x's size however distant z is."""
    if count == 1:  # the row alone decides the entry, and can then make it exactly 0
        j = work.undecided[0]
        y, work.point[j] = work.point[j] / work.slope[j], 0.0
        return y
    for k in range(count):
        j = work.undecided[k]
        work.point[j] = _fused(-y, work.slope[j], work.point[j])
    return y


@step
def _solve(
    line: _Line, work: _Work, low: float, high: float, contiguous: bool, tol: float
) -> tuple[float, int, bool]:
    """The multiplier, the side on which the row is held, and whether the answer is accepted."""
    count, fixed = _admit(line, work, _candidates(line, low, high, contiguous, work.undecided))
    side, found = 1, fixed
    if low != high:
        found = _evaluate(line, work, count, 0.0, fixed)
        if not (found.value > high or found.value < low):
            return 0.0, 0, low <= found.value <= high and np.isfinite(found.terms)
        side = 1 if found.value > high else -1
    target = high if side > 0 else low
    y, taken, last = 0.0, 0.0, np.inf
    while count:
        y = _unbounded_root(line, work, count, target - fixed.value)
        found = _evaluate(line, work, count, y, fixed)
        residual = found.value - target
        if not abs(residual) > 2 * EPS * found.terms and np.isfinite(found.terms):
            break
        before = count
        count, fixed = _fix(line, work, count, residual > 0, fixed)
        if count == before:
            if not abs(y) < last / 2:
                break
            last, taken, y = abs(y), taken + _move_pivot(work, count, y), 0.0
    y += taken
    if y * side < 0:
        y, side = (y, -side) if low == high else (0.0, side)
    holds = row_holds(found.value, low, high, side, found.terms, tol)
    return y, side, holds and low <= high and np.isfinite(found.terms + y)


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    weights: ndarray,
    row: ndarray,
    lower: ndarray,
    upper: ndarray,
    row_lower: ndarray,
    row_upper: ndarray,
    tol: float,
    x: ndarray,
    active_limits: ndarray,
    multipliers: ndarray,
    active_rows: ndarray,
    status: ndarray,
) -> None:
    """A task is a line. `status` must come in as CONVERGED, and `x` as zeros."""
    _, outer, length, inner = z.shape
    work = _Work(np.empty(length, np.uint32), np.empty(length), np.empty(length))
    for task in claim(queue):
        s, i, k = place = task // (outer * inner), task // inner % outer, task % inner
        line = _Line(
            z[s, i, :, k],
            weights[_line(weights, place)],
            row[_line(row, place)],
            lower[_line(lower, place)],
            upper[_line(upper, place)],
            x[s, i, :, k],
            active_limits[s, i, :, k],
        )
        low, high = own(own(own(row_lower, s), i), k)[0], own(own(own(row_upper, s), i), k)[0]
        y, side, accepted = _solve(line, work, low, high, inner == 1, tol)
        multipliers[s, i * inner + k], active_rows[s, i * inner + k] = y, side
        if not accepted or has_overflowed(line.x):
            status[s] = Status.MAX_CYCLES


@inline
def _list_free(active_limits: ndarray, like: ndarray, contiguous: bool, free: ndarray) -> int:
    lanes, count = lanes_of(like), 0
    for first in range(0, len(active_limits), lanes):
        if not contiguous or any_of(
            load_some(active_limits, first, len(active_limits) - first, like) == 0
        ):
            for j in range(first, min(first + lanes, len(active_limits))):
                free[count] = j
                count += active_limits[j] == 0
    return count


@kernel
def adjoint(
    queue: ndarray,
    g: ndarray,
    h: ndarray,
    weights: ndarray,
    row: ndarray,
    active_limits: ndarray,
    active_rows: ndarray,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """v = (g - μ a) / w on the free entries, with the μ that makes aᵀv = h if the row is held.

    `v` must come in as zeros.
    """
    _, outer, length, inner = g.shape
    free = np.empty(length, np.uint32)
    for task in claim(queue):
        s, i, k = place = task // (outer * inner), task // inner % outer, task % inner
        given, out = g[s, i, :, k], v[s, i, :, k]
        w, a = weights[_line(weights, place)], row[_line(row, place)]
        count = _list_free(active_limits[s, i, :, k], out, inner == 1, free)
        value, curvature = -h[s, i * inner + k], 0.0
        for j in free[:count]:
            slope = own(a, j) / own(w, j)
            value, curvature = value + slope * given[j], curvature + slope * own(a, j)
        multiplier = (
            value / curvature if active_rows[s, i * inner + k] != 0 and curvature > 0 else 0.0
        )
        for j in free[:count]:
            out[j] = (given[j] - multiplier * own(a, j)) / own(w, j)
        mu[s, i * inner + k] = multiplier
        if not curvature < np.inf:  # a weight of 0
            unsolved[s] = True
