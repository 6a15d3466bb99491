"""Sinkhorn's sweeps: scale each plain sum that is an equality to its total, ignoring the bounds."""

from typing import Any

import numpy as np

from ...jit.compiler import inline, step
from ...jit.lanes import exp
from ...jit.pointers import Pointer
from ...jit.tasks import stopped
from ...jit.vectors import LANES, any_of, as_scalars, maximum, splat, where
from ...linalg.compiled.skyline import Matrix
from .dual import Entries, Rows, find_fall, is_plain_sum, take_step, try_step

_CLOSE = 1e-8
"""With every sum so close to its total, one Newton step reaches the rounding."""


@step
def scale_to_totals(rows: Rows, entries: Entries, most_sweeps: int) -> None:
    """The sweeps only multiply x. What they found is then taken as one step of y and t."""
    a, x = rows.a, entries.x
    totals, factors = rows.scratch, rows.direction
    for j in range(entries.n):
        x[j] = exp(entries.t[j])
    for i in range(a.m):
        is_scaled = is_plain_sum(rows, i) & (rows.low[i] == rows.high[i])
        totals[i] = where(is_scaled, rows.high[i] / rows.least[i], 0)
        factors[i] = 1
    for _ in range(most_sweeps):
        residual = _sweep(a, x, totals, factors)
        if not any_of(residual > _CLOSE) or stopped(a.queue):
            break

    for k in range(a.m * LANES):
        as_scalars(factors)[k] = np.log(as_scalars(factors)[k])
    for i in range(a.m):
        rows.direction[i] = where(totals[i] > 0, -factors[i] / rows.least[i], 0)
    find_fall(rows, entries)
    try_step(entries, splat(x, 1))
    take_step(rows, entries, splat(x, 1))


@inline
def _sweep(a: Matrix, x: Pointer, totals: Pointer, factors: Pointer) -> Any:
    """A row whose total is 0 is left alone. Returns the largest relative residual that it met."""
    residual = splat(x, 0)
    for i in range(a.m):
        value = splat(x, 0)
        for k in range(a.starts[i], a.starts[i + 1]):
            value = value + x[a.columns[k]]
        ratio = totals[i] / value
        ratio = where((ratio > 0) & (ratio < np.inf), ratio, 1)
        for k in range(a.starts[i], a.starts[i + 1]):
            x[a.columns[k]] = x[a.columns[k]] * ratio
        factors[i] = factors[i] * ratio
        residual = maximum(abs(ratio - 1), residual)
    return residual
