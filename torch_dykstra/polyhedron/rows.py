"""A block of linear constraints, dense or sparse, acting on some axes of a tensor."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Rows(NamedTuple):
    """The constraints `lower ≤ A x ≤ upper`, where a bound of None is infinite.

    `A` acts on `span` axes of `x`, flattened, the first of which is `axis`. It holds separately
    at every position along the other axes. All the methods are differentiable.
    """

    matrix: Tensor
    """Dense `(..., m, n)`, or the sparse entries `(..., nnz)`."""
    lower: Tensor | None
    upper: Tensor | None
    indices: Tensor | None
    """The row and column `(2, nnz)` of each sparse entry: in any order, but without repeats."""
    height: int
    """The number of rows, m."""
    axis: int = -1
    span: int = 1

    def columns(self, x: Tensor) -> Tensor:
        """`x` with the entries that `A` multiplies along its last axis."""
        return x.flatten(self.axis) if self.span > 1 else x.movedim(self.axis, -1)

    def shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The shape of `A x`, given that of `x`."""
        first = len(shape) + self.axis
        return (*shape[:first], *shape[first + self.span :], self.height)

    def apply(self, x: Tensor) -> Tensor:
        """`A x`."""
        x, matrix = self.columns(x), self.matrix.to(x.dtype)
        if self.indices is not None:
            return _add_at(self.indices[0], matrix * x[..., self.indices[1]], self.height)
        return x @ matrix.mT if matrix.ndim == 2 else torch.einsum("...mn,...n->...m", matrix, x)

    def transpose(self, multipliers: Tensor, shape: Sequence[int]) -> Tensor:
        """`Aᵀ λ`, given the shape of `x`."""
        matrix = self.matrix.to(multipliers.dtype)
        if self.indices is not None:
            width = math.prod(shape[self.axis :][: self.span])
            pushed = _add_at(self.indices[1], matrix * multipliers[..., self.indices[0]], width)
        elif matrix.ndim == 2:
            pushed = multipliers @ matrix
        else:
            pushed = torch.einsum("...mn,...m->...n", matrix, multipliers)
        if self.span > 1:
            return pushed.unflatten(-1, shape[self.axis :])
        return pushed.movedim(-1, self.axis)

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
        squares = self.matrix.double().square()
        sparse = self.indices
        sums = squares.sum(-1) if sparse is None else _add_at(sparse[0], squares, self.height)
        # The root's derivative at a row of zeros would be NaN.
        return sums.masked_fill(sums == 0, 1).sqrt() * (sums != 0)

    def scale_columns(self, factors: Tensor) -> "Rows":
        """The rows with `A diag(factors)` for `A`. `factors` has every axis that `A` acts on."""
        factors = self.columns(factors)
        factors = factors.unsqueeze(-2) if self.indices is None else factors[..., self.indices[1]]
        return self._replace(matrix=self.matrix * factors)


def _add_at(places: Tensor, terms: Tensor, size: int) -> Tensor:
    return terms.new_zeros(*terms.shape[:-1], size).index_add(-1, places, terms)


def join(parts: Sequence[Tensor], batch: Sequence[int]) -> Tensor:
    """One value per row of each block, as a single `(*batch, rows)` tensor."""
    return torch.cat([part.flatten(len(batch)) for part in parts], -1)


def split(joined: Tensor, blocks: Sequence[Rows], shape: Sequence[int]) -> list[Tensor]:
    """The inverse of `join`, given the shape of `x`."""
    shapes = [block.shape(shape) for block in blocks]
    sizes = [math.prod(each[joined.ndim - 1 :]) for each in shapes]
    pieces = joined.split(sizes, -1) if len(blocks) > 1 else [joined] * len(blocks)
    return [piece.reshape(each) for piece, each in zip(pieces, shapes, strict=True)]
