"""A set seen through an affine map."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..linalg.samples import precise
from ..model.problem import Constraint, Interval, Opaque, static
from .arguments import Values
from .base import ConvexSet, check_set, worst
from .linear import MappedSet
from .part import flattened


class Preimage(MappedSet):
    """`A x + b`, viewed as `shape` if that is given, lies in `set`.

    `A` is `(..., m, n)` and dense, or `(m, n)` and sparse. It acts on the last `ndim` axes of `x`,
    flattened, and `b` broadcasts to `(..., m)`. `violation` is measured on `A x + b`.
    """

    _tensors: ClassVar = {"A": 0, "b": 0}
    b: Tensor

    def __init__(
        self,
        set: ConvexSet,
        A: Any,
        b: Values = 0.0,
        *,
        ndim: int = 1,
        shape: Sequence[int] | None = None,
    ) -> None:
        check_set(set, "Preimage's set")
        super().__init__(A, ndim, b=b)
        self.set = set
        self.shape = None if shape is None else _checked_shape(shape, self.A.shape)

    def extra_repr(self) -> str:
        return super().extra_repr() + (f", shape={self.shape}" if self.shape else "")

    def violation(self, x: Tensor) -> Tensor:
        values = self._map(x).apply(precise(x)) + self._held("b", x)
        image = values.reshape(self._image(x).shape)
        return worst(self.set.violation(image), self._view_axes(x) - self.set._span(image)).to(x)

    def _image(self, z: Tensor) -> Tensor:
        """A stand-in for `A z + b`."""
        return z.new_empty(()).expand(*z.shape[: -self.ndim], *(self.shape or self.A.shape[-2:-1]))

    def _view_axes(self, z: Tensor) -> int:
        """A set that is wider than the image, as a rate limit is, takes in axes before it."""
        return max(len(self.shape or (0,)), self.set._span(self._image(z)))

    def _user_written(self) -> list[object]:
        return super()._user_written() or self.set._user_written()

    def _span(self, z: Tensor) -> int:
        return self.ndim + self._view_axes(z) - len(self.shape or (0,))

    def _constraints(self, z: Tensor) -> list[Constraint]:
        image = self._image(z)
        span = self._span(z)
        try:
            inner = self.set._lowered(image)
        except ValueError as error:
            raise ValueError(f"on Preimage's A x + b, {error}") from None
        matrix = self._map(z)
        offset = self._held("b", z)
        view = image.shape[z.ndim - span :]
        if span > self.ndim:
            lines = z.shape[-span : -self.ndim]
            offset = flattened(offset, (*lines, matrix.count_rows()))
            matrix = _block_diagonal(matrix, lines, math.prod(z.shape[-self.ndim :]))
        return [_composed(each.as_rows(image), matrix, offset, view, z) for each in inner]


def _composed(
    inner: Constraint, matrix: LinearMap, offset: Tensor, view: Sequence[int], z: Tensor
) -> Constraint:
    """The constraint `inner` on `A x + b`, whose last axis it sees as `view`."""
    convex = inner.set
    rows = inner.shape(view)
    if inner.map is not None:
        # The columns of A take a leading axis, and the inner map then acts on each.
        dense = precise(matrix.dense(math.prod(z.shape[matrix.axis :])))
        columns = dense[(None,) * (z.ndim - matrix.span + 2 - dense.ndim)].movedim(-1, 0)
        product = inner.apply(columns.unflatten(-1, view)).flatten(-len(rows)).movedim(0, -1)
        offset = precise(offset).expand(*offset.shape[:-1], matrix.count_rows())
        offset = inner.apply(offset.unflatten(-1, view)).flatten(-len(rows))
        matrix = LinearMap(product, None, 0, matrix.axis, matrix.span)
    if inner.offset is not None:
        offset = offset.double() + flattened(inner.offset, rows)
    if type(convex) is Interval:
        return Constraint(Interval(*[flattened(t, rows) for t in convex]), matrix, offset)
    seen = rows if inner.map is None else (*rows[:-1], *convex.view)
    # One axis is left to follow the number of rows, which may change under a compiler.
    seen = (-1,) if len(seen) == 1 else tuple([static(size) for size in seen])
    return Constraint(Opaque(convex.tensors, convex.kind, convex.lacks, seen), matrix, offset)


def _block_diagonal(matrix: LinearMap, lines: Sequence[int], width: int) -> LinearMap:
    """The map on more axes, before its own, along which it repeats."""
    span = matrix.span + len(lines)
    count = math.prod(lines)
    dense = matrix.dense(width)
    blocks = dense.expand(*dense.shape[: -2 - len(lines)], *lines, *dense.shape[-2:])
    blocks = blocks.flatten(-2 - len(lines), -3).unsqueeze(-2)
    identity = torch.eye(count, dtype=dense.dtype, device=dense.device)[:, None, :, None]
    return LinearMap((blocks * identity).flatten(-2).flatten(-3, -2), None, 0, -span, span)


def _checked_shape(shape: Any, matrix: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(shape, (list, tuple)) or not all(type(size) is int for size in shape):
        raise TypeError(f"Preimage's shape must be a tuple of integers, but got {shape!r}")
    if not shape or min(shape) < 0 or math.prod(shape) != matrix[-2]:
        raise ValueError(
            f"Preimage's shape is {tuple(shape)}, but A has shape {tuple(matrix)}, "
            f"so its sizes must multiply to {matrix[-2]}"
        )
    return tuple(shape)
