"""A program in its own units, so that pascals beside fractions, or a mask, do it no harm."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .blocks import peak, power_of_two, rows_of, scaled
from .cones import Cones
from .program import Point, Program

_RUIZ_PASSES = 6
"""Each halves the logarithm of the imbalance that is left."""
_MASK, _RESIDUE = 1e18, 1e-12
"""Far above the least of its kind, or far below the greatest, a number says nothing of units."""
_FAR, _BEYOND = 1e6, 1e3
"""A bound or a cost this many times the usual one may only mean "never". To say that, it need
only be so far beyond the largest of the others."""
_MODERATE = 3e-3, 3e4
"""Sizes of `x` and of the gradient that suit Clarabel's tolerances, which are partly absolute."""
_GRADED = 1e4
"""A matrix whose diagonal spans more than this is of mixed units, which Clarabel cannot undo."""
_EXPONENT = 300
"""The exponential of this, and its square, are floats."""


class Units(NamedTuple):
    """Of each entry, each row's slack, and the objective. As powers of two they round nothing."""

    x: ndarray
    s: ndarray
    cost: ndarray

    def of_program(self, program: Program) -> Program:
        P, q, entropy, A, b, cones = program
        weights = self.x / self.cost
        q = (q + entropy * np.log(self.x)) * weights
        P, A = scaled(P, weights, self.x), scaled(A, 1 / self.s, self.x)
        return Program(P, q, entropy * weights, A, b / self.s, cones)

    def of_point(self, point: Point) -> Point:
        return Point(point.x / self.x, point.y * self.s / self.cost, point.s / self.s)

    def undone(self, cones: Cones) -> "Units":
        """The way back to the caller's units where those are moderate, and elsewhere no change."""
        length = np.exp(np.log(self.x).mean(1, keepdims=True))
        sizes = np.hstack([length, self.cost / length])
        least, most = _MODERATE
        is_moderate = ((sizes > least) & (sizes < most)).all(1, keepdims=True)
        spread = (cones.largest(self.s) / self.s)[:, cones.first_matrix_row :]
        is_moderate &= peak(spread) < _GRADED
        return Units._make(np.where(is_moderate, 1 / each, 1.0) for each in self)

    def inverse(self) -> "Units":
        return Units._make(1 / each for each in self)


def units_of(program: Program) -> Units:
    """Equilibrate `A`, and then make a typical bound and a typical gradient about 1."""
    P, q, entropy, _, b, _ = program
    x, s = _equilibrated(program)
    if entropy.any():
        logits = np.where(entropy > 0, -q, -np.inf).max(1, keepdims=True)
        length = _typical(b / s, np.exp(logits.clip(-_EXPONENT, _EXPONENT)))
        gradient = np.ones_like(length)
    else:
        curvature = P.diagonal().reshape(x.shape) * x**2
        length = _typical(b / s, _typical(q * x / curvature, 1.0))
        gradient = np.maximum(_typical(curvature, 0.0) * length, _typical(q * x, 0.0))
    length = power_of_two(length)
    return Units(x * length, power_of_two(s) * length, power_of_two(gradient) * length)


def capped(program: Program) -> Program:
    """With far bounds brought nearer, and masks made milder. The program is in its own units."""
    b = program.b.copy()
    is_bound = program.cones.identity() > 0
    b[:, is_bound] = np.minimum(b[:, is_bound], _cap(b[:, is_bound]))
    return program._replace(q=program.q.clip(-_cap(program.q), _cap(program.q)), b=b)


def _cap(values: ndarray) -> ndarray:
    return _BEYOND * peak(np.where(abs(values) < _FAR, values, 0)).clip(min=1)


def _equilibrated(program: Program) -> tuple[ndarray, ndarray]:
    """Ruiz's units for the entries, and then each row's largest coefficient."""
    _, q, entropy, A, b, cones = program
    rows, columns, sizes = rows_of(A), A.indices, abs(A.data)

    # A matrix's entry may be mostly its constant, which then tells its unit.
    constants = np.zeros(b.shape)
    if cones.semidefinite:
        length = _typical(b / _largest(sizes, rows, b.shape), 1.0)
        first = cones.first_matrix_row
        constants[:, first:] = abs(b[:, first:]) / length

    def by_row(x: ndarray) -> ndarray:
        coefficients = _largest(sizes * x.flat[columns], rows, b.shape)
        return cones.balanced(np.maximum(coefficients, constants))

    # A bound on one entry can be scaled to fit any unit, so it says nothing about the entry's.
    is_telling = (np.diff(A.indptr) > 1).reshape(b.shape)
    is_telling[:, cones.linear :] = True
    x, s = np.ones(q.shape), np.ones(b.shape)
    # Entropy has one unit for all its entries.
    for _ in range(0 if entropy.any() else _RUIZ_PASSES):
        s = s * _root(by_row(x) / s)
        x = x / _root(x * _largest(sizes * (is_telling / s).flat[rows], columns, q.shape))
    x = power_of_two(x)
    return x, by_row(x)


def _largest(sizes: ndarray, places: ndarray, shape: tuple[int, ...]) -> ndarray:
    largest = np.zeros(shape)
    np.maximum.at(largest.ravel(), places, sizes)
    return largest


def _root(sizes: ndarray) -> ndarray:
    return np.sqrt(np.where(sizes > 0, sizes, 1))


def _typical(values: ndarray, default: ndarray | float) -> ndarray:
    """For each sample, the median magnitude, of those that are finite and tell of units."""
    sizes = np.where(abs(values) > 0, abs(values), np.inf)
    least = sizes.min(1, keepdims=True, initial=np.inf)
    sizes[sizes >= _MASK * np.maximum(least, 1)] = np.inf
    greatest = sizes.max(1, keepdims=True, initial=0, where=sizes < np.inf)
    sizes[sizes < _RESIDUE * np.minimum(greatest, 1)] = np.inf
    count = (sizes < np.inf).sum(1, keepdims=True)
    ordered = np.sort(np.hstack([sizes, np.full(count.shape, np.inf)]))
    return np.where(count > 0, np.take_along_axis(ordered, (count - 1) // 2, 1), default)
