"""A product of cones in Clarabel's order, and the projection onto its dual.

Vectors are `(batch, rows)`. A matrix acts on the flat batch, and so is block diagonal.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from .blocks import assembled, power_of_two


class Cones(NamedTuple):
    zero: int
    nonnegative: int
    second_order: tuple[int, ...]
    """The size of each."""
    semidefinite: tuple[int, ...]
    """The order of each. Its rows are those of `triangle`."""

    @property
    def first_matrix_row(self) -> int:
        return self.linear + sum(self.second_order)

    @property
    def linear(self) -> int:
        return self.zero + self.nonnegative

    def sizes(self) -> list[int]:
        return [*self.second_order, *[order * (order + 1) // 2 for order in self.semidefinite]]

    def largest(self, values: ndarray) -> ndarray:
        """At each row, the largest value in its cone. A linear row is a cone by itself."""
        sizes = [1] * self.linear + self.sizes()
        if len(sizes) == self.linear:
            return values
        starts = np.cumsum([0, *sizes[:-1]], dtype=np.int64)
        return np.maximum.reduceat(values, starts, 1).repeat(sizes, 1)

    def balanced(self, sizes: ndarray) -> ndarray:
        """A unit for each row, that keeps every cone whole: for a matrix, a congruence `D M D`."""
        units = self.largest(sizes).copy()
        for order, length, rows in _runs(self):
            if order:
                i, j, _ = triangle(order)
                members = sizes[:, rows].reshape(-1, length)
                diagonal, most = members[:, i == j], members.max(1, keepdims=True)
                roots = power_of_two(np.sqrt(np.where(diagonal > 0, diagonal, most)))
                units[:, rows] = (roots[:, i] * roots[:, j]).reshape(len(sizes), -1)
        return units

    def identity(self) -> ndarray:
        """The direction into the middle of every cone."""
        parts = [np.zeros(self.zero), np.ones(self.nonnegative)]
        parts += [np.eye(1, size)[0] for size in self.second_order]
        parts += [np.equal(*triangle(order)[:2]) for order in self.semidefinite]
        return np.concatenate(parts)


class Jacobian(NamedTuple):
    """`blocks + basis diag(weights) basisᵀ`, so that a long cone stays sparse."""

    blocks: sparse.csr_array
    basis: sparse.csr_array
    weights: ndarray


@lru_cache(8)
def triangle(order: int) -> tuple[ndarray, ndarray, ndarray]:
    """The entries that stand for a symmetric matrix, and the factors that keep its norm."""
    rows, columns = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def project_on_dual(cones: Cones, w: ndarray) -> ndarray:
    point = w.clip(min=0)
    point[:, : cones.zero] = w[:, : cones.zero]
    for order, length, rows in _runs(cones):
        members = w[:, rows].reshape(-1, length)
        if order:
            i, j, factors = triangle(order)
            values, vectors = _of_matrices(members, order)
            matrices = (vectors * values.clip(min=0)[:, None]) @ vectors.swapaxes(1, 2)
            nearest = matrices[:, i, j] * factors
        else:
            values, vectors = _of_second_order(members)
            nearest = (values.clip(min=0)[..., None] * vectors).sum(1) / math.sqrt(2)
        point[:, rows] = nearest.reshape(len(w), -1)
    return point


def jacobian(cones: Cones, w: ndarray) -> Jacobian:
    """Of `project_on_dual`."""
    places = np.arange(w.size, dtype=np.int64).reshape(w.shape)
    diagonal = np.zeros(w.shape)
    diagonal[:, : cones.linear] = w[:, : cones.linear] > 0
    diagonal[:, : cones.zero] = 1
    blocks, basis, weights = [(diagonal, places, places)], [], np.zeros(0)
    for order, length, rows in _runs(cones):
        members, at = w[:, rows].reshape(-1, length), places[:, rows].reshape(-1, length)
        if order:
            blocks.append((_matrix_jacobians(members, order), at[:, :, None], at[:, None]))
            continue
        # It has one eigenvalue across the cone, and another along each of two vectors.
        values, vectors = _of_second_order(members)
        across = _divided_difference(values[:, :1], values[:, 1:])
        diagonal[:, rows] = across.repeat(length).reshape(len(w), -1)
        columns = len(weights) + np.arange(values.size, dtype=np.int64)
        basis.append((vectors, at[:, None], columns.reshape(-1, 2, 1)))
        weights = np.append(weights, (values > 0) - across)
    square, tall = (w.size, w.size), (w.size, len(weights))
    return Jacobian(assembled(blocks, square), assembled(basis, tall), weights)


def _runs(cones: Cones) -> Iterator[tuple[int, int, slice]]:
    """Neighbours of one kind: the order of a matrix or else 0, one's length, and all their rows."""
    orders = [*[0] * len(cones.second_order), *cones.semidefinite]
    end = cones.linear
    for (order, length), members in groupby(zip(orders, cones.sizes(), strict=True)):
        start, end = end, end + length * len(list(members))
        yield order, length, slice(start, end)


def _of_second_order(w: ndarray) -> tuple[ndarray, ndarray]:
    """Two eigenvalues and two unit vectors, as for a matrix."""
    height, norm = w[:, :1], np.linalg.norm(w[:, 1:], axis=1, keepdims=True)
    axis = w[:, 1:] / np.where(norm > 0, norm, 1)
    vectors = np.insert(np.stack([axis, -axis], 1), 0, 1, 2) / math.sqrt(2)
    return np.hstack([height + norm, height - norm]), vectors


def _of_matrices(w: ndarray, order: int) -> tuple[ndarray, ndarray]:
    """The eigenvalues and eigenvectors."""
    i, j, factors = triangle(order)
    matrices = np.zeros((len(w), order, order))
    matrices[:, i, j] = np.where(np.isfinite(w), w / factors, 0)
    return np.linalg.eigh(matrices)


def _matrix_jacobians(w: ndarray, order: int) -> ndarray:
    i, j, factors = triangle(order)
    values, vectors = _of_matrices(w, order)
    left, right = vectors[:, i], vectors[:, j]
    pairs = left[..., i] * right[..., j] + left[..., j] * right[..., i]
    pairs *= np.outer(factors, factors) / 2
    ratios = _divided_difference(values[:, i], values[:, j])
    return (pairs * ratios[:, None]) @ pairs.swapaxes(1, 2)


def _divided_difference(a: ndarray, b: ndarray) -> ndarray:
    """Of max(λ, 0)."""
    size = abs(a) + abs(b)
    return (a.clip(min=0) + b.clip(min=0)) / np.where(size > 0, size, 1)
