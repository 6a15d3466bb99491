"""A product of cones in Clarabel's order, and the projection onto its dual.

Vectors are `(batch, rows)`. A matrix acts on the flat batch, and so is block diagonal.
"""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from .blocks import assembled


class Cones(NamedTuple):
    zero: int
    nonnegative: int
    second_order: tuple[int, ...]
    """The size of each."""
    semidefinite: tuple[int, ...]
    """The order of each. Its rows are those of `triangle`."""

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
        return np.maximum.reduceat(values, np.cumsum([0, *sizes[:-1]], dtype=np.int64), 1).repeat(
            sizes, 1
        )

    def identity(self) -> ndarray:
        """The direction into the middle of every cone."""
        parts = [np.zeros(self.zero), np.ones(self.nonnegative)]
        parts += [np.eye(1, size)[0] for size in self.second_order]
        parts += [np.equal(*triangle(order)[:2]) for order in self.semidefinite]
        return np.concatenate(parts)


class Projection(NamedTuple):
    """Its Jacobian is `blocks + basis diag(weights) basisᵀ`, so that a long cone stays sparse."""

    point: ndarray
    blocks: sparse.csr_array
    basis: sparse.csr_array
    weights: ndarray


def triangle(order: int) -> tuple[ndarray, ndarray, ndarray]:
    """The entries that stand for a symmetric matrix, and the factors that keep its norm."""
    rows, columns = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def project_on_dual(cones: Cones, w: ndarray) -> Projection:
    places = np.arange(w.size, dtype=np.int64).reshape(w.shape)
    point, diagonal = w.copy(), np.zeros(w.shape)
    diagonal[:, : cones.zero] = 1
    signed = slice(cones.zero, cones.linear)
    point[:, signed], diagonal[:, signed] = w[:, signed].clip(min=0), w[:, signed] > 0
    blocks, basis, weights = [(diagonal, places, places)], [], [np.zeros(0)]
    for is_matrix, size, rows in _runs(cones):
        length = size * (size + 1) // 2 if is_matrix else size
        members, at = w[:, rows].reshape(-1, length), places[:, rows].reshape(-1, length)
        if is_matrix:
            nearest, jacobian = _semidefinite(members, size)
            blocks.append((jacobian, at[:, :, None], at[:, None]))
        else:
            nearest, across, vectors, extra = _second_order(members)
            columns = sum(map(len, weights)) + np.arange(extra.size, dtype=np.int64).reshape(
                -1, 2, 1
            )
            diagonal[:, rows] = across.repeat(length).reshape(len(w), -1)
            basis.append((vectors, at[:, None], columns))
            weights.append(extra.ravel())
        point[:, rows] = nearest.reshape(len(w), -1)
    rank = sum(map(len, weights))
    matrices = assembled(blocks, (w.size, w.size)), assembled(basis, (w.size, rank))
    return Projection(point, *matrices, np.concatenate(weights))


def _runs(cones: Cones) -> Iterator[tuple[bool, int, slice]]:
    """Neighbours of one kind and size, which are projected on together."""
    end = cones.linear
    for is_matrix, sizes in enumerate((cones.second_order, cones.semidefinite)):
        for size, members in groupby(sizes):
            length = size * (size + 1) // 2 if is_matrix else size
            start, end = end, end + length * len(list(members))
            yield bool(is_matrix), size, slice(start, end)


def _second_order(w: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """The point, the Jacobian's eigenvalue across the cone, and the two vectors with another."""
    height, norm = w[:, :1], np.linalg.norm(w[:, 1:], axis=1, keepdims=True)
    eigenvalues = np.hstack([height + norm, height - norm])
    axis = w[:, 1:] / np.where(norm > 0, norm, 1)
    vectors = np.insert(np.stack([axis, -axis], 1), 0, 1, 2) / math.sqrt(2)
    point = (eigenvalues.clip(min=0)[..., None] * vectors).sum(1) / math.sqrt(2)
    across = _divided_difference(eigenvalues[:, :1], eigenvalues[:, 1:])
    return point, across, vectors, (eigenvalues > 0) - across


def _semidefinite(w: ndarray, order: int) -> tuple[ndarray, ndarray]:
    """The point, and its Jacobian."""
    i, j, factors = triangle(order)
    matrix = np.zeros((len(w), order, order))
    matrix[:, i, j] = np.nan_to_num(w / factors, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(matrix)
    point = (vectors * values.clip(min=0)[:, None]) @ vectors.swapaxes(1, 2)
    left, right = vectors[:, i], vectors[:, j]
    pairs = left[..., i] * right[..., j] + left[..., j] * right[..., i]
    pairs *= np.outer(factors, factors) / 2
    ratios = _divided_difference(values[:, i], values[:, j])
    return point[:, i, j] * factors, (pairs * ratios[:, None]) @ pairs.swapaxes(1, 2)


def _divided_difference(a: ndarray, b: ndarray) -> ndarray:
    """Of max(λ, 0)."""
    size = abs(a) + abs(b)
    return (a.clip(min=0) + b.clip(min=0)) / np.where(size > 0, size, 1)
