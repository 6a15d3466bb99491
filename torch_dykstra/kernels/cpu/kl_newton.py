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

from ...status import Status
from . import skyline
from .acceptance import EPS, row_holds
from .jit import builder, inline, kernel, step
from .lanes import exp, gather, get, get_any, put, scatter
from .skyline import Pattern
from .tasks import claim, stopped
from .tiles import AT_LOWER, AT_UPPER
from .vectors import LANES, aligned_zeros, any_of, maximum, minimum, splat, where

_STEPS = 300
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
    pattern: Pattern
    a: ndarray
    low: ndarray
    high: ndarray
    y: ndarray
    residual: ndarray
    side: ndarray
    scale: ndarray
    """The most that the row's diagonal of the Hessian could be."""
    direction: ndarray
    shifts: ndarray
    factor: ndarray


class _Entries(NamedTuple):
    lower: ndarray
    upper: ndarray
    t: ndarray
    x: ndarray
    change: ndarray
    spare: ndarray


@builder
def _table(length: int) -> ndarray:
    return aligned_zeros(length, LANES)


@inline
def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """Knuth's: the sum, and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def _product(pattern: Pattern, a: ndarray, x: ndarray, i: int) -> tuple[Any, Any, Any]:
    """aᵀx as a sum of two, and |a|ᵀ|x|. Plain sums would hide tiny entries behind large ones."""
    value = tail = terms = splat(x, 0)
    for k in range(pattern.starts[i], pattern.starts[i + 1]):
        term = get_any(a, k) * get(x, pattern.columns[k])
        value, error = _two_sum(value, term)
        tail, terms = tail + error, terms + abs(term)
    return value, tail, terms


@inline
def _extremes(rows: _Rows, i: int) -> tuple[Any, Any]:
    """The least and greatest coefficient."""
    if len(rows.a) == 1:
        return get(rows.a, 0), get(rows.a, 0)
    least, most = splat(rows.a, np.inf), splat(rows.a, -np.inf)
    for k in range(rows.pattern.starts[i], rows.pattern.starts[i + 1]):
        least, most = minimum(get(rows.a, k), least), maximum(get(rows.a, k), most)
    return least, most


@inline
def _clip(entries: _Entries, j: int, wish: Any) -> Any:
    return minimum(get_any(entries.upper, j), maximum(get_any(entries.lower, j), wish))


@inline
def _is_free(entries: _Entries, j: int, x: Any) -> Any:
    return (x > get_any(entries.lower, j)) & (x < get_any(entries.upper, j))


@step
def _mask(rows: _Rows, entries: _Entries) -> Any:
    """Mask the entries that a bound or a total of 0 leaves no room. Says which lanes are sound."""
    pattern, t = rows.pattern, entries.t
    sound = splat(t, 0) == 0
    for j in range(len(t)):
        logit, lower, upper = get(t, j), get_any(entries.lower, j), get_any(entries.upper, j)
        sound = sound & (logit < np.inf) & (maximum(0, lower) <= upper)
        sound = sound & ((logit > -np.inf) | (lower <= 0))
        put(t, j, where(upper == 0, -np.inf, logit))
    for i in range(len(rows.y)):
        sound = sound & (get(rows.low, i) <= get(rows.high, i))
        shut = (_extremes(rows, i)[0] >= 0) & (get(rows.high, i) == 0)
        if any_of(shut):
            for k in range(pattern.starts[i], pattern.starts[i + 1]):
                j = pattern.columns[k]
                put(t, j, where(shut & (get_any(rows.a, k) > 0), -np.inf, get(t, j)))
    return sound


@inline
def _log(table: ndarray) -> None:
    for i in range(len(table)):
        for lane in range(LANES):
            table[i, lane] = np.log(table[i, lane])


@step
def _level(rows: _Rows, entries: _Entries) -> None:
    """Shift each plain sum so that its largest entry is 1, if its interval asks for that.

    The shifts keep their rounding errors, since two of them may cancel a mask of -3e38.
    """
    pattern, t, tails = rows.pattern, entries.t, entries.spare
    for j in range(len(t)):
        put(tails, j, 0)
    for i in range(len(rows.y)):
        peak = splat(t, -np.inf)
        for j in pattern.columns[pattern.starts[i] : pattern.starts[i + 1]]:
            peak = maximum(get(t, j), peak)
        least, most = _extremes(rows, i)
        low, high = get(rows.low, i), get(rows.high, i)
        plain = (least == most) & (least > 0) & (peak > -np.inf)
        wanted = ((peak > 0) & (high < np.inf)) | ((peak < 0) & (low > 0))
        shift = where(plain & wanted, peak, 0)
        put(rows.y, i, where(plain, shift / least, 0))
        for j in pattern.columns[pattern.starts[i] : pattern.starts[i + 1]]:
            shifted, error = _two_sum(get(t, j), -shift)
            put(t, j, shifted)
            put(tails, j, get(tails, j) + where(abs(error) < np.inf, error, 0))
    for j in range(len(t)):
        put(t, j, get(t, j) + get(tails, j))


@step
def _sweep(rows: _Rows, entries: _Entries, budget: int) -> None:
    """Scale the plain sums that are equalities to their totals, in turn, ignoring the bounds."""
    pattern, x, totals, factors = rows.pattern, entries.x, rows.residual, rows.direction
    for j in range(len(x)):
        put(x, j, exp(get(entries.t, j)))
    for i in range(len(factors)):
        least, most = _extremes(rows, i)
        plain = (least == most) & (least > 0) & (get(rows.low, i) == get(rows.high, i))
        put(totals, i, where(plain, get(rows.high, i) / least, 0))
        put(rows.scale, i, where(plain, least, 1))
        put(factors, i, 1)
    for _ in range(budget):
        error = splat(x, 0)
        for i in range(len(factors)):
            value = splat(x, 0)
            for k in range(pattern.starts[i], pattern.starts[i + 1]):
                value = value + get(x, pattern.columns[k])
            ratio = get(totals, i) / value
            ratio = where((ratio > 0) & (ratio < np.inf), ratio, 1)
            for k in range(pattern.starts[i], pattern.starts[i + 1]):
                put(x, pattern.columns[k], get(x, pattern.columns[k]) * ratio)
            put(factors, i, get(factors, i) * ratio)
            error = maximum(abs(ratio - 1), error)
        if not any_of(error > _SETTLED / 8):
            break
    _log(factors)
    for i in range(len(factors)):
        put(factors, i, -get(factors, i) / get(rows.scale, i))
    skyline.transpose(pattern, rows.a, rows.direction, entries.change)
    _try(entries, splat(x, 1))
    _advance(rows, entries, splat(x, 1))


@step
def _try(entries: _Entries, length: Any) -> Any:
    """Put the new x in `spare`. Returns a bound on how far the dual is from its tangent there."""
    excess = splat(length, 0)
    for j in range(len(entries.t)):
        fall = length * get(entries.change, j)
        x = _clip(entries, j, exp(get(entries.t, j) - fall))
        put(entries.spare, j, x)
        share = where(_is_free(entries, j, x), minimum(0.5 + maximum(fall, 0) * (1 / 12), 1), 1)
        excess = excess + share * (get(entries.x, j) - x) * fall
    return excess


@step
def _advance(rows: _Rows, entries: _Entries, length: Any) -> None:
    """Take the step that was last tried."""
    moves = length > 0
    for i in range(len(rows.y)):
        put(rows.y, i, get(rows.y, i) + where(moves, length * get(rows.direction, i), 0))
    for j in range(len(entries.t)):
        put(entries.t, j, get(entries.t, j) - where(moves, length * get(entries.change, j), 0))
        put(entries.x, j, where(moves, get(entries.spare, j), get(entries.x, j)))


@step
def _measure(rows: _Rows, x: ndarray, slack: float) -> tuple[Any, Any]:
    """Choose the held rows. Returns their largest relative residual, and whether all rows hold."""
    error = splat(x, 0)
    holds = error == 0
    for i in range(len(rows.y)):
        value, tail, terms = _product(rows.pattern, rows.a, x, i)
        low, high, y = get(rows.low, i), get(rows.high, i), get(rows.y, i)
        above = (y > 0) | ((y == 0) & (value > high)) | (low == high)
        held = above | (y < 0) | (value < low)
        bound = where(above, high, low)
        residual, size = where(held, (value - bound) + tail, 0), terms + where(held, abs(bound), 0)
        least, most = _extremes(rows, i)
        put(rows.residual, i, residual)
        put(rows.side, i, where(above, 1, where(held, -1, 0)))
        put(rows.scale, i, size * maximum(-least, most))
        error = maximum(abs(residual) / size, error)
        holds = holds & row_holds(value, low, high, y, terms, slack) & (terms < np.inf)
    return error, holds


@step
def _adopt(rows: _Rows, entries: _Entries, guess: ndarray) -> None:
    """Move to the guessed multipliers, where they are near and leave a smaller residual."""
    error, _ = _measure(rows, entries.x, 0.0)
    for i in range(len(guess)):
        most = where(get(rows.high, i) < np.inf, np.inf, 0)
        y = minimum(most, maximum(where(get(rows.low, i) > -np.inf, -np.inf, 0), get(guess, i)))
        put(rows.direction, i, y - get(rows.y, i))
        put(guess, i, get(rows.y, i))
        put(rows.y, i, y)
    skyline.transpose(rows.pattern, rows.a, rows.direction, entries.change)
    _try(entries, splat(error, 1))
    better = _measure(rows, entries.spare, 0.0)[0] < error
    for i in range(len(guess)):
        put(rows.y, i, get(guess, i))
        better = better & (abs(get(rows.direction, i)) * get(rows.scale, i) < np.inf)
    for j in range(len(entries.t)):
        better = better & (abs(get(entries.change, j)) < _NEAR)
    _advance(rows, entries, where(better, 1, 0))


@step
def _find_direction(rows: _Rows, entries: _Entries, damping: Any) -> None:
    """The damped Newton step. A multiplier that it would take through 0 stops there."""
    pattern, d, weights = rows.pattern, rows.direction, entries.spare
    for j in range(len(weights)):
        put(weights, j, where(_is_free(entries, j, get(entries.x, j)), get(entries.x, j), 0))
    for i in range(len(d)):
        put(rows.shifts, i, where(get(rows.side, i) == 0, np.inf, damping * get(rows.scale, i)))
    for _ in range(8):
        for i in range(len(d)):
            stiff = get(rows.shifts, i) == _STIFF * get(rows.scale, i)
            put(d, i, where(stiff, -get(rows.y, i) * get(rows.shifts, i), get(rows.residual, i)))
        skyline.assemble(pattern, rows.a, weights, rows.factor)
        skyline.factorise(pattern, rows.shifts, rows.factor)
        skyline.solve(pattern, rows.factor, d)
        again = damping < 0
        for i in range(len(d)):
            y, stiffness = get(rows.y, i), _STIFF * get(rows.scale, i)
            stiff = get(rows.shifts, i) == stiffness
            signed = get(rows.low, i) != get(rows.high, i)
            crosses = signed & ~stiff & ((y + get(d, i)) * get(rows.side, i) < 0)
            put(d, i, where(crosses | stiff, -y, get(d, i)))
            put(rows.shifts, i, where(crosses, stiffness, get(rows.shifts, i)))
            again = again | crosses
        if not any_of(again):
            break
    skyline.transpose(pattern, rows.a, d, entries.change)


@step
def _search(rows: _Rows, entries: _Entries, running: Any) -> tuple[Any, Any]:
    """Backtrack until the dual gains. Returns the step's length, and a full one's move in t."""
    gain = move = splat(entries.t, 0)
    for i in range(len(rows.y)):
        gain = gain + get(rows.direction, i) * get(rows.residual, i)
    for j in range(len(entries.t)):
        move = maximum(where(get(entries.t, j) > -_WIDEST, abs(get(entries.change, j)), 0), move)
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
    codes: ndarray,
    multipliers: ndarray,
    sides: ndarray,
    status: ndarray,
    cycles: ndarray,
) -> None:
    """A task is a vector of samples. The values and bounds may have one column, and `start` none."""
    m, n = multipliers.shape[1], x.shape[1]
    by_row, by_entry = _table(8 * m).reshape(8, m, LANES), _table(4 * n).reshape(4, n, LANES)
    low, high, y, residual, side, scale, direction, shifts = by_row
    a, factor, outcome = _table(values.shape[1]), _table(skyline.size(pattern)), _table(2)
    rows = _Rows(pattern, a, low, high, y, residual, side, scale, direction, shifts, factor)
    t, point, change, spare = by_entry
    entries = _Entries(_table(lower.shape[1]), _table(upper.shape[1]), t, point, change, spare)
    for task in claim(queue):
        first = task * LANES
        gather(values, first, a)
        gather(row_lower, first, low)
        gather(row_upper, first, high)
        gather(logits, first, t)
        gather(lower, first, entries.lower)
        gather(upper, first, entries.upper)
        sound = _mask(rows, entries)
        _level(rows, entries)
        _sweep(rows, entries, sweeps)
        if start.shape[1]:
            gather(start, first, shifts)
            _adopt(rows, entries, shifts)
        converged, steps = _newton(queue, rows, entries, sound, min(budget, _STEPS), slack)
        for j in range(n):
            found = get(point, j)
            code = where(found > get_any(entries.lower, j), AT_UPPER, AT_LOWER)
            put(spare, j, where(_is_free(entries, j, found), 0, code))
        put(outcome, 0, where(converged, Status.CONVERGED.value, Status.MAX_CYCLES.value))
        put(outcome, 1, steps)
        scatter(point, first, x)
        scatter(spare, first, codes)
        scatter(y, first, multipliers)
        scatter(side, first, sides)
        for lane in range(min(LANES, len(x) - first)):
            status[first + lane], cycles[first + lane] = outcome[0, lane], outcome[1, lane]


@kernel
def adjoint(
    queue: ndarray,
    pattern: Pattern,
    values: ndarray,
    weights: ndarray,
    sides: ndarray,
    g: ndarray,
    h: ndarray,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """v = w (g - Aᵀμ) with A v = h on the held rows, where w is x on free entries and else 0.

    Refinement gives back to the tiny entries of v the digits that cancel in g - Aᵀμ.
    """
    m, n = mu.shape[1], v.shape[1]
    side, target, total, d, shifts, mass = _table(6 * m).reshape(6, m, LANES)
    w, found, change = _table(3 * n).reshape(3, n, LANES)
    a, factor, outcome = _table(values.shape[1]), _table(skyline.size(pattern)), _table(1)
    for task in claim(queue):
        first = task * LANES
        gather(values, first, a)
        gather(weights, first, w)
        gather(sides, first, side)
        gather(g, first, found)
        gather(h, first, target)
        skyline.assemble(pattern, a, w, factor)
        for i in range(m):
            shift = 4 * EPS * skyline.diagonal(pattern, factor, i)
            put(shifts, i, where(get(side, i) == 0, np.inf, shift))
            put(mass, i, _product(pattern, a, w, i)[2])
            put(total, i, 0)
        skyline.factorise(pattern, shifts, factor)
        peak = splat(w, 0)
        for j in range(n):
            peak = maximum(where(get(w, j) > 0, abs(get(found, j)), 0), peak)
            put(found, j, where(get(w, j) > 0, get(w, j) * get(found, j), 0))
        move = splat(w, np.inf)
        for attempt in range(_REFINEMENTS + 1):
            holds = peak == peak
            for i in range(m):
                value, tail, terms = _product(pattern, a, found, i)
                held = get(side, i) != 0
                put(d, i, where(held, (value - get(target, i)) + tail, 0))
                size = terms + abs(get(target, i)) + peak * get(mass, i)
                holds = holds & (abs(get(d, i)) <= 1e-9 * size)
            if attempt == _REFINEMENTS or not any_of(move > 1e-11 * peak):
                break
            skyline.solve(pattern, factor, d)
            skyline.transpose(pattern, a, d, change)
            for i in range(m):
                put(total, i, get(total, i) + get(d, i))
            move = splat(w, 0)
            for j in range(n):
                put(found, j, get(found, j) - get(w, j) * get(change, j))
                move = maximum(where(get(w, j) > 0, abs(get(change, j)), 0), move)
        put(outcome, 0, where(holds, 1, 0))
        scatter(found, first, v)
        scatter(total, first, mu)
        for lane in range(min(LANES, len(v) - first)):
            unsolved[first + lane] = outcome[0, lane] == 0
