"""The method's loop. Each task is one sample.

The rows of `L` are intervals first. Then come each matrix's entries, which less `lower` must be
semidefinite. The kernel only proposes a point: it grants no status.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.tolerances import EXACT
from ...jit.compiler import inline, kernel, step
from ...jit.door import check_exactly, check_samples
from ...jit.pointers import (
    Arena,
    Pointer,
    Table,
    as_table,
    floats,
    new_arena,
    new_table,
    pointer_to,
    release,
    samples,
)
from ...jit.references import refer
from ...jit.tasks import claim
from ...linalg.compiled import cholesky
from .spectral import Spectrum, remove_cone_part, write_root

_FIRST_PENALTY, _GROWTH, _LAST_PENALTY = 10.0, 10.0, 1e5
"""For rows of unit length. A multiplier is known only to the penalty times a rounding error."""
_SETTLED = 1e-10
"""After a step this short, relative to `x`, little more than its square is left."""
_STUCK = 0.9
"""A round that leaves this part of the residual has met the rounding of the data."""
_ROUND_ERROR = 0.01
"""A round ends once the step's square, which is about the error that it leaves, is below this part
of the residual. Its minimiser need be no more exact than its multipliers."""
_MOST_TRIALS, _SHORTEST_SECANT = 8, 0.2
"""Of a line search. The slope has kinks, so a secant may cut the step far too much."""


class Matrix(NamedTuple):
    """`L`. The first two have a first axis of the batch's length, or 1."""

    columns: ndarray
    """For each unknown, its entry in every row."""
    gains: ndarray
    """The inverse of each row's squared length. A matrix's entries share one."""
    orders: ndarray
    """Of the semidefinite matrices."""


class Vectors(NamedTuple):
    """Each has a first axis of the batch's length, or 1."""

    z: ndarray
    lower: ndarray
    upper: ndarray
    """Of the intervals alone."""


class Answers(NamedTuple):
    x: ndarray
    y: ndarray
    steps: ndarray


class _Sample(NamedTuple):
    width: int
    height: int
    intervals: int
    matrix_count: int
    orders: Pointer
    columns: Table
    gains: Pointer
    z: Pointer
    lower: Pointer
    upper: Pointer


class _Work(NamedTuple):
    x: Pointer
    gradient: Pointer
    move: Pointer
    y: Pointer
    next_y: Pointer
    penalties: Pointer
    eigenvalues: Pointer
    eigenvectors: Pointer
    """Each matrix has these at the place of its own rows."""
    scratch: Pointer
    roots: Table
    """The Hessian is `I + roots diag(penalties) rootsᵀ`."""
    hessian: Table


@kernel
def project(queue: ndarray, matrix: Matrix, vectors: Vectors, budget: int, found: Answers) -> None:
    _check_shapes(matrix, vectors, found)
    _, width, height = matrix.columns.shape
    arena = new_arena()
    work = refer(_new_work(arena, width, height))
    for b in claim(queue):
        found.steps[b] = _minimise(refer(_sample_of(matrix, vectors, b)), work, budget)
        for j in range(width):
            found.x[b, j] = work.x[j]
        for i in range(height):
            found.y[b, i] = work.next_y[i]
    release(arena)


@step
def _minimise(sample: _Sample, work: _Work, budget: int) -> int:
    """Returns how many steps it took. A *round* is the steps between two updates of `y`."""
    _begin(sample, work)
    last_residual = np.inf
    for count in range(1, budget + 1):
        slope = _find_move(sample, work)
        if not abs(slope) < np.inf:
            return count
        size = _largest(work.x, sample.width)
        length = _largest(work.move, sample.width)
        is_settled = length <= _SETTLED * size
        _search(sample, work, slope, is_settled)

        residual = _primal_residual(sample, work)
        if is_settled and (residual <= EXACT * size or residual > _STUCK * last_residual):
            return count
        last_residual = residual if is_settled else np.inf
        # The round is over by `_ROUND_ERROR`, or once a step is no longer than the residual.
        if is_settled or length * length <= residual * max(residual, _ROUND_ERROR * size):
            _next_round(sample, work)
    return budget


@inline
def _begin(sample: _Sample, work: _Work) -> None:
    for j in range(sample.width):
        work.x[j] = sample.z[j]
    for i in range(sample.height):
        work.y[i] = 0.0
        work.penalties[i] = _FIRST_PENALTY * sample.gains[i]
    _evaluate(sample, work)


@inline
def _next_round(sample: _Sample, work: _Work) -> None:
    for i in range(sample.height):
        work.y[i] = work.next_y[i]
        work.penalties[i] = min(_GROWTH * work.penalties[i], _LAST_PENALTY * sample.gains[i])
    _evaluate(sample, work)


