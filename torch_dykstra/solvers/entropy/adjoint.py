"""The derivative: v = w (g - Aᵀμ), with A v = h on the active rows.

The weight w is x on the free entries, and 0 on the others. Iterative refinement gives back to the
tiny entries of v the digits that cancel in g - Aᵀμ. A task is a vector of samples.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import inline, kernel, step
from ...jit.door import check_broadcast, check_samples
from ...jit.lanes import read, vectors, write
from ...jit.pointers import Arena, Pointer, as_table, new_arena, release
from ...jit.tasks import claim
from ...jit.vectors import LANES, any_of, maximum, splat, where
from ...linalg.compiled import skyline
from ...runtime.rounding import EPS
from .sums import row_product

_MOST_SOLVES = 6
"""Two usually do. Weights of very different sizes take more."""
_SETTLED = 1e-11
"""Of the largest gradient: a solve that changes g - Aᵀμ by less is the last."""
_ACCURACY = 1e-9
"""Of a row's terms. With a larger residual the sample is left to the next solver."""
_SHIFT = 4 * EPS
"""Of the diagonal. It keeps the pivot of a dependent row above its own rounding."""


class Given(NamedTuple):
    weights: ndarray
    active_rows: ndarray
    g: ndarray
    h: ndarray


class Answers(NamedTuple):
    v: ndarray
    mu: ndarray
    unsolved: ndarray


class _System(NamedTuple):
    a: skyline.Matrix
    signs: Pointer
    """Per row, as are the fields down to `residual`. It is 0 for a row that is not active."""
    h: Pointer
    masses: Pointer
    """|A| w."""
    mu: Pointer
    residual: Pointer
    weights: Pointer
    """Per entry, as are the rest."""
    v: Pointer
    """At first it holds g."""
    change: Pointer
    """Of Aᵀμ."""


@kernel
def pull_back(
    queue: ndarray, pattern: skyline.Pattern, values: ndarray, given: Given, out: Answers
) -> None:
    check_broadcast(values.shape, (len(out.v), len(pattern.columns)))
    check_samples(given.active_rows.shape, len(out.v), len(pattern.bases))
    arena = new_arena()
    system = _new_system(arena, skyline.new_matrix(arena, pattern, values.shape[1], queue))
    for task in claim(queue):
        first = task * LANES
        read(values, first, system.a.values)
        read(given.weights, first, system.weights)
        read(given.active_rows, first, system.signs)
        read(given.g, first, system.v)
        read(given.h, first, system.h)
        _factorise(system)
        is_solved = _refine(system, _start(system))
        write(system.v, first, out.v)
        write(system.mu, first, out.mu)
        system.residual[0] = where(is_solved, 0, 1)
        write(system.residual, first, out.unsolved)
    release(arena)


@inline
def _new_system(arena: Arena, a: skyline.Matrix) -> _System:
    r = as_table(vectors(arena, 5 * a.m), a.m)
    e = as_table(vectors(arena, 3 * a.n), a.n)
    return _System(a, r[0], r[1], r[2], r[3], r[4], e[0], e[1], e[2])


@inline
def _factorise(system: _System) -> None:
    a, shifts = system.a, system.residual
    skyline.assemble(a, system.weights)
    for i in range(a.m):
        shifts[i] = where(system.signs[i] == 0, np.inf, _SHIFT * skyline.diagonal(a, i))
    skyline.factorise(a, shifts)


@inline
def _start(system: _System) -> Any:
    """From μ = 0. Returns the largest gradient of a free entry. Another's may be infinite."""
    for i in range(system.a.m):
        system.mu[i] = 0
        _, _, system.masses[i] = row_product(system.a, i, system.weights)
    largest = splat(system.v, 0)
    for j in range(system.a.n):
        g = where(system.weights[j] > 0, system.v[j], 0)
        system.v[j] = system.weights[j] * g
        largest = maximum(abs(g), largest)
    return largest


@step
def _refine(system: _System, largest_gradient: Any) -> Any:
    """Returns the lanes in which the active rows hold."""
    move = splat(system.v, np.inf)
    for solves in range(_MOST_SOLVES + 1):
        rows_hold = _find_residual(system, largest_gradient)
        if solves == _MOST_SOLVES or not any_of(move > _SETTLED * largest_gradient):
            break
        move = _correct(system)
    return rows_hold


@inline
def _find_residual(system: _System, largest_gradient: Any) -> Any:
    """Fill in A v - h. Returns the lanes in which it is small."""
    is_small = splat(system.v, 0) == 0
    for i in range(system.a.m):
        value, error, terms = row_product(system.a, i, system.v)
        residual = where(system.signs[i] != 0, (value - system.h[i]) + error, 0)
        scale = terms + abs(system.h[i]) + largest_gradient * system.masses[i]
        system.residual[i] = residual
        is_small = is_small & (abs(residual) <= _ACCURACY * scale)
    return is_small


@inline
def _correct(system: _System) -> Any:
    """Cancel the residual. Returns the most that g - Aᵀμ changed in a free entry."""
    a, correction = system.a, system.residual
    skyline.solve(a, correction)
    skyline.transpose(a, correction, system.change)
    for i in range(a.m):
        system.mu[i] = system.mu[i] + correction[i]
    move = splat(system.v, 0)
    for j in range(a.n):
        weight, change = system.weights[j], system.change[j]
        system.v[j] = system.v[j] - weight * change
        move = maximum(where(weight > 0, abs(change), 0), move)
    return move
