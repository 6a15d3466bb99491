"""Linear rows and bounds under KL: Sinkhorn's sweeps, then Newton's method on the dual.

With multipliers y, x = clip(exp(t)) where t = logits - Aᵀy, and the dual's Hessian is A diag(x) Aᵀ
over the free entries (Brauer, Clason, Lorenz and Wirth 2017). Levenberg and Marquardt's damping,
in proportion to the residual, bounds the step where that is singular. It also spreads a rounding
error in the totals of dependent rows over all of them.

Each vector lane holds a sample. t is updated by steps and never formed from y, which is as large
as the logits.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import row_holds
from ...jit.compiler import inline, kernel, step
from ...jit.door import check_broadcast, check_samples
from ...jit.lanes import exp, read, vectors, write
from ...jit.pointers import Pointer, as_table, new_arena, release
from ...jit.tasks import claim, stopped
from ...jit.vectors import LANES, any_of, as_scalars, maximum, minimum, splat, where
from ...linalg import skyline
from ...linalg.skyline import Matrix, Pattern
from ...model.activity import AT_LOWER, AT_UPPER
from ...runtime.rounding import EPS
from ...status import Status

_STEPS = 300
_LOOK = 6
"""Steps between looks for an empty set. Most samples are done before the first."""
_RADIUS, _WIDEST = 8.0, 1e5
"""About how far a step may move t: at first, and at most."""
_SETTLED = 1e-7
"""After a step in t this short, its square is left."""
_PATIENCE = 48
"""Steps that tiny entries get to settle in, once the rows hold. Some never do: they tend to 0."""
_NEAR = 300.0
"""A guess that moves t further would cost it digits."""
_REFINEMENTS = 6
_STIFF = 1e40
"""A relative shift of the diagonal that leaves a row deaf to the others."""


class _Rows(NamedTuple):
    a: Matrix
    low: Pointer
    high: Pointer
    y: Pointer
    residual: Pointer
    side: Pointer
    scale: Pointer
    """The most that the row's diagonal of the Hessian could be."""
    direction: Pointer
    shifts: Pointer


class _Entries(NamedTuple):
    n: int
    stride: int
    """Of the bounds: 0 if one pair stands for all."""
    lower: Pointer
    upper: Pointer
    t: Pointer
    x: Pointer
    change: Pointer
    spare: Pointer