@step
def _evaluate(sample: _Sample, work: _Work) -> None:
    """The next multipliers, and the gradient."""
    outside = work.next_y
    for i in range(sample.height):
        value = 0.0
        for j in range(sample.width):
            value += sample.columns[j][i] * work.x[j]
        w = value + work.y[i] / work.penalties[i]
        if i < sample.intervals:
            outside[i] = w - min(max(w, sample.lower[i]), sample.upper[i])
        else:
            outside[i] = w - sample.lower[i]
    start = sample.intervals
    for c in range(sample.matrix_count):
        remove_cone_part(pointer_to(outside, start), _spectrum(work, start, sample.orders[c]))
        start += sample.orders[c] * sample.orders[c]
    for i in range(sample.height):
        work.next_y[i] = work.penalties[i] * outside[i]
    for j in range(sample.width):
        from_rows = _dot(sample.columns[j], work.next_y, sample.height)
        work.gradient[j] = work.x[j] - sample.z[j] + from_rows


@step
def _find_move(sample: _Sample, work: _Work) -> float:
    """Newton's. Returns the slope along it."""
    for j in range(sample.width):
        root = work.roots[j]
        _write_roots(sample, work, sample.columns[j], root)
        for other in range(j + 1):
            entry = 1.0 * (other == j)
            for i in range(sample.height):
                entry += work.penalties[i] * root[i] * work.roots[other][i]
            work.hessian[j][other] = entry
        work.move[j] = -work.gradient[j]
    cholesky.factorise(work.hessian, sample.width)
    cholesky.solve(work.hessian, sample.width, work.move)
    return _dot(work.gradient, work.move, sample.width)


@inline
def _write_roots(sample: _Sample, work: _Work, column: Pointer, root: Pointer) -> None:
    """The root of `I - Π'`, applied to a column of `L`."""
    for i in range(sample.intervals):
        root[i] = column[i] * (work.next_y[i] != 0)
    start = sample.intervals
    for c in range(sample.matrix_count):
        spectrum = _spectrum(work, start, sample.orders[c])
        write_root(pointer_to(column, start), spectrum, pointer_to(root, start), work.scratch)
        start += spectrum.order * spectrum.order


@step
def _search(sample: _Sample, work: _Work, first_slope: float, is_settled: bool) -> None:
    """Shorten the move by secants, until the slope is at most half the first one's magnitude."""
    length = 1.0
    taken = 0.0
    for _ in range(_MOST_TRIALS):
        for j in range(sample.width):
            work.x[j] += (length - taken) * work.move[j]
        taken = length
        _evaluate(sample, work)
        slope = _dot(work.gradient, work.move, sample.width)
        if is_settled or not slope > -first_slope / 2:
            return
        length *= max(first_slope / (first_slope - slope), _SHORTEST_SECANT)


@inline
def _primal_residual(sample: _Sample, work: _Work) -> float:
    """The largest, in the unit of `x`."""
    worst = 0.0
    for i in range(sample.height):
        residual = (work.next_y[i] - work.y[i]) / work.penalties[i]
        worst = max(worst, abs(residual) * math.sqrt(sample.gains[i]))
    return worst


@step
def _dot(a: Pointer, b: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@step
def _largest(vector: Pointer, count: int) -> float:
    size = 0.0
    for i in range(count):
        size = max(size, abs(vector[i]))
    return size


@inline
def _spectrum(work: _Work, start: int, order: int) -> Spectrum:
    values = as_table(pointer_to(work.eigenvalues, start), order)
    return Spectrum(order, values, as_table(pointer_to(work.eigenvectors, start), order))


@inline
def _sample_of(matrix: Matrix, vectors: Vectors, b: int) -> _Sample:
    _, width, height = matrix.columns.shape
    return _Sample(
        width=width,
        height=height,
        intervals=vectors.upper.shape[1],
        matrix_count=len(matrix.orders),
        orders=pointer_to(matrix.orders, 0),
        columns=as_table(samples(matrix.columns)[b], height),
        gains=samples(matrix.gains)[b],
        z=samples(vectors.z)[b],
        lower=samples(vectors.lower)[b],
        upper=samples(vectors.upper)[b],
    )


@inline
def _new_work(arena: Arena, width: int, height: int) -> _Work:
    return _Work(
        x=floats(arena, width),
        gradient=floats(arena, width),
        move=floats(arena, width),
        y=floats(arena, height),
        next_y=floats(arena, height),
        penalties=floats(arena, height),
        eigenvalues=floats(arena, height),
        eigenvectors=floats(arena, height),
        scratch=floats(arena, height),
        roots=new_table(arena, width, height),
        hessian=new_table(arena, width, width),
    )


@step
def _check_shapes(matrix: Matrix, vectors: Vectors, found: Answers) -> None:
    count = len(found.steps)
    own, width, height = matrix.columns.shape
    intervals = height
    for order in matrix.orders:
        intervals -= order * order
    check_samples((own, height), count, height)
    check_samples(matrix.gains.shape, count, height)
    check_samples(vectors.z.shape, count, width)
    check_samples(vectors.lower.shape, count, height)
    check_samples(vectors.upper.shape, count, intervals)
    check_exactly(found.x.shape, (count, width))
    check_exactly(found.y.shape, (count, height))
