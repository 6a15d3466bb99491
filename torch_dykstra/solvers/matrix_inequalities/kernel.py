"""The nearest point under a few small matrix inequalities: semismooth Newton on an augmented
Lagrangian (Zhao, Sun and Toh 2010), with dense matrices.

The constraints are `L x ∈ C`: intervals first, and then each matrix's entries, which less `lower`
must be semidefinite. With `w = L x + y / σ`, the new multipliers are `σ (w - Π(w))`, and Newton's
method brings `x - z + Lᵀ new` to 0. Then they replace `y`, and `σ` grows. It gives up early, and
proves nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import inline, kernel, step
from ...jit.door import check_exactly
from ...jit.tasks import claim
from ...linalg import cholesky
from ...linalg.symmetric import diagonalise
from ...runtime.rounding import EPS

_FIRST_PENALTY, _GROWTH, _LAST_PENALTY = 10.0, 10.0, 1e5
"""For rows of unit length. A multiplier is known only to the penalty times a rounding error."""
_EXACT = 64 * EPS
"""The relative residual to aim for."""
_SETTLED = 1e-10
"""After a step this short, relative to `x`, little more than its square is left."""
_MOST_TRIALS = 8
"""Of a line search. Each shortens the step, by up to five times."""


class Problems(NamedTuple):
    """Each array but `orders` has a first axis of the batch's length."""

    z: ndarray
    columns: ndarray
    """Lᵀ."""
    lower: ndarray
    upper: ndarray
    """Of the intervals alone."""
    gains: ndarray
    """The inverse of each row's squared length. A matrix's entries share one."""
    orders: ndarray


class _Work(NamedTuple):
    x: ndarray
    gradient: ndarray
    move: ndarray
    y: ndarray
    new: ndarray
    terms: ndarray
    misses: ndarray
    penalties: ndarray
    roots: ndarray
    """The Hessian is `I + roots rootsᵀ`."""
    hessian: ndarray
    spectra: ndarray
    """For each matrix, the diagonal matrix of its eigenvalues."""
    vectors: ndarray
    scratch: ndarray


@inline
def _value(given: Problems, b: int, x: ndarray, i: int) -> tuple[float, float]:
    """A row's, and the size of its terms."""
    value = terms = 0.0
    for j in range(len(x)):
        term = given.columns[b, j, i] * x[j]
        value, terms = value + term, terms + abs(term)
    return value, terms


@step
def _evaluate(given: Problems, b: int, work: _Work) -> float:
    """The new multipliers and the gradient. Returns the slope along `move`."""
    new, start = work.new, given.upper.shape[1]
    for i in range(len(new)):
        value, work.terms[i] = _value(given, b, work.x, i)
        w = value + work.y[i] / work.penalties[i]
        if i < start:
            new[i] = work.penalties[i] * (w - min(max(w, given.lower[b, i]), given.upper[b, i]))
        else:
            new[i] = w - given.lower[b, i]
    for c, k in enumerate(given.orders):
        spectrum, vectors, penalty = work.spectra[c], work.vectors[c], work.penalties[start]
        for p in range(k):
            for q in range(p + 1):
                below, above = new[start + p * k + q] / 2, new[start + q * k + p] / 2
                spectrum[p, q] = spectrum[q, p] = below + above
                # All of the skew part lies outside the cone, and so do the negative eigenvalues.
                new[start + p * k + q] = penalty * (below - above)
                new[start + q * k + p] = penalty * (above - below)
        diagonalise(spectrum, vectors, k)
        for e in range(k):
            for p in range(k * (spectrum[e, e] < 0)):
                for q in range(k):
                    new[start + p * k + q] += (
                        penalty * spectrum[e, e] * vectors[e, p] * vectors[e, q]
                    )
        start += k * k
    slope = 0.0
    for j in range(len(work.x)):
        gradient = work.x[j] - given.z[b, j]
        for i in range(len(new)):
            gradient += given.columns[b, j, i] * new[i]
        work.gradient[j], slope = gradient, slope + gradient * work.move[j]
    return slope


@inline
def _matrix_root(work: _Work, c: int, k: int, column: ndarray, root: ndarray) -> None:
    """One unknown's matrix among the eigenvectors, weighted by the root of `I - Π'`."""
    spectrum, vectors, half = work.spectra[c], work.vectors[c], work.scratch
    for e in range(k):
        for q in range(k):
            half[e, q] = 0.0
            for p in range(k):
                half[e, q] += vectors[e, p] * column[p * k + q]
    for e in range(k):
        for f in range(e + 1):
            one = other = 0.0
            for q in range(k):
                one, other = one + half[e, q] * vectors[f, q], other + half[f, q] * vectors[e, q]
            first, second = spectrum[e, e], spectrum[f, f]
            outside = -min(first, 0.0) - min(second, 0.0)
            share = math.sqrt(outside / (abs(first) + abs(second))) if outside > 0 else 0.0
            symmetric, skew = share * (one + other) / 2, (one - other) / 2
            root[e * k + f], root[f * k + e] = symmetric + skew, symmetric - skew


