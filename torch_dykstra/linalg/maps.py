"""A matrix, dense or sparse, that acts on some axes of a tensor."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .samples import precise

SUM, DIFFERENCE, SELECTION, EQUALITIES = "sum", "difference", "selection", "equalities"
"""Patterns: a row of ones; `x[i + 1] - x[i]` for each `i`; distinct rows of the identity; and any
rows whose two bounds are one tensor."""


class LinearMap(NamedTuple):
    """A matrix `A` that acts on `span` axes of `x`, flattened, the first of which is `axis`.

    It acts separately at every position along the other axes. All the methods are differentiable.
    """

    matrix: Tensor
    """Dense `(..., m, n)`, or the sparse entries `(..., nnz)`."""
    indices: Tensor | None = None
    """The row and column `(2, nnz)` of each sparse entry: in any order, but without repeats."""
    sparse_height: int = 0
    axis: int = -1
    span: int = 1
    pattern: str = ""
    """What the entries are known to be, if a solver can make use of it."""

    def count_rows(self) -> int:
        """`height` for code that is traced: PyTorch 2.8 cannot follow a tuple's property."""
        return self.matrix.shape[-2] if self.indices is None else self.sparse_height

    @property
    def height(self) -> int:
        """The number of rows, m."""
        return self.count_rows()

    def rank_per_sample(self, rank: int) -> int:
        """How many axes `matrix` has if each sample has its own, given how many `x` has."""
        return rank - self.span + 1 + (self.indices is None)

    def with_entries(self, matrix: Tensor, indices: Tensor | None = None) -> "LinearMap":
        """Other entries, in the same places unless `indices` is given, and of no known pattern."""
        indices = self.indices if indices is None else indices
        return LinearMap(matrix, indices, self.sparse_height, self.axis, self.span)

    def _like(self, x: Tensor) -> Tensor:
        return self.matrix if self.matrix.dtype == x.dtype else self.matrix.to(x.dtype)

    def columns(self, x: Tensor) -> Tensor:
        """`x` with the entries that `A` multiplies along its last axis."""
        return x.flatten(self.axis) if self.span > 1 else x.movedim(self.axis, -1)

    def restore(self, columns: Tensor, shape: Sequence[int]) -> Tensor:
        """The inverse of `columns`. The shape of `x` is needed only if `A` spans several axes."""
        if self.span > 1:
            return columns.unflatten(-1, shape[self.axis :])
        return columns if self.axis == -1 else columns.movedim(-1, self.axis)

    def shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The shape of `A x`, given that of `x`."""
        first = len(shape) + self.axis
        return (*shape[:first], *shape[first + self.span :], self.count_rows())

    def apply(self, x: Tensor) -> Tensor:
        """`A x`."""
        x, matrix = self.columns(x), self._like(x)
        if self.indices is not None:
            return _add_at(self.indices[0], matrix * x[..., self.indices[1]], self.count_rows())
        return x @ matrix.t() if matrix.ndim == 2 else _times(matrix, x)

    def transpose(self, multipliers: Tensor, shape: Sequence[int]) -> Tensor:
        """`Aᵀ λ`, given the shape of `x`."""
        matrix = self._like(multipliers)
        if self.indices is not None:
            width = math.prod(shape[self.axis :][: self.span])
            pushed = _add_at(self.indices[1], matrix * multipliers[..., self.indices[0]], width)
        elif matrix.ndim == 2:
            pushed = multipliers @ matrix
        else:
            pushed = _times(matrix.transpose(-1, -2), multipliers)
        return self.restore(pushed, shape)

    def outer(self, multipliers: Tensor, x: Tensor) -> Tensor:
        """`λ xᵀ` at the entries of `matrix`, summed over all that share it if it is dense."""
        x = self.columns(x)
        if self.indices is not None:
            return multipliers[..., self.indices[0]] * x[..., self.indices[1]]
        own = (1,) * (x.ndim + 1 - self.matrix.ndim) + tuple(self.matrix.shape[:-2])
        shared = [axis for axis, size in enumerate(own) if size == 1]
        # The shared axes become the inner axis of one matrix product.
        last = list(range(len(own) - len(shared), len(own)))
        left, right = (
            t.movedim(shared, last).unsqueeze(-2).flatten(len(own) - len(shared), -2)
            for t in (multipliers, x)
        )
        return (left.mT @ right).reshape(self.matrix.shape)

    def norms(self) -> Tensor:
        """The length of each row, in float64."""
        if self.indices is None:
            return torch.linalg.vector_norm(precise(self.matrix), dim=-1)
        sums = _add_at(self.indices[0], precise(self.matrix).square(), self.count_rows())
        # The root's derivative at a row of zeros would be NaN.
        return sums.masked_fill(sums == 0, 1).sqrt() * (sums != 0)

    def scale_columns(self, factors: Tensor) -> "LinearMap":
        """`A diag(factors)`. `factors` has every axis that `A` acts on."""
        factors = self.columns(factors)
        factors = factors.unsqueeze(-2) if self.indices is None else factors[..., self.indices[1]]
        return self.with_entries(self.matrix * factors)

    def unit_rows(self) -> tuple["LinearMap", Tensor]:
        """The map with rows of length 1 or 0, and what each was divided by."""
        norms = self.norms()
        norms = norms.masked_fill(norms == 0, 1)
        divisors = norms[..., None] if self.indices is None else norms[..., self.indices[0]]
        return self.with_entries(self.matrix / divisors), norms

    def abs(self) -> "LinearMap":
        return self.with_entries(self.matrix.abs())

    def square(self) -> "LinearMap":
        """With each entry squared."""
        return self.with_entries(self.matrix.square())

    def dense(self, width: int) -> Tensor:
        """The matrix as `(..., m, n)`."""
        if self.indices is None:
            return self.matrix
        places = self.indices[0] * width + self.indices[1]
        height = self.count_rows()
        return _add_at(places, self.matrix, height * width).unflatten(-1, (height, width))

    def coalesced(self, width: int) -> "LinearMap":
        """With the sparse entries that share a place added up."""
        if self.indices is None:
            return self
        places, which = (self.indices[0] * width + self.indices[1]).unique(return_inverse=True)
        indices = torch.stack([places // width, places % width])
        return self.with_entries(_add_at(which, self.matrix, len(places)), indices)

    def diagonal(self) -> Tensor:
        if self.indices is None:
            return self.matrix.diagonal(0, -2, -1)
        row, column = self.indices
        return _add_at(row, self.matrix * (row == column), self.height)


def differences(size: int, lag: int, like: Tensor, span: int = 1, first: int = 0) -> LinearMap:
    """The rows `x[i] - x[i - lag]` for `i` from `first` on, where `x` is 0 before its start."""
    later = torch.arange(first, max(size, first), device=like.device)
    earlier = torch.arange(max(size - lag, 0), device=like.device)
    rows = torch.cat([later, earlier + lag]) - first
    columns = torch.cat([later, earlier])
    entries = torch.cat([like.new_ones(later.shape), -like.new_ones(earlier.shape)])
    return LinearMap(entries, torch.stack([rows, columns]), max(size - first, 0), -span, span)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    if matrices.ndim == 3 and vectors.ndim > 1 and isinstance(matrices.shape[0], int):
        if matrices.shape[0] == 1:
            return vectors @ matrices[0].mT
        if vectors.ndim == 2:
            return (matrices @ vectors[..., None])[..., 0]
    # Unlike matmul, this does not copy a matrix for each vector that shares it.
    return torch.einsum("...mn,...n->...m", matrices, vectors)


def _add_at(places: Tensor, terms: Tensor, size: int) -> Tensor:
    # `index_add` would become ONNX's ScatterND, whose threads may race where places repeat.
    return terms.new_zeros(*terms.shape[:-1], size).scatter_add(-1, places.expand_as(terms), terms)
