"""The first point: masks, a shift of the logits, and the caller's guess at the multipliers."""

from typing import Any

import numpy as np

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer
from ...jit.vectors import any_of, maximum, minimum, splat, where
from ...linalg.compiled.skyline import coefficient
from .dual import (
    Entries,
    Rows,
    bounds_of,
    find_fall,
    find_residual,
    is_plain_sum,
    take_step,
    try_step,
)
from .sums import two_sum

_FARTHEST_GUESS = 300.0
"""A guess that moves t further would cost it digits."""


@step
def is_well_posed(rows: Rows, entries: Entries) -> Any:
    """Whether no number is NaN, and each entry and each row has room by itself."""
    is_posed = splat(entries.t, 0) == 0
    for j in range(entries.n):
        logit = entries.logits[j]
        lower, upper = bounds_of(entries, j)
        has_room = (maximum(0, lower) <= upper) & ((logit > -np.inf) | (lower <= 0))
        is_posed = is_posed & has_room & (logit < np.inf)
    for i in range(rows.a.m):
        is_posed = is_posed & (rows.low[i] <= rows.high[i])
    return is_posed


@step
def mask(rows: Rows, entries: Entries) -> None:
    """Start t from the logits, with -∞ where a bound or a total of 0 leaves no room.

    No finite multiplier could take those entries to 0.
    """
    a, t = rows.a, entries.t
    for j in range(entries.n):
        _, upper = bounds_of(entries, j)
        t[j] = where(upper == 0, -np.inf, entries.logits[j])
    for i in range(a.m):
        is_shut = (rows.least[i] >= 0) & (rows.high[i] == 0)
        if any_of(is_shut):
            for k in range(a.starts[i], a.starts[i + 1]):
                j = a.columns[k]
                t[j] = where(is_shut & (coefficient(a, k) > 0), -np.inf, t[j])


@step
def level(rows: Rows, entries: Entries) -> None:
    """Start y so that each plain sum's largest entry is 1, if its interval asks for that.

    The shifts keep their rounding errors, since two of them may cancel a mask of -3e38.
    """
    a, t, errors = rows.a, entries.t, entries.trial
    for j in range(entries.n):
        errors[j] = 0
    for i in range(a.m):
        peak = splat(t, -np.inf)
        for k in range(a.starts[i], a.starts[i + 1]):
            peak = maximum(t[a.columns[k]], peak)
        may_fall = (peak > 0) & (rows.high[i] < np.inf)
        may_rise = (peak < 0) & (peak > -np.inf) & (rows.low[i] > 0)
        is_shifted = is_plain_sum(rows, i) & (may_fall | may_rise)
        shift = where(is_shifted, peak, 0)
        rows.y[i] = where(is_shifted, peak / rows.least[i], 0)
        for k in range(a.starts[i], a.starts[i + 1]):
            j = a.columns[k]
            t[j], error = two_sum(t[j], -shift)
            errors[j] = errors[j] + where(abs(error) < np.inf, error, 0)
    for j in range(entries.n):
        t[j] = t[j] + errors[j]


@step
def adopt_guess(rows: Rows, entries: Entries, guess: Pointer) -> None:
    """Move to the guessed multipliers, in the lanes where they are near and do better."""
    for i in range(rows.a.m):
        least = where(rows.low[i] > -np.inf, -np.inf, 0)
        greatest = where(rows.high[i] < np.inf, np.inf, 0)
        guess[i] = minimum(greatest, maximum(least, guess[i]))
        rows.direction[i] = guess[i] - rows.y[i]
    find_fall(rows, entries)
    try_step(entries, splat(guess, 1))

    # A row's residual depends on its multiplier's sign, so the guess is judged in the place of y.
    residual, _ = find_residual(rows, entries.x, 0.0)
    _swap(rows.y, guess, rows.a.m)
    guessed_residual, _ = find_residual(rows, entries.trial, 0.0)
    _swap(rows.y, guess, rows.a.m)

    is_better = guessed_residual < residual
    for i in range(rows.a.m):
        is_better = is_better & (abs(rows.direction[i]) * rows.curvature[i] < np.inf)
    for j in range(entries.n):
        is_better = is_better & (abs(entries.fall[j]) < _FARTHEST_GUESS)
    take_step(rows, entries, where(is_better, 1, 0))


@inline
def _swap(one: Pointer, other: Pointer, count: int) -> None:
    for i in range(count):
        one[i], other[i] = other[i], one[i]