@step
def _find_move(given: Problems, b: int, work: _Work) -> float:
    """Newton's. Returns the slope along it."""
    roots, width = work.roots, len(work.x)
    for j in range(width):
        start = given.upper.shape[1]
        for i in range(start):
            roots[j, i] = given.columns[b, j, i] * (work.new[i] != 0)
        for c, k in enumerate(given.orders):
            _matrix_root(work, c, k, given.columns[b, j, start:], roots[j, start:])
            start += k * k
        for other in range(j + 1):
            entry = 1.0 * (other == j)
            for i in range(start):
                entry += work.penalties[i] * roots[j, i] * roots[other, i]
            work.hessian[j, other] = entry
        work.move[j] = -work.gradient[j]
    cholesky.factorise(work.hessian, width)
    cholesky.solve(work.hessian, width, work.move)
    slope = 0.0
    for j in range(width):
        slope += work.gradient[j] * work.move[j]
    return slope


@step
def _search(given: Problems, b: int, work: _Work, first_slope: float, is_short: bool) -> None:
    """Along the move, by secants, until the slope has not turned far upward."""
    length, taken = 1.0, 0.0
    for _ in range(_MOST_TRIALS):
        for j in range(len(work.x)):
            work.x[j] += (length - taken) * work.move[j]
        slope = _evaluate(given, b, work)
        if is_short or not slope > -first_slope / 2:
            return
        length, taken = length * max(first_slope / (first_slope - slope), 0.2), length


@step
def _misses(given: Problems, b: int, work: _Work, size: float, skew: float) -> tuple[float, bool]:
    """The largest, in the unit of `x`, and whether all are only rounding."""
    misses, terms, start = work.misses, work.terms, given.upper.shape[1]
    largest, is_exact = 0.0, True
    for i in range(len(misses)):
        misses[i] = (work.new[i] - work.y[i]) / work.penalties[i]
        distance = abs(misses[i]) * math.sqrt(given.gains[b, i])
        largest = max(largest, distance)
        is_exact &= i >= start or distance <= _EXACT * size
        terms[i] += abs(given.lower[b, i])
    # A matrix's entry is judged by its two diagonal entries, whatever the units of its other rows.
    for k in given.orders:
        for p in range(k):
            for q in range(p + 1):
                scale = math.sqrt(terms[start + p * (k + 1)]) * math.sqrt(
                    terms[start + q * (k + 1)]
                )
                below, above = misses[start + p * k + q] / 2, misses[start + q * k + p] / 2
                is_exact &= abs(below + above) <= _EXACT * scale
                is_exact &= abs(below - above) <= max(_EXACT, skew) * scale
        start += k * k
    return largest, is_exact


@step
def _minimise(given: Problems, b: int, work: _Work, budget: int, skew: float) -> int:
    """The steps that it took, or 0 if it did not settle."""
    for j in range(len(work.x)):
        work.x[j], work.move[j] = given.z[b, j], 0.0
    for i in range(len(work.y)):
        work.y[i], work.penalties[i] = 0.0, _FIRST_PENALTY * given.gains[b, i]
    _evaluate(given, b, work)
    for count in range(1, budget + 1):
        slope, size, length = _find_move(given, b, work), 0.0, 0.0
        if not abs(slope) < np.inf:
            break
        for j in range(len(work.x)):
            size, length = max(size, abs(work.x[j])), max(length, abs(work.move[j]))
        is_short = length <= _SETTLED * size
        _search(given, b, work, slope, is_short)
        miss, is_exact = _misses(given, b, work, size, skew)
        if is_short and is_exact:
            return count
        # A round's minimiser need be no more exact than its multipliers.
        if is_short or length * length <= miss * max(miss, size / 100):
            for i in range(len(work.y)):
                stiffer = min(_GROWTH * work.penalties[i], _LAST_PENALTY * given.gains[b, i])
                work.y[i], work.penalties[i] = work.new[i], stiffer
            _evaluate(given, b, work)
    return 0


@step
def _check_shapes(given: Problems, y: ndarray) -> None:
    count, width, rows = given.columns.shape
    intervals = rows
    for order in given.orders:
        intervals -= order * order
    check_exactly(given.z.shape, (count, width))
    check_exactly(given.upper.shape, (count, intervals))
    for shape in (given.lower.shape, given.gains.shape, y.shape):
        check_exactly(shape, (count, rows))


@kernel
def project(
    queue: ndarray,
    given: Problems,
    budget: int,
    skew: float,
    x: ndarray,
    y: ndarray,
    steps: ndarray,
) -> None:
    """A matrix may be `skew` from symmetric, relative to its terms."""
    _check_shapes(given, y)
    (_, n, m), count, k = given.columns.shape, len(given.orders), 0
    for order in given.orders:
        k = max(k, order)
    own, rows, squares = np.empty((3, n)), np.empty((5, m)), np.empty((2 * count + 1, k, k))
    vectors = own[0], own[1], own[2], rows[0], rows[1], rows[2], rows[3], rows[4]
    matrices = np.empty((n, m)), np.empty((n, n)), squares[:count], squares[count:], squares[-1]
    work = _Work(*vectors, *matrices)
    for b in claim(queue):
        steps[b] = _minimise(given, b, work, budget, skew)
        for j in range(n):
            x[b, j] = work.x[j]
        for i in range(m):
            y[b, i] = work.new[i]