@inline
def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """Knuth's: the sum, and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def _product(a: Matrix, x: Pointer, i: int) -> tuple[Any, Any, Any]:
    """aᵀx as a sum of two, and |a|ᵀ|x|. Plain sums would hide tiny entries behind large ones."""
    value = tail = terms = splat(x, 0)
    for k in range(a.starts[i], a.starts[i + 1]):
        term = a.values[k * a.stride] * x[a.columns[k]]
        value, error = _two_sum(value, term)
        tail, terms = tail + error, terms + abs(term)
    return value, tail, terms


@inline
def _extremes(rows: _Rows, i: int) -> tuple[Any, Any]:
    """The least and greatest coefficient."""
    if rows.a.stride == 0:
        return rows.a.values[0], rows.a.values[0]
    least, most = splat(rows.y, np.inf), splat(rows.y, -np.inf)
    for k in range(rows.a.starts[i], rows.a.starts[i + 1]):
        least, most = minimum(rows.a.values[k], least), maximum(rows.a.values[k], most)
    return least, most


@inline
def _clip(entries: _Entries, j: int, wish: Any) -> Any:
    return minimum(
        entries.upper[j * entries.stride], maximum(entries.lower[j * entries.stride], wish)
    )


@inline
def _is_free(entries: _Entries, j: int, x: Any) -> Any:
    return (x > entries.lower[j * entries.stride]) & (x < entries.upper[j * entries.stride])


@step
def _mask(rows: _Rows, entries: _Entries) -> Any:
    """Mask the entries that a bound or a total of 0 leaves no room. Says which lanes are sound."""
    a, t = rows.a, entries.t
    sound = splat(t, 0) == 0
    for j in range(entries.n):
        logit, lower, upper = (
            t[j],
            entries.lower[j * entries.stride],
            entries.upper[j * entries.stride],
        )
        sound = sound & (logit < np.inf) & (maximum(0, lower) <= upper)
        sound = sound & ((logit > -np.inf) | (lower <= 0))
        t[j] = where(upper == 0, -np.inf, logit)
    for i in range(rows.a.m):
        sound = sound & (rows.low[i] <= rows.high[i])
        shut = (_extremes(rows, i)[0] >= 0) & (rows.high[i] == 0)
        if any_of(shut):
            for k in range(a.starts[i], a.starts[i + 1]):
                j = a.columns[k]
                t[j] = where(shut & (a.values[k * a.stride] > 0), -np.inf, t[j])
    return sound


@inline
def _log(table: Pointer, count: int) -> None:
    for i in range(count * LANES):
        as_scalars(table)[i] = np.log(as_scalars(table)[i])


@step
def _level(rows: _Rows, entries: _Entries) -> None:
    """Shift each plain sum so that its largest entry is 1, if its interval asks for that.

    The shifts keep their rounding errors, since two of them may cancel a mask of -3e38.
    """
    a, t, tails = rows.a, entries.t, entries.spare
    for j in range(entries.n):
        tails[j] = 0
    for i in range(rows.a.m):
        peak = splat(t, -np.inf)
        for k in range(a.starts[i], a.starts[i + 1]):
            j = a.columns[k]
            peak = maximum(t[j], peak)
        least, most = _extremes(rows, i)
        low, high = rows.low[i], rows.high[i]
        plain = (least == most) & (least > 0) & (peak > -np.inf)
        wanted = ((peak > 0) & (high < np.inf)) | ((peak < 0) & (low > 0))
        shift = where(plain & wanted, peak, 0)
        rows.y[i] = where(plain, shift / least, 0)
        for k in range(a.starts[i], a.starts[i + 1]):
            j = a.columns[k]
            shifted, error = _two_sum(t[j], -shift)
            t[j] = shifted
            tails[j] = tails[j] + where(abs(error) < np.inf, error, 0)
    for j in range(entries.n):
        t[j] = t[j] + tails[j]


@step
def _sweep(rows: _Rows, entries: _Entries, budget: int) -> None:
    """Scale the plain sums that are equalities to their totals, in turn, ignoring the bounds."""
    a, x, totals, factors = rows.a, entries.x, rows.residual, rows.direction
    for j in range(entries.n):
        x[j] = exp(entries.t[j])
    for i in range(a.m):
        least, most = _extremes(rows, i)
        plain = (least == most) & (least > 0) & (rows.low[i] == rows.high[i])
        totals[i] = where(plain, rows.high[i] / least, 0)
        rows.scale[i] = where(plain, least, 1)
        factors[i] = 1
    for _ in range(budget):
        error = splat(x, 0)
        for i in range(a.m):
            value = splat(x, 0)
            for k in range(a.starts[i], a.starts[i + 1]):
                value = value + x[a.columns[k]]
            ratio = totals[i] / value
            ratio = where((ratio > 0) & (ratio < np.inf), ratio, 1)
            for k in range(a.starts[i], a.starts[i + 1]):
                x[a.columns[k]] = x[a.columns[k]] * ratio
            factors[i] = factors[i] * ratio
            error = maximum(abs(ratio - 1), error)
        if not any_of(error > _SETTLED / 8) or stopped(a.queue):
            break
    _log(factors, a.m)
    for i in range(a.m):
        factors[i] = -factors[i] / rows.scale[i]
    skyline.transpose(a, rows.direction, entries.change)
    _try(entries, splat(x, 1))
    _advance(rows, entries, splat(x, 1))


@step
def _try(entries: _Entries, length: Any) -> Any:
    """Put the new x in `spare`. Returns a bound on how far the dual is from its tangent there."""
    excess = splat(length, 0)
    for j in range(entries.n):
        fall = length * entries.change[j]
        x = _clip(entries, j, exp(entries.t[j] - fall))
        entries.spare[j] = x
        share = where(_is_free(entries, j, x), minimum(0.5 + maximum(fall, 0) * (1 / 12), 1), 1)
        excess = excess + share * (entries.x[j] - x) * fall
    return excess


@step
def _advance(rows: _Rows, entries: _Entries, length: Any) -> None:
    """Take the step that was last tried."""
    moves = length > 0
    for i in range(rows.a.m):
        rows.y[i] = rows.y[i] + where(moves, length * rows.direction[i], 0)
    for j in range(entries.n):
        entries.t[j] = entries.t[j] - where(moves, length * entries.change[j], 0)
        entries.x[j] = where(moves, entries.spare[j], entries.x[j])


@step
def _measure(rows: _Rows, x: Pointer, slack: float) -> tuple[Any, Any]:
    """Choose the held rows. Returns their largest relative residual, and whether all rows hold."""
    error = splat(x, 0)
    holds = error == 0
    for i in range(rows.a.m):
        value, tail, terms = _product(rows.a, x, i)
        low, high, y = rows.low[i], rows.high[i], rows.y[i]
        above = (y > 0) | ((y == 0) & (value > high)) | (low == high)
        held = above | (y < 0) | (value < low)
        bound = where(above, high, low)
        residual, size = where(held, (value - bound) + tail, 0), terms + where(held, abs(bound), 0)
        least, most = _extremes(rows, i)
        rows.residual[i] = residual
        rows.side[i] = where(above, 1, where(held, -1, 0))
        rows.scale[i] = size * maximum(-least, most)
        error = maximum(abs(residual) / size, error)
        holds = holds & row_holds(value, low, high, y, terms, slack) & (terms < np.inf)
    return error, holds


@step
def _adopt(rows: _Rows, entries: _Entries, guess: Pointer) -> None:
    """Move to the guessed multipliers, where they are near and leave a smaller residual."""
    error, _ = _measure(rows, entries.x, 0.0)
    for i in range(rows.a.m):
        most = where(rows.high[i] < np.inf, np.inf, 0)
        y = minimum(most, maximum(where(rows.low[i] > -np.inf, -np.inf, 0), guess[i]))
        rows.direction[i] = y - rows.y[i]
        guess[i] = rows.y[i]
        rows.y[i] = y
    skyline.transpose(rows.a, rows.direction, entries.change)
    _try(entries, splat(error, 1))
    better = _measure(rows, entries.spare, 0.0)[0] < error
    for i in range(rows.a.m):
        rows.y[i] = guess[i]
        better = better & (abs(rows.direction[i]) * rows.scale[i] < np.inf)
    for j in range(entries.n):
        better = better & (abs(entries.change[j]) < _NEAR)
    _advance(rows, entries, where(better, 1, 0))


@step
def _find_direction(rows: _Rows, entries: _Entries, damping: Any) -> None:
    """The damped Newton step. A multiplier that it would take through 0 stops there."""
    a, d, weights = rows.a, rows.direction, entries.spare
    for j in range(entries.n):
        weights[j] = where(_is_free(entries, j, entries.x[j]), entries.x[j], 0)
    for i in range(a.m):
        rows.shifts[i] = where(rows.side[i] == 0, np.inf, damping * rows.scale[i])
    for _ in range(8):
        for i in range(a.m):
            stiff = rows.shifts[i] == _STIFF * rows.scale[i]
            d[i] = where(stiff, -rows.y[i] * rows.shifts[i], rows.residual[i])
        skyline.assemble(a, weights)
        skyline.factorise(a, rows.shifts)
        skyline.solve(a, d)
        again = damping < 0
        for i in range(a.m):
            y, stiffness = rows.y[i], _STIFF * rows.scale[i]
            stiff = rows.shifts[i] == stiffness
            signed = rows.low[i] != rows.high[i]
            crosses = signed & ~stiff & ((y + d[i]) * rows.side[i] < 0)
            d[i] = where(crosses | stiff, -y, d[i])
            rows.shifts[i] = where(crosses, stiffness, rows.shifts[i])
            again = again | crosses
        if not any_of(again):
            break
    skyline.transpose(a, d, entries.change)


@step
def _search(rows: _Rows, entries: _Entries, running: Any) -> tuple[Any, Any]:
    """Backtrack until the dual gains. Returns the step's length, and a full one's move in t."""
    gain = move = splat(entries.t, 0)
    for i in range(rows.a.m):
        gain = gain + rows.direction[i] * rows.residual[i]
    for j in range(entries.n):
        move = maximum(where(entries.t[j] > -_WIDEST, abs(entries.change[j]), 0), move)
    length = where(running & ((gain > 0) | (move <= _SETTLED)), 1, 0)
    while True:
        excess = _try(entries, length)
        long = ~(excess <= 0.95 * length * gain) & (length * move > _SETTLED)
        if not any_of(long):
            break
        length = where(long, length * where(excess < 8 * length * gain, 0.5, 0.25), length)
        length = where(length > EPS, length, 0)
    _advance(rows, entries, length)
    return length, move


@step
def _looks_empty(rows: _Rows, entries: _Entries) -> Any:
    """Whether the multipliers have become a ray (Farkas). The proof is left to a later solver."""
    gap = terms = splat(entries.t, 0)
    for i in range(rows.a.m):
        y = rows.y[i]
        support = where(y > 0, y * rows.high[i], where(y < 0, y * rows.low[i], 0))
        gap, terms = gap - support, terms + abs(support)
    skyline.transpose(rows.a, rows.y, entries.change)
    for j in range(entries.n):
        push, k = entries.change[j], j * entries.stride
        least = push * where(push < 0, entries.upper[k], entries.lower[k])
        gap = gap + where(entries.t[j] > -np.inf, least, 0)
    return gap > _SETTLED * terms


@step
def _newton(
    queue: ndarray, rows: _Rows, entries: _Entries, sound: Any, budget: int, slack: float
) -> tuple[Any, Any]:
    """Which lanes converged, and the steps that each took."""
    radius, move = splat(entries.t, _RADIUS), splat(entries.t, np.inf)
    steps = waited = splat(entries.t, 0)
    running, converged = sound, steps != 0
    for taken in range(budget + 1):
        error, holds = _measure(rows, entries.x, slack)
        waited = waited + where(holds, where(error <= 4 * EPS, _PATIENCE / 6, 1), 0)
        converged = converged | (running & holds & ((move <= _SETTLED) | (waited > _PATIENCE)))
        running = running & ~converged & (radius < _WIDEST)
        if taken % _LOOK == _LOOK - 1:
            running = running & ~_looks_empty(rows, entries)
        if taken == budget or not any_of(running) or stopped(queue):
            break
        radius = where(holds, minimum(radius, 4 * _RADIUS), radius)
        _find_direction(rows, entries, error / radius + EPS)
        length, move = _search(rows, entries, running)
        radius = maximum(radius * where(length == 1, 3, maximum(length, 1 / 16)), 1e-3)
        radius = where(move < radius * 1e-3, minimum(radius, _WIDEST / 2), radius)
        steps = steps + where(running, 1, 0)
    return converged, steps


@kernel
def project(
    queue: ndarray,
    pattern: Pattern,
    values: ndarray,
    row_lower: ndarray,
    row_upper: ndarray,
    logits: ndarray,
    lower: ndarray,
    upper: ndarray,
    start: ndarray,
    sweeps: int,
    budget: int,
    slack: float,
    x: ndarray,
    active_limits: ndarray,
    multipliers: ndarray,
    active_rows: ndarray,
    status: ndarray,
    cycles: ndarray,
) -> None:
    """A task is a vector of samples. The values and bounds may have one column, `start` none."""
    check_broadcast(values.shape, (len(x), len(pattern.columns)))
    for shape in (row_lower.shape, row_upper.shape):
        check_samples(shape, len(x), len(pattern.bases))
    arena = new_arena()
    a = skyline.new_matrix(arena, pattern, values.shape[1], queue)
    r, e = as_table(vectors(arena, 8 * a.m), a.m), as_table(vectors(arena, 4 * a.n), a.n)
    rows, outcome = _Rows(a, r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7]), vectors(arena, 1)
    bounds = as_table(vectors(arena, 2 * lower.shape[1]), lower.shape[1])
    entries = _Entries(a.n, int(lower.shape[1] > 1), bounds[0], bounds[1], e[0], e[1], e[2], e[3])
    for task in claim(queue):
        first = task * LANES
        read(values, first, a.values)
        read(row_lower, first, rows.low)
        read(row_upper, first, rows.high)
        read(logits, first, entries.t)
        read(lower, first, entries.lower)
        read(upper, first, entries.upper)
        sound = _mask(rows, entries)
        _level(rows, entries)
        _sweep(rows, entries, sweeps)
        if start.shape[1]:
            read(start, first, rows.shifts)
            _adopt(rows, entries, rows.shifts)
        converged, outcome[0] = _newton(queue, rows, entries, sound, min(budget, _STEPS), slack)
        write(outcome, first, cycles)
        outcome[0] = where(converged, Status.CONVERGED.value, Status.MAX_CYCLES.value)
        write(outcome, first, status)
        for j in range(a.n):
            code = where(entries.x[j] > entries.lower[j * entries.stride], AT_UPPER, AT_LOWER)
            entries.spare[j] = where(_is_free(entries, j, entries.x[j]), 0, code)
        write(entries.x, first, x)
        write(entries.spare, first, active_limits)
        write(rows.y, first, multipliers)
        write(rows.side, first, active_rows)
    release(arena)


@kernel
def adjoint(
    queue: ndarray,
    pattern: Pattern,
    values: ndarray,
    weights: ndarray,
    active_rows: ndarray,
    g: ndarray,
    h: ndarray,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """v = w (g - Aᵀμ) with A v = h on the held rows, where w is x on free entries and else 0.

    Refinement gives back to the tiny entries of v the digits that cancel in g - Aᵀμ.
    """
    check_broadcast(values.shape, (len(v), len(pattern.columns)))
    check_samples(mu.shape, len(v), len(pattern.bases))
    arena = new_arena()
    a = skyline.new_matrix(arena, pattern, values.shape[1], queue)
    m, n, outcome = a.m, a.n, vectors(arena, 1)
    r, e = as_table(vectors(arena, 6 * m), m), as_table(vectors(arena, 3 * n), n)
    side, target, total, d, shifts, mass = r[0], r[1], r[2], r[3], r[4], r[5]
    w, found, change = e[0], e[1], e[2]
    for task in claim(queue):
        first = task * LANES
        read(values, first, a.values)
        read(weights, first, w)
        read(active_rows, first, side)
        read(g, first, found)
        read(h, first, target)
        skyline.assemble(a, w)
        for i in range(m):
            shift = 4 * EPS * skyline.diagonal(a, i)
            shifts[i] = where(side[i] == 0, np.inf, shift)
            mass[i] = _product(a, w, i)[2]
            total[i] = 0
        skyline.factorise(a, shifts)
        peak = splat(w, 0)
        for j in range(n):
            peak = maximum(where(w[j] > 0, abs(found[j]), 0), peak)
            found[j] = where(w[j] > 0, w[j] * found[j], 0)
        move = splat(w, np.inf)
        for attempt in range(_REFINEMENTS + 1):
            holds = peak == peak
            for i in range(m):
                value, tail, terms = _product(a, found, i)
                held = side[i] != 0
                d[i] = where(held, (value - target[i]) + tail, 0)
                size = terms + abs(target[i]) + peak * mass[i]
                holds = holds & (abs(d[i]) <= 1e-9 * size)
            if attempt == _REFINEMENTS or not any_of(move > 1e-11 * peak):
                break
            skyline.solve(a, d)
            skyline.transpose(a, d, change)
            for i in range(m):
                total[i] = total[i] + d[i]
            move = splat(w, 0)
            for j in range(n):
                found[j] = found[j] - w[j] * change[j]
                move = maximum(where(w[j] > 0, abs(change[j]), 0), move)
        outcome[0] = where(holds, 0, 1)
        write(found, first, v)
        write(total, first, mu)
        write(outcome, first, unsolved)
    release(arena)
