"""One row and a box over a batch. A task is a line.

Arrays are `(samples, before, length, after)`, and each line along `length` is a problem of its own.
Those that have a number for each line are `(samples, before * after)`.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import stays_finite
from ...certificates.overflow import has_overflowed
from ...jit.compiler import inline, kernel, own
from ...jit.tasks import claim
from ...jit.vectors import any_of, lanes_of, load_some, splat, store_some
from ...status import Status
from .knapsack import Line, find_root, new_work


class Knapsacks(NamedTuple):
    """Any axis may have length 1."""

    weights: ndarray
    row: ndarray
    lower: ndarray
    upper: ndarray
    row_lower: ndarray
    """`(samples, before, after, 1)`, as is `row_upper`."""
    row_upper: ndarray
    tol: float


class Linearised(NamedTuple):
    """The knapsacks on their active set."""

    weights: ndarray
    row: ndarray
    active_limits: ndarray
    active_rows: ndarray


class _Place(NamedTuple):
    sample: int
    before: int
    after: int
    line: int
    """Among those of the sample."""


@inline
def _place(task: int, shape: tuple[int, int, int, int]) -> _Place:
    _, outer, _, inner = shape
    sample, line = divmod(task, outer * inner)
    return _Place(sample, line // inner, line % inner, line)


@inline
def _index(array: ndarray, at: _Place) -> tuple[int, int, slice, int]:
    """Of a line, in an array that may be broadcast."""
    samples, outer, _, inner = array.shape
    sample = min(at.sample, samples - 1)
    return sample, min(at.before, outer - 1), slice(None), min(at.after, inner - 1)


@inline
def _row_bound(bounds: ndarray, at: _Place) -> float:
    return own(own(own(bounds, at.sample), at.before), at.after)[0]


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    given: Knapsacks,
    x: ndarray,
    multipliers: ndarray,
    active_rows: ndarray,
    active_limits: ndarray,
    status: ndarray,
) -> None:
    """`status` must come in as CONVERGED."""
    work = new_work(z.shape[2])
    for task in claim(queue):
        at = _place(task, z.shape)
        entries = _index(z, at)
        line = Line(
            z=z[entries],
            weights=given.weights[_index(given.weights, at)],
            row=given.row[_index(given.row, at)],
            lower=given.lower[_index(given.lower, at)],
            upper=given.upper[_index(given.upper, at)],
            low=_row_bound(given.row_lower, at),
            high=_row_bound(given.row_upper, at),
            x=x[entries],
            active_limits=active_limits[entries],
            is_contiguous=z.shape[3] == 1,
        )
        root = find_root(line, work, given.tol)
        multipliers[at.sample, at.line] = root.multiplier
        active_rows[at.sample, at.line] = root.activity
        if not root.is_accepted or has_overflowed(line.x):
            status[at.sample] = Status.MAX_CYCLES.value


@kernel
def adjoint(
    queue: ndarray,
    g: ndarray,
    h: ndarray,
    given: Linearised,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """v = (g - μ a) / w on the free entries, with the μ that makes aᵀv = h if the row is active."""
    free = np.empty(g.shape[2], np.uint32)
    for task in claim(queue):
        at = _place(task, g.shape)
        entries = _index(g, at)
        gradient = g[entries]
        out = v[entries]
        w = given.weights[_index(given.weights, at)]
        a = given.row[_index(given.row, at)]
        count = _clear_and_list_free(given.active_limits[entries], out, g.shape[3] == 1, free)

        residual = -h[at.sample, at.line]
        curvature = 0.0
        for j in free[:count]:
            slope = own(a, j) / own(w, j)
            residual += slope * gradient[j]
            curvature += slope * own(a, j)
        is_active = given.active_rows[at.sample, at.line] != 0 and curvature > 0
        multiplier = residual / curvature if is_active else 0.0
        for j in free[:count]:
            out[j] = (gradient[j] - multiplier * own(a, j)) / own(w, j)
        mu[at.sample, at.line] = multiplier
        if not stays_finite(curvature):  # A weight is 0.
            unsolved[at.sample] = True


@inline
def _clear_and_list_free(
    active_limits: ndarray, out: ndarray, is_contiguous: bool, free: ndarray
) -> int:
    """Set `out` to 0, and list the entries that are off their bounds. Of a simplex's, few are."""
    lanes = lanes_of(out)
    count = 0
    for first in range(0, len(out), lanes):
        left = len(out) - first
        if is_contiguous and not any_of(load_some(active_limits, first, left, out) == 0):
            store_some(out, first, left, splat(out, 0))
            continue
        for j in range(first, first + min(lanes, left)):
            out[j] = 0
            free[count] = j
            count += active_limits[j] == 0
    return count
